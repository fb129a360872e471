"""The columns that shape a schedule of coupons, which swaps, legs and the options on them share."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError, shown
from xvajax._keywords import keyword
from xvajax._records import Date, Parsed, Rate, Spread, parse_amount, parse_date, parse_rate, parse_spread
from xvajax.conventions import (
    Calendar,
    Compounding,
    Conventions,
    DayCount,
    Frequency,
    Lag,
    RateIndex,
    Roll,
    Schedule,
    Stub,
    Tenor,
    adjust,
    days,
    parse_period,
)
from xvajax.products._floating import tenor_end
from xvajax.products._pieces import Steps, Stream, Style
from xvajax.products._trade import Trade, check_term


def _steps(value: Any, parse_level: Callable[[object], float], example: str) -> Steps:
    steps = [step.split(":") for step in value.split()] if isinstance(value, str) else value
    steps = list(steps.items()) if isinstance(steps, Mapping) else steps
    if not isinstance(steps, list | tuple) or any(not isinstance(s, list | tuple) or len(s) != 2 for s in steps):
        raise InputError(f"{shown(value)} is not valid; write {example}")
    parsed = tuple((parse_date(date), parse_level(level)) for date, level in steps)
    if any(earlier[0] >= later[0] for earlier, later in pairwise(parsed)):
        raise InputError(f"{shown(value)} is not valid; give rising dates")
    return parsed


def _amortisation(value: Any) -> Literal["linear"] | Steps:
    if keyword(value, ["linear"]):
        return "linear"
    steps = _steps(value, parse_amount, "linear, or steps like 2027-01-15:8e6 2028-01-17:6e6")
    if any(amount < 0 for _, amount in steps):
        raise InputError(f"{shown(value)} is not valid; give notionals of 0 or more")
    return steps


def _rate_steps(value: Any) -> Steps:
    return _steps(value, parse_rate, "steps like 2027-01-15:2.5% 2028-01-17:3%")


def _spread_steps(value: Any) -> Steps:
    return _steps(value, parse_spread, "steps like 2027-01-15:25bp 2028-01-17:40bp")


def _stub_tenors(value: Any) -> tuple[Tenor, ...]:
    given = value.replace(",", " ").split() if isinstance(value, str) else value
    tenors = sorted(map(parse_period, given if isinstance(given, list | tuple) else [given]), key=lambda t: t.years)
    if len(tenors) > 2 or len(set(tenors)) < len(tenors):
        raise InputError(f"{shown(value)} is not valid; give one tenor such as 3M, or two such as 1M 3M")
    return tuple(tenors)


RateSteps = Annotated[tuple[tuple[dt.date, Rate], ...], Parsed(_rate_steps)]
SpreadSteps = Annotated[tuple[tuple[dt.date, Spread], ...], Parsed(_spread_steps)]
_StubTenors = Annotated[tuple[Tenor, ...], Parsed(_stub_tenors)]
_STEPS, _STUB_TENORS = ("amortisation", "rate_steps", "spread_steps"), ("front_stub_tenors", "back_stub_tenors")
_OVERNIGHT_ONLY = ("lookback", "observation_shift", "lockout")


class Dated(Trade):
    """A trade that runs from `start` to `end`."""

    start: Date
    end: Date

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        check_term(self.start, self.end)
        return self


class Coupons(Dated):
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
    amortisation: Annotated[Literal["linear"] | Steps, Parsed(_amortisation)] = ()
    lockout: Lag = 0
    compounding: Compounding | None = None
    roll_day: Literal["imm"] | None = None
    front_stub_end: Date | None = None
    back_stub_start: Date | None = None
    front_stub_tenors: _StubTenors = ()
    back_stub_tenors: _StubTenors = ()

    @model_validator(mode="after")
    def _check_schedule(self) -> Self:
        for key in _STEPS:
            steps = getattr(self, key, ())
            for date, _ in steps if steps != "linear" else ():
                if not self.start <= date < self.end:
                    raise InputError(f"{date} is outside the trade's term; remove that step", key=key)
        for key, date in (("front_stub_end", self.front_stub_end), ("back_stub_start", self.back_stub_start)):
            if date and not self.start < date < self.end:
                raise InputError(f"{date} is not between the start and the end; correct it, or leave it empty", key=key)
        if self.front_stub_end and self.back_stub_start and self.back_stub_start < self.front_stub_end:
            problem = f"{self.back_stub_start} is before front_stub_end {self.front_stub_end}"
            raise InputError(f"{problem}; correct one of them", key="back_stub_start")
        if self.roll_day and self.end_of_month:
            raise InputError("cannot hold together with end_of_month; keep one of them", key="roll_day")
        return self

    def _index(self, name: str | None, conventions: Conventions) -> RateIndex | None:
        """Return the index of that name, or `None` for no name. Refuse columns that do not suit its kind."""
        index = conventions.index(name) if name else None
        overnight, term = bool(index and index.overnight), bool(index and not index.overnight)
        for key in _OVERNIGHT_ONLY:
            if getattr(self, key) and not overnight:
                raise InputError("applies to an overnight index only; leave it empty", key=key)
        for key in _STUB_TENORS:
            if getattr(self, key) and not term:
                raise InputError("applies to a term index only; leave it empty", key=key)
        if self.compounding and not (overnight if self.compounding == "average" else term):
            kind = "an overnight" if self.compounding == "average" else "a term"
            raise InputError(f"{self.compounding} applies to {kind} index only; leave it empty", key="compounding")
        return index

    def _stream(
        self,
        market: Style,
        frequency: Any,
        day_count: DayCount | None,
        sign: int,
        rate: float,
        conventions: Conventions,
        **terms: Any,
    ) -> Stream:
        """Return a stream in the market's style, with this row's overrides and any further `terms` of a style."""
        frequency = None if frequency == "once" else frequency or market.schedule.frequency
        calendar = conventions.calendar(self.calendar) if self.calendar else market.schedule.calendar
        stubs = self.front_stub_end, self.back_stub_start
        if index := market.index:
            terms |= {key: getattr(self, key) for key in _OVERNIGHT_ONLY}
            terms["compounding"] = self._compounding(index, frequency)
            for key in _STUB_TENORS:
                indices = tuple(_at_tenor(index, tenor, conventions, key) for tenor in getattr(self, key))
                terms[key.removesuffix("_tenors")] = indices
        style = _restyled(
            market,
            (frequency, calendar, self.roll, self.stub, self.end_of_month, self.roll_day, *stubs),
            day_count=day_count or market.day_count,
            payment_lag=market.payment_lag if self.payment_lag is None else self.payment_lag,
            **terms,
        )
        self._check_style(style)
        return Stream(style, self.start, self.end, sign * self.notional, rate)

    def _compounding(self, index: RateIndex, frequency: Tenor | None) -> Compounding | None:
        if index.overnight or frequency is None or frequency.years > index.tenor.years:
            return self.compounding or index.compounding
        if self.compounding:
            problem = f"needs periods that are longer than the {index.tenor} of {index.name}"
            raise InputError(f"{problem}; give a longer {self._key('frequency')}, or leave it empty", key="compounding")
        return None

    def _key(self, column: str, is_floating: bool = True) -> str:
        """Return the column that sets a term of a stream. On a swap, the floating leg's begin with `float_`."""
        return f"float_{column}" if is_floating and hasattr(self, "float_frequency") else column

    def _check_style(self, style: Style) -> None:
        """Refuse terms that do not go together."""
        index, frequency = style.index, style.schedule.frequency
        if style.arrears and (not index or index.overnight):
            raise InputError("applies to a term index only; leave it empty", key="arrears")
        if style.day_count == "ACT/ACT-ICMA" and not (frequency and frequency.months):
            problem = f"ACT/ACT-ICMA needs regular periods, and the frequency is {frequency or 'once'}"
            raise InputError(f"{problem}; give one in months", key=self._key("day_count", index is not None))
        if self.roll_day and frequency and frequency.days:
            raise InputError(f"needs a frequency in months, and not {frequency}; leave it empty", key="roll_day")
        if index is None:
            return
        if not index.overnight and frequency is None and not style.compounding:
            remedy = "give a tenor or a compounding, or use a fra"
            raise InputError(f"'once' is not supported on a term index; {remedy}", key=self._key("frequency"))
        if (style.day_count == "BUS/252") != (index.day_count == "BUS/252"):
            problem = f"{style.day_count} is not supported on {index.name}, whose rates are {index.day_count}"
            raise InputError(f"{problem}; leave it empty", key=self._key("day_count"))
        if style.compounding and (style.arrears or style.day_count == "BUS/252"):
            problem = f"{style.compounding} is not supported with {'arrears' if style.arrears else 'BUS/252'}"
            raise InputError(f"{problem}; leave one of them out", key="compounding")
        if style.front_stub or style.back_stub:
            self._check_stubs(style)

    def _check_stubs(self, style: Style) -> None:
        starts, ends = self._periods(style)
        if style.front_stub and style.back_stub and len(starts) == 1:
            raise InputError("applies to the same period as front_stub_tenors; keep one of them", key=_STUB_TENORS[1])
        for key, indices, row in zip(_STUB_TENORS, (style.front_stub, style.back_stub), (0, -1), strict=True):
            if len(indices) == 2 and len(starts):
                near, far = (tenor_end(index, starts[row]) for index in indices)
                if not near <= ends[row] <= far or near == far:
                    problem = f"the period from {starts[row]} ends on {ends[row]}, which is not from {near} to {far}"
                    raise InputError(f"{problem}; give the tenors on either side of it, or one tenor", key=key)

    def _periods(self, style: Style) -> tuple[np.ndarray, np.ndarray]:
        return style.schedule.periods(days([self.start]), days([self.end]))[1:]

    def _stepped(self, stream: Stream, key: str) -> Stream:
        """Return the stream with the rate steps in the column `key`, or unchanged if the row has none."""
        if not (given := getattr(self, key, ())):
            return stream
        steps, starts = _rolled(given, stream.style.schedule), self._periods(stream.style)[0]
        first_periods = np.searchsorted(starts, days([date for date, _ in steps]))
        for unused in np.flatnonzero(np.diff(first_periods, append=len(starts)) == 0):
            raise InputError(f"no period takes the step of {given[unused][0]}; move it, or remove it", key=key)
        return stream._replace(rate_steps=steps)

    def _amortised(self, *streams: Stream) -> list[Stream]:
        """Return the row's streams with the notional's steps. Give all of its streams at once.

        A dated step must fall on the start of a period of every floating stream.
        """
        if self.roll_day and not any(stream.style.schedule.frequency for stream in streams):
            raise InputError("needs a frequency in months, and not once; leave it empty", key="roll_day")
        if not self.amortisation:
            return list(streams)
        starts = [self._periods(stream.style)[0].tolist() for stream in streams]
        if self.amortisation == "linear":
            shared = sorted(set.intersection(*map(set, starts)))
            steps = tuple((date, self.notional * (1 - n / len(shared))) for n, date in enumerate(shared))
        else:
            steps = _rolled(self.amortisation, streams[0].style.schedule)
        for floating in (dates for dates, stream in zip(starts, streams, strict=True) if dates and stream.style.index):
            for date in (date for date, _ in steps if date not in floating):
                nearest = min(floating, key=lambda start: abs(start - date))
                problem = f"{date} does not start a floating period; the nearest that does is {nearest}"
                raise InputError(problem, key="amortisation")
        return [stream._replace(amortisation=steps) for stream in streams]


@lru_cache(maxsize=1024)
def _restyled(market: Style, schedule: tuple[Any, ...], **terms: Any) -> Style:
    """Return a style with the terms of another schedule, and with other `terms`. Trades that are alike share it."""
    return replace(market, schedule=Schedule(*schedule), **terms)


def _rolled(steps: Steps, schedule: Schedule) -> Steps:
    return tuple((adjust(date, schedule.calendar, schedule.roll).item(), level) for date, level in steps)


def _at_tenor(index: RateIndex, tenor: Tenor, conventions: Conventions, key: str) -> RateIndex:
    """Return the index of the same family at another tenor: `EUR-EURIBOR-1M` for 1M on `EUR-EURIBOR-6M`."""
    family = index.name.rpartition("-")[0]
    if tenor == index.tenor:
        return index
    for candidate in conventions.indices.values():
        if candidate.tenor == tenor and candidate.name.rpartition("-")[0] == family and "-" in family:
            return candidate
    name = f"{family if '-' in family else index.name}-{tenor}"
    if name in conventions.indices:
        return conventions.indices[name]
    raise InputError(f"needs the index {name}; choose another tenor, or declare it under [conventions]", key=key)
