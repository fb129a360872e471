"""What trades on equities and on commodities share. Each settles in cash, on the day that it fixes."""

import datetime as dt
from collections.abc import Iterable
from typing import Any, ClassVar, Literal

import numpy as np

from xvajax._errors import InputError
from xvajax._records import Currency, Date, Price
from xvajax.conventions import AssetName, Conventions, Lag, Period, Schedule, adjust, advance, days
from xvajax.market import Fixings
from xvajax.products._contracts import Observable
from xvajax.products._pieces import Linked, LinkedOption, Notional, Payment, Piece, Scripted, Steps
from xvajax.products._trade import Option, Trade, check_term
from xvajax.products.trades._exotics import PriceOption


class OnAsset(Trade):
    """A trade on `asset`. One that pays in another `currency` is a quanto, at a rate of 1."""

    asset: AssetName
    currency: Currency | None = None

    _class: ClassVar[str]

    @property
    def _name(self) -> str:
        return f"{self._class}/{self.asset}"

    @property
    def _pays_in(self) -> str:
        return self.currency or self.asset[:3]

    def _size(self, units: Steps, level: float, **terms: Any) -> Notional:
        """Return the regulatory notional of `units` of the asset. A quanto's is in money, at a price of `level`."""
        if self._pays_in == self.asset[:3]:
            return Notional(self._name, self._name, units, **terms)
        return Notional(self._name, self._pays_in, tuple((date, level * amount) for date, amount in units), **terms)


class AssetForward(OnAsset):
    """A forward whose buyer gets `notional` × (the price on `end`, rolled forward, less `strike`)."""

    side: Literal["buy", "sell"]
    strike: Price
    end: Date

    def _linked(self, conventions: Conventions) -> Linked:
        date = adjust(self.end, conventions.asset(self._name).calendar).item()
        return Linked(self._name, self._pays_in, date, self.notional * (1 if self.side == "buy" else -1), (date,))

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        if (price := self._linked(conventions)).pay <= fixings.as_of:
            return []
        strike = Payment(price.currency, price.pay, -price.amount * self.strike)
        return price, strike, self._size(((price.pay, price.amount),), self.strike)


class AssetOption(AssetForward, Option):
    """A European call or put on `notional` units of the asset, which expires on `end`, rolled forward."""

    option: Literal["call", "put"]

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        price = self._linked(conventions)
        terms = dict[str, Any](strike=self.strike, direction=1 if self.option == "call" else -1)
        option = LinkedOption(*price._replace(**terms)), self._size(((price.pay, price.amount),), self.strike, **terms)
        premium = self._premium(int(np.sign(price.amount)), price.currency)
        return [*option, *premium] if price.pay > fixings.as_of else premium


class AssetExotic(OnAsset, PriceOption):
    """An option that depends on the path of an asset's price."""

    @property
    def _price(self) -> Observable:
        return Observable("price", self._name)

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        for piece in super().pieces(conventions, fixings):
            yield piece
            if isinstance(piece, Scripted):
                units = (piece.contract.paid.max().item(), piece.notional * piece.contract.delta)
                yield self._size((units,), self.strike)


class AssetPeriods(OnAsset):
    """A trade that pays `payment_lag` business days after each period."""

    side: Literal["pay", "receive"]
    start: Date
    end: Date
    frequency: Period
    payment_lag: Lag = 0

    def _unpaid(self, conventions: Conventions, fixings: Fixings) -> list[tuple[dt.date, dt.date, dt.date]]:
        """Return the start, end and payment date of each period that is paid after today."""
        check_term(self.start, self.end)
        calendar = conventions.asset(self._name).calendar
        _, start, end = Schedule(self.frequency, calendar).periods(days([self.start]), days([self.end]))
        if not len(start):
            raise InputError(f"{self.end} rolls to the same business day as the start; move it", key="end")
        pay = advance(end, self.payment_lag, calendar)
        periods = zip(start.tolist(), end.tolist(), pay.tolist(), strict=True)
        return [period for period in periods if period[2] > fixings.as_of]
