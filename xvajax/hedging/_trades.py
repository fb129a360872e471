"""Values any trades that serve as hedges, today, as a pure function of the quotes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from xvajax.calibration import Parameters
from xvajax.execution import Run, Workers
from xvajax.job import Job, NettingSet
from xvajax.numerics import Array, pytree, static
from xvajax.pipeline import BookPlan, MarketPlan, calibrate, copies, reversion_of, values_today
from xvajax.pricers import Holdings
from xvajax.products import Trade, log_unit_value
from xvajax.resolve import Resolved, SimulationSetup


@pytree
class TradeValues:
    """Calling it with quotes gives each trade's value, in the job's currency."""

    market: MarketPlan
    parameters: Parameters
    book: BookPlan
    holdings: dict[str, Holdings]
    trades: int = static()

    @jax.jit
    def __call__(self, quotes: Float[Array, " quote"]) -> Float[Array, " trade"]:
        market = calibrate(quotes, self.market, self.parameters)
        today = values_today(copies(market, 1), self.book, reversion_of(market, self.parameters))
        return today.of_trades(self.holdings, self.trades)


@dataclass(frozen=True)
class HedgeTrades:
    """Trades in a job's market, with no agreement of their own."""

    trades: list[Trade]  # each one's first row
    values: TradeValues
    run: Run

    @classmethod
    def of(cls, job: Job, rows: Sequence[Trade], quotes: np.ndarray, earlier: SimulationSetup | None = None) -> Self:
        """Resolve the trades, and check them at `quotes`. Given an `earlier` setup, they keep its dates and draws."""
        home = NettingSet(netting_set="hedges", counterparty=job.netting_sets[0].counterparty)
        book = {"trades": [row.replace(netting_set=home.netting_set) for row in rows], "netting_sets": [home]}
        job = job.replace(**book, capital=None, xva={}, adjustments={}, risk={}, shocks=(), held_hedges=())
        resolved = Resolved(job, earlier.needs if earlier else None, earlier)
        (run := Run(resolved, quotes, Workers(1))).check()
        batch = resolved.whole() if resolved.batches[1:] else resolved.batches[0]
        firsts = {row.trade: row for row in reversed(rows)}
        values = TradeValues(resolved.market_plan, resolved.model.parameters, batch.plan, batch.holdings, len(firsts))
        return cls([firsts[trade.trade] for trade in resolved.portfolio.trades], values, run)

    def paid_by(self, date: np.datetime64) -> float:
        """Return today's value of the trades' linear flows that are paid up to a date."""
        flows, levels = self.run.resolved.portfolio.book([0]).flows, np.asarray(self.run.market.notes.levels)
        flows = flows[flows["until"] <= date]
        return float(flows["amount"] @ np.exp(log_unit_value(flows, self.run.resolved.curves.curves) @ levels))
