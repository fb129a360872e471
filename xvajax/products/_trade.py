"""What every trade record has."""

import builtins
import datetime as dt
import inspect
import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from pydantic import model_validator

from xvajax._errors import InputError
from xvajax._records import Amount, Currency, Date, Name, Positive, Record
from xvajax.conventions import Conventions
from xvajax.market import Fixings
from xvajax.products._pieces import Payment, Piece


class Trade(Record):
    """One row of `trades.csv`. `notional` is positive; `side` gives the bank's direction.

    On a break date the trade is settled at its value: always if mandatory, and if either party wishes if mutual.
    The bank receives a `fee` on `fee_date`, or pays it if it is negative, whatever the side.
    `booked_value` is the front office's value of the row to the bank, in the job's currency.
    """

    trade: Name
    netting_set: Name
    type: str
    notional: Positive
    desk: Name | None = None
    mandatory_break: Date | None = None
    mutual_break: Date | None = None
    fee: Amount | None = None
    fee_date: Date | None = None
    fee_currency: Currency | None = None
    booked_value: Amount | None = None
    # Whether several rows may share an id, and make one trade.
    is_leg: ClassVar[bool] = False

    @model_validator(mode="after")
    def _check_fee(self) -> Self:
        given = self.fee is not None, self.fee_date is not None
        # Booking systems write a fee of 0, with no date, where there is none.
        if (self.fee or self.fee_date or self.fee_currency) and not all(given) and not self._has_own_fee():
            raise InputError("a fee needs fee and fee_date; give both, or neither")
        return self

    @classmethod
    def _has_own_fee(cls) -> bool:
        """Return whether a user's type declares one of the fee's columns for a purpose of its own."""
        declared = (inspect.get_annotations(kind) for kind in cls.__mro__ if kind is not Trade)
        return any(names.keys() & {"fee", "fee_date", "fee_currency"} for names in declared)

    @property
    def where(self) -> str:
        """Return the trade's place and id, for error messages."""
        return f"{self.origin.place or 'trades'}: trade {self.trade}"

    @abstractmethod
    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        """Return the streams, payments and options that the trade is made of."""

    def booked_pieces(self, conventions: Conventions, fixings: Fixings) -> list[Piece]:
        """Return the trade's pieces, followed by the payment of any fee."""
        pieces = list(self.pieces(conventions, fixings))
        if self.fee and self.fee_date and not self._has_own_fee():
            currency = self.fee_currency or self._currency(conventions, fixings)
            pieces.append(Payment(currency, self.fee_date, self.fee, premium=True))
        return pieces

    def _currency(self, conventions: Conventions, fixings: Fixings) -> str:
        """Return the currency of a fee that has no `fee_currency`."""
        if currency := main_currency(self):
            return currency
        raise InputError("is missing, and the trade has no currency of its own; give it", key="fee_currency")

    def _as(self, kind: builtins.type["Trade"], **changes: Any) -> "Trade":
        """Return the trade of another type that has the same terms, as far as that type has columns for them."""
        shared = self.model_fields_set & kind.model_fields.keys() - {"type"}
        return kind(**{name: getattr(self, name) for name in shared} | changes)


def main_currency(trade: Trade) -> str | None:
    """Return a trade's currency: its pair's second, or else that of its `currency`, `index` or `asset`, if any."""
    for column, first in (("pair", 3), ("currency", 0), ("index", 0), ("asset", 0)):
        if name := vars(trade).get(column):
            return name[first : first + 3]
    return None


def check_term(start: dt.date, end: dt.date) -> None:
    """Refuse a term that has no length."""
    if end <= start:
        raise InputError(f"{end} is not after the start {start}; correct one of them", key="end")


def limits_of(trade: Trade, low: str, high: str, beyond: float = math.inf) -> tuple[float, float]:
    """Return a trade's limits from the columns `low` and `high`, which must not cross. An empty one is ±`beyond`."""
    least, most = getattr(trade, low), getattr(trade, high)
    if least is not None and most is not None and least > most:
        raise InputError(f"{least:g} is above the {high} {most:g}; correct one of them", key=low)
    return -beyond if least is None else least, beyond if most is None else most


class Option(Trade):
    """A trade whose buyer may owe a `premium` on `premium_date`, by default in the currency that the option pays in."""

    premium: Positive | None = None
    premium_date: Date | None = None
    premium_currency: Currency | None = None

    @model_validator(mode="after")
    def _check_premium(self) -> Self:
        if (self.premium is None) != (self.premium_date is None) or (self.premium_currency and not self.premium):
            raise InputError("a premium needs premium and premium_date; give both, or neither")
        return self

    def _premium(self, held: int, currency: str) -> list[Piece]:
        if not (self.premium and self.premium_date):
            return []
        return [Payment(self.premium_currency or currency, self.premium_date, -held * self.premium, premium=True)]
