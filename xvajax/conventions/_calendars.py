"""Business days. QuantLib supplies the holidays, a job may add its own, and NumPy does the arithmetic.

A calendar is text: `TARGET+UK` is open when both are. `Calendars.resolve` writes a job's own days into that text,
as in `UK||2026-06-12|`, so that it means the same in any process and in any cache's key.
"""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, model_validator

from xvajax._errors import InputError, choices, shown
from xvajax._records import Date, Record
from xvajax.conventions._holidays import ALL_DAYS, BUILT_IN_CALENDARS, built_in_name, nearest_built_in, open_days
from xvajax.conventions._tenors import days, month_end

Roll = Literal["modified-following", "following", "preceding", "modified-preceding", "unadjusted"]
Weekday = Literal["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


def _usual_name(spelling: str) -> str:
    name = built_in_name(spelling) or re.sub(r"[\s_-]+", "-", spelling.strip().upper())
    if not re.fullmatch(r"\w[\w.-]{0,59}", name):
        raise _unknown(spelling)
    return name


def _unknown(name: str, declared: Mapping[str, str] | None = None) -> InputError:
    remedy = choices(name, [*(declared or ()), *BUILT_IN_CALENDARS])
    return InputError(f"{shown(name.strip())} is not a calendar; {remedy} (or declare it under [calendars])")


def joined(*calendars: str) -> str:
    """Return the calendar that is open when all of these are."""
    return "+".join(sorted({part for calendar in calendars for part in calendar.split("+")}))


def _names(value: object) -> str:
    return joined(*map(_usual_name, re.split("[+,]", str(value))))


def parse_calendar(value: object) -> str:
    """Return the usual name of one built-in calendar, or of several joined by `+` or commas."""
    for name in (name for name in re.split("[+,]", str(value)) if not built_in_name(name)):
        raise _unknown(name)
    return _names(value)


# A name that is not built in may be the job's own, so `Calendars.resolve` is what refuses it.
Calendar = Annotated[str, BeforeValidator(_names)]


class Holidays(Record):
    """A section of `[calendars]`: days to add to a built-in calendar, or the whole of a new one.

    `working_days` are open although they are on a weekend, or are built-in holidays.
    """

    holidays: tuple[Date, ...] = ()
    working_days: tuple[Date, ...] = ()
    weekend: tuple[Weekday, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for day in sorted(set(self.holidays) & set(self.working_days)):
            raise InputError(f"{day} is among the holidays too; keep it in one list", key="working_days")
        if len(set(self.weekend or ())) > 3:
            raise InputError("has more than three days; list the days that are shut each week", key="weekend")
        return self


class Calendars:
    """The calendars that one job can name."""

    def __init__(self, sections: Mapping[str, Holidays]) -> None:
        self._declared: dict[str, str] = {}
        first_spelling: dict[str, str] = {}
        for written, section in sections.items():
            key = f"calendars.{written}"
            try:
                name = _usual_name(written)
            except InputError:
                raise InputError("is not the name of one calendar; use letters, digits and -", key=key) from None
            if first_spelling.setdefault(name, written) != written:
                raise InputError(f"repeats {first_spelling[name]}; keep one of them", key=key)
            weekmask = ""
            if name not in BUILT_IN_CALENDARS:
                weekend = ("Saturday", "Sunday") if section.weekend is None else section.weekend
                weekmask = "".join("0" if day in weekend else "1" for day in get_args(Weekday))
            elif section.weekend is not None:
                remedy = "declare a calendar of another name, or list holidays and working_days"
                raise InputError(f"cannot be changed in the built-in calendar {name}; {remedy}", key=f"{key}.weekend")
            listed = (" ".join(map(str, sorted(set(dates)))) for dates in (section.holidays, section.working_days))
            self._declared[name] = "|".join([name, weekmask, *listed])

    def __contains__(self, spelling: str) -> bool:
        return (name := _usual_name(spelling)) in self._declared or name in BUILT_IN_CALENDARS

    def resolve(self, calendar: str) -> str:
        """Return a calendar's text with the job's own days written into it. One that has them already is unchanged."""
        names = calendar.split("+")
        for name in names:
            if name not in self._declared and name not in BUILT_IN_CALENDARS and "|" not in name:
                raise _unknown(name, self._declared)
        return joined(*(self._declared.get(name, name) for name in names))


def check_sections_apply(sections: Iterable[str], in_use: Iterable[str]) -> None:
    """Refuse a section of `[calendars]` that no calendar `in_use` has, if it was plainly meant for another calendar."""
    written = {_usual_name(spelling): spelling for spelling in sections}
    used = {name for calendar in in_use for name in calendar_name(calendar).split("+")}
    for name in sorted(written.keys() - used):
        key = f"calendars.{written[name]}"
        if name == "US" and not written.keys() & {"US-SOFR", "US-FED"}:
            remedy = "put the days under US-SOFR for SOFR, and under US-FED for FX and Fed funds"
            raise InputError(f"changes the calendar US, which nothing in the job uses; {remedy}", key=key)
        if name not in BUILT_IN_CALENDARS and (meant := nearest_built_in(name)):
            remedy = f"did you mean {meant!r}?"
            raise InputError(f"declares a new calendar, which nothing in the job uses; {remedy}", key=key)


def calendar_name(calendar: str) -> str:
    """Return a calendar as users write it, without the job's own days."""
    return "+".join(part.partition("|")[0] for part in calendar.split("+"))


@lru_cache(maxsize=256)
def _is_open(single: str) -> np.ndarray:
    if single in BUILT_IN_CALENDARS:
        return open_days(single)
    if "|" not in single:
        raise _unknown(single)
    name, weekmask, holidays, working_days = single.split("|")
    is_open = np.is_busday(ALL_DAYS, weekmask=weekmask) if weekmask else _is_open(name).copy()
    for listed, state in ((holidays, False), (working_days, True)):
        is_open[np.searchsorted(ALL_DAYS, days(listed.split()))] = state
    return is_open


@lru_cache(maxsize=1024)
def _business_days(calendar: str) -> np.busdaycalendar:
    is_open = np.logical_and.reduce([_is_open(single) for single in calendar.split("+")])
    # NumPy has no working weekends, so a day of the week that ever opens counts as open, with many holidays.
    weekday = (ALL_DAYS.astype(int) + 3) % 7
    weekmask = np.bincount(weekday[is_open], minlength=7) > 0
    return np.busdaycalendar(weekmask=weekmask, holidays=ALL_DAYS[~is_open & weekmask[weekday]])


def adjust(dates: Any, calendar: str, roll: Roll = "following") -> Any:
    """Move each date that is a holiday to a business day."""
    if roll == "unadjusted":
        return days(dates)
    rule: Any = roll.replace("-", "")
    return np.busday_offset(days(dates), 0, roll=rule, busdaycal=_business_days(calendar))


def advance(dates: Any, count: int, calendar: str) -> Any:
    """Return the `count`-th business day after each date, or before it if negative. With 0, a holiday rolls forward."""
    roll: Any = "preceding" if count > 0 else "following"
    return np.busday_offset(days(dates), count, roll=roll, busdaycal=_business_days(calendar))


def last_business_day(dates: Any, calendar: str) -> Any:
    """Return the last business day of each date's month."""
    return adjust(month_end(days(dates)), calendar, "preceding")


def business_days(start: Any, end: Any, calendar: str) -> np.ndarray:
    """Return the business days from `start` up to but without `end`."""
    span = np.arange(days(start)[()], days(end)[()])
    return span[np.is_busday(span, busdaycal=_business_days(calendar))]
