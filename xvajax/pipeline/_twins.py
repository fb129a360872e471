"""Walks each path's twin as well, where firms' defaults are importance sampled.

A twin counts only in the exposures given a default. PFE, funding and all else come from the paths alone.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from xvajax.numerics import Array
from xvajax.pipeline._paths import PathSums, Simulator
from xvajax.pipeline._prepare import Prepared
from xvajax.pipeline._profiles import WEIGHTED
from xvajax.pipeline._reverse import ProfileAdjoints, WalkInputs, pull
from xvajax.simulation import Draws

_GIVEN_DEFAULT = WEIGHTED + "epe", WEIGHTED + "ene"


def _twinned(simulator: Simulator, draws: Draws) -> dict[str, Array] | None:
    """Return the own draws that tell the paths from their twins, stacked in that order, or `None` for no twins."""
    own, dependence = draws.own, simulator.plan.dependence
    if "shares" not in own or simulator.by_path or not (dependence and dependence.has_firms):
        return None
    common = {name: jnp.stack([own[name], own[f"twin {name}"]]) for name in ("common levels", "common moves")}
    return common | {"share": own["shares"], "is path": jnp.array([[1.0], [0.0]])}


def walk_with_twins(
    simulator: Simulator, prepared: Prepared, weights: dict[str, Array], draws: Draws, pooled: Array | None
) -> PathSums:
    """Return the sums of `Simulator.walk`, with the part of any twins."""
    if not (twinned := _twinned(simulator, draws)):
        return simulator.walk(prepared, weights, draws, pooled)
    both = jax.lax.map(
        lambda own: simulator.walk(prepared, weights, replace(draws, own=draws.own | own), pooled), twinned
    )
    of_paths = jax.tree.map(lambda pair: pair[0], both)
    return replace(of_paths, sums=of_paths.sums | {name: both.sums[name].sum(axis=0) for name in _GIVEN_DEFAULT})


def pull_with_twins(
    simulator: Simulator, inputs: WalkInputs, block: tuple[Draws, Array | None, ProfileAdjoints], so_far: WalkInputs
) -> tuple[WalkInputs, Array | None]:
    """Do as `pull` does, for the sums of `walk_with_twins`. The `block` has its draws, pools' totals and rows."""
    draws, pooled, rows = block
    if not (twinned := _twinned(simulator, draws)):
        return pull(simulator, inputs, draws, pooled, rows, so_far)

    def add(so_far: WalkInputs, own: dict[str, Any]) -> tuple[WalkInputs, Array | None]:
        counted = jax.tree.map(lambda gradients: own["is path"] * gradients, rows)
        counted = replace(counted, sums=counted.sums | {n: rows.sums[n] for n in _GIVEN_DEFAULT if n in rows.sums})
        return pull(simulator, inputs, replace(draws, own=draws.own | own), pooled, counted, so_far)

    total, to_pooled = jax.lax.scan(add, so_far, twinned)
    return total, None if to_pooled is None else to_pooled[0]
