"""Amounts that are written with their currency, as in `€10,000,000`. The currency must be the right one."""

from collections.abc import Iterable, Iterator

from xvajax._errors import InputError
from xvajax._notation import currencies_of
from xvajax._records import Record
from xvajax.job._parties import HeldHedge
from xvajax.products import Trade, main_currency


def sign_problems(rows: Iterable[Record], home: str) -> Iterator[InputError]:
    """Yield an error for each amount that is written with the wrong currency. `home` is the job's currency."""
    for row in (row for row in rows if row.origin.signs):
        for column, sign in row.origin.signs:
            currency = _currency_of(row, column, home) if isinstance(row, Trade) else home
            currency = None if isinstance(row, HeldHedge) else currency
            if currency not in currencies_of(sign):
                problem = f"is in {currency}" if currency else "is not an amount of one known currency"
                remedy = "convert it" if currency else "give the number alone"
                place = getattr(row, "where", row.origin.place)
                yield InputError(f"is written in {sign}, and {problem}; {remedy}", place, column)


def _currency_of(trade: Trade, column: str, home: str) -> str | None:
    terms = vars(trade)
    if column == "booked_value":
        return home
    if column == "notional" and terms.get("pair"):
        return terms["pair"][:3]
    if column == "notional" and trade.type.startswith(("equity_", "commodity_")) and trade.type != "equity_cliquet":
        return None
    if column in ("strike", "barrier") and terms.get("asset"):
        return terms["asset"][:3]
    named = terms.get("reset_currency" if column == "reset_notional" else f"{column}_currency")
    return named or main_currency(trade) or home
