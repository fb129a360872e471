"""Year fractions of accrual periods."""

from typing import Any, Literal

import numpy as np

from xvajax.conventions._tenors import days

DayCount = Literal["ACT/360", "ACT/365F", "30/360", "30E/360", "ACT/ACT"]


def year_fraction(start: Any, end: Any, day_count: DayCount) -> Any:
    """The accrual from `start` to `end`. `30/360` is the bond basis and `ACT/ACT` is ISDA's."""
    start, end = days(start), days(end)
    if day_count == "ACT/ACT":
        return _calendar_years(end) - _calendar_years(start)
    if day_count.startswith("ACT"):
        return (end - start).astype(float) / (360 if day_count == "ACT/360" else 365)
    first, last = np.minimum(_day_of_month(start), 30), _day_of_month(end)
    last = np.where((first == 30) | (day_count == "30E/360"), np.minimum(last, 30), last)
    return (30 * (end.astype("M8[M]") - start.astype("M8[M]")).astype(float) + last - first) / 360


def _day_of_month(dates: Any) -> Any:
    return (dates - dates.astype("M8[M]").astype("M8[D]")).astype(int) + 1


def _calendar_years(dates: Any) -> Any:
    year = dates.astype("M8[Y]")
    first, following = year.astype("M8[D]"), (year + np.timedelta64(1, "Y")).astype("M8[D]")
    return year.astype(int) + (dates - first) / (following - first)
