"""Accrual periods of many legs at once."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal

import numpy as np

from xvajax._errors import InputError
from xvajax.conventions._calendars import Roll, adjust, last_business_day
from xvajax.conventions._day_counts import DayCount, year_fraction
from xvajax.conventions._tenors import Tenor, days, month_end
from xvajax.numerics import ragged

Stub = Literal["short-front", "long-front", "short-back", "long-back"]


def third_wednesday(dates: np.ndarray) -> np.ndarray:
    """Return the IMM date of each date's month."""
    return np.busday_offset(days(dates.astype("M8[M]")), 2, "forward", weekmask="Wed")


@dataclass(frozen=True)
class Schedule:
    """How to cut a term into periods. With no frequency there is one period.

    A stub that is given by its date is one period, and the rest of the term is cut as if that date began or ended it.
    """

    frequency: Tenor | None
    calendar: str
    roll: Roll = "modified-following"
    stub: Stub = "short-front"
    end_of_month: bool = False
    roll_day: Literal["imm"] | None = None
    front_stub_end: dt.date | None = None
    back_stub_start: dt.date | None = None

    def periods(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each period's leg, adjusted start and adjusted end, in order of leg and then of time.

        `starts` and `ends` are the unadjusted terms [leg]. Each result is [period].
        """
        leg, inner = self._inner_dates(*self._between_stubs(starts, ends))
        stubs = [np.full_like(starts, date) for date in (self.front_stub_end, self.back_stub_start) if date]
        legs = np.concatenate([leg, np.tile(np.arange(len(starts)), 2 + len(stubs))])
        dates = adjust(np.concatenate([inner, starts, ends, *stubs]), self.calendar, self.roll)
        order = np.lexsort((dates, legs))
        legs, dates = legs[order], dates[order]
        # Two dates can roll onto the same business day.
        real = (legs[1:] == legs[:-1]) & (dates[1:] > dates[:-1])
        return legs[1:][real], dates[:-1][real], dates[1:][real]

    def accrual(
        self, start: np.ndarray, end: np.ndarray, day_count: DayCount, term: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """Return the years from each `start` to its `end`, on a leg whose unadjusted start and end are in `term`."""
        if day_count != "ACT/ACT-ICMA":
            return year_fraction(start, end, day_count, self.calendar, adjust(term[1], self.calendar, self.roll))
        if not (self.frequency and self.frequency.months):
            raise InputError(f"{day_count} needs regular periods; give a frequency in months, or another day count")
        anchor = self._between_stubs(*term)[self.stub.endswith("front")]
        return (self._periods_from(anchor, end) - self._periods_from(anchor, start)) * self.frequency.years

    def _between_stubs(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (
            np.full_like(starts, self.front_stub_end) if self.front_stub_end else starts,
            np.full_like(ends, self.back_stub_start) if self.back_stub_start else ends,
        )

    def _regular_dates(self, anchor: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unadjusted dates that are `times` periods after `anchor`, the date that the schedule runs from.

        The second result has them moved to their month's end or IMM date, where the schedule asks for that.
        """
        assert self.frequency is not None
        dates = self.frequency.after(anchor, times)
        if self.roll_day:
            return dates, third_wednesday(dates)
        if not (self.end_of_month and self.frequency.months):
            return dates, dates
        dates = np.where(anchor == month_end(anchor), month_end(dates), dates)
        return dates, np.where(self._ends_month(anchor) & (times != 0), month_end(dates), dates)

    def _ends_month(self, dates: np.ndarray) -> np.ndarray:
        return dates >= last_business_day(dates, self.calendar)

    def _inner_dates(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.frequency is None:
            return np.zeros(0, int), starts[:0]
        anchor, direction = (ends, -1) if self.stub.endswith("front") else (starts, 1)
        leg, place = ragged((ends - starts).astype(int) // (28 * self.frequency.months + self.frequency.days) + 1)
        anchor, starts, ends = anchor[leg], starts[leg], ends[leg]
        regular, dates = self._regular_dates(anchor, direction * (place + 1))
        keep = (np.minimum(regular, dates) > starts) & (np.maximum(regular, dates) < ends)
        if self.stub.startswith("long"):
            further = self._regular_dates(anchor, direction * (place + 2))[1]
            if self.end_of_month and self.frequency.months:
                # A period that runs to a month's last business day is whole, and no stub.
                ends = np.where(self._ends_month(anchor) & self._ends_month(ends), month_end(ends), ends)
            keep &= (further >= starts) & (further <= ends)
        return leg[keep], dates[keep]

    def _periods_from(self, anchor: np.ndarray, dates: np.ndarray) -> np.ndarray:
        """Return how many regular periods each date is after its anchor, were the schedule carried on both ways."""
        assert self.frequency is not None
        guess = (dates.astype("M8[M]") - anchor.astype("M8[M]")).astype(int) // self.frequency.months
        # A roll can move a date into the next month or the last.
        times = guess[..., None] + np.arange(-2, 3)
        nearby = adjust(self._regular_dates(anchor[..., None], times)[1], self.calendar, self.roll)
        passed = np.sum(nearby <= dates[..., None], axis=-1, keepdims=True)
        before, after = (np.take_along_axis(nearby, place, axis=-1)[..., 0] for place in (passed - 1, passed))
        return guess - 3 + passed[..., 0] + (dates - before) / (after - before)
