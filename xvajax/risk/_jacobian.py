"""The jacobian of every netting set's adjustments to every quote, in one reverse pass for each adjustment."""

import jax
import jax.numpy as jnp

from xvajax.calibration._model import Parameters
from xvajax.exposure._valuer import Market
from xvajax.numerics._arrays import Array
from xvajax.pipeline._figures import figures
from xvajax.pipeline._market import copies, market_of
from xvajax.pipeline._plan import Plan


@jax.jit
def jacobian(plan: Plan, quotes: Array, parameters: Parameters) -> dict[str, Array]:
    """Each adjustment's derivatives [netting set, quote], per unit of the quote.

    Each set is given its own copy of the market. The gradient of the sum over sets to a copy is then that set's own,
    and it goes on back through the calibration and the bootstrap.
    """
    market, through_calibration = jax.vjp(lambda quotes: market_of(plan, quotes, parameters), quotes)

    def totals(markets: Market, credit_quotes: Array) -> dict[str, Array]:
        return jax.tree.map(jnp.sum, figures(plan, markets, parameters.reversion, credit_quotes))

    by_metric = jax.jacrev(totals, (0, 1))(copies(market, plan.sets), quotes[plan.credit.quote])
    to_market, to_credit = jax.tree.map(lambda *rows: jnp.stack(rows), *by_metric.values())
    (rows,) = jax.vmap(jax.vmap(through_calibration))(to_market)
    rows = rows.at[:, jnp.arange(plan.sets)[:, None, None], plan.credit.quote].add(to_credit)
    return dict(zip(by_metric, rows, strict=True))
