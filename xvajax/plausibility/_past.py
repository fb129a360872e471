"""Compares fixings and past quotes with today's market, and with the days beside them."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from xvajax._errors import InputError, InputWarning
from xvajax.calibration import PastQuote
from xvajax.conventions import parse_tenor
from xvajax.market import KINDS, Fixing, parse_id
from xvajax.plausibility._levels import Levels
from xvajax.plausibility._wording import percent, price_remedy, rate_remedy

# How far a rate may move: at once, for each year, and at most. They grow in step with rates above 5%.
_RATE_MOVES = 0.01, 0.06, 0.1
# How far the logarithm of a price may move: at once, and with the square root of the years.
_PRICE_MOVES = {"fx": (0.08, 0.4), "equity": (0.25, 0.9), "commodity": (0.5, 1.2), "inflation": (0.02, 0.2)}
# A price index falls far more slowly than it may rise.
_DEFLATION = 0.02, 0.04
_LARGEST_DIVIDEND = 0.12


def is_far(kind: str, first: float, second: float, days: int) -> bool:
    """Return whether two values of a price of that kind, or else of a rate, are too far apart for their dates.

    `days` is the first's date less the second's.
    """
    years = abs(days) / 365
    if kind in _PRICE_MOVES:
        now, later = _DEFLATION if kind == "inflation" and (first - second) * days < 0 else _PRICE_MOVES[kind]
        return abs(math.log(first / second)) > now + later * max(math.sqrt(years), years / 4)
    now, yearly, most = _RATE_MOVES
    return abs(first - second) > min(now + yearly * years, most) * max(1, min(abs(first), abs(second)) / 0.05)


def _far_from_both_sides(kind: str, rows: Sequence[Fixing | PastQuote], number: int) -> Fixing | PastQuote | None:
    """Return the first of a row's two neighbours in time if the row is far from both, and otherwise `None`."""
    first, row = min(max(number - 1, 0), max(len(rows) - 3, 0)), rows[number]
    beside = [neighbour for neighbour in rows[first : first + 3] if neighbour is not row]
    # Of two rows that disagree, today's quotes tell which is wrong. An inflation index has no such quote.
    is_enough = len(beside) == 2 or (kind == "inflation" and len(rows) == 2 and not number)
    is_apart = (is_far(kind, row.value, neighbour.value, (row.date - neighbour.date).days) for neighbour in beside)
    return beside[0] if is_enough and all(is_apart) else None


def _problem(kind: str, value: float, expected: float, source: str) -> str:
    if kind in _PRICE_MOVES:
        return f"{value:g} is far from {expected:.6g} {source}; {price_remedy(value, expected)}"
    return f"{percent(value)} is far from {percent(expected)} {source}; {rate_remedy(value, expected)}"


def fixing_warnings(levels: Levels) -> Iterator[InputWarning]:
    """Warn of fixings that are after today, or far from their neighbours or from today's market.

    A series that is far from today's market is named once, by its latest such fixing.
    """
    series, as_of = defaultdict[str, list[Fixing]](list), levels.job.as_of
    for row in sorted(levels.job.fixings, key=lambda row: row.date):
        series[row.index].append(row)
    for name, rows in series.items():
        if name.startswith("dividend/"):
            yield from _large_dividends(rows, levels.price(name.replace("dividend", "equity", 1)))
            continue
        if later := [row for row in rows if row.date > as_of]:
            problem = f"is not read, as it is after today, {as_of}{_more(later)}; check as_of, and the day and month"
            yield _warning(later[0], problem, "unused-input")
        kind, rows = "fx" if rows[0].is_fx else name.partition("/")[0], rows[: len(rows) - len(later)]
        spikes = {n: neighbour for n in range(len(rows)) if (neighbour := _far_from_both_sides(kind, rows, n))}
        for number, neighbour in spikes.items():
            yield _warning(rows[number], _problem(kind, rows[number].value, neighbour.value, f"on {neighbour.date}"))
        yield from _far_from_today(kind, [row for n, row in enumerate(rows) if n not in spikes], levels)


def _large_dividends(rows: Sequence[Fixing], price: float | None) -> Iterator[InputWarning]:
    if price and (large := [row for row in rows if row.value > _LARGEST_DIVIDEND * price]):
        finding = f"{large[-1].value:g} is {large[-1].value / price:.0%} of today's price of {price:g}{_more(large)}"
        yield _warning(large[-1], f"{finding}; give it for one share, in the unit of the price")


def _far_from_today(kind: str, rows: Sequence[Fixing], levels: Levels) -> Iterator[InputWarning]:
    if not rows or kind == "inflation":
        return
    index, _, tenor = rows[0].index.partition("/")
    if kind in _PRICE_MOVES:
        today = levels.price(rows[0].index)
    else:
        today = levels.rate(index, parse_tenor(tenor).years if tenor else 0.0)
    age = lambda row: (levels.job.as_of - row.date).days  # noqa: E731
    if today is not None and (far := [row for row in rows if is_far(kind, row.value, today, age(row))]):
        last = far[-1]
        if kind == "fx" and not age(last) and abs(math.log(last.value * today)) < 0.01:
            problem = f"{last.value:g} is the inverse of today's spot rate, {today:.6g}; turn one of them over"
            raise InputError(problem, _place(last))
        problem = _problem(kind, last.value, today, f"in today's quotes{_more(far)}")
        yield _warning(last, f"{problem}; or the slip is in those quotes")


def _more(rows: Sequence[Fixing]) -> str:
    return f" (as are {len(rows) - 1:,} more)" if rows[1:] else ""


def _place(row: Fixing) -> str:
    return f"{row.origin.place or 'fixings'}: {row.index} on {row.date}"


def _warning(row: Fixing, problem: str, name: str = "odd-fixing") -> InputWarning:
    return InputWarning(name, row.index, _place(row), problem, row.value)


def history_warnings(history: Sequence[PastQuote], as_of: dt.date) -> Iterator[InputWarning]:
    """Warn of past quotes that are far from their neighbours in time.

    One slip in a history makes two large moves, and so a large volatility.
    """
    series = defaultdict[str, list[PastQuote]](list)
    for row in sorted((row for row in history if row.date <= as_of), key=lambda row: row.date):
        series[row.quote].append(row)
    for quote, rows in series.items():
        kind = parse_id(quote)[0]
        is_price = kind in ("fx", "equity", "commodity") and min(row.value for row in rows) > 0
        if not is_price and (KINDS[kind].unit != "1bp" or kind in ("fx_points", "cds", "cds_upfront")):
            continue
        kind = kind if is_price else "rate"
        for number, row in enumerate(rows):
            if neighbour := _far_from_both_sides(kind, rows, number):
                place = f"{row.origin.place or 'history'}: {quote} on {row.date}"
                problem = _problem(kind, row.value, neighbour.value, f"on {neighbour.date}")
                yield InputWarning("out-of-line", quote, place, problem, row.value)
