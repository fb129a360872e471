"""Equities' and commodities' forward curves."""

import datetime as dt
import re

import numpy as np

from xvajax._errors import InputError, located, shown
from xvajax._records import parse_currency, parse_date
from xvajax.conventions import advance, days, parse_asset, parse_calendar, parse_tenor, years_between
from xvajax.ore._curves import keyed, term_to
from xvajax.ore._discounting import Discount
from xvajax.ore._indices import count
from xvajax.ore._parts import Asset, Part, unquoted, unsupported
from xvajax.ore._setup import Setup
from xvajax.ore._xml import Node

_ACTUAL_365 = ("A365", "A365F", "ACT/365", "ACT/365F", "Actual/365(Fixed)")
_MINOR = ("GBX", "ILA", "ILX", "ZAC", "ZAX")


def asset_name(currency: str, ore_name: str) -> str:
    """Return the job's name for an asset, such as `USD-RIC-SPX` for ORE's `RIC:.SPX`."""
    return parse_asset("-".join([currency, *re.findall("[A-Z0-9&]+", ore_name.upper())]))


def major_currency(text: str) -> str:
    """Parse a currency, and refuse one in pence or cents, such as `GBp`."""
    if (currency := parse_currency(text)) != text or currency in _MINOR:
        raise InputError(f"the minor currency {shown(text)} is not supported")
    return currency


def _calendar(curve: Node, currency: str) -> str:
    try:
        usual = parse_calendar(currency)
    except InputError:
        usual = "WEEKENDS"
    return curve.get("Calendar", parse_calendar) or usual


def _price(fields: list[str], value: float, currency: str, curve: Node) -> float:
    if fields[3:4] != [currency]:
        raise unsupported(curve, f"{'/'.join(fields)}, on a curve in {currency},")
    if value <= 0:
        raise InputError(f"{'/'.join(fields)} is not a price above 0; correct it", curve.where)
    return value


def _spot(setup: Setup, curve: Node, currency: str) -> float:
    key = curve.need("SpotQuote", str)
    return _price(key.split("/"), setup.needed_quote(key, curve), currency, curve)


def equity_curve(setup: Setup, ore_name: str, curve: Node, discount: Discount) -> Asset:
    """Return an equity with its spot price and dividend yields. Forward prices become the yields that give them."""
    currency, kind = curve.need("Currency", major_currency), curve.need("Type", str)
    name, spot = asset_name(currency, ore_name), _spot(setup, curve, currency)
    if kind not in ("DividendYield", "ForwardPrice", "NoDividends"):
        raise unsupported(curve, f"an equity curve of the type {shown(kind)}")
    part = Part(quotes={f"equity/{name}": spot}, fixings={f"equity/{name}": f"EQ-{ore_name}"})
    with located(curve.where):
        rows = {
            term: _price(fields, value, currency, curve) if kind == "ForwardPrice" else value
            for fields, value in (keyed(setup, curve, part, 5) if kind != "NoDividends" else ())
            if (term := term_to(fields[4], setup.as_of)).years > 0
        }
    if not rows and kind != "NoDividends":
        raise unquoted(curve)
    terms = sorted(rows, key=lambda term: term.years)
    yields = np.array([rows[term] for term in terms])
    if kind == "ForwardPrice":
        dates = days([term.after(setup.as_of) for term in terms])
        yields = np.log(spot / (yields * discount(currency, dates))) / years_between(setup.as_of, dates)
        part.approximated(curve, f"{name} has the dividend yields that give its forward prices")
    else:
        part.expect(curve, "dividend yields accrue on ACT/365F", DayCounter=_ACTUAL_365)
    part.quotes |= {f"dividend/{name}/{term}": round(float(rate), 14) for term, rate in zip(terms, yields, strict=True)}
    for node in curve.all("DividendInterpolation"):
        usual = {"InterpolationVariable": ("Zero",), "InterpolationMethod": ("Linear",)}
        part.expect(node, "dividend yields are linear", **usual)
    part.expect(curve, "the last dividend yield goes on", DividendExtrapolation=("false", "N"))

    def forward(ends: np.ndarray) -> np.ndarray:
        times = years_between(setup.as_of, ends)
        rates = np.interp(times, [term.years for term in terms], yields) if terms else 0.0
        return spot * np.exp(-rates * times) / discount(currency, ends)

    return Asset(name, {"calendar": _calendar(curve, currency)}, part, forward)


def commodity_curve(setup: Setup, ore_name: str, curve: Node) -> Asset:
    """Return a commodity with its outright prices, quoted by delivery date."""
    for node in (node for tag in ("BasePriceCurve", "BasisConfiguration", "PriceSegments") for node in curve.all(tag)):
        raise unsupported(node, f"a commodity curve with a {node.tag}")
    currency = curve.need("Currency", major_currency)
    name, terms = asset_name(currency, ore_name), Node("", {}, curve.file, curve.line)
    if curve.text("Conventions") and not (terms := setup.convention_of(curve)).flag("Outright", True):
        raise unsupported(terms, "a commodity curve of forward points")
    part = Part(fixings={f"commodity/{name}": f"COMM-{ore_name}"})
    # Without a convention, ORE delivers spot in two days, whether or not they are business days.
    lag = 2 if (given := terms.get("SpotDays", count)) is None else given
    calendar = terms.get("AdvanceCalendar", parse_calendar)
    spot = advance(setup.as_of, lag, calendar).item() if calendar else setup.as_of + dt.timedelta(lag)
    start = spot if terms.flag("SpotRelative", True) else setup.as_of
    prices = {spot: _spot(setup, curve, currency)} if curve.text("SpotQuote") else {}
    with located(curve.where):
        for fields, value in keyed(setup, curve, part, 5):
            date = parse_tenor(fields[4]).after(start).item() if fields[4][-1:].isalpha() else parse_date(fields[4])
            if date >= setup.as_of:
                prices.setdefault(date, _price(fields, value, currency, curve))
    if not prices:
        raise unquoted(curve)
    part.quotes = {f"commodity/{name}/{date}": prices[date] for date in sorted(prices)}
    part.approximated(curve, f"the prices of {name} are log-linear between their quotes, and flat after {max(prices)}")
    knots, logs = days(sorted(prices)).astype(float), np.log(list(part.quotes.values()))
    asset_terms = {"calendar": _calendar(curve, currency)}
    return Asset(name, asset_terms, part, lambda ends: np.exp(np.interp(ends.astype(float), knots, logs)))
