"""Business days. QuantLib supplies the holidays and NumPy does the arithmetic."""

from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
import QuantLib as ql
from pydantic import BeforeValidator

from xvajax._errors import InputError, choices
from xvajax._records import shown
from xvajax.conventions._tenors import days

Roll = Literal["modified-following", "following", "preceding", "modified-preceding", "unadjusted"]

_CALENDARS = {
    "TARGET": ql.TARGET,
    "UK": ql.UnitedKingdom,
    "US": lambda: ql.UnitedStates(ql.UnitedStates.Settlement),
    "US-SOFR": lambda: ql.UnitedStates(ql.UnitedStates.SOFR),
    "US-FED": lambda: ql.UnitedStates(ql.UnitedStates.FederalReserve),
    "JP": ql.Japan,
    "CH": ql.Switzerland,
    "AU": ql.Australia,
    "BR": ql.Brazil,
    "CA": ql.Canada,
    "CZ": ql.CzechRepublic,
    "DK": ql.Denmark,
    "HK": ql.HongKong,
    "HU": ql.Hungary,
    "MX": ql.Mexico,
    "NO": ql.Norway,
    "NZ": ql.NewZealand,
    "PL": ql.Poland,
    "SE": ql.Sweden,
    "SG": ql.Singapore,
    "ZA": ql.SouthAfrica,
    "WEEKENDS": ql.WeekendsOnly,
}
_EPOCH = np.datetime64("1899-12-30")


def parse_calendar(value: object) -> str:
    """The canonical name of one calendar, or of several joined by `+`."""
    names = {name.strip().upper() for name in str(value).split("+")}
    for name in sorted(names - set(_CALENDARS)):
        raise InputError(f"{shown(name)} is not a calendar; {choices(name, _CALENDARS)}")
    return "+".join(sorted(names))


Calendar = Annotated[str, BeforeValidator(parse_calendar)]


@cache
def _holidays(name: str) -> np.ndarray:
    found = _CALENDARS[name]().holidayList(ql.Date(1, 1, 1969), ql.Date(31, 12, 2198))
    return _EPOCH + np.array([day.serialNumber() for day in found], dtype="m8[D]")


@cache
def _business_days(calendar: str) -> np.busdaycalendar:
    return np.busdaycalendar(holidays=np.concatenate([_holidays(name) for name in calendar.split("+")]))


def adjust(dates: Any, calendar: str, roll: Roll = "following") -> Any:
    """Move each date that is a holiday to a business day."""
    if roll == "unadjusted":
        return days(dates)
    rule: Any = roll.replace("-", "")
    return np.busday_offset(days(dates), 0, roll=rule, busdaycal=_business_days(calendar))


def advance(dates: Any, count: int, calendar: str) -> Any:
    """The `count`-th business day after each date, or before it if negative. With 0, a holiday rolls forward."""
    roll: Any = "preceding" if count > 0 else "following"
    return np.busday_offset(days(dates), count, roll=roll, busdaycal=_business_days(calendar))


def business_days(start: Any, end: Any, calendar: str) -> np.ndarray:
    """The business days from `start` up to but without `end`."""
    span = np.arange(days(start)[()], days(end)[()])
    return span[np.is_busday(span, busdaycal=_business_days(calendar))]
