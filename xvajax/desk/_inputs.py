"""What the desk's functions are given: tables, choices of quotes, and moves of the market."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from xvajax._errors import InputError, choices, located, shown
from xvajax._records import Date, Number, Record
from xvajax.engine import Engine, calculator_of
from xvajax.hedging import Menu, moves_of_covariance, moves_of_history, past_quotes
from xvajax.io import Files
from xvajax.job import Covariance, Input, records
from xvajax.market import QuoteId, is_written_in

R = TypeVar("R", bound=Record)


def table(name: str, kind: type[R], given: Any, settings: Input) -> tuple[R, ...]:
    """Return the records in a file, a DataFrame or a list."""
    rows = Files(settings).sheet(Path(given), name, kind) if isinstance(given, str | os.PathLike) else given
    with located(name):
        return records(name, kind, rows, settings)


def place(row: Record, name: str) -> str:
    """Return where a row came from, for error messages; or else the table's name."""
    return row.origin.place or name


class Observation(Record):
    """A quote's value on a past date."""

    date: Date
    quote: QuoteId
    value: Number

    @classmethod
    def _is_rate(cls, column: str, cells: Mapping[str, Any], unit: str) -> bool:
        return column == "value" and is_written_in(cells.get("quote"), unit)


def history(engine: Engine, given: Any, name: str = "history") -> pd.DataFrame:
    """Return past quotes with a row for each date, and a column for each quote, labelled by its position.

    `given` is a table of `date, quote, value`, or a DataFrame with a column for each quote.
    """
    if isinstance(given, pd.DataFrame) and "quote" not in given:
        given = given.set_index("date") if "date" in given else given
        given = given.rename_axis(index="date", columns=None).reset_index().melt("date", var_name="quote")
    return past_quotes(calculator_of(engine).resolved.quotes, table(name, Observation, given, engine.job.input), name)


def all_quotes(engine: Engine, past: pd.DataFrame) -> Float[np.ndarray, "date quote"]:
    """Return every quote on each date of a history. Those that it lacks stay at the job's values."""
    quotes = np.tile(np.asarray(engine.quotes), (len(past), 1))
    quotes[:, past.columns.to_numpy(int)] = past.to_numpy()
    return quotes


def factors(engine: Engine, menu: Menu, covariance: Any, past: Any) -> sparse.csr_array:
    """Return independent moves [factor, quote] whose squares add up to the covariance: by default the job's own."""
    if covariance is not None and past is not None:
        raise InputError("takes either a covariance or a history; give only one")
    if past is not None:
        return moves_of_history(menu.resolved.quotes, history(engine, past), menu.quotes)
    if covariance is None:
        return menu.moves
    if isinstance(covariance, pd.DataFrame) and "quote" not in covariance:
        square = covariance.rename_axis(index="quote", columns=None).reset_index()
        covariance = square.melt("quote", var_name="other_quote", value_name="covariance")
    rows = table("covariance", Covariance, covariance, engine.job.input)
    return moves_of_covariance(menu.resolved.quotes, rows, menu.quotes, "covariance")


def one_of(value: str, known: Sequence[str], key: str) -> str:
    """Return a keyword's value, and refuse one that is not `known`."""
    if value not in known:
        raise InputError(f"{shown(value)} is not valid; {choices(value, known)}", key=key)
    return value
