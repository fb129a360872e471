"""What the tickets assume when they are told nothing: each quote's daily move, its bid-offer, and which are liquid.

The sizes are round figures for calm markets in major currencies. They are not fitted to any data.
"""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from xvajax.conventions import Tenor, years_between
from xvajax.hedging._instruments import Ticket
from xvajax.job import Job
from xvajax.market import FUTURES, HAZARDS, OPTIONS, RATE_SMILES, Quote, Quotes

_DAYS_A_YEAR = 250


class _Usual(NamedTuple):
    """How one class of quotes behaves. Sizes are in the class's unit, which `UsualMarket._unit` gives for a quote."""

    move: float  # a day's standard deviation
    bid_offer: float
    of_class: float  # the share of the variance that the whole class has in common
    liquid: tuple[float, ...] = (1, 2, 5, 10, 20, 30)  # in years


_USUAL = {
    "rates": _Usual(5e-4, 0.4e-4, 0.4),
    "basis": _Usual(0.3e-4, 0.5e-4, 0.2, (2, 5, 10, 20)),
    "cross-currency": _Usual(0.5e-4, 1e-4, 0.3, (2, 5, 10, 20)),
    "inflation": _Usual(3e-4, 2e-4, 0.4),
    "dividend": _Usual(2e-4, 5e-4, 0.2, (1, 2, 5)),
    "fx": _Usual(0.006, 0.0002, 0.0),
    "equity": _Usual(0.013, 0.0005, 0.5),
    "commodity": _Usual(0.02, 0.001, 0.2, (0.25, 1, 2, 5)),
    "credit": _Usual(0.03, 0.06, 0.5, (5, 10)),
    "credit index": _Usual(0.025, 0.01, 0.9, (5, 10)),
    "rate volatility": _Usual(0.015, 0.015, 0.4, (1, 5, 10)),
    "price volatility": _Usual(0.025, 0.03, 0.4, (1, 2, 5, 10)),
    "funding": _Usual(1.5e-4, 0.0, 0.0),
}
_CLASSES = dict.fromkeys(("ois", "swap", "deposit", "fra", *FUTURES), "rates") | dict.fromkeys(HAZARDS, "credit")
_CLASSES |= {kind: "price volatility" if of == "prices" else "rate volatility" for kind, of in OPTIONS.items()}
_CLASSES |= dict.fromkeys(("xccy", "fx_points"), "cross-currency") | {"collateral": "basis"}
_CLASSES |= {kind: kind for kind in ("basis", "inflation", "dividend", "fx", "equity", "commodity", "funding")}
# The shares of a quote's variance that are its own, and its index's within a currency's rates.
_OWN, _OF_INDEX = 0.02, 0.005
# The share of a curve's variance that is parallel, and how fast the rest turns with ln(1 + years).
_PARALLEL, _TURN = 0.7, 0.8
# A bond's price does not give its spread until it is bootstrapped, and a spread near 0 still moves.
_BOND_SPREAD, _LEAST_SPREAD = 0.01, 0.001
# How many times wider the market in a swaption or a cap is away from the money.
_WIDER_AWAY = 2.0

Loadings = Iterator[tuple[Hashable, float]]


class UsualMarket:
    """The built-in model of a job's market at some quotes."""

    def __init__(self, job: Job, quotes: Quotes, values: np.ndarray, tickets: Mapping[int, Ticket]) -> None:
        self._job, self._rows, self._values, self._tickets = job, quotes.rows, values.tolist(), tickets
        ends = np.array([ticket.maturity for ticket in tickets.values()], "M8[D]")
        dealt = dict(zip(tickets, years_between(np.datetime64(job.as_of), ends).tolist(), strict=True))
        self._years = [dealt[n] if n in dealt else _years(quote, job.as_of) for n, quote in enumerate(self._rows)]
        self._spots = {quote.parts[0]: self._values[n] for n, quote in quotes.of("fx")}
        self._implied = defaultdict[tuple[str, str], list[tuple[float, float]]](list)
        for n, quote in quotes.of("swaption", "cap", "fx_vol", "equity_vol", "commodity_vol"):
            of_rates = quote.kind in ("swaption", "cap")
            key = ("rates", quote.parts[0][:3]) if of_rates else (quote.kind.removesuffix("_vol"), quote.parts[0])
            self._implied[key].append((self._years[n], self._values[n]))

    def _class(self, n: int) -> str | None:
        quote = self._rows[n]
        is_index = quote.kind in HAZARDS and quote.parts[0] in self._job.credit.indices
        return "credit index" if is_index else _CLASSES.get(quote.kind)

    def _unit(self, n: int) -> float:
        """Return the quote's move for a move of 1 in its class's unit, which is a rate or a share of a level."""
        quote, value, years = self._rows[n], self._values[n], self._years[n]
        if quote.kind in FUTURES:
            return -100.0
        if quote.kind == "fx_points":
            return self._spot(quote.parts[0]) * years
        if quote.kind == "bond":
            return -value * _duration(years) * _BOND_SPREAD
        if quote.kind == "cds_upfront":
            return max(quote.parts[2] * _duration(years) + value, _LEAST_SPREAD * _duration(years))
        if quote.kind in HAZARDS:
            return max(value, _LEAST_SPREAD)
        return value if quote.kind in (*OPTIONS, "fx", "equity", "commodity") else 1.0

    def _spot(self, pair: str) -> float:
        return self._spots.get(pair) or 1 / self._spots.get(pair[3:] + pair[:3], 1.0)

    def _daily(self, kind: str, name: str) -> float:
        """Return a day's standard deviation, from the options that expire nearest to a year if the job has any."""
        options = self._implied.get((kind, name)) or self._implied.get((kind, name[3:] + name[:3]))
        if not options:
            return _USUAL[kind].move
        nearest = min((years for years, _ in options), key=lambda years: abs(years - 1))
        volatilities = [volatility for years, volatility in options if years == nearest]
        return sum(volatilities) / len(volatilities) / _DAYS_A_YEAR**0.5

    def _rate(self, currency: str, years: float, size: float) -> Loadings:
        shared, size = _USUAL["rates"].of_class, size * self._daily("rates", currency)
        yield from _curve("rates", years, size * shared**0.5)
        yield from _curve(("rates", currency), years, size * (1 - shared - _OF_INDEX - _OWN) ** 0.5)

    def _loadings(self, n: int) -> Loadings:
        """Yield each independent factor that moves a quote, with the quote's move for one standard deviation of it."""
        if not (kind := self._class(n)):
            return
        quote, years, unit = self._rows[n], self._years[n], self._unit(n)
        name = quote.parts[0]
        size = unit * self._daily(kind, name[:3] if kind == "rates" else name)
        if kind == "fx":
            yield from ((("fx", name[:3]), size / 2**0.5), (("fx", name[3:]), -size / 2**0.5))
            return
        yield n, size * _OWN**0.5
        if kind == "rates":
            yield from self._rate(name[:3], years, unit)
            yield from _curve(("index", name), years, size * _OF_INDEX**0.5)
            return
        # Nothing is dealt against a spread that is the bank's own, so it shares no factor with those that are dealt.
        shared = 0.0 if kind == "credit" and name == self._job.bank else _USUAL[kind].of_class
        yield from _curve(kind.removesuffix(" index"), years, size * shared**0.5)
        yield from _curve(self._curve_of(n), years, size * (1 - shared - _OWN) ** 0.5)
        if quote.kind == "fx_points":
            yield from self._rate(name[3:], years, unit)
            yield from self._rate(name[:3], years, -unit)
        elif quote.kind == "bond" and name != self._job.bank:
            yield from self._rate(self._job.currency, years, unit / _BOND_SPREAD)

    def _curve_of(self, n: int) -> tuple[str | None, ...]:
        """Return a name that a quote shares with the others of its curve or its surface."""
        quote, kind = self._rows[n], self._class(n)
        if kind == "cross-currency":
            pair = quote.parts[0] if quote.kind == "fx_points" else quote.parts[0][:3] + quote.parts[1][:3]
            return kind, *sorted((pair[:3], pair[3:]))
        if kind == "rate volatility":
            return kind, quote.parts[0][:3]
        return (kind,) if kind == "funding" else (kind, *quote.parts[: 1 + (quote.kind == "basis")])

    def moves(self) -> sparse.csr_array:
        """Return independent daily moves [factor, quote], whose squares add up to the covariance."""
        factors: dict[Hashable, int] = {}
        entries = [
            (factors.setdefault(factor, len(factors)), n, loading)
            for n in range(len(self._rows))
            for factor, loading in self._loadings(n)
            if loading
        ]
        rows, columns, loadings = zip(*entries, strict=True)
        return sparse.csr_array((loadings, (rows, columns)), shape=(len(factors), len(self._rows)))

    def bid_offers(self, positions: np.ndarray) -> Float[np.ndarray, " instrument"]:
        """Return the whole bid-offer of some quotes that can be dealt, in each quote's own unit."""
        usual = [abs(self._unit(n)) * _USUAL[self._class(n) or ""].bid_offer for n in positions.tolist()]
        return np.where([self._rows[n].kind in RATE_SMILES for n in positions], _WIDER_AWAY, 1.0) * usual

    def liquid(self) -> list[int]:
        """Return the positions of the quotes that can be dealt and are nearest to each curve's liquid tenors."""
        curves = defaultdict[Hashable, list[int]](list)
        for n in (n for n in self._tickets if "_smile" not in self._rows[n].kind):
            curves[self._curve_of(n), self._rows[n].kind if self._rows[n].kind in OPTIONS else ""].append(n)
        liquid: list[int] = []
        for curve in curves.values():
            years, tenors = np.array([self._years[n] for n in curve]), _USUAL[self._class(curve[0]) or ""].liquid
            nearest = years[np.abs(years[:, None] - tenors).argmin(axis=0)].tolist()
            liquid += [n for n in curve if self._years[n] in nearest]
        return sorted(liquid)


def _curve(name: Hashable, years: float, size: float) -> Loadings:
    """Yield a curve's three factors, which give two tenors the correlation 0.7 + 0.3·cos(0.8·Δln(1 + T))."""
    angle, turning = _TURN * math.log1p(max(years, 0.0)), size * (1 - _PARALLEL) ** 0.5
    yield (name, "level"), size * _PARALLEL**0.5
    yield (name, "slope"), turning * math.cos(angle)
    yield (name, "curvature"), turning * math.sin(angle)


def _duration(years: float) -> float:
    """Return the value of 1 a year, discounted at 5%."""
    return -math.expm1(-0.05 * years) / 0.05


def _years(quote: Quote, today: dt.date) -> float:
    """Return the first tenor or date in the id of a quote that cannot be dealt, as years."""
    for part in quote.parts:
        first = part[0] if isinstance(part, tuple) else part
        if isinstance(first, Tenor):
            return first.years
        if isinstance(first, dt.date):
            return (first - today).days / 365
    return 0.0
