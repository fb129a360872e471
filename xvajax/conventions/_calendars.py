"""Business days. QuantLib supplies the holidays and NumPy does the arithmetic."""

import re
from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
import QuantLib as ql
from pydantic import BeforeValidator

from xvajax._errors import InputError, choices, shown
from xvajax._keywords import bare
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
_OTHER_NAMES = {
    "TARGET": "EUR TARGET2 T2 TGT EUTA",
    "UK": "GBP GB GBLO London LNB UnitedKingdom",
    "US": "USD USNY NewYork NYB US-SET UnitedStates",
    "JP": "JPY JPTO Tokyo TKB Japan",
    "CH": "CHF CHZU Zurich ZUB Switzerland",
    "AU": "AUD Sydney SYB Australia",
    "BR": "BRL Brazil",
    "CA": "CAD Toronto TRB Canada",
    "CZ": "CZK",
    "DK": "DKK Denmark",
    "HK": "HKD HongKong",
    "HU": "HUF",
    "MX": "MXN",
    "NO": "NOK Norway",
    "NZ": "NZD",
    "PL": "PLN",
    "SE": "SEK Sweden",
    "SG": "SGD",
    "ZA": "ZAR",
    "WEEKENDS": "WeekendsOnly",
}
_SPELLINGS = {bare(other): name for name in _CALENDARS for other in (name, *_OTHER_NAMES.get(name, "").split())}
_EPOCH = np.datetime64("1899-12-30")


def parse_calendar(value: object) -> str:
    """The canonical name of one calendar, or of several joined by `+` or commas."""
    names = re.split("[+,]", str(value))
    for name in (name for name in names if bare(name) not in _SPELLINGS):
        raise InputError(f"{shown(name.strip())} is not a calendar; {choices(name, _CALENDARS)}")
    return "+".join(sorted({_SPELLINGS[bare(name)] for name in names}))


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
