"""A price index's zero-coupon curve, its seasons and its fixings."""

import datetime as dt
from typing import Any

import numpy as np

from xvajax._errors import InputError, located, shown
from xvajax._records import parse_currency
from xvajax.conventions import Inflation, Tenor, parse_calendar, parse_period, years_between
from xvajax.ore._curves import keyed
from xvajax.ore._parts import Asset, Part, among, unquoted, unsupported
from xvajax.ore._prices import asset_name
from xvajax.ore._setup import Setup
from xvajax.ore._xml import Node, numbers

# The names of the indices that ORE builds in start with their country.
_CURRENCIES = dict.fromkeys(("EU", "FR", "DE", "ES", "BE"), "EUR")
_CURRENCIES |= {"UK": "GBP", "US": "USD", "ZA": "ZAR", "SE": "SEK", "DK": "DKK", "CA": "CAD", "AU": "AUD"}


def _currency(setup: Setup, ore_name: str) -> str:
    if (convention := setup.convention(ore_name)) and convention.tag == "ZeroInflationIndex":
        return convention.need("Currency", parse_currency)
    if ore_name[:2] not in _CURRENCIES:
        raise InputError(f"the index {shown(ore_name)} is not known; give it a ZeroInflationIndex convention")
    return _CURRENCIES[ore_name[:2]]


def price_index(setup: Setup, ore_name: str, curve: Node) -> Asset:
    """Return a price index with its zero-coupon swap quotes. It takes the lag and interpolation of those swaps."""
    for tag in (tag for tag, usual in (("Type", "ZC"), ("Frequency", "Monthly")) if curve.need(tag, str) != usual):
        raise unsupported(curve.child(tag))
    name, segments = asset_name(_currency(setup, ore_name), ore_name), curve.all("Segments/Segment") or [curve]
    if len({segment.text("Conventions") for segment in segments}) > 1:
        raise unsupported(curve, "an inflation curve whose swaps have several conventions")
    part, convention = Part(fixings={f"inflation/{name}": ore_name}), setup.convention_of(segments[0])
    among(convention, "PublicationRoll", "None")
    with located(curve.where):
        quotes = (quote for segment in segments for quote in keyed(setup, segment, part, 4))
        rates = {parse_period(fields[3]): value for fields, value in quotes}
    if not rates:
        raise unquoted(curve)
    part.quotes = {f"inflation/{name}/{term}": rates[term] for term in sorted(rates, key=lambda term: term.years)}
    part.expect(convention, "quoted swaps compound over whole years", DayCounter=("30/360", "30E/360", "1/1", "Year"))
    part.approximated(curve, f"{name} is log-linear between its swaps, and fixes on the date that reads it")
    terms: dict[str, Any] = {
        "calendar": convention.need("FixCalendar", parse_calendar),
        "lag": str(convention.need("ObservationLag", parse_period)),
        "interpolated": convention.flag("Interpolated"),
    }
    if (seasons := curve.find("Seasonality")) and seasons.children:
        terms["seasonality"] = _seasonality(setup, seasons)
    with located(curve.where):
        Inflation(**terms)
    swaps = np.transpose(sorted((term.years, rate) for term, rate in rates.items()))
    return Asset(name, terms, part, lambda ends: np.interp(years_between(setup.as_of, ends), *swaps))


def _seasonality(setup: Setup, seasons: Node) -> list[float]:
    """Return the 12 seasonal factors less 1, from January. ORE's factors run from the month of their base date."""
    keys = seasons.each("Factors/Factor", str)
    factors = seasons.get("OverrideFactors", numbers)
    if not factors:
        for key in keys:
            setup.needed_quote(key, seasons)
        factors = [value for key in keys if "/MULT/" in key for value in setup.quotes(key).values()]
    if len(factors) != 12 or seasons.text("Frequency") != "Monthly":
        raise unsupported(seasons, "a seasonality that is not 12 monthly factors")
    first = seasons.date("BaseDate").month - 1
    return [round(factors[month - first] - 1, 12) for month in range(12)]


def latest_months(as_of: dt.date, lag: Tenor) -> list[dt.date]:
    """Return the first day of each of the last whole months, as far back as an index with this lag is read today."""
    return [Tenor(1).after(as_of.replace(day=1), -n).item() for n in range(1, lag.months + 1)]


def published(setup: Setup, ore_name: str, month: dt.date) -> float | None:
    """Return a month's published index, or `None` if there is none. ORE may date it on any day of the month."""
    dates = (month + dt.timedelta(n) for n in range(31))
    values = (setup.fixing(ore_name, date) for date in dates if date.month == month.month)
    return next((value for value in values if value is not None), None)
