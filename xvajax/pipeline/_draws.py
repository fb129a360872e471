"""A job's random draws."""

from typing import Any

import numpy as np

from xvajax._errors import InputError
from xvajax.conventions._tenors import years_between
from xvajax.exposure._timeline import Timeline
from xvajax.job._simulation import Simulation
from xvajax.models._states import Draws
from xvajax.numerics._arrays import size_class
from xvajax.numerics._draws import pseudo_normals, refine, sobol_normals, stratified_normals

_MOST_BYTES = 8 * 2**30


def draws_for(
    simulation: Simulation, timeline: Timeline, events: np.ndarray | None, factors: int, *, training: bool = False
) -> Draws:
    """Paths are drawn on the grid, and then bridged to other dates, which so leave other netting sets' paths alone.

    `events` are contracts' dates that are not simulated dates. Training paths are independent of the job's.
    """
    as_of, replications = timeline.grid[0], simulation.replications
    grid, times = (years_between(as_of, np.unique(dates))[1:] for dates in (timeline.grid, timeline.dates))
    inner = np.zeros(0) if events is None else years_between(as_of, events)
    count = -(-simulation.training_paths // replications) if training else simulation.paths // replications
    paths, sobol = count * replications, simulation.sequence == "sobol"
    if (size := 8 * (2 * len(timeline.dates) + len(inner)) * factors * paths) > _MOST_BYTES:
        problem = f"{paths:,} paths on {len(times) + len(inner)} dates need {size / 2**30:.0f} GB of draws"
        key = "simulation.training_paths" if training else "simulation.paths"
        raise InputError(f"{problem}, past the limit of 8 GB; use fewer paths or a coarser grid", key=key)
    step, bridge = np.zeros((2, len(timeline.dates), factors, paths))
    rest, between = (
        np.zeros((size_class(len(inner) + 1), factors, paths)),
        stratified_normals if sobol else pseudo_normals,
    )
    for replication in range(replications):
        seeds = [[simulation.seed, replication, use + 10 * training] for use in (1, 2, 3, 4)]
        normals = (
            sobol_normals(grid, factors, count, seeds[0])
            if sobol
            else pseudo_normals((len(grid), factors, count), seeds[0])
        )
        if len(times) > len(grid):
            normals = refine(grid, normals, times, between((len(times), factors, count), seeds[2]))
        own = slice(replication * count, (replication + 1) * count)
        step[1 : len(times) + 1, :, own] = normals
        if not training:
            bridge[1 : len(times) + 1, :, own] = pseudo_normals(normals.shape, seeds[1])
        if len(inner):
            rest[1 : len(inner) + 1, :, own] = _still_to_come(times, normals, inner, between, seeds[3])
    return Draws(step, None if training else bridge, None if events is None else rest)


def _still_to_come(
    times: np.ndarray, normals: np.ndarray, inner: np.ndarray, between: Any, seed: list[int]
) -> np.ndarray:
    """For times inside steps: the Brownian move from each to its step's end, over the root of the step's length."""
    finer = np.union1d(times, inner)
    moves = refine(times, normals, finer, between((len(finer), *normals.shape[1:]), seed))
    walk, step = (
        np.cumsum(moves * np.sqrt(np.diff(finer, prepend=0.0))[:, None, None], axis=0),
        np.searchsorted(times, inner),
    )
    remaining = walk[np.searchsorted(finer, times[step])] - walk[np.searchsorted(finer, inner)]
    return remaining / np.sqrt(np.diff(times, prepend=0.0)[step])[:, None, None]
