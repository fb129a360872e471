"""The trade types that a job can name: those built in, those registered in Python, and those installed."""

from inspect import isabstract
from typing import Any, TypeVar

from xvajax._errors import InputError
from xvajax._plug_ins import load_installed
from xvajax.products._trade import Trade
from xvajax.products.trades._commodity import CommodityAsian, CommodityForward, CommodityOption, CommoditySwap
from xvajax.products.trades._credit import Cds, ContingentCds, Tranche
from xvajax.products.trades._equity import (
    EquityAsian,
    EquityBarrier,
    EquityBermudan,
    EquityCliquet,
    EquityForward,
    EquityOption,
    EquitySwap,
)
from xvajax.products.trades._fx import FxDigital, FxForward, FxOption, Ndf
from xvajax.products.trades._fx_exotics import FxAsian, FxBarrier, FxBermudan, FxTarf
from xvajax.products.trades._inflation import InflationCap, InflationSwap, YoyCap, YoySwap
from xvajax.products.trades._rate_options import CancellableSwap, Cap, Collar, Digital, Floor, Swaption
from xvajax.products.trades._rates import Fra, Leg, Swap
from xvajax.products.trades._structured import Cms, RangeAccrual

T = TypeVar("T", bound=type[Trade])
_BUILT_IN: dict[str, type[Trade]] = {
    product.model_fields["type"].default: product
    for product in (
        *(Swap, Leg, Fra, Cap, Floor, Collar, Digital, Swaption, CancellableSwap, Cms, RangeAccrual),
        *(FxForward, Ndf, FxOption, FxDigital, FxBarrier, FxAsian, FxBermudan, FxTarf),
        *(EquityForward, EquitySwap, EquityOption, EquityBermudan, EquityAsian, EquityBarrier, EquityCliquet),
        *(CommodityForward, CommoditySwap, CommodityOption, CommodityAsian),
        *(InflationSwap, InflationCap, YoySwap, YoyCap),
        *(Cds, Tranche, ContingentCds),
    )
}
# The first release lacked these, so a user's own type may have the name, and then keeps it.
_REPLACEABLE = {"ndf"}
_ADDED: dict[str, type[Trade]] = {}


def register(product: T) -> T:
    """Register a `Payoff` subclass, so that trade tables can name it. It serves as a class decorator.

    Args:
        product: the subclass. It needs a `contract` method, and a `type` field whose default is the name to use.

    Returns:
        The same class.
    """
    given: Any = product
    name = given.model_fields["type"].default if isinstance(product, type) and issubclass(product, Trade) else None
    if not isinstance(name, str) or isabstract(product):
        remedy = 'give a Payoff subclass with a contract method and type: str = "name"'
        raise InputError(f"cannot register {product}; {remedy}")
    if name in _BUILT_IN.keys() - _REPLACEABLE:
        raise InputError(f"cannot register {name!r}, which is built in; choose another type")
    _ADDED[name] = product
    return product


def trade_types() -> dict[str, type[Trade]]:
    """Return every trade type by its name, whether it is built in, registered or installed."""
    load_installed("xvajax.payoffs", "payoff", register)
    return _BUILT_IN | _ADDED
