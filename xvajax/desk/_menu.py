"""Reads the tables that say what a desk may deal in, and what it holds."""

from typing import Any

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError
from xvajax.desk._inputs import table
from xvajax.engine import Engine, calculator_of
from xvajax.hedging import Menu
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


def menu_of(engine: Engine, quotes: np.ndarray, instruments: Any, trades: Any, held: Any) -> Menu:
    """Return the menu of a user's tables. Any that is `None` is the job's own."""
    calculator, settings = calculator_of(engine), engine.job.input
    kind: Any = Trade
    if trades is not None:
        calculator.review.examine(trades := table("trades", kind, trades, settings))
    if isinstance(instruments, list | tuple):
        instruments = [{"quote": row} if isinstance(row, str) else row for row in instruments]
    if instruments is not None and not (instruments := table("instruments", HedgeInstrument, instruments, settings)):
        raise InputError("has no rows; name the quotes or trades to hedge with", "instruments")
    held = None if held is None else table("held", TicketRow, held, settings)
    return Menu(calculator.resolved, calculator.instruments, quotes, instruments, trades, held)
