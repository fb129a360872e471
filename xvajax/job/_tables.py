"""Turns a table, however it is given, into records."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import pandas as pd
from pydantic import PlainValidator

from xvajax._errors import InputError, choices, located
from xvajax._records import Origin, Record, shown
from xvajax.products._registry import trade_types
from xvajax.products._trade import Trade

R = TypeVar("R", bound=Record)


def _is_empty(value: object) -> bool:
    return not value.strip() if isinstance(value, str) else value is None or value is pd.NA or value is pd.NaT


def _rows(table: Any) -> Iterable[Any]:
    if not isinstance(table, pd.DataFrame):
        if isinstance(table, str | Mapping | Record) or not isinstance(table, Iterable):
            raise InputError(f"{shown(table)} is not a table; give a DataFrame, or a list of records or dicts")
        return table
    if not table.columns.is_unique:
        raise InputError(f"has the column {table.columns[table.columns.duplicated()][0]!r} twice; keep one")
    return table.astype(object).where(table.notna(), None).to_dict("records")


def records(name: str, kind: type[R], table: Any, build: Callable[..., R] | None = None) -> tuple[R, ...]:
    """The records of a DataFrame, or of a list of records or dicts. An empty cell is a field that is not given."""
    if name == "quotes" and isinstance(table, Mapping | pd.Series):
        table = [{"quote": quote, "value": value} for quote, value in table.items()]
    found = []
    for number, row in enumerate(_rows(table), 1):
        if isinstance(row, kind):
            found.append(row)
            continue
        origin = Origin(f"{name}, row {number}")
        if not isinstance(row, Mapping):
            raise InputError(f"{shown(row)} is not a row; give a record or a dict", origin.place)
        cells = {"origin": origin} | {str(key): value for key, value in row.items() if not _is_empty(value)}
        if not isinstance(cells["origin"], Origin):
            raise InputError("is not a known column; remove it", origin.place, "origin")
        found.append((build or kind)(**cells))
    return tuple(found)


def table_of(name: str, kind: type[R], build: Callable[..., R] | None = None) -> PlainValidator:
    """`records`, as the validator of a field."""
    return PlainValidator(lambda table: records(name, kind, table, build))


def trade_of(**cells: Any) -> Trade:
    """The trade record that a row's `type` names."""
    given, known = cells.get("type"), trade_types()
    with located(cells["origin"].place):
        if not isinstance(given, str) or given not in known:
            problem = "is missing" if given is None else f"{shown(given)} is not supported"
            raise InputError(f"{problem}; {choices(given, known)}", key="type")
    return known[given](**cells)
