"""The adjustments, each an integral of a profile against a rate; and what is needed to write one's own."""

from xvajax._records import Amount, Number, Rate
from xvajax.adjustments._added import Adjustment, Adjustments, MarketRates, NettingSetPaths, checked, register
from xvajax.adjustments._built_in import adjustments
from xvajax.adjustments._funding import Pools
from xvajax.adjustments._rates import Party, Rates
from xvajax.adjustments._risky_close_out import RiskyDiscount
from xvajax.adjustments._settings import (
    ADJUSTMENTS,
    BALANCE_SHEET,
    CLEARING,
    KVA_PARTS,
    METRICS,
    SA_CVA,
    WITHOUT_KVA,
    XvaSettings,
    in_order,
)
from xvajax.adjustments._worst_case import worst_case
from xvajax.numerics import positive_part

__all__ = ["Adjustment", "Amount", "MarketRates", "NettingSetPaths", "Number", "Rate", "positive_part", "register"]
