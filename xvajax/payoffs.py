"""What is needed to write a payoff of one's own. See `Payoff` and `Contract`."""

from xvajax._records import Date, Dates, Number, Rate
from xvajax.numerics import positive_part
from xvajax.products import (
    Calendar,
    Contract,
    Flows,
    Payoff,
    Seen,
    annuity,
    bond,
    commodity,
    equity,
    equity_variance,
    fx,
    fx_variance,
    rate,
    register,
    swap_rate,
)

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
