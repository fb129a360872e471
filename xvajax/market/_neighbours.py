"""Finds quotes that are out of line with their neighbours, as 26.35% is between 2.6% and 2.7%."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xvajax.conventions import Tenor, years_between
from xvajax.market._quote_ids import FUTURES
from xvajax.market._quotes import Quote, Quotes

PAR_RATES = ("ois", "swap", "deposit")
# How far a quote may lie outside the range of two close neighbours: so much, plus a share of its level.
_ROOM = (
    dict.fromkeys((*PAR_RATES, "fra", *FUTURES), (0.0025, 0.15))
    | dict.fromkeys(("basis", "xccy", "funding", "collateral"), (0.0015, 0.6))
    | dict.fromkeys(("cds", "asset_swap"), (0.001, 0.5))
    | dict.fromkeys(("swaption", "cap"), (0.0005, 0.35))
    | dict.fromkeys(("swaption_lognormal", "cap_lognormal", "fx_vol", "fx_smile", "equity_vol"), (0.01, 0.35))
    | dict.fromkeys(("swaption_smile", "cap_smile"), (0.001, 0.5))
    | dict.fromkeys(("swaption_smile_lognormal", "cap_smile_lognormal"), (0.02, 0.5))
    | dict.fromkeys(("equity_smile", "commodity_vol", "commodity_smile"), (0.02, 0.5))
    | {"inflation": (0.004, 0.3), "inflation_vol": (0.003, 0.5), "dividend": (0.008, 0.7), "commodity": (0.0, 0.7)}
    | {"fx_points": (0.01, 0.5), "cds_upfront": (0.1, 0.5), "bond": (0.005, 0.3)}
)
# The room grows by this much for each unit of ln(1 + years) to the nearer neighbour, and by twice that at an end.
# A commodity's does not, since its seasons move it more than its years do.
_WIDENING = 2.5
# A par rate past a few years is an average of many forwards, and makes no high hump however far its neighbours are.
_AVERAGED_YEARS, _MOST_FOR_LONG_RATES = 2, 1.0
# Several slips in a row make a step, which is told from a steep curve by being this many times the room.
_STEP = 2.5
# Spreads often rise steeply with the term, and two quotes do not show that they do.
_RISING = ("cds", "asset_swap", "funding")
# The terms below which FX points are mostly the effect of weekends and year ends, and dividends that of the season.
_SHORTEST = {"fx_points": 0.05, "dividend": 0.9}


class Point(NamedTuple):
    """A quote on its curve. The `level` of a future, of FX points or of a bond is about the rate that it stands for."""

    terms: tuple[float, ...]  # in years; a swaption has two
    level: float
    position: int


class Outlier(NamedTuple):
    """The positions of a quote and of its neighbours."""

    position: int
    neighbours: tuple[int, ...]


def _years(term: Any, as_of: dt.date) -> float:
    if isinstance(term, Tenor):
        return term.years
    return 0.0 if isinstance(term, str) else max(float(years_between(as_of, term)), 0.0)


def _curve_and_terms(quote: Quote) -> tuple[tuple[Any, ...], Any]:
    kind, (name, *rest) = quote.kind, quote.parts
    if kind in ("basis", "xccy"):
        return (kind, name, rest[0]), rest[1]
    if kind in PAR_RATES and not quote.expires:
        return ("par", name), rest[0]
    if kind in ("ois", "fra", *FUTURES):
        return ("forward", name), rest[0][0] if isinstance(rest[0], tuple) else rest[0]
    return (kind, name, *(rest[1:] if kind not in ("bond", "asset_swap") else ())), rest[0]


def curves_of(quotes: Quotes, values: np.ndarray, as_of: dt.date) -> dict[tuple[Any, ...], list[Point]]:
    """Return each curve's points by rising term, under a key such as `("par", "EUR-ESTR")` or `("cds", "ACME")`."""
    curves = defaultdict(list)
    for position, quote in quotes.of(*_ROOM):
        curve, term = _curve_and_terms(quote)
        terms = tuple(_years(part, as_of) for part in (term if isinstance(term, tuple) else [term]))
        level = values[position]
        if terms[0] < _SHORTEST.get(quote.kind, 0):
            continue
        if quote.kind in FUTURES:
            level = 1 - level / 100
        elif quote.kind == "bond":
            level = (100 * quote.parts[2] + (100 - level) / max(terms[0], 0.5)) / (40 + 0.6 * level)
        elif quote.kind == "fx_points":
            level = np.log1p(level / quotes.spot_rate(quote.parts[0], values)) / terms[0]
        curves[curve].append(Point(terms, float(level), position))
    return {curve: sorted(points) for curve, points in curves.items()}


def outliers(quotes: Quotes, curves: Sequence[Sequence[Point]]) -> Iterator[Outlier]:
    """Yield single quotes that stand out from their neighbours, and runs of them that are a step away from the rest."""
    for points in (points for points in curves if len(points) > 1):
        alone = {outlier.position: outlier for outlier in _alone(quotes, points)}
        yield from alone.values()
        yield from _past_a_step(quotes, [point for point in points if point.position not in alone])


def _room(quotes: Quotes, point: Point, level: float, beside: Sequence[Point], *, is_end: bool = False) -> float:
    """Return how far a point may be from a level that the points `beside` it give."""
    kind = quotes.rows[point.position].kind
    distance = min(np.abs(np.log1p(point.terms) - np.log1p(neighbour.terms)).sum() for neighbour in beside)
    widening = 1 + _WIDENING * min(distance * (1 + is_end), 1.6) * (kind != "commodity")
    if kind in PAR_RATES and not is_end and len(beside) == 2 and beside[0].terms[0] >= _AVERAGED_YEARS:
        widening = min(widening, _MOST_FOR_LONG_RATES)
    fixed, share = _ROOM[kind]
    return float((fixed + share * min(abs(point.level), abs(level))) * widening)


def _alone(quotes: Quotes, points: Sequence[Point]) -> Iterator[Outlier]:
    """Yield the single quotes that stand out from their neighbours.

    Of a curve with just two quotes that disagree, the larger is the outlier.
    """
    for number, point in enumerate(points):
        first = min(max(number - 1, 0), max(len(points) - 3, 0))
        beside = [neighbour for neighbour in points[first : first + 3] if neighbour is not point]
        levels = [neighbour.level for neighbour in beside]
        edge = min(max(point.level, min(levels)), max(levels))
        if edge == point.level or (len(beside) == 1 and abs(point.level) < abs(edge)):
            continue
        room = _room(quotes, point, edge, beside, is_end=not 0 < number < len(points) - 1)
        if len(beside) == 1:
            room *= 2 if number and quotes.rows[point.position].kind in _RISING else 1
        elif not number and (edge - point.level) * (levels[1] - levels[0]) > 0:
            # A curve is steepest at its short end, so the first quote may carry on the slope of the next two.
            room += min(abs(levels[1] - levels[0]), room)
        if abs(point.level - edge) > room:
            yield Outlier(point.position, tuple(neighbour.position for neighbour in beside))


def _past_a_step(quotes: Quotes, points: Sequence[Point]) -> Iterator[Outlier]:
    """Yield the quotes that are a step away from the longest stretch with no step, which is taken to be right."""

    def is_step(point: Point, neighbour: Point) -> bool:
        return abs(point.level - neighbour.level) > _STEP * _room(quotes, point, neighbour.level, [neighbour])

    cuts = [0, *(n for n in range(1, len(points)) if is_step(points[n], points[n - 1])), len(points)]
    start, stop = max(pairwise(cuts), key=lambda stretch: stretch[1] - stretch[0])
    for sound, *others in (points[stop - 1 :], points[start::-1]) if len(cuts) > 2 else ():
        last = sound
        for point in others:
            if is_step(point, last):
                yield Outlier(point.position, (last.position,))
            else:
                last = point
