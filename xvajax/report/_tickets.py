"""Gives the tickets, and what they leave, their names and units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from xvajax.hedging import DEVIATION, Hedger
from xvajax.report._result import Result

_COLUMNS = ["quote", "trade", "side", "notional", "currency", "instrument", "cost", "risk_removed", "level", "maturity"]
_OF_RUN = ["quote", "side", "notional", "currency", "cost", "risk_removed", "instrument", "level", "maturity"]


class HedgePlan(NamedTuple):
    """The hedges to deal, and what they do.

    Attributes:
        tickets: `quote, trade, side, notional, currency, instrument, cost, risk_removed, level, maturity`.
        summary: `measure, before, after`, in the job's currency.
        risk: `quote, before, after, shift, unit, move, dealable`: the sensitivity of the metric less the hedges' value.
    """

    tickets: pd.DataFrame
    summary: pd.DataFrame
    risk: pd.DataFrame


def hedge_plan(hedger: Hedger, dealt: np.ndarray) -> HedgePlan:
    """Return the tables of some deals. In a short list, the ticket that removes most risk comes first."""
    menu, quotes = hedger.menu, hedger.menu.resolved.quotes.rows
    shift, unit = zip(*(quote.shift(value) for quote, value in zip(quotes, menu.quotes, strict=True)), strict=True)
    move, summary, risk = np.sqrt(hedger.moves.multiply(hedger.moves).sum(axis=0)), dict[str, dict](), {}
    for when, notionals in (("before", 0 * dealt), ("after", dealt)):
        risk[when] = (gradient := hedger.gradient_left(notionals)) * shift + 0.0
        summary[when] = {name: np.linalg.norm(left) for name, left in hedger.left(notionals).items()}
        summary[when] |= {"risk outside the covariance": np.abs(risk[when])[move == 0].sum()}
        summary[when] |= {"kva": hedger.kva(notionals)[0]} if hedger.kva else {}
        summary[when] |= {"cost": hedger.cost @ np.abs(notionals)}
        for name, among in (("can", hedger.dealable), ("cannot", ~hedger.dealable)):
            summary[when][f"{DEVIATION} that {name} be dealt on"] = np.linalg.norm(hedger.moves @ (gradient * among))
    further = {"shift": shift, "unit": unit, "move": move, "dealable": hedger.dealable}
    return HedgePlan(
        _tickets(hedger, dealt),
        Result(summary).rename_axis("measure").reset_index(),
        Result({"quote": [quote.quote for quote in quotes], **risk, **further}),
    )


def _tickets(hedger: Hedger, dealt: np.ndarray) -> pd.DataFrame:
    menu, shares, rows = hedger.menu, hedger.ranking(dealt), []
    for n in shares if menu.is_short else sorted(shares):
        position, size = menu.chosen[n], abs(dealt[n])
        quote, trade, side, currency, instrument = menu.describe(position, dealt[n])
        terms = (menu.quotes[position], menu.instruments.tickets[position].maturity) if quote else (np.nan, pd.NaT)
        rows.append((quote, trade, side, size, currency, instrument, size * hedger.cost[n], shares[n], *terms))
    kinds = dict.fromkeys(("notional", "cost", "risk_removed", "level"), float) | {"maturity": "M8[s]"}
    return Result(rows, columns=_COLUMNS).astype(kinds)


def ticket_tables(plan: HedgePlan) -> dict[str, pd.DataFrame]:
    """Return a plan as the tables of a run, whose tickets have the column `trade` only if one of them is a trade."""
    tickets = plan.tickets[_OF_RUN + ["trade"] * bool((plan.tickets["trade"] != "").any())]
    return {"tickets": tickets, "tickets_summary": plan.summary, "tickets_risk": plan.risk}
