"""Where each quote's risk goes in the ladders, which are by kind of risk, by currency or name, and by tenor."""

import datetime as dt
from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np

from xvajax.conventions import Tenor, parse_tenor, years_between
from xvajax.market import FUTURES, Quote

TENORS = ("3M", "6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y", "15Y", "20Y", "30Y", "50Y", ">50Y")
_ENDS = [parse_tenor(tenor).years for tenor in TENORS[:-1]]


class Ladder(NamedTuple):
    """The kinds of quote whose sensitivities add up, the shift that they are for, and how a desk writes their values.

    `written` is `%`, `bp`, or empty for a plain number.
    """

    kinds: tuple[str, ...]
    shift: str
    written: str


LADDERS = {
    "Interest rates": Ladder(("ois", "swap", "deposit", "fra", *FUTURES), "1bp", "%"),
    "Tenor basis": Ladder(("basis",), "1bp", "bp"),
    "Cross-currency basis": Ladder(("xccy",), "1bp", "bp"),
    "Inflation": Ladder(("inflation",), "1bp", "%"),
    "Credit spreads": Ladder(("cds", "asset_swap"), "1bp", "bp"),
    "CDS upfronts": Ladder(("cds_upfront",), "1bp", "%"),
    "Bond prices": Ladder(("bond",), "0.01", ""),
    "FX spot": Ladder(("fx",), "1%", ""),
    "FX points": Ladder(("fx_points",), "0.0001", ""),
    "Equities": Ladder(("equity",), "1%", ""),
    "Dividends": Ladder(("dividend",), "1bp", "%"),
    "Commodities": Ladder(("commodity",), "1%", ""),
    "Rate volatility": Ladder(("swaption", "swaption_smile", "cap", "cap_smile"), "1bp", "bp"),
    "Lognormal rate volatility": Ladder(
        ("swaption_lognormal", "swaption_smile_lognormal", "cap_lognormal", "cap_smile_lognormal"), "1 point", "%"
    ),
    "Futures and basis volatility": Ladder(("future_vol", "basis_vol"), "1bp", "bp"),
    "Inflation volatility": Ladder(("inflation_vol",), "1bp", "%"),
    "FX volatility": Ladder(("fx_vol", "fx_smile"), "1 point", "%"),
    "Equity volatility": Ladder(("equity_vol", "equity_smile"), "1 point", "%"),
    "Commodity volatility": Ladder(("commodity_vol", "commodity_smile"), "1 point", "%"),
    "Funding spreads": Ladder(("funding",), "1bp", "bp"),
    "Collateral spreads": Ladder(("collateral",), "1bp", "bp"),
    "Recovery": Ladder(("recovery",), "1 point", "%"),
    "Correlation": Ladder(("correlation",), "1 point", "%"),
    "Dependence of default": Ladder(
        ("credit_correlation", "exposure_correlation", "default_correlation", "default_jump", "common_shock",
         "credit_loading"), "1 point", "%",
    ),
    "Slopes and loadings": Ladder(("hazard_slope", "firm_loading", "commodity_loading"), "0.01", ""),
}  # fmt: skip
_LADDER_OF = {kind: name for name, ladder in LADDERS.items() for kind in ladder.kinds}
_BY_CURRENCY = ("Interest rates", "Tenor basis", "Rate volatility", "Lognormal rate volatility")
_TWO_NAMES = ("basis", "xccy", "correlation", "credit_correlation", "default_jump")


class Rung(NamedTuple):
    """A quote's place in the ladders.

    Attributes:
        ladder: a key of `LADDERS`.
        row: the currency, pair or name.
        curve: the curve or surface that the quote is on.
        term: its label on that curve.
        years: the time to its end, or to an option's expiry; `None` if it has no term.
        tenor: the position in `TENORS` of the first that is as long as that.
        sign: what its sensitivity is multiplied by. It is −1 for a future, whose price falls as the rate rises.
        written: the unit that a desk writes its value in.
    """

    ladder: str
    row: str
    curve: str
    term: str
    years: float | None
    tenor: int | None
    sign: int
    written: str


def rung_of(quote: Quote, as_of: dt.date) -> Rung:
    """Return a quote's place in the ladders on the day `as_of`."""
    kind, ladder, count = quote.kind, _LADDER_OF[quote.kind], 1 + (quote.kind in _TWO_NAMES)
    names, terms = quote.parts[:count], quote.parts[count:]
    row = "/".join(names)
    curve = f"{kind}/{row}"
    term = quote.quote[len(curve) + 1 :].replace("/", " ")
    if ladder == "Interest rates":
        curve, term = row, term if kind in ("ois", "swap", "deposit") else f"{kind} {term}"
    if kind == "xccy":
        row = "/".join(name[:3] for name in names)
    elif ladder in _BY_CURRENCY:
        row = row[:3]
    years = _years(kind, terms[0], as_of) if terms else None
    tenor = None if years is None else bisect_left(_ENDS, years)
    sign, written = (-1, "") if kind in FUTURES else (1, LADDERS[ladder].written)
    return Rung(ladder, row, curve, term, years, tenor, sign, written)


def _years(kind: str, term: Any, as_of: dt.date) -> float:
    if isinstance(term, tuple):
        term = term[0 if kind.startswith("swaption") else 1]
    if kind == "future":
        term = np.busday_offset(term + np.timedelta64(3, "M"), 2, roll="forward", weekmask="Wed")
    elif kind == "future_1m":
        term = term + np.timedelta64(1, "M")
    if isinstance(term, Tenor):
        return term.years
    return 0.0 if isinstance(term, str) else float(years_between(as_of, term))
