"""What is needed to write a payoff of one's own. See `Payoff` and `Contract`."""

from xvajax._records import Date, Dates, Number, Rate
from xvajax.numerics._kinks import positive_part
from xvajax.products._contracts import (
    Contract,
    Flows,
    Seen,
    annuity,
    bond,
    commodity,
    equity,
    equity_variance,
    fx,
    fx_variance,
    rate,
    swap_rate,
)
from xvajax.products._payoff import Calendar, Payoff
from xvajax.products._registry import register

__all__ = [
    "Calendar",
    "Contract",
    "Date",
    "Dates",
    "Flows",
    "Number",
    "Payoff",
    "Rate",
    "Seen",
    "annuity",
    "bond",
    "commodity",
    "equity",
    "equity_variance",
    "fx",
    "fx_variance",
    "positive_part",
    "rate",
    "register",
    "swap_rate",
]
