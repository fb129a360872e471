"""The dates of options: when they expire, which date was used, what that enters into, and when cash is paid."""

import datetime as dt
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np

from xvajax._errors import InputError, shown
from xvajax._keywords import keyword
from xvajax._records import Dates, Parsed, parse_date
from xvajax.conventions import FxPair, RateIndex, Tenor, adjust, days, years_between
from xvajax.products._periods import notional_periods
from xvajax.products._pieces import Stream
from xvajax.products._trade import Trade

NEVER = np.datetime64("9999-12-31")
# A swap that starts later than this after its option's exercise is a forward-starting one.
_LONGEST_NOTICE = np.timedelta64(35, "D")


def _exercised(value: object) -> dt.date | Literal["no"]:
    if value is False or keyword(value, ["no", "n", "false", "lapsed"]):
        return "no"
    try:
        return parse_date(value)
    except InputError as error:
        if any(map(str.isdigit, str(value))):
            raise
        raise InputError(f"{shown(value)} is not valid; give the date of the exercise, or no") from error


class WithExercise(Trade):
    """A trade with a right that may be used once, on any date in `exercise`.

    `exercised` is the date on which it was used, or `no` if it has not been.
    """

    exercise: Dates
    exercised: Annotated[dt.date | Literal["no"], Parsed(_exercised)] | None = None

    def _used(self, rolled: np.ndarray, as_of: np.datetime64) -> np.datetime64 | None:
        """Return the `rolled` exercise date that was used, if any. `exercised` may give it as written or as rolled."""
        if not isinstance(self.exercised, dt.date):
            return None
        if days(self.exercised) > as_of:
            raise InputError(f"{self.exercised} is after as_of; leave it empty until then", key="exercised")
        for dates in (days(self.exercise), rolled):
            for date in rolled[dates == days(self.exercised)]:
                return date
        raise InputError(f"{self.exercised} is not a date in exercise; give one of those, or no", key="exercised")


def fx_expiry(pair: FxPair, dates: Any) -> Any:
    """Return the day on which an FX option with each of these dates expires.

    A pair is dealt, and fixed, while either of its centres is open. So a date moves forward only if both are closed.
    """
    return np.min([adjust(dates, centre) for centre in pair.calendar.split("+")], axis=0)


def _floating(streams: Sequence[Stream]) -> tuple[Stream, RateIndex]:
    return next((stream, stream.style.index) for stream in streams if stream.style.index)


def index_of(streams: Sequence[Stream]) -> RateIndex:
    """Return the index of a swap's floating leg."""
    return _floating(streams)[1]


def exercise_dates(streams: Sequence[Stream], written: Dates) -> np.ndarray:
    """Return the exercise dates of an option on a swap, rolled as the swap's dates are.

    A date on which the swap's index fixes is never moved later.
    """
    stream, index = _floating(streams)
    dates, schedule = days(written), stream.style.schedule
    rolled = adjust(dates, schedule.calendar, schedule.roll)
    return np.where(adjust(dates, index.calendar) == dates, np.minimum(dates, rolled), rolled)


def swap_starts(streams: Sequence[Stream], exercise: Any) -> np.ndarray:
    """Return the start of the first floating period on or after each exercise date, or `NEVER` if there is none."""
    stream, _ = _floating(streams)
    starts = stream.style.schedule.periods(days([stream.start]), days([stream.end]))[1]
    return np.append(starts, NEVER)[np.searchsorted(starts, days(exercise))]


def swap_rate_name(streams: Sequence[Stream], exercise: Any) -> str:
    """Return the name of the fixing that settles an exercise in cash, such as `EUR-EURIBOR-6M/5Y`.

    Its tenor is the swap's remaining length, rounded to whole months.
    """
    stream, index = _floating(streams)
    years = years_between(swap_starts(streams, exercise), stream.end)
    return f"{index.name}/{Tenor(max(round(12 * float(years)), 1))}"


def cube_tenor(streams: Sequence[Stream], exercise: dt.date) -> float:
    """Return the tenor at which an option on a swap reads its cube, in years, rounded to whole months.

    It is twice the mean time from `cash_dates` over the swap's notional, which for a plain swap is its length. An
    amortising or forward-starting swap is a sum of plain ones, whose mean volatility this gives if that is linear in
    tenor.
    """
    stream, origin = _floating(streams)[0], cash_dates(streams, [exercise])[0]
    start, end, notional = notional_periods(stream)
    first, last = years_between(origin, start), years_between(origin, end)
    weights = np.abs(notional) * (last - first) * (start >= swap_starts(streams, [exercise])[0])
    years = weights @ (first + last) / weights.sum() if weights.any() else 0.0
    return max(round(years * 365 / 365.25 * 12), 1) / 12


def cash_dates(streams: Sequence[Stream], exercise: Any) -> np.ndarray:
    """Return each exercise's cash payment date: when the swap would have started, or spot if it is forward-starting."""
    dates, starts = days(exercise), swap_starts(streams, exercise)
    return np.where(starts - dates > _LONGEST_NOTICE, _floating(streams)[1].spot(dates), starts)
