"""Reads the tables that say what a desk may deal in, and what it holds."""

from typing import Any

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError
from xvajax.desk._inputs import table
from xvajax.engine import Engine, calculator_of
from xvajax.hedging import Menu as _Menu
from xvajax.job import HedgeInstrument, HeldHedge
from xvajax.products import Trade


class TicketRow(HeldHedge):
    """A row of tickets or of hedges, whose other columns only describe it."""

    currency: Any = None
    instrument: Any = None
    cost: Any = None
    risk_removed: Any = None
    level: Any = None
    maturity: Any = None
    trade: Any = None

    @model_validator(mode="before")
    @classmethod
    def _check_quote(cls, cells: dict[str, Any]) -> dict[str, Any]:
        if cells.get("trade"):
            raise InputError("is held by listing it in trades, at its own notional; move it there", key="trade")
        return cells


class Menu(_Menu):
    """A menu from a user's tables. Any that is `None` is the job's own."""

    def __init__(self, engine: Engine, quotes: np.ndarray, instruments: Any, trades: Any, held: Any) -> None:
        self.engine, job, calculator = engine, engine.job, calculator_of(engine)
        kind: Any = Trade
        rows = job.hedge_trades if trades is None else table("trades", kind, trades, job.input)
        calculator.review.examine(() if trades is None else rows)
        if isinstance(instruments, list | tuple):
            instruments = [{"quote": row} if isinstance(row, str) else row for row in instruments]
        offered = job.hedge_instruments
        if instruments is not None and not (offered := table("instruments", HedgeInstrument, instruments, job.input)):
            raise InputError("has no rows; name the quotes or trades to hedge with", "instruments")
        if trades is None:
            # A trade that the job offers is not held, even if these instruments leave it out.
            unused = {row.trade for row in job.hedge_instruments} - {row.trade for row in offered}
            rows = tuple(row for row in rows if row.trade not in unused)
        hedges = job.held_hedges if held is None else table("held", TicketRow, held, job.input)
        super().__init__(calculator.resolved, calculator.instruments, quotes, offered, rows, hedges)
        self.is_short = instruments is None
