"""The unpaid periods of streams that share a style, each with its dates, its notional and its rate."""

import copy
import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError, located
from xvajax.conventions import adjust, advance, days, interest
from xvajax.market import Fixings
from xvajax.products._pieces import Steps, Stream, Style

# More days than any date is after 1970.
_DAYS = 2**20


def date_keys(leg: Any, dates: Any) -> np.ndarray:
    """Return whole numbers that sort by leg and then by date, so that one search serves all legs.

    >>> date_keys([0, 1, 0], ["2030-01-01", "2026-01-01", "2027-01-01"]).argsort().tolist()
    [2, 0, 1]
    """
    return np.asarray(leg, int) * _DAYS + days(dates).astype(int)


def _stepped(first: Sequence[float], steps: Sequence[Steps], leg: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return each period's level: that of its leg's last step on or before its start, or else the leg's `first`."""
    levels, bounds = np.array(first, float)[leg], np.searchsorted(leg, np.arange(len(first) + 1))
    for number in (number for number, leg_steps in enumerate(steps) if leg_steps):
        low, high = bounds[number : number + 2]
        for date, level in steps[number]:
            levels[low:high][start[low:high] >= days(date)] = level
    return levels


def notionals(streams: Sequence[Stream], leg: np.ndarray, start: np.ndarray) -> Float[np.ndarray, " period"]:
    """Return each period's signed notional. `leg` and `start` are from `Schedule.periods`, for streams of one style."""
    first = [stream.notional for stream in streams]
    return np.copysign(_stepped(first, [stream.amortisation for stream in streams], leg, start), np.array(first)[leg])


def notional_periods(stream: Stream) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the start, end and signed notional of each of a stream's periods, cut where the notional steps."""
    leg, start, end = stream.style.schedule.periods(days([stream.start]), days([stream.end]))
    period, start, end = _cut(leg, start, end, [[date for date, _ in stream.amortisation]])
    return start, end, notionals([stream], leg[period], start)


def _cut(
    leg: np.ndarray, start: np.ndarray, end: np.ndarray, cuts: Iterable[Sequence[dt.date]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the period, the start and the end of each part, once each leg's periods are cut at its dates."""
    starts = date_keys(leg, start)
    parts = np.unique(np.concatenate([starts, *(date_keys(n, dates) for n, dates in enumerate(cuts) if dates)]))
    period = np.searchsorted(starts, parts, "right") - 1
    inside = (period >= 0) & (parts < date_keys(leg, end)[period])
    period, start = period[inside], days(parts[inside] % _DAYS)
    return period, start, np.where(np.diff(period, append=-1) == 0, np.roll(start, -1), end[period])


class Periods:
    """The unpaid periods of streams that share a style. Every array is [period].

    A fixed coupon has one entry for each part that its notional or `splits` cut it into. `rate` is the fixed rate or
    the spread, and a fixed coupon at `strike` is taken off a floating one. With a date `since` for each owner, periods
    that start before it are left out.
    """

    def __init__(
        self,
        style: Style,
        members: Sequence[tuple[int, Stream]],
        fixings: Fixings,
        places: Sequence[str],
        since: Any = None,
    ) -> None:
        self.style, self.fixings, self.places = style, fixings, places
        owners, streams = np.array([owner for owner, _ in members]), [stream for _, stream in members]
        # Of each leg, unadjusted.
        self.term = days([stream.start for stream in streams]), days([stream.end for stream in streams])
        self.leg, self.start, self.end = style.schedule.periods(*self.term)
        for empty in np.setdiff1d(np.arange(len(streams)), self.leg):
            problem = f"its start and end both roll to the same business day; move the end {streams[empty].end}"
            raise InputError(problem, places[owners[empty]])
        calendar, self.owner = style.schedule.calendar, owners[self.leg]
        self.pay = adjust(self.start, calendar) if style.in_advance else advance(self.end, style.payment_lag, calendar)
        rates, steps = [stream.rate for stream in streams], [stream.rate_steps for stream in streams]
        self.rate = _stepped(rates, steps, self.leg, self.start)
        self.strike = np.array([stream.limit or 0.0 for stream in streams])[self.leg]
        if style.against_fixed:
            self.rate, self.strike = 0 * self.rate, -self.rate
        if style.index is None:
            self._cut([[date for date, _ in stream.amortisation] for stream in streams])
        # The date up to which a period accrues on one notional.
        self.stop = self.end
        if style.index is None:
            self._cut([stream.splits for stream in streams])
        self.first, self.last = np.diff(self.leg, prepend=-1) != 0, np.diff(self.leg, append=len(streams)) != 0
        self.notional = notionals(streams, self.leg, self.start)
        # Whether the notional is in the reset currency.
        self.resets = np.full(len(self.leg), style.reset is not None) & ~(self.first & (self.notional != 0))
        self.notional[self.resets] = np.array([stream.reset_notional for stream in streams])[self.leg[self.resets]]
        live = (self.pay > fixings.as_of) & (True if since is None else self.start >= since[self.owner])
        if any(stream.since or stream.before for stream in streams):
            live &= self.start >= days([stream.since or dt.date.min for stream in streams])[self.leg]
            live &= self.start < days([stream.before or dt.date.max for stream in streams])[self.leg]
        self._keep(live)

    def _cut(self, cuts: Sequence[Sequence[dt.date]]) -> None:
        if any(cuts):
            period, start, end = _cut(self.leg, self.start, self.end, cuts)
            self._keep(period)
            self.start, self.end = start, end

    def _keep(self, rows: Any) -> None:
        vars(self).update({name: array[rows] for name, array in vars(self).items() if isinstance(array, np.ndarray)})

    def take(self, rows: Any) -> Self:
        """Return a copy with only the periods that `rows` selects."""
        selected = copy.copy(self)
        selected._keep(rows)
        return selected

    def accrual(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the years between dates [period] or [period, sub-period], in the style's day count."""
        style, leg = self.style, self.leg.reshape(-1, *[1] * (start.ndim - 1))
        schedule = style.schedule
        if style.day_count == "BUS/252" and style.index:
            schedule = replace(schedule, calendar=style.index.calendar)
        elif style.day_count == "BUS/252" and style.accrual_calendar:
            schedule = replace(schedule, calendar=style.accrual_calendar)
        return schedule.accrual(start, end, style.day_count, (self.term[0][leg], self.term[1][leg]))

    def fixed_interest(self) -> Float[np.ndarray, " period"]:
        """Return what a notional of 1 earns at `rate`.

        The parts of a coupon from any split onwards add up to a coupon that starts there, though day counts do not
        all add up.
        """

        def earned(start: np.ndarray) -> np.ndarray:
            return interest(self.rate, self.accrual(start, self.stop), self.style.day_count)

        return earned(self.start) - (earned(self.end) if (self.end < self.stop).any() else 0)

    def fixed_at(self, name: str, dates: np.ndarray, past: np.ndarray) -> np.ndarray:
        """Return the fixings on the `dates` [period, ...] that are `past`, and 0 for the others."""
        owners, values = self.owner[np.nonzero(past)[0]], np.zeros(past.shape)
        distinct, first, place = np.unique(dates[past], return_index=True, return_inverse=True)
        rates = []
        for owner, date in zip(owners[first], distinct, strict=True):
            with located(self.places[owner]):
                rates.append(self.fixings.value(name, date))
        values[past] = np.array(rates)[place]
        return values
