"""The trade types that a job can name."""

from xvajax.products._fx import FxForward, FxOption
from xvajax.products._rates import Fra, Leg, Swap
from xvajax.products._trade import Trade

_PRODUCTS: tuple[type[Trade], ...] = (Swap, Leg, Fra, FxForward, FxOption)
TRADE_TYPES = {product.model_fields["type"].default: product for product in _PRODUCTS}
