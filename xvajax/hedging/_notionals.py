"""The notionals whose value moves as an adjustment does."""

import jax
import numpy as np

from xvajax.hedging._instruments import HedgeInstruments, MarketHedges
from xvajax.numerics._arrays import Array
from xvajax.numerics._programs import Program
from xvajax.pipeline._market import by_quote, credit
from xvajax.pipeline._run import Run, finite
from xvajax.risk._passes import only, placing, through_calibration


@Program
def _own_risk(hedges: MarketHedges, quotes: Array, levels: Array) -> tuple[Array, Array]:
    return jax.jacrev(hedges.values, (0, 1))(quotes, levels, quotes, levels)


def solve_hedges(run: Run, instruments: HedgeInstruments, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For an adjustment's gradient `risk`: the signed notional of each quote's instrument, and the risk left over.

    The notionals n solve Σ_i n_i · ∂value_i/∂q = ∂adjustment/∂q for every hedgeable quote q. A CDS dealt at its quote
    has risk to that quote alone, so only the rate and FX instruments need a joint solve.
    """
    to_quotes, to_levels = jax.device_get(_own_risk(instruments.market, run.quotes, run.market.notes.levels))
    own_risk = to_quotes + through_calibration(run, only(run, levels=to_levels)) @ placing(run)
    hedgeable, dealable = np.isin(np.arange(len(risk)), list(instruments.tickets)), instruments.market.quote
    per_quote = run.by_quote(np.ones(len(risk)), run.credit.notes.value_per_quote)
    if run.resolved.job.held_hedges:
        # A held hedge may be on a name that is party to no netting set.
        inputs = run.market.value.levels[None], run.quotes[instruments.names.curves.quote]
        per_quote = np.asarray(
            by_quote(instruments.names, per_quote, credit.run(inputs, instruments.names).notes.value_per_quote)
        )
    notionals = hedgeable * risk / per_quote
    notionals[dealable] = np.linalg.solve(own_risk[:, dealable].T, risk[dealable])
    return finite((notionals, np.where(hedgeable, 0.0, risk - notionals[dealable] @ own_risk)))
