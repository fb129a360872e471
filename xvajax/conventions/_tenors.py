"""Lengths of time such as `3M`, and date arithmetic that needs no calendar."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np

from xvajax._errors import InputError, shown
from xvajax._keywords import bare, keyword
from xvajax._records import Parsed, Spelt

_MAX_YEARS = 100
_FEW_DATES, _DAY_0 = 10, np.datetime64("0000-12-31")
_FREQUENCIES = {"daily": "1D", "weekly": "1W", "monthly": "1M", "quarterly": "3M", "yearly": "1Y"}
_FREQUENCIES |= {"semiannual": "6M", "semiannually": "6M", "annual": "1Y", "annually": "1Y"}
_FREQUENCIES |= {"a": "1Y", "s": "6M", "q": "3M", "m": "1M"}


@dataclass(frozen=True, order=True)
class Tenor(Spelt):
    """A number of months, or of calendar days."""

    months: int = 0
    days: int = 0

    def __str__(self) -> str:
        if self.days:
            return f"{self.days}D" if self.days % 7 else f"{self.days // 7}W"
        return f"{self.months}M" if self.months % 12 else f"{self.months // 12}Y"

    @property
    def years(self) -> float:
        """Return the approximate length in years."""
        return self.months / 12 + self.days / 365

    def after(self, start: Any, times: Any = 1) -> Any:
        """Return `start` plus `times` this tenor, unadjusted. A day that the month lacks becomes its last.

        >>> str(Tenor(months=1).after("2026-01-31"))
        '2026-02-28'
        """
        start = days(start)
        month = start.astype("M8[M]")
        target = month + np.asarray(times * self.months).astype("m8[M]")
        same_day = np.minimum(target.astype("M8[D]") + (start - month.astype("M8[D]")), month_end(target))
        return same_day + np.asarray(times * self.days).astype("m8[D]")


def parse_tenor(value: object) -> Tenor:
    """Read a tenor from text such as `200D`, `2W`, `6M`, `5Y` or `1Y6M`."""
    return value if isinstance(value, Tenor) else _tenor(str(value))


@lru_cache(maxsize=1024)
def _tenor(value: str) -> Tenor:
    text = re.sub(r"(?<=[YMWD])\s+|\s+(?=[YMWD])", "", value.strip().upper()[:80])
    rest_of_unit = "(?<=Y)(EAR|R)S?|(?<=M)(ONTH|TH|O)S?|(?<=W)(EEK|K)S?|(?<=D)AYS?"
    text = _FREQUENCIES.get(bare(text)) or re.sub(rest_of_unit, "", text)
    match = re.fullmatch(r"(?:(\d{1,5})Y)? ?(?:(\d{1,5})M)?|(\d{1,5})W|(\d{1,5})D", text, re.ASCII)
    if not match or not match[0]:
        raise InputError(f"{shown(value)} is not a tenor; write it like 10D, 2W, 6M or 5Y")
    years, months, weeks, count = (int(part or 0) for part in match.groups())
    tenor = Tenor(12 * years + months, 7 * weeks + count)
    if tenor.years > _MAX_YEARS:
        raise InputError(f"{shown(value)} is past the limit of {_MAX_YEARS} years; shorten it")
    return tenor


def parse_period(value: object) -> Tenor:
    """Read a tenor, and refuse one of zero length."""
    tenor = parse_tenor(value)
    if not tenor.years:
        raise InputError(f"{shown(value)} has no length; give at least 1D")
    return tenor


def _frequency(value: object) -> Tenor | Literal["once"]:
    return "once" if keyword(value, ["once"]) else parse_period(value)


Period = Annotated[Tenor, Parsed(parse_period)]
Frequency = Annotated[Tenor | Literal["once"], Parsed(_frequency)]


def days(dates: Any) -> Any:
    """Return dates as a NumPy array of days."""
    if type(dates) is list and len(dates) > _FEW_DATES and set(map(type, dates)) == {dt.date}:
        # NumPy takes several times as long over each date.
        return _DAY_0 + np.array(list(map(dt.date.toordinal, dates))).astype("m8[D]")
    return np.asarray(dates, dtype="M8[D]")


def month_end(dates: Any) -> Any:
    """Return the last calendar day of each date's month."""
    return (dates.astype("M8[M]") + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")


def years_between(start: Any, end: Any) -> Any:
    """Return the years from `start` to `end` in model time, which is ACT/365F."""
    return (days(end) - days(start)).astype(float) / 365
