"""Valuation adjustments, their jacobian to every market quote, and the trades that hedge them, on JAX.

The names here are the public interface. They are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xvajax._errors import InputError
from xvajax._runtime import prefer_float64

if TYPE_CHECKING:
    from xvajax import regulation
    from xvajax.engine import Engine
    from xvajax.io._demo import demo_job
    from xvajax.io._read import load
    from xvajax.job._job import Job
    from xvajax.job._parties import Counterparty, NettingSet
    from xvajax.market._fixings import Fixing
    from xvajax.market._quotes import Quote
    from xvajax.products._fx import FxForward, FxOption
    from xvajax.products._rates import Fra, Leg, Swap

__version__ = "0.1.0"
__all__ = [
    "Counterparty",
    "Engine",
    "Fixing",
    "Fra",
    "FxForward",
    "FxOption",
    "InputError",
    "Job",
    "Leg",
    "NettingSet",
    "Quote",
    "Swap",
    "demo_job",
    "load",
    "regulation",
]
_HOMES = {
    "engine": ("Engine",),
    "io._demo": ("demo_job",),
    "io._read": ("load",),
    "job._job": ("Job",),
    "job._parties": ("Counterparty", "NettingSet"),
    "market._fixings": ("Fixing",),
    "market._quotes": ("Quote",),
    "products._fx": ("FxForward", "FxOption"),
    "products._rates": ("Fra", "Leg", "Swap"),
}

prefer_float64()


def __getattr__(name: str) -> Any:
    if name == "regulation":
        return import_module("xvajax.regulation")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"xvajax.{module}"), name)
    raise AttributeError(f"module 'xvajax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
