"""Writes booked tickets as a table with the columns of `trades.csv`."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from xvajax.report._result import Result

_FIRST = ["trade", "netting_set", "type", "side", "notional"]
_KINDS: dict[type, str] = {dt.date: "M8[s]", bool: "boolean", int: "Int64"}


def trades_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Return rows of trades as one table, which has a column wherever any of them has a term."""
    kinds = {column: type(cell) for row in rows for column, cell in row.items()}
    table = Result(list(rows), columns=list(dict.fromkeys([*_FIRST, *kinds])))
    return table.astype({"notional": float} | {name: _KINDS[kind] for name, kind in kinds.items() if kind in _KINDS})
