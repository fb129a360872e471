"""Swaps, legs and FRAs."""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from xvajax._errors import InputError
from xvajax._records import Currency, Positive, Rate, Spread
from xvajax.conventions import Conventions, DayCount, Frequency, IndexName, RateIndex, Schedule, Tenor
from xvajax.market import Fixings
from xvajax.products._pieces import Exchange, Optionlets, Piece, Stream, Style
from xvajax.products._trade import limits_of
from xvajax.products.trades._coupons import Coupons, Dated, RateSteps, SpreadSteps


def _schedule(frequency: Frequency, index: RateIndex) -> Schedule:
    return Schedule(frequency if isinstance(frequency, Tenor) else None, index.calendar)


@lru_cache(maxsize=256)
def fixed_style(index: RateIndex) -> Style:
    """Return the style of the fixed leg of an index's quoted swap."""
    return Style(
        index.currency,
        _schedule(index.fixed_frequency, index),
        index.fixed_day_count,
        payment_lag=index.payment_lag,
        accrual_calendar=index.calendar if index.day_count == "BUS/252" else None,
    )


@lru_cache(maxsize=256)
def floating_style(index: RateIndex, frequency: Tenor | None = None) -> Style:
    """Return the style of the floating leg of an index's quoted swap. `frequency` is for an overnight index only."""
    usual = index.float_frequency or (index.fixed_frequency if index.overnight else index.tenor)
    schedule = _schedule(frequency if frequency and index.overnight else usual, index)
    compounding = index.compounding if index.overnight or usual != index.tenor else None
    return Style(index.currency, schedule, index.day_count, index, index.payment_lag, compounding=compounding)


def single_period_style(index: RateIndex, **terms: Any) -> Style:
    """Return the style of one period of an index, as in a deposit, a FRA or a future.

    A stream in this style has minus the dealt rate as its rate.
    """
    return Style(index.currency, Schedule(None, index.calendar), index.day_count, index, against_fixed=True, **terms)


def swap_streams(
    trade: Any, conventions: Conventions, sign: int, rate: float, spread: float, arrears: bool = False
) -> list[Stream]:
    """Return the fixed and the floating stream of a row with a swap's columns. `sign` is 1 if fixed is received."""
    index = trade._index(trade.index, conventions)
    follows_fixed = index.overnight and not index.float_frequency
    frequency = trade.float_frequency or (trade.frequency if follows_fixed else None)
    fixed = trade._stream(fixed_style(index), trade.frequency, trade.day_count, sign, rate, conventions)
    floating = trade._stream(
        floating_style(index), frequency, trade.float_day_count, -sign, spread, conventions, arrears=arrears
    )
    return trade._amortised(trade._stepped(fixed, "rate_steps"), trade._stepped(floating, "spread_steps"))


class _Linear(Coupons):
    side: Literal["pay", "receive"]
    spread: Spread = 0.0
    cap: Rate | None = None
    floor: Rate | None = None
    arrears: bool = False
    rate_steps: RateSteps = ()
    spread_steps: SpreadSteps = ()

    @property
    def _sign(self) -> int:
        return 1 if self.side == "receive" else -1

    def _limits(self, stream: Stream) -> list[Piece]:
        """Return the options that hold a floating stream's coupons, spread included, between the floor and the cap."""
        if self.floor is None and self.cap is None:
            return []
        floor, cap = limits_of(self, "floor", "cap")
        plain = stream._replace(style=replace(stream.style, exchange="none"))
        return [
            Optionlets(plain._replace(notional=-sign * stream.notional, rate=self.spread - level, limit=level), sign)
            for sign, level in ((1, cap), (-1, floor))
            if math.isfinite(level)
        ]


class Swap(_Linear):
    """A swap of a fixed `rate` for `index` plus `spread`. `side`, `frequency` and `day_count` are the fixed leg's."""

    type: Literal["swap"] = "swap"
    index: IndexName
    rate: Rate
    float_frequency: Frequency | None = None
    float_day_count: DayCount | None = None

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        streams = swap_streams(self, conventions, self._sign, self.rate, self.spread, self.arrears)
        return [*streams, *self._limits(streams[1])]


class Leg(_Linear):
    """One leg, at a fixed `rate` or at `index` plus `spread`. Legs with the same `trade` make one trade.

    With `reset_currency`, each period after the first has `reset_notional` of that currency at the period's FX fixing.
    """

    type: Literal["leg"] = "leg"
    is_leg: ClassVar[bool] = True
    currency: Currency | None = None
    rate: Rate | None = None
    index: IndexName | None = None
    exchange: Exchange = "none"
    reset_currency: Currency | None = None
    reset_notional: Positive | None = None

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if (self.rate is None) == (self.index is None):
            raise InputError("a leg needs either a rate or an index; give exactly one")
        if self.index is None and self.spread:
            raise InputError("applies to a floating leg only; add it to the rate", key="spread")
        if self.index is None and self.spread_steps:
            raise InputError("applies to a floating leg only; use rate_steps", key="spread_steps")
        if self.index and self.rate_steps:
            raise InputError("applies to a fixed leg only; use spread_steps", key="rate_steps")
        if self.index is None and not (self.currency and self.frequency and self.day_count):
            raise InputError("a fixed leg needs currency, frequency and day_count; give all three")
        if (self.reset_currency is None) != (self.reset_notional is None):
            raise InputError("a resetting leg needs reset_currency and reset_notional; give both")
        for key in ("cap", "floor"):
            if getattr(self, key) is not None and (self.reset_currency or not self.index):
                raise InputError("applies to a floating leg that does not reset; leave it empty", key=key)
        if self.reset_currency and self.amortisation:
            raise InputError("is not supported on a resetting leg; book each notional as a leg", key="amortisation")
        return self

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        if index := self._index(self.index, conventions):
            market = floating_style(index)
        else:
            assert self.currency and self.day_count
            calendar = self.calendar or conventions.home_index(self.currency).calendar
            market = Style(self.currency, Schedule(None, calendar), self.day_count)
        if self.currency not in (None, market.currency):
            problem = f"{self.currency} is not the currency of {self.index}, and quanto legs are not supported"
            raise InputError(f"{problem}; use {market.currency}", key="currency")
        if self.reset_currency == market.currency:
            raise InputError(f"{self.reset_currency} is the leg's own currency; give the other", key="reset_currency")
        reset = conventions.pair(self.reset_currency + market.currency) if self.reset_currency else None
        rate = self.spread if self.rate is None else self.rate
        terms: dict[str, Any] = {"exchange": self.exchange, "reset": reset, "arrears": self.arrears}
        stream = self._stream(market, self.frequency, self.day_count, self._sign, rate, conventions, **terms)
        stream = self._stepped(stream, "spread_steps" if index else "rate_steps")
        (stream,) = self._amortised(stream._replace(reset_notional=self._sign * (self.reset_notional or 0)))
        return [stream, *self._limits(stream)]


class Fra(Dated):
    """A forward rate agreement: `side` is the fixed `rate`'s.

    It pays N·τ·(L − rate)/(1 + τ·L) at `start` to the payer.
    """

    type: Literal["fra"] = "fra"
    side: Literal["pay", "receive"]
    index: IndexName
    rate: Rate

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        index = conventions.index(self.index)
        if index.overnight:
            raise InputError(f"a FRA on the overnight index {index.name} is not supported; book a swap", key="index")
        if abs((index.tenor.after(self.start).item() - self.end).days) > 10:
            raise InputError(f"{self.end} is not {index.tenor} after the start; correct it, or book a swap", key="end")
        notional = self.notional if self.side == "pay" else -self.notional
        return [Stream(single_period_style(index, in_advance=True), self.start, self.end, notional, -self.rate)]


def par_swap(index: RateIndex, start: dt.date, end: dt.date, rate: float) -> list[Piece]:
    """Return the two legs of the market's swap on an index, paying the fixed `rate` on a notional of 1."""
    return [Stream(fixed_style(index), start, end, -1.0, rate), Stream(floating_style(index), start, end, 1.0, 0.0)]
