"""ORE's rate indices, and its names for conventions."""

import re
from typing import Any, get_args

from xvajax._errors import InputError, shown
from xvajax._keywords import keyword
from xvajax.conventions import (
    MAJOR_INDICES,
    OTHER_INDICES,
    Convention,
    Conventions,
    DayCount,
    RateIndex,
    Roll,
    parse_calendar,
    parse_period,
    usual_index,
)
from xvajax.ore._setup import Setup

# The calendar, day count and spot lag of families that ORE builds in, at any tenor.
_FAMILIES = {
    "EUR-EONIA": ("TARGET", "ACT/360", 2),
    "EUR-EURIBOR": ("TARGET", "ACT/360", 2),
    "USD-FEDFUNDS": ("US-FED", "ACT/360", 2),
    "USD-LIBOR": ("UK", "ACT/360", 2),
    "GBP-LIBOR": ("UK", "ACT/365F", 0),
    "CHF-LIBOR": ("UK", "ACT/360", 2),
    "CHF-TOIS": ("CH", "ACT/360", 2),
    "JPY-LIBOR": ("UK", "ACT/360", 2),
    "JPY-TIBOR": ("JP", "ACT/365F", 2),
    "AUD-AONIA": ("AU", "ACT/365F", 1),
    "AUD-BBSW": ("AU", "ACT/365F", 0),
    "CAD-CORRA": ("CA", "ACT/365F", 1),
    "CAD-CDOR": ("CA", "ACT/365F", 0),
    "CZK-PRIBOR": ("CZ", "ACT/360", 2),
    "DKK-CIBOR": ("DK", "ACT/360", 2),
    "HKD-HIBOR": ("HK", "ACT/365F", 0),
    "HUF-BUBOR": ("HU", "ACT/360", 2),
    "NOK-NIBOR": ("NO", "ACT/360", 2),
    "NZD-BKBM": ("NZ", "ACT/365F", 0),
    "PLN-WIBOR": ("PL", "ACT/365F", 2),
    "SEK-STIBOR": ("SE", "ACT/360", 2),
    "ZAR-JIBAR": ("ZA", "ACT/365F", 0),
}
_BUILT_IN = {name: index for name, index in Conventions({}).indices.items() if name in MAJOR_INDICES}


def day_count(name: str) -> str:
    """Return the job's name for one of ORE's day counts. ORE's plain `30/360` is the US rule, not the bond basis."""
    if not (convention := keyword("30U/360" if name in ("30/360", "T360") else name, get_args(DayCount))):
        raise InputError(f"the day count {shown(name)} is not supported")
    return convention


def roll(name: str) -> str:
    """Return the job's name for one of ORE's business-day conventions."""
    if not (convention := keyword(name, get_args(Roll))):
        raise InputError(f"the business-day convention {shown(name)} is not supported")
    return convention


def count(text: str) -> int:
    """Parse a number of days, written as `2` or `2D`."""
    if not re.fullmatch(r"\d\d?D?", text, re.ASCII | re.IGNORECASE):
        raise InputError(f"{shown(text)} is not a number of days from 0 to 99; correct it")
    return int(text.upper().removesuffix("D"))


def declaration(setup: Setup, ore_name: str) -> dict[str, Any]:
    """Return the terms that declare an index under `[conventions]`. An index that is built in may need none."""
    name, parts = usual_index(ore_name), ore_name.split("-")
    family, tenor = "-".join(parts[:2]), parts[2] if len(parts) == 3 and parts[2].upper() != "ON" else "1D"
    convention = setup.convention(ore_name) or setup.convention(family)
    if convention and convention.tag in ("IborIndex", "OvernightIndex"):
        calendar, basis = convention.need("FixingCalendar", parse_calendar), convention.need("DayCounter", day_count)
        spot_lag = convention.need("SettlementDays", count)
    elif name in _BUILT_IN or (name in OTHER_INDICES and family.upper() not in _FAMILIES):
        return {}
    elif family.upper() in _FAMILIES and len(parts) <= 3:
        calendar, basis, spot_lag = _FAMILIES[family.upper()]
    else:
        raise InputError(f"the index {shown(ore_name)} is not known; give it an IborIndex or OvernightIndex convention")
    return {"tenor": str(parse_period(tenor)), "calendar": calendar, "day_count": basis, "spot_lag": spot_lag}


def declared(name: str, terms: dict[str, Any]) -> RateIndex:
    """Return the index that these terms declare under `[conventions]`."""
    return Conventions({name: Convention(**terms)}).index(name)


def changes(name: str, terms: dict[str, Any]) -> dict[str, Any]:
    """Return the settings, by dotted key, for those of an index's terms that differ from the built-in ones."""
    usual = _BUILT_IN.get(name)
    changed = (key for key, value in terms.items() if str(getattr(usual, key, "")) != str(value))
    return {f"conventions.{name}.{key}": terms[key] for key in changed}
