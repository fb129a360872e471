"""Accrual periods of many legs at once."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xvajax.conventions._calendars import Roll, adjust
from xvajax.conventions._tenors import Tenor, month_end
from xvajax.numerics._arrays import ragged

Stub = Literal["short-front", "long-front", "short-back", "long-back"]


@dataclass(frozen=True)
class Schedule:
    """How to cut a term into periods. With no frequency there is one period."""

    frequency: Tenor | None
    calendar: str
    roll: Roll = "modified-following"
    stub: Stub = "short-front"
    end_of_month: bool = False

    def periods(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each period's leg, adjusted start and adjusted end, in order of leg and then of time."""
        leg, inner = self._inner_dates(starts, ends)
        legs = np.concatenate([np.arange(len(starts)), leg, np.arange(len(starts))])
        dates = adjust(np.concatenate([starts, inner, ends]), self.calendar, self.roll)
        order = np.lexsort((dates, legs))
        legs, dates = legs[order], dates[order]
        # Two dates can roll onto the same business day.
        real = (legs[1:] == legs[:-1]) & (dates[1:] > dates[:-1])
        return legs[1:][real], dates[:-1][real], dates[1:][real]

    def _inner_dates(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.frequency is None:
            return np.zeros(0, int), starts[:0]
        anchor, direction = (ends, -1) if self.stub.endswith("front") else (starts, 1)
        leg, place = ragged((ends - starts).astype(int) // (28 * self.frequency.months + self.frequency.days) + 1)

        def rolled(times: np.ndarray) -> np.ndarray:
            assert self.frequency is not None
            dates = self.frequency.after(anchor[leg], direction * times)
            if self.end_of_month and self.frequency.months:
                last = adjust(month_end(anchor), self.calendar, "preceding")
                return np.where((anchor >= last)[leg], month_end(dates), dates)
            return dates

        dates = rolled(place + 1)
        keep = (dates > starts[leg]) & (dates < ends[leg])
        if self.stub.startswith("long"):
            further = rolled(place + 2)
            keep &= (further >= starts[leg]) & (further <= ends[leg])
        return leg[keep], dates[keep]
