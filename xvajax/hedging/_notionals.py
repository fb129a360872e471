"""The notionals whose value moves as an adjustment does."""

import jax
import jax.numpy as jnp

from xvajax.hedging._instruments import HedgeArrays, credit_per_quote, levels_of, market_quotes, market_values
from xvajax.numerics._arrays import Array
from xvajax.numerics._kinks import safe_divide
from xvajax.pipeline._plan import Plan


@jax.jit
def solve_hedges(plan: Plan, arrays: HedgeArrays, quotes: Array, risk: Array, hedgeable: Array) -> tuple[Array, Array]:
    """For an adjustment's gradient `risk`: the signed notional of each quote's instrument, and the risk left over.

    The notionals n solve Σ_i n_i · ∂value_i/∂q = ∂adjustment/∂q for every hedgeable quote q. A CDS dealt at its quote
    has risk to that quote alone, so only the rate and FX instruments need a joint solve.
    """

    def values(moved: Array) -> tuple[Array, Array]:
        levels = levels_of(plan, moved)
        dealt_levels = jax.lax.stop_gradient(levels)
        return market_values(plan, arrays, moved, levels, quotes, dealt_levels), dealt_levels

    own_risk, levels = jax.jacrev(values, has_aux=True)(quotes)
    per_quote, dealable = credit_per_quote(plan, arrays, quotes, levels) * hedgeable, market_quotes(plan)
    market = jnp.linalg.solve(own_risk[:, dealable].T, risk[dealable])
    left = jnp.where(hedgeable, 0.0, risk - market @ own_risk)
    return safe_divide(risk, per_quote).at[dealable].set(market), left
