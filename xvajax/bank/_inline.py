"""The balance sheet and the clearing house inside one pure function, a replication at a time."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from xvajax.bank._cubes import model_states
from xvajax.bank._setting import Replication
from xvajax.numerics import Array, Stage, pytree
from xvajax.pipeline import Plan, calibrate_model, joined_blocks, profiles_by_path
from xvajax.simulation import Draws, Links


@pytree
class Replications:
    """The draws of every replication, and what reads the model's states off them."""

    blocks: Draws  # [replication, block, ...]
    thresholds: Float[Array, "replication shock draw path"]  # as in `Shocks`
    grid: Int[Array, " grid"]  # each grid date's position among the simulated dates
    links: Links | None


@partial(jax.jit, static_argnums=0)
def mean_figures(stage: Stage, analysis: Any, plan: Plan, replications: Replications, quotes: Array) -> Array:
    """Return the mean over the replications of the figures that `stage` learns, given the plan of its `analysis`."""
    plan, model = (plan := plan.opaque()), calibrate_model(plan, quotes)
    analysis = replace(analysis, setting=replace(analysis.setting, aggregator=plan.aggregator))
    steps, bonds = jax.tree.map(lambda copies: copies[0], model.market.steps), plan.aggregator.log_units(model.terms)

    @jax.checkpoint
    def learned(draws: tuple[Draws, Array]) -> Array:
        blocks, thresholds = draws
        normals = joined_blocks(blocks.step)
        factors, growth = model_states(steps, model.reversion, plan.market.times, replications.links, normals)
        # As in the tables' derivatives, the states and the discount factors are held still.
        states = jax.lax.stop_gradient((factors[replications.grid], jnp.exp(bonds[:, 0]) * growth[replications.grid]))
        replication = Replication(states[0], states[1], thresholds, jnp.ones(normals.shape[-1]))
        return stage((profiles_by_path(plan, model, blocks), model.terms), analysis, replication)

    return jax.lax.map(learned, (replications.blocks, replications.thresholds)).mean(axis=0)
