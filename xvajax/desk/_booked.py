"""Tickets as trades that can be booked."""

from typing import Any

import pandas as pd

from xvajax._errors import InputError, located, together
from xvajax._records import parse_name
from xvajax.desk._inputs import table
from xvajax.desk._menu import TicketRow
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.hedging import Booking
from xvajax.report import trades_table


def ticket_trades(
    engine: Engine, tickets: Any = None, *, netting_set: str = "hedges", quotes: NewQuotes = None
) -> pd.DataFrame:
    """Return tickets as rows of `trades.csv`, each with its dates and its strike at today's mid.

    Each trade is worth about nothing, since an option has its premium and a CDS its upfront. A straddle is two trades,
    and a future is the FRA or the swap that has its risk. Tickets on the same quote are netted.

    Args:
        engine: the job whose market they are dealt in.
        tickets: a table of `quote, side, notional`, such as that of `Engine.hedges`; by default `Engine.tickets`.
        netting_set: the name that the rows get in that column.
        quotes: new quotes to deal at, as a whole array or by id.

    Returns:
        The columns `trade, netting_set, type, side, notional`, and then those that the trades' types need. An id is
        the quote and today's date.

    Raises:
        InputError: if no type of trade can stand for a ticket, as for a bond. The message names each such quote.
    """
    calculator, given = calculator_of(engine), engine.tickets(quotes) if tickets is None else tickets
    rows, run = table("tickets", TicketRow, given, engine.job.input), calculator.run(quotes)
    with located("netting_set"):
        name = parse_name(netting_set)
    booking = Booking.of(run, calculator.instruments.tickets, calculator.instruments.net(rows), name)
    if booking.refused:
        places, refused = {row.quote: row.where for row in rows}, booking.refused.items()
        problems = ((f"cannot be booked, as {why}; remove it", places[engine.quote_ids[n]]) for n, why in refused)
        raise together([InputError(*problem) for problem in problems])
    return trades_table(booking.rows)
