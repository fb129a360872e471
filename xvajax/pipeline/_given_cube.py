"""Calls collateral and measures the profiles on a cube of values that is given, and not simulated here."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from xvajax.numerics import Array, Grouping, pytree
from xvajax.pipeline._batches import PreparedBatch, mean_profiles
from xvajax.pipeline._paths import Simulator
from xvajax.pipeline._plan import Plan
from xvajax.pipeline._prepare import Prepared
from xvajax.pipeline._profiles import Profiles, for_batch
from xvajax.pipeline._stages import CalibratedModel
from xvajax.pricers import PathPricer
from xvajax.simulation import Block, Draws, Paths, State


@pytree
class _GivenDiscount:
    """Stands in for the model's `Move`. The only thing that it knows of a path is the discount factor."""

    discount: Float[Array, "*date path"]

    def start(self, paths: int, lags: int) -> State:
        no_currencies = jnp.zeros((1, 0, paths))
        return State((no_currencies, no_currencies), None, jnp.zeros((1, lags, 0, 0)))

    def advance(self, state: State, decay: tuple[Array, Array], normals: Array) -> State:
        return state

    def paths(self, state: State, first_order: bool) -> Paths:
        unit = self.discount[None, None]
        return Paths.of(0 * unit, unit, unit, first_order)


@pytree
class _GivenValues(PathPricer):
    """Stands in for the pricers. Its input on each date is the discounted value [netting set, path]."""

    def start(self, paths: int) -> None:
        return None

    def value(self, state: None, prepared: Array, now: Paths, block: Block, rows: int) -> tuple[None, Array]:
        return None, prepared


def given_profiles(
    plan: Plan, model: CalibratedModel, cube: Float[Array, "date path set"], discount: Float[Array, "date path"]
) -> Profiles:
    """Return the expected profiles [grid date, netting set], but for those of capital. `cube` is not discounted."""
    batches = []
    for book, members in zip(plan.books, plan.members, strict=True):
        book = replace(book, busy=None, exposure=None, smiles=None, rows=Grouping(None, book.sets, book.sets))
        simulator = replace(Simulator.of(book, model.reversion, "float64", 1), pricers={"given": _GivenValues()})
        values = for_batch(cube * discount[..., None], members, book.sets).swapaxes(1, 2)
        move: Any = _GivenDiscount(discount)
        prepared = Prepared(move, {"given": values}, None, None, None, [])
        batches.append(PreparedBatch(simulator, prepared, for_batch(model.weights, members, book.sets)))
    dates, paths = discount.shape
    one_block = Draws(jnp.zeros((1, dates, 1, paths)), None, None, jnp.zeros((1, paths)))
    return mean_profiles(batches, one_block, plan.members, jumps=plan.jumps)
