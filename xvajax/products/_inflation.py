"""Zero-coupon and year-on-year inflation swaps and caps. A date reads the index with its lag, and is not rolled.

A payment is `payment_lag` business days after its period's rolled end.
"""

import datetime as dt
from abc import abstractmethod
from collections.abc import Iterable
from itertools import pairwise
from typing import Literal

import numpy as np

from xvajax._errors import InputError
from xvajax._records import Date, Price, Spread
from xvajax.conventions import (
    AssetName,
    Conventions,
    DayCount,
    Lag,
    Tenor,
    adjust,
    advance,
    compounding_years,
    days,
    year_fraction,
)
from xvajax.market import Fixings, PriceIndex
from xvajax.products._payoff import check_term
from xvajax.products._pieces import Linked, LinkedOption, Notional, Payment, Piece
from xvajax.products._trade import Option, Trade


class _OnIndex(Trade):
    asset: AssetName
    start: Date
    end: Date
    payment_lag: Lag = 0

    @abstractmethod
    def _flows(
        self, conventions: Conventions, fixings: Fixings, sign: int, rate: float, direction: int = 0
    ) -> list[Piece]: ...

    def _growth(
        self,
        conventions: Conventions,
        fixings: Fixings,
        period: tuple[dt.date, dt.date],
        amount: float,
        strike: float,
        direction: int = 0,
        base: float | None = None,
    ) -> list[Piece]:
        """Return pieces that pay `amount` × (the index's growth over a period, less `strike`), or an option on that."""
        name, currency, (start, end) = f"inflation/{self.asset}", self.asset[:3], period
        calendar = conventions.asset(name).calendar
        due = adjust(end, calendar, "modified-following").item()
        if (pay := advance(due, self.payment_lag, calendar).item()) <= fixings.as_of:
            return []
        index = PriceIndex(name, fixings, conventions)
        base, level = base or index.known(start), index.known(end)
        if base and level:
            gain = level / base - strike
            return [Payment(currency, pay, amount * (max(direction * gain, 0) if direction else gain))]
        growth = Linked(name, currency, pay, amount / (base or 1), (end,), None if base else start, due=due)
        if direction:
            return [LinkedOption(*growth._replace(strike=strike * (base or 1), direction=direction))]
        return [growth, Payment(currency, pay, -amount * strike)]

    def _with_size(self, pieces: list[Piece], sign: float) -> list[Piece]:
        if not (linked := [piece for piece in pieces if isinstance(piece, Linked)]):
            return pieces
        return [
            *pieces,
            Notional(linked[0].asset, self.asset[:3], ((linked[-1].pay, sign * self.notional),), self.start),
        ]


class _ZeroCoupon(_OnIndex):
    base: Price | None = None

    def _flows(
        self, conventions: Conventions, fixings: Fixings, sign: int, rate: float, direction: int = 0
    ) -> list[Piece]:
        check_term(self.start, self.end)
        strike = (1 + rate) ** compounding_years(self.start, self.end)
        pieces = self._growth(
            conventions, fixings, (self.start, self.end), sign * self.notional, strike, direction, self.base
        )
        return self._with_size(pieces, sign * (direction or 1))


class _YearOnYear(_OnIndex):
    day_count: DayCount = "30/360"

    def _flows(
        self, conventions: Conventions, fixings: Fixings, sign: int, rate: float, direction: int = 0
    ) -> list[Piece]:
        dates = Tenor(12).after(days(self.start), np.arange(max(self.end.year - self.start.year, 1) + 1))
        if dates[-1] != self.end:
            raise InputError(f"{self.end} is not whole years after the start; use {dates[-1]}", key="end")
        if self.day_count == "ACT/ACT-ICMA":
            accruals = np.ones(len(dates) - 1)
        else:
            accruals = year_fraction(dates[:-1], dates[1:], self.day_count, maturity=self.end)
        pieces = [
            piece
            for period, accrual in zip(pairwise(dates.tolist()), accruals, strict=True)
            for piece in self._growth(conventions, fixings, period, sign * self.notional * accrual, 1 + rate, direction)
        ]
        return self._with_size(pieces, sign * (direction or 1))


class _Swap(_OnIndex):
    side: Literal["pay", "receive"]
    rate: Spread

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._flows(conventions, fixings, 1 if self.side == "pay" else -1, self.rate)


class _Cap(_OnIndex, Option):
    side: Literal["buy", "sell"]
    strike: Spread
    option: Literal["cap", "floor"] = "cap"

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        held, direction = 1 if self.side == "buy" else -1, 1 if self.option == "cap" else -1
        return [*self._flows(conventions, fixings, held, self.strike, direction), *self._premium(held, self.asset[:3])]


class InflationSwap(_ZeroCoupon, _Swap):
    """A zero-coupon swap that pays, on `end`, the index's growth since `start` against (1 + `rate`)^years.

    `side` is the fixed leg's. `base` is the level that the growth is from, if that is not what `start` reads.
    """

    type: Literal["inflation_swap"] = "inflation_swap"


class InflationCap(_ZeroCoupon, _Cap):
    """A `cap` or a `floor` on the index's growth from `start` to `end`, struck at (1 + `strike`)^years."""

    type: Literal["inflation_cap"] = "inflation_cap"


class YoySwap(_YearOnYear, _Swap):
    """A swap of each year's inflation against `rate`. `side` is the fixed leg's."""

    type: Literal["yoy_swap"] = "yoy_swap"


class YoyCap(_YearOnYear, _Cap):
    """A `cap` or a `floor` on each year's inflation."""

    type: Literal["yoy_cap"] = "yoy_cap"
