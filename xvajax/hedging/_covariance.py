"""Moves of the quotes from a user's history or covariance."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Real
from scipy import sparse

from xvajax._errors import InputError, located
from xvajax.job import Covariance
from xvajax.market import Quotes

# A covariance may have eigenvalues this far below 0, in correlation, from rounding.
_ROUNDING = 1e-6


def shifts(quotes: Quotes, values: np.ndarray) -> Real[np.ndarray, " quote"]:
    """Return the move that each quote's sensitivity is given for."""
    return np.array([row.shift(value)[0] for row, value in zip(quotes.rows, values, strict=True)])


def past_quotes(quotes: Quotes, rows: Iterable[Any], name: str) -> pd.DataFrame:
    """Return records of `date, quote, value` with a row for each date, and a column for each quote's position."""
    values: dict[tuple[Any, int], float] = {}
    for row in rows:
        with located(row.origin.place or name):
            position = quotes.position(row.quote)
            if values.setdefault((row.date, position), row.value) != row.value:
                raise InputError(f"is a second value of {row.quote} on {row.date}; keep one")
            try:
                quotes.rows[position].check_value(row.value)
            except InputError as error:
                raise InputError(error.problem, key=row.quote) from None
    if len({date for date, _ in values}) < 2:
        raise InputError("has fewer than two dates; add more", name)
    past = pd.Series(values).unstack().sort_index()
    for date, position in np.argwhere(past.isna().to_numpy()):
        raise InputError(f"has no {quotes.rows[past.columns[position]].quote} on {past.index[date]}; add it", name)
    return past


def past_moves(quotes: Quotes, past: pd.DataFrame, today: np.ndarray, days: int = 1) -> Float[np.ndarray, "move quote"]:
    """Return the quotes' changes over `days` of a history's dates.

    A price's change is relative, and is applied to today's level.
    """
    columns, values = past.columns.to_numpy(int), past.to_numpy()
    spot = np.array([quotes.rows[n].kind in ("fx", "equity", "commodity") for n in columns])
    moves = np.zeros((len(past) - days, len(today)))
    scale = np.where(spot, today[columns] / np.where(spot, values[:-days], 1), 1)
    moves[:, columns] = (values[days:] - values[:-days]) * scale
    return moves


def moves_of_history(quotes: Quotes, past: pd.DataFrame, today: np.ndarray) -> sparse.csr_array:
    """Return independent moves [factor, quote] whose squares add up to a history's sample covariance."""
    if len(moves := past_moves(quotes, past, today)) < 2:
        raise InputError("has too few dates for a covariance; give three or more", "history")
    return principal((moves - moves.mean(axis=0)) / np.sqrt(len(moves) - 1), shifts(quotes, today))


def moves_of_covariance(quotes: Quotes, rows: Iterable[Covariance], today: np.ndarray, name: str) -> sparse.csr_array:
    """Return independent moves [factor, quote] whose squares add up to a covariance."""
    entries: dict[tuple[int, ...], float] = {}
    for row in rows:
        with located(row.origin.place or name):
            pair = tuple(sorted(map(quotes.position, (row.quote, row.other_quote))))
            if not np.isclose(entries.setdefault(pair, row.covariance), row.covariance, rtol=1e-9, atol=0):
                raise InputError(f"{row.covariance:g} differs from the same pair's other entry; make it symmetric")
    used, place_of = np.unique(np.array(list(entries), int).reshape(-1, 2), return_inverse=True)
    matrix, (first, second) = np.zeros((len(used),) * 2), place_of.reshape(-1, 2).T
    matrix[first, second] = matrix[second, first] = list(entries.values())
    scale = np.sqrt(np.where(np.diag(matrix) == 0, 1, np.abs(np.diag(matrix))))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if values.min(initial=0) < -_ROUNDING or matrix[np.diag(matrix) == 0].any():
        worst = quotes.rows[used[np.argmax(np.abs(vectors[:, 0]))]].quote
        raise InputError(f"gives some mix of quotes a negative variance; check the entries of {worst}", name)
    moves = np.zeros((len(used), len(today)))
    moves[:, used] = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale * (np.diag(matrix) > 0)
    return principal(moves, shifts(quotes, today))


def principal(moves: Float[np.ndarray, "move quote"], unit: np.ndarray) -> sparse.csr_array:
    """Return the principal components [factor, quote] of some moves, the largest in the quotes' `unit` first."""
    _, sizes, directions = np.linalg.svd(moves / unit, full_matrices=False)
    kept = sizes > 1e-9 * sizes.max(initial=0)
    return sparse.csr_array(sizes[kept, None] * directions[kept] * unit * moves.any(axis=0))
