"""Swaps, legs and FRAs."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import PlainValidator, model_validator

from xvajax._errors import InputError, shown
from xvajax._keywords import keyword
from xvajax._records import Currency, Date, Positive, Rate, Spread, parse_amount, parse_date
from xvajax.conventions._calendars import Calendar, Roll, adjust
from xvajax.conventions._day_counts import DayCount
from xvajax.conventions._indices import Conventions, Lag, RateIndex
from xvajax.conventions._names import IndexName
from xvajax.conventions._schedules import Schedule, Stub
from xvajax.conventions._tenors import Tenor, days, parse_period
from xvajax.market._fixings import Fixings
from xvajax.products._pieces import Exchange, Optionlets, Piece, Steps, Stream, Style
from xvajax.products._trade import Trade

Amortisation = Literal["linear"] | Steps


def _amortisation(value: Any) -> Amortisation:
    if keyword(value, ["linear"]):
        return "linear"
    steps = [step.split(":") for step in value.split()] if isinstance(value, str) else value
    steps = list(steps.items()) if isinstance(steps, Mapping) else steps
    if not isinstance(steps, list | tuple) or any(not isinstance(s, list | tuple) or len(s) != 2 for s in steps):
        raise InputError(f"{shown(value)} is not valid; write linear, or steps like 2027-01-15:8e6 2028-01-17:6e6")
    parsed = tuple((parse_date(date), parse_amount(amount)) for date, amount in steps)
    if any(amount < 0 for _, amount in parsed) or any(a[0] >= b[0] for a, b in pairwise(parsed)):
        raise InputError(f"{shown(value)} is not valid; give rising dates, and notionals of 0 or more")
    return parsed


def _frequency(value: object) -> Tenor | Literal["once"]:
    return "once" if keyword(value, ["once"]) else parse_period(value)


Frequency = Annotated[Tenor | Literal["once"], PlainValidator(_frequency)]


def fixed_style(index: RateIndex) -> Style:
    """The fixed leg of an index's quoted swap."""
    schedule = Schedule(index.fixed_frequency, index.calendar)
    return Style(index.currency, schedule, index.fixed_day_count, payment_lag=index.payment_lag)


def floating_style(index: RateIndex, frequency: Tenor | None = None) -> Style:
    """The floating leg of an index's quoted swap. `frequency` applies to an overnight index only."""
    schedule = Schedule((frequency or index.fixed_frequency) if index.overnight else index.tenor, index.calendar)
    return Style(index.currency, schedule, index.day_count, index, index.payment_lag)


def single_period_style(index: RateIndex, **terms: Any) -> Style:
    """One period of an index, as in a deposit, a FRA or a future."""
    return Style(index.currency, Schedule(None, index.calendar), index.day_count, index, **terms)


class _Term(Trade):
    start: Date
    end: Date

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        if self.end <= self.start:
            raise InputError(f"{self.end} is not after the start {self.start}; correct one of them", key="end")
        return self


class Coupons(_Term):
    """The columns that shape a schedule of coupons."""

    frequency: Frequency | None = None
    day_count: DayCount | None = None
    calendar: Calendar | None = None
    roll: Roll = "modified-following"
    stub: Stub = "short-front"
    end_of_month: bool = False
    payment_lag: Lag | None = None
    lookback: Lag = 0
    observation_shift: bool = False
    amortisation: Annotated[Amortisation, PlainValidator(_amortisation)] = ()

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        for step in self.amortisation if self.amortisation != "linear" else ():
            if not self.start <= step[0] < self.end:
                raise InputError(f"{step[0]} is outside the trade's term; remove that step", key="amortisation")
        return self

    def _index(self, name: str | None, conventions: Conventions) -> RateIndex | None:
        index = conventions.index(name) if name else None
        for key in ("lookback", "observation_shift"):
            if getattr(self, key) and not (index and index.overnight):
                raise InputError("applies to an overnight index only; leave it empty", key=key)
        return index

    def _fixing(self, index: RateIndex | None, arrears: bool) -> dict[str, bool]:
        if arrears and (not index or index.overnight):
            raise InputError("applies to a term index only; leave it empty", key="arrears")
        return {"arrears": arrears}

    def _stream(
        self, market: Style, frequency: Any, day_count: DayCount | None, sign: int, rate: float, **terms: Any
    ) -> Stream:
        """A stream in the market's style, with this row's overrides."""
        frequency = None if frequency == "once" else frequency or market.schedule.frequency
        if market.index and not market.index.overnight and frequency is None:
            raise InputError("'once' is not supported on a term index; give a tenor, or use a fra", key="frequency")
        calendar = self.calendar or market.schedule.calendar
        style = replace(
            market,
            schedule=Schedule(frequency, calendar, self.roll, self.stub, self.end_of_month),
            day_count=day_count or market.day_count,
            payment_lag=market.payment_lag if self.payment_lag is None else self.payment_lag,
            lookback=self.lookback if market.index else 0,
            observation_shift=self.observation_shift and market.index is not None,
            **terms,
        )
        return Stream(style, self.start, self.end, sign * self.notional, rate)

    def _amortised(self, *streams: Stream) -> list[Stream]:
        """The streams with the notional's steps, each of which must start a period in all of them."""
        if not self.amortisation:
            return list(streams)
        schedule = streams[0].style.schedule
        starts = [stream.style.schedule.periods(days([self.start]), days([self.end]))[1].tolist() for stream in streams]
        shared = sorted(set.intersection(*map(set, starts)))
        if self.amortisation == "linear":
            steps = tuple((date, self.notional * (1 - n / len(shared))) for n, date in enumerate(shared))
        else:
            steps = tuple(
                (adjust(date, schedule.calendar, schedule.roll).item(), left) for date, left in self.amortisation
            )
        for date in (date for date, _ in steps if shared and date not in shared):
            nearest = min(shared, key=lambda start: abs(start - date))
            raise InputError(
                f"{date} does not start a period of every leg; the nearest that does is {nearest}", key="amortisation"
            )
        return [stream._replace(amortisation=steps) for stream in streams]


def swap_streams(
    trade: Any, conventions: Conventions, sign: int, rate: float, spread: float, arrears: bool = False
) -> list[Stream]:
    """The fixed and the floating stream of a row with a swap's columns. `sign` is 1 if the fixed one is received."""
    index = trade._index(trade.index, conventions)
    frequency = trade.float_frequency or (trade.frequency if index.overnight else None)
    return trade._amortised(
        trade._stream(fixed_style(index), trade.frequency, trade.day_count, sign, rate),
        trade._stream(
            floating_style(index), frequency, trade.float_day_count, -sign, spread, **trade._fixing(index, arrears)
        ),
    )


class _Linear(Coupons):
    side: Literal["pay", "receive"]
    spread: Spread = 0.0
    cap: Rate | None = None
    floor: Rate | None = None
    arrears: bool = False

    @property
    def _sign(self) -> int:
        return 1 if self.side == "receive" else -1

    def _limits(self, stream: Stream) -> list[Piece]:
        """The options that hold a floating stream's coupons, spread included, between the floor and the cap."""
        if self.cap is not None and self.floor is not None and self.floor > self.cap:
            raise InputError(f"{self.floor:g} is above the cap {self.cap:g}; correct one of them", key="floor")
        plain = stream._replace(style=replace(stream.style, exchange="none"))
        limits = [(direction, level) for direction, level in ((1, self.cap), (-1, self.floor)) if level is not None]
        return [
            Optionlets(plain._replace(notional=-direction * stream.notional, rate=self.spread - level), direction)
            for direction, level in limits
        ]


class Swap(_Linear):
    """A fixed `rate` against `index` plus `spread`. `side`, `frequency` and `day_count` are the fixed leg's."""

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
        if self.index is None and not (self.currency and self.frequency and self.day_count):
            raise InputError("a fixed leg needs currency, frequency and day_count; give all three")
        if (self.reset_currency is None) != (self.reset_notional is None):
            raise InputError("a resetting leg needs reset_currency and reset_notional; give both")
        for key in (
            key
            for key in ("cap", "floor")
            if getattr(self, key) is not None and (self.reset_currency or not self.index)
        ):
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
        stream = self._stream(
            market,
            self.frequency,
            self.day_count,
            self._sign,
            rate,
            exchange=self.exchange,
            reset=reset,
            **self._fixing(index, self.arrears),
        )
        (stream,) = self._amortised(stream._replace(reset_notional=self._sign * (self.reset_notional or 0)))
        return [stream, *self._limits(stream)]


class Fra(_Term):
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
    """The market's swap on an index, paying the fixed rate on a notional of 1."""
    return [Stream(fixed_style(index), start, end, -1.0, rate), Stream(floating_style(index), start, end, 1.0, 0.0)]
