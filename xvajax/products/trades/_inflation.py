"""Zero-coupon and year-on-year inflation swaps and caps. A date reads the index with its lag, and is not rolled.

A payment is `payment_lag` business days after its period's rolled end.
"""

import datetime as dt
from abc import abstractmethod
from collections.abc import Iterable
from itertools import pairwise
from typing import Literal, NamedTuple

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
from xvajax.products._pieces import Linked, LinkedOption, Notional, Payment, Piece
from xvajax.products._trade import Option, Trade, check_term


class _Period(NamedTuple):
    """A period that pays `accrual` × (the index's growth, less `strike`). A `base` replaces the level at `start`."""

    start: dt.date
    end: dt.date
    accrual: float
    strike: float
    base: float | None = None


class _OnIndex(Trade):
    asset: AssetName
    start: Date
    end: Date
    payment_lag: Lag = 0

    @abstractmethod
    def _periods(self, rate: float) -> list[_Period]: ...

    def _flows(self, conventions: Conventions, fixings: Fixings, sign: int, rate: float, direction: int) -> list[Piece]:
        """Return the pieces of all periods, and their regulatory notional. `direction` is 0 for a swap."""
        pieces: list[Piece] = []
        for period in self._periods(rate):
            pieces += self._growth(conventions, fixings, period, sign * self.notional * period.accrual, direction)
        if linked := [piece for piece in pieces if isinstance(piece, Linked)]:
            size = linked[-1].pay, sign * (direction or 1) * self.notional
            pieces.append(Notional(linked[0].asset, self.asset[:3], (size,), self.start))
        return pieces

    def _growth(
        self, conventions: Conventions, fixings: Fixings, period: _Period, amount: float, direction: int
    ) -> list[Piece]:
        """Return pieces that pay `amount` × (the index's growth over a period, less its strike), or an option on it."""
        name, currency, (start, end, _, strike, base) = f"inflation/{self.asset}", self.asset[:3], period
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


class _ZeroCoupon(_OnIndex):
    base: Price | None = None

    def _periods(self, rate: float) -> list[_Period]:
        check_term(self.start, self.end)
        return [_Period(self.start, self.end, 1.0, (1 + rate) ** compounding_years(self.start, self.end), self.base)]


class _YearOnYear(_OnIndex):
    day_count: DayCount = "30/360"

    def _periods(self, rate: float) -> list[_Period]:
        dates = Tenor(12).after(days(self.start), np.arange(max(self.end.year - self.start.year, 1) + 1))
        if dates[-1] != self.end:
            raise InputError(f"{self.end} is not whole years after the start; use {dates[-1]}", key="end")
        if self.day_count == "ACT/ACT-ICMA":
            accruals = np.ones(len(dates) - 1)
        else:
            accruals = year_fraction(dates[:-1], dates[1:], self.day_count, maturity=self.end)
        periods = zip(pairwise(dates.tolist()), accruals, strict=True)
        return [_Period(start, end, accrual, 1 + rate) for (start, end), accrual in periods]


class _Swap(_OnIndex):
    side: Literal["pay", "receive"]
    rate: Spread

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._flows(conventions, fixings, 1 if self.side == "pay" else -1, self.rate, 0)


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
