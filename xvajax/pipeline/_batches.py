"""Takes every batch along every block of paths, inside one pure function.

A reverse pass works each block out again, so it holds one block of one batch at a time.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from xvajax.numerics import Array, over_blocks, pytree, with_smooth_derivative
from xvajax.pipeline._paths import Simulator
from xvajax.pipeline._plan import Plan
from xvajax.pipeline._prepare import Prepared, prepare
from xvajax.pipeline._profiles import Profiles, at_default, for_batch, of_book
from xvajax.pipeline._stages import CalibratedModel
from xvajax.pipeline._twins import walk_with_twins
from xvajax.pricers import CalibratedMarket
from xvajax.simulation import Draws


@pytree
class PreparedBatch:
    """One batch in one market."""

    simulator: Simulator
    prepared: Prepared
    weights: dict[str, Float[Array, "... set"]]  # the `path_weights` of its netting sets


def expected_profiles(plan: Plan, model: CalibratedModel, *, allocating: bool = False) -> Profiles:
    """Return each profile's discounted mean over the paths, as [grid date, netting set in law].

    If `allocating`, derivatives to the trades' sizes are Euler's shares, which add up.
    """
    batches = _prepared(plan, model, first_order=allocating, allocating=allocating)
    profiles = mean_profiles(batches, plan.blocks, plan.members, jumps=plan.jumps and not allocating)
    if not (model.shifted and plan.aggregator.sa_cva):
        return profiles
    bare = replace(plan, books=[book.for_exposure() for book in plan.books])

    def exposure(market: CalibratedMarket) -> Array:
        # Under so small a shift a jump would be met on a few paths only, so each is a ramp.
        settings = {"first_order": allocating, "allocating": allocating, "smooth": plan.jumps}
        shifted = _prepared(bare, replace(model, market=market), **settings)
        means = mean_profiles(shifted, plan.blocks, plan.members, jumps=False)
        return means[at_default(means)]

    return profiles | plan.aggregator.sa_cva.shifts.profiles(jax.lax.map(jax.checkpoint(exposure), model.shifted))


def mean_profiles(batches: list[PreparedBatch], blocks: Draws, members: list[Array], *, jumps: bool) -> Profiles:
    """Return each profile's discounted mean [grid date, netting set in law], for batches that are prepared already.

    `jumps` says whether anything on a path can jump.
    """
    return of_book(_with_ramps(jumps, _means, batches, blocks), members)


def profiles_by_path(plan: Plan, model: CalibratedModel, blocks: Draws) -> Profiles:
    """Return the profiles of `BY_PATH` on some blocks of paths, as [grid date, netting set in law, path]."""

    def profiles(batch: PreparedBatch, draws: Draws) -> Profiles:
        return batch.simulator.walk(batch.prepared, batch.weights, draws).sums

    batches = _prepared(replace(plan, devices=1), model, by_path=True)
    return of_book(_with_ramps(plan.jumps, partial(_on_every_path, profiles), batches, blocks), plan.members)


def value_cube(plan: Plan, model: CalibratedModel) -> Float[Array, "date set path"]:
    """Return the value of each netting set in law, before collateral and not discounted."""

    def values(batch: PreparedBatch, draws: Draws) -> Profiles:
        return {"value": batch.simulator.values(batch.prepared, draws)}

    jumps = any(pricer.jumps for book in plan.books for pricer in book.option_pricers.values())
    cubes = _with_ramps(jumps, partial(_on_every_path, values), _prepared(plan, model), plan.blocks)
    return of_book(cubes, plan.members)["value"]


def _prepared(plan: Plan, model: CalibratedModel, **settings: Any) -> list[PreparedBatch]:
    # Batches of one shape share a trace, and none keeps the steps of its preparation for the reverse pass.
    prepare_batch = jax.jit(jax.checkpoint(prepare.__call__)) if plan.books[1:] else prepare
    return [
        PreparedBatch(
            Simulator.of(book, model.reversion, plan.precision, plan.devices, span=plan.span, **settings),
            prepare_batch(model.market, book, model.reversion),
            for_batch(model.weights, members, book.sets),
        )
        for book, members in zip(plan.books, plan.members, strict=True)
    ]


def _with_ramps(jumps: bool, function: Callable[..., Any], batches: list[PreparedBatch], blocks: Draws) -> Any:
    """Call `function(batches, blocks)`. If anything `jumps`, take the derivatives from paths with ramps."""

    def run(smooth: bool, batches: list[PreparedBatch], blocks: Draws) -> Any:
        batches = [replace(batch, simulator=replace(batch.simulator, smooth=smooth)) for batch in batches]
        return function(batches, blocks)

    return with_smooth_derivative(run, batches, blocks) if jumps else run(False, batches, blocks)


def _means(batches: list[PreparedBatch], blocks: Draws) -> list[Profiles]:
    """Return each batch's mean profiles. Funding that is pooled over batches takes a first pass, for its totals."""
    pools = [batch.simulator.plan.mitigants.pools for batch in batches]
    members = [(batch, pool.spread if pool else None) for batch, pool in zip(batches, pools, strict=True)]
    totals = None
    if sharing := [(batch, member) for batch, member in members if member is not None]:
        count, dates, _, paths = blocks.step.shape
        nothing = jnp.zeros((count, dates, 2, 2, sharing[0][1].shape[1], paths))
        totals = sum(_sums(batch, blocks, nothing)[1] for batch, _ in sharing)
    sums = [_sums(batch, blocks, None if member is None else totals)[0] for batch, member in members]
    return jax.tree.map(lambda total: total[..., 0] / blocks.uniform.size, sums)


@jax.jit
def _sums(batch: PreparedBatch, blocks: Draws, pooled: Array | None) -> tuple[Profiles, Array | None]:
    def on_block(block: tuple[Draws, Array | None]) -> tuple[Profiles, Array | None]:
        walked = walk_with_twins(batch.simulator, batch.prepared, batch.weights, *block)
        return walked.sums, walked.pooled

    work = jax.checkpoint(on_block) if len(blocks.step) > 1 or batch.simulator.span > 1 else on_block
    return over_blocks(work, (blocks, pooled), batch.simulator.devices)


def _on_every_path(
    work: Callable[[PreparedBatch, Draws], Profiles], batches: list[PreparedBatch], blocks: Draws
) -> list[Profiles]:
    def stacked(batch: PreparedBatch) -> Profiles:
        return over_blocks(jax.checkpoint(lambda draws: (None, work(batch, draws))), blocks, batch.simulator.devices)[1]

    return jax.tree.map(joined_blocks, list(map(stacked, batches)))


def joined_blocks(values: Array) -> jax.Array:
    """Join blocks of paths, from [block, ..., path of the block] to [..., path].

    >>> joined_blocks(jnp.array([[[1, 2], [10, 20]], [[3, 4], [30, 40]]])).tolist()
    [[1, 2, 3, 4], [10, 20, 30, 40]]
    """
    return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], len(values) * values.shape[-1])
