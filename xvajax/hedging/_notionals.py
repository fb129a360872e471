"""The notionals whose value moves as an adjustment does."""

from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from xvajax.execution import Run, finite
from xvajax.hedging._instruments import HedgeInstruments, MarketHedges
from xvajax.numerics import Array, Program
from xvajax.pipeline import by_quote_on_host
from xvajax.risk import placing, through_levels


@Program
def _unit_slopes(hedges: MarketHedges, quotes: Array, levels: Array) -> tuple[Array, Array]:
    return jax.jacrev(hedges.values, (0, 1))(quotes, levels, quotes, levels)


@dataclass(frozen=True)
class UnitRisk:
    """The risk of a notional of 1 of each quote's instrument, on its first side."""

    market: Float[np.ndarray, "instrument quote"]  # of those that are not on credit
    to_own_quote: Float[np.ndarray, " quote"]  # a CDS that is dealt at its quote has risk to that quote alone

    @classmethod
    def of(cls, run: Run, instruments: HedgeInstruments) -> Self:
        to_quotes, to_levels = jax.device_get(
            _unit_slopes(instruments.market, run.padded_quotes, run.market.notes.levels)
        )
        market = to_quotes[:, : len(run.quotes)] + through_levels(run, to_levels) @ placing(run)
        plan, fit = run.resolved.credit_plan, run.credit.notes
        if not np.isin(list(run.resolved.credit.pillars), run.credit_quotes).all():
            # Proxies and held hedges may be on names that are party to no netting set.
            plan = instruments.names
            fit = run.solved(instruments.names, np.asarray(run.market.value.levels)[None]).notes
        return cls(market, by_quote_on_host(plan, np.ones(len(run.quotes)), fit.value_per_quote))


def solve_hedges(instruments: HedgeInstruments, unit: UnitRisk, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the signed notional of each quote's instrument that hedges the gradient `risk`, and the risk left over.

    All are [quote]. The notionals n solve Σ_i n_i · ∂value_i/∂q = ∂adjustment/∂q for every hedgeable quote q.
    """
    hedgeable, dealable = np.isin(np.arange(len(risk)), list(instruments.tickets)), instruments.market.quote
    notionals = hedgeable * risk / unit.to_own_quote
    notionals[dealable] = np.linalg.solve(unit.market[:, dealable].T, risk[dealable])
    return finite((notionals, np.where(hedgeable, 0.0, risk - notionals[dealable] @ unit.market)))
