"""Values some trades on paths, as totals that can be added to those of the other trades in their netting sets."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from xvajax.numerics import Array
from xvajax.pipeline._dates import BookState, TileTotals
from xvajax.pipeline._paths import Simulator
from xvajax.pipeline._prepare import Prepared
from xvajax.pipeline._valuation import Valuation
from xvajax.simulation import Draws


def totals_on_paths(simulator: Simulator, prepared: Prepared, weights: dict[str, Array], draws: Draws) -> TileTotals:
    """Return the sums over the simulator's pricers, by date, on a block of paths. Each row must be a netting set.

    `Simulator.walk` counts these in, if they are given to it as `Prepared.totals`.
    """
    return simulator.scan(_on_date, replace(prepared, csa_growth=None, totals=None), weights, draws, None)[0]


def _on_date(simulator: Simulator, state: BookState, valuation: Valuation) -> tuple[BookState, tuple[TileTotals]]:
    (valuation, position), plan, today = valuation.advanced(), simulator.plan, valuation.today
    deltas = jax.tree.reduce(jnp.add, valuation.deltas(None)) if plan.needs_deltas else None
    _, views, buckets = valuation.options()
    if plan.exposure and today.notionals:
        buckets = plan.exposure.buckets(today.notionals, views, buckets, valuation.now.first_order)
    return replace(state, pricers=valuation.states), (TileTotals(position.value, deltas, buckets),)
