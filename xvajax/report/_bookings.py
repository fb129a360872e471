"""Writes booked tickets as a table with the columns of `trades.csv`."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from xvajax.execution import Run
from xvajax.hedging import Booking, HedgeInstruments
from xvajax.report._result import Result

_FIRST = ["trade", "netting_set", "type", "side", "notional"]
_KINDS: dict[type, str] = {dt.date: "M8[s]", bool: "boolean", int: "Int64"}


def trades_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Return rows of trades as one table, which has a column wherever any of them has a term."""
    kinds = {column: type(cell) for row in rows for column, cell in row.items()}
    table = Result(list(rows), columns=list(dict.fromkeys([*_FIRST, *kinds])))
    return table.astype({"notional": float} | {name: _KINDS[kind] for name, kind in kinds.items() if kind in _KINDS})


def booked_tables(run: Run, instruments: HedgeInstruments, tickets: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return a run's tickets as trades and, if there are any that cannot be booked, those with the reason."""
    on_quotes = tickets.loc[tickets["quote"] != "", ["quote", "side", "notional"]].itertuples(index=False)
    notionals = instruments.signed((quote, side, notional, "tickets") for quote, side, notional in on_quotes)
    booking = Booking.of(run, instruments.tickets, notionals)
    reasons = {run.resolved.quotes.rows[n].quote: reason for n, reason in booking.refused.items()}
    reasons[""] = "it is a hedge trade in another size, whose terms are the job's own"
    columns = [name for name in ("quote", "trade", "side", "notional", "currency") if name in tickets]
    left = tickets.loc[tickets["quote"].isin(reasons), columns].reset_index(drop=True)
    tables = {"ticket_trades": trades_table(booking.rows)}
    return tables | ({"tickets_not_booked": left.assign(reason=left["quote"].map(reasons))} if len(left) else {})
