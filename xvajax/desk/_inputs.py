"""What the desk's functions are given: tables, choices of quotes, and moves of the market."""

import os
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from xvajax._errors import InputError, choices, located, shown
from xvajax._records import Date, Name, Number, Record
from xvajax.engine import Engine, calculator_of
from xvajax.io import Files
from xvajax.job import Input, records
from xvajax.market import QuoteId, is_written_in, usual_id

R = TypeVar("R", bound=Record)
# A covariance may have eigenvalues this far below 0, in correlation, from rounding.
_ROUNDING = 1e-6


def table(name: str, kind: type[R], given: Any, settings: Input) -> tuple[R, ...]:
    """Return the records in a file, a DataFrame or a list."""
    rows = Files(settings).sheet(Path(given), name, kind) if isinstance(given, str | os.PathLike) else given
    with located(name):
        return records(name, kind, rows, settings)


def place(row: Record, name: str) -> str:
    """Return where a row came from, for error messages; or else the table's name."""
    return row.origin.place or name


def matching(engine: Engine, patterns: str | Iterable[str]) -> np.ndarray:
    """Return the positions of the quotes that have one of these ids, in which `*` stands for any text."""
    positions, known = set[int](), calculator_of(engine).positions
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = [known[usual_id(pattern)]] if usual_id(pattern) in known else []
        glob = str(pattern).replace("[", "[[]").replace("?", "[?]")
        if not (matches := matches or [n for n, name in enumerate(engine.quote_ids) if fnmatchcase(name, glob)]):
            raise InputError(f"{shown(pattern)} matches none of the job's quotes; {choices(pattern, engine.quote_ids)}")
        positions.update(matches)
    return np.array(sorted(positions), int)


def shifts(engine: Engine, quotes: np.ndarray) -> Real[np.ndarray, " quote"]:
    """Return the move that each quote's sensitivity is given for."""
    return np.array([row.shift(value)[0] for row, value in zip(engine.job.quotes, quotes, strict=True)])


class Observation(Record):
    """A quote's value on a past date."""

    date: Date
    quote: QuoteId
    value: Number

    @classmethod
    def _is_rate(cls, column: str, cells: Mapping[str, Any], unit: str) -> bool:
        return column == "value" and is_written_in(cells.get("quote"), unit)


class Covariance(Record):
    """The covariance of two quotes' moves, which are taken as decimals."""

    quote: Name
    other_quote: Name
    covariance: Number


def history(engine: Engine, given: Any, name: str = "history") -> pd.DataFrame:
    """Return past quotes with a row for each date, and a column for each quote, labelled by its position.

    `given` is a table of `date, quote, value`, or a DataFrame with a column for each quote.
    """
    if isinstance(given, pd.DataFrame) and "quote" not in given:
        given = given.set_index("date") if "date" in given else given
        given = given.rename_axis(index="date", columns=None).reset_index().melt("date", var_name="quote")
    values: dict[tuple[Any, int], float] = {}
    for row in table(name, Observation, given, engine.job.input):
        with located(place(row, name)):
            position = calculator_of(engine).position(row.quote)
            if values.setdefault((row.date, position), row.value) != row.value:
                raise InputError(f"is a second value of {row.quote} on {row.date}; keep one")
            try:
                engine.job.quotes[position].check_value(row.value)
            except InputError as error:
                raise InputError(error.problem, key=row.quote) from None
    if len({date for date, _ in values}) < 2:
        raise InputError("has fewer than two dates; add more", name)
    past = pd.Series(values).unstack().sort_index()
    for date, position in np.argwhere(past.isna().to_numpy()):
        raise InputError(f"has no {engine.quote_ids[past.columns[position]]} on {past.index[date]}; add it", name)
    return past


def all_quotes(engine: Engine, past: pd.DataFrame) -> Float[np.ndarray, "date quote"]:
    """Return every quote on each date of a history. Those that it lacks stay at the job's values."""
    quotes = np.tile(np.asarray(engine.quotes), (len(past), 1))
    quotes[:, past.columns.to_numpy(int)] = past.to_numpy()
    return quotes


def past_moves(
    engine: Engine, past: pd.DataFrame, quotes: np.ndarray, days: int = 1
) -> Float[np.ndarray, "move quote"]:
    """Return the quotes' changes over `days` of a history's dates.

    A price's change is relative, and is applied to today's level.
    """
    columns, values = past.columns.to_numpy(int), past.to_numpy()
    spot = np.array([engine.job.quotes[n].kind in ("fx", "equity", "commodity") for n in columns])
    moves = np.zeros((len(past) - days, len(quotes)))
    scale = np.where(spot, quotes[columns] / np.where(spot, values[:-days], 1), 1)
    moves[:, columns] = (values[days:] - values[:-days]) * scale
    return moves


def factors(engine: Engine, quotes: np.ndarray, covariance: Any, past: Any) -> Float[np.ndarray, "factor quote"]:
    """Return independent moves whose squares add up to the covariance, the largest in shifts first."""
    if (covariance is None) == (past is None):
        raise InputError("needs either a covariance or a history; give exactly one")
    if past is None:
        moves = _root(engine, covariance)
    elif len(moves := past_moves(engine, history(engine, past), quotes)) < 2:
        raise InputError("has too few dates for a covariance; give three or more", "history")
    else:
        moves = (moves - moves.mean(axis=0)) / np.sqrt(len(moves) - 1)
    unit = shifts(engine, quotes)
    _, sizes, directions = np.linalg.svd(moves / unit, full_matrices=False)
    kept = sizes > 1e-9 * sizes.max(initial=0)
    return sizes[kept, None] * directions[kept] * unit * moves.any(axis=0)


def _root(engine: Engine, given: Any) -> np.ndarray:
    if isinstance(given, pd.DataFrame) and "quote" not in given:
        given = given.rename_axis(index="quote", columns=None).reset_index()
        given = given.melt("quote", var_name="other_quote", value_name="covariance")
    entries: dict[tuple[int, ...], float] = {}
    for row in table("covariance", Covariance, given, engine.job.input):
        with located(place(row, "covariance")):
            pair = tuple(sorted(map(calculator_of(engine).position, (row.quote, row.other_quote))))
            if not np.isclose(entries.setdefault(pair, row.covariance), row.covariance, rtol=1e-9, atol=0):
                raise InputError(f"{row.covariance:g} differs from the same pair's other entry; make it symmetric")
    used, place_of = np.unique(np.array(list(entries), int).reshape(-1, 2), return_inverse=True)
    matrix, (first, second) = np.zeros((len(used),) * 2), place_of.reshape(-1, 2).T
    matrix[first, second] = matrix[second, first] = list(entries.values())
    scale = np.sqrt(np.where(np.diag(matrix) == 0, 1, np.abs(np.diag(matrix))))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if values.min(initial=0) < -_ROUNDING or matrix[np.diag(matrix) == 0].any():
        worst = engine.quote_ids[used[np.argmax(np.abs(vectors[:, 0]))]]
        raise InputError(f"gives some mix of quotes a negative variance; check the entries of {worst}", "covariance")
    moves = np.zeros((len(used), len(engine.quote_ids)))
    moves[:, used] = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale * (np.diag(matrix) > 0)
    return moves


def one_of(value: str, known: Sequence[str], key: str) -> str:
    """Return a keyword's value, and refuse one that is not `known`."""
    if value not in known:
        raise InputError(f"{shown(value)} is not valid; {choices(value, known)}", key=key)
    return value
