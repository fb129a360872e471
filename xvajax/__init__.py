"""Valuation adjustments, their jacobian to every market quote, and the trades that hedge them, on JAX.

The names here are the public interface. They are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xvajax._errors import InputError, InputWarning
from xvajax._host import prefer_float64
from xvajax._runtime import VERSION

if TYPE_CHECKING:
    from xvajax import adjustments, calibration, desk, models, payoffs, pricers, regulation, stages
    from xvajax.checks import check
    from xvajax.curves import Market
    from xvajax.engine import Engine
    from xvajax.io import demo_job, load
    from xvajax.job import Counterparty, Job, NettingSet
    from xvajax.market import Fixing, Quote
    from xvajax.ore import import_ore
    from xvajax.products import (
        CancellableSwap,
        Cap,
        Cds,
        Cms,
        Collar,
        CommodityAsian,
        CommodityForward,
        CommodityOption,
        CommoditySwap,
        ContingentCds,
        Digital,
        EquityAsian,
        EquityBarrier,
        EquityBermudan,
        EquityCliquet,
        EquityForward,
        EquityOption,
        EquitySwap,
        Floor,
        Fra,
        FxAsian,
        FxBarrier,
        FxBermudan,
        FxDigital,
        FxForward,
        FxOption,
        FxTarf,
        InflationCap,
        InflationSwap,
        Leg,
        Ndf,
        RangeAccrual,
        Swap,
        Swaption,
        Tranche,
        YoyCap,
        YoySwap,
    )
    from xvajax.resolve import bootstrap
    from xvajax.timing import Profiler
    from xvajax.verification import verify

__version__ = VERSION
__all__ = [
    "CancellableSwap",
    "Cap",
    "Cds",
    "Cms",
    "Collar",
    "CommodityAsian",
    "CommodityForward",
    "CommodityOption",
    "CommoditySwap",
    "ContingentCds",
    "Counterparty",
    "Digital",
    "Engine",
    "EquityAsian",
    "EquityBarrier",
    "EquityBermudan",
    "EquityCliquet",
    "EquityForward",
    "EquityOption",
    "EquitySwap",
    "Fixing",
    "Floor",
    "Fra",
    "FxAsian",
    "FxBarrier",
    "FxBermudan",
    "FxDigital",
    "FxForward",
    "FxOption",
    "FxTarf",
    "InflationCap",
    "InflationSwap",
    "InputError",
    "InputWarning",
    "Job",
    "Leg",
    "Market",
    "Ndf",
    "NettingSet",
    "Profiler",
    "Quote",
    "RangeAccrual",
    "Swap",
    "Swaption",
    "Tranche",
    "YoyCap",
    "YoySwap",
    "adjustments",
    "bootstrap",
    "calibration",
    "check",
    "demo_job",
    "desk",
    "import_ore",
    "load",
    "models",
    "payoffs",
    "pricers",
    "regulation",
    "stages",
    "verify",
]
# Where each name is imported from. Any other is a trade's record, from `products`.
_MODULES = "adjustments", "calibration", "desk", "models", "payoffs", "pricers", "regulation", "stages"
_HOMES = {"check": "checks", "import_ore": "ore", "Engine": "engine", "Market": "curves", "bootstrap": "resolve"}
_HOMES |= {"demo_job": "io", "load": "io", "Fixing": "market", "Quote": "market", "verify": "verification"}
_HOMES |= {"Job": "job", "Counterparty": "job", "NettingSet": "job", "Profiler": "timing"}

prefer_float64()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'xvajax' has no attribute {name!r}")
    if name in _MODULES:
        return import_module(f"xvajax.{name}")
    return getattr(import_module(f"xvajax.{_HOMES.get(name, 'products')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
