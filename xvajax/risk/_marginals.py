"""Each trade's Euler share of the book's adjustments: the derivative to a scale on its size, by a reverse pass."""

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.execution import Run, finite
from xvajax.numerics import Array
from xvajax.pipeline import CalibratedModel, Plan, Sizes, expected_profiles, integrate
from xvajax.resolve import sizes_of


@jax.jit
def _to_scales(plan: Plan, sizes: Sizes, model: CalibratedModel, scale: Array) -> Array:
    def of_book(scale: Array) -> Array:
        scaled = sizes.scaled(plan, scale)
        figures = integrate(scaled, model, expected_profiles(scaled, model, allocating=True))
        return jnp.stack([figures[name].sum() for name in plan.aggregator.metrics])

    if not plan.books[1:]:
        return jax.jacrev(of_book)(scale)
    # A book that needs batches has the memory for one metric at a time.
    return jax.lax.map(jax.vjp(of_book, scale)[1], jnp.eye(len(plan.aggregator.metrics)))[0]


def marginals(run: Run) -> dict[str, np.ndarray]:
    """Return, for each metric, the share [trade] of the book's figure in the job's currency."""
    resolved, aggregator = run.resolved, run.aggregator
    sizes, scale = sizes_of(resolved, resolved.inline_batches), np.ones(len(resolved.portfolio.trades))
    shares = finite(_to_scales(resolved.plan, sizes, run.model, scale))
    return aggregator.settings.with_sums(dict(zip(aggregator.metrics, shares, strict=True)))
