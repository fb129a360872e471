"""The built-in calendars: their names, and the days on which QuantLib says that each is shut."""

import sys
from contextlib import suppress
from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from xvajax._cache import store, stored
from xvajax._errors import InputError
from xvajax._host import beside_programs
from xvajax._keywords import bare

# Each name, with QuantLib's class and market, and then its other spellings.
_CALENDARS = {
    "TARGET": "TARGET EUR TARGET2 T2 TGT EUTA",
    "UK": "UnitedKingdom GBP GB GBLO London LNB",
    "US": "UnitedStates.Settlement USD USNY NewYork NYB US-SET",
    "US-SOFR": "UnitedStates.SOFR",
    "US-FED": "UnitedStates.FederalReserve",
    "US-NYSE": "UnitedStates.NYSE NYSE",
    "JP": "Japan JPY JPTO Tokyo TKB",
    "CH": "Switzerland CHF CHZU Zurich ZUB",
    "WEEKENDS": "WeekendsOnly",
    "AR": "Argentina ARS",
    "AT": "Austria",
    "AU": "Australia AUD Sydney SYB",
    "BR": "Brazil BRL",
    "BW": "Botswana BWP",
    "CA": "Canada CAD Toronto TRB",
    "CL": "Chile CLP",
    "CN": "China.IB CNY",
    "CN-SSE": "China.SSE",
    "CZ": "CzechRepublic CZK",
    "DE": "Germany.Settlement",
    "DE-XETRA": "Germany.Xetra XETRA",
    "DK": "Denmark DKK",
    "FI": "Finland",
    "FR": "France",
    "HK": "HongKong HKD",
    "HR": "Croatia",
    "HU": "Hungary HUF",
    "ID": "Indonesia IDR",
    "IL": "Israel.SHIR ILS",
    "IL-TASE": "Israel.TASE",
    "IN": "India INR",
    "IS": "Iceland ISK",
    "IT": "Italy",
    "KR": "SouthKorea.Settlement KRW",
    "ME": "Montenegro",
    "MK": "NorthMacedonia MKD",
    "MT": "Malta",
    "MX": "Mexico MXN",
    "MY": "Malaysia MYR",
    "NO": "Norway NOK",
    "NZ": "NewZealand NZD",
    "PH": "Philippines PHP",
    "PL": "Poland PLN",
    "RO": "Romania RON",
    "RS": "Serbia RSD",
    "RU": "Russia RUB",
    "SA": "SaudiArabia SAR",
    "SE": "Sweden SEK",
    "SG": "Singapore SGD",
    "SI": "Slovenia",
    "SK": "Slovakia",
    "TH": "Thailand THB",
    "TR": "Turkey TRY",
    "TW": "Taiwan TWD",
    "UA": "Ukraine UAH",
    "UZ": "Uzbekistan UZS",
    "ZA": "SouthAfrica ZAR",
}
BUILT_IN_CALENDARS = tuple(_CALENDARS)
# These open on some Saturdays or Sundays. Listing the weekends of the others too would only be slower.
_OTHER_WEEKS = ("CN", "IL", "IL-TASE", "RU", "SA")
# A country's name stands for the first of its calendars.
_SPELLINGS = {
    bare(spelling.partition(".")[0]): name
    for name, others in reversed(_CALENDARS.items())
    for spelling in (name, *others.split())
}
_EPOCH = np.datetime64("1899-12-30")
ALL_DAYS = np.arange(np.datetime64("1969-01-01"), np.datetime64("2199-01-01"))


def built_in_name(spelling: str) -> str | None:
    """Return a built-in calendar's usual name, such as `UK` for `London` or `GBP`, or `None` if there is none."""
    return _SPELLINGS.get(bare(spelling))


def nearest_built_in(spelling: str) -> str | None:
    """Return any built-in calendar that a name is a slip for, as `TARGT` is for `TARGET` or `SOFR` for `US-SOFR`."""
    return next((_SPELLINGS[near] for near in get_close_matches(bare(spelling), _SPELLINGS, 1, cutoff=0.8)), None)


def _quantlib_files() -> list[tuple[Path, int, int]]:
    """Return the files of the QuantLib that would be imported, with their sizes and times. A patch changes these."""
    with suppress(OSError, ValueError):
        if (spec := find_spec("QuantLib")) and spec.origin:
            files = sorted(Path(spec.origin).parent.glob("*QuantLib*"))
            return [(file, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return []


def open_days(name: str) -> np.ndarray:
    """Return whether a built-in calendar is open on each of `ALL_DAYS`.

    The days are kept in the cache, since QuantLib is slow to import and to list them. A process that has imported it
    may have changed its calendars, and so asks it.
    """
    path = beside_programs((name, files), "days") if (files := _quantlib_files()) else None
    if path and "QuantLib" not in sys.modules and (data := stored(path)):
        return np.frombuffer(data, bool)
    import QuantLib as ql

    country, _, market = _CALENDARS[name].split()[0].partition(".")
    try:
        kind = getattr(ql, country)
        calendar = kind(getattr(kind, market)) if market else kind()
    except AttributeError:
        raise InputError(f"QuantLib {ql.__version__} has no calendar {name}; upgrade it") from None
    with_weekends = name in _OTHER_WEEKS
    shut = calendar.holidayList(ql.Date(1, 1, 1969), ql.Date(31, 12, 2198), with_weekends)
    holidays = _EPOCH + np.array([day.serialNumber() for day in shut], dtype="m8[D]")
    is_open = np.is_busday(ALL_DAYS, weekmask="1111111" if with_weekends else "1111100", holidays=holidays)
    with suppress(AttributeError):  # an older QuantLib does not say what has been changed
        if path and not (calendar.addedHolidays() or calendar.removedHolidays()):
            store(path, is_open.tobytes())
    return is_open
