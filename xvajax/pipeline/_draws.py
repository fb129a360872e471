"""A job's random draws."""

import numpy as np

from xvajax._errors import InputError
from xvajax.conventions._tenors import years_between
from xvajax.exposure._timeline import Timeline
from xvajax.job._simulation import Simulation
from xvajax.models._states import Draws
from xvajax.numerics._draws import pseudo_normals, refine, sobol_normals, stratified_normals

_MOST_BYTES = 8 * 2**30


def draws_for(simulation: Simulation, timeline: Timeline, factors: int) -> Draws:
    """Paths are drawn on the grid and then bridged to call and close-out dates, which so leave other sets' paths alone."""
    grid, times = (years_between(timeline.grid[0], np.unique(dates))[1:] for dates in (timeline.grid, timeline.dates))
    if (size := 16 * len(timeline.dates) * factors * simulation.paths) > _MOST_BYTES:
        problem = f"{simulation.paths:,} paths on {len(times)} dates need {size / 2**30:.0f} GB of draws"
        raise InputError(
            f"{problem}, past the limit of 8 GB; use fewer paths or a coarser grid", key="simulation.paths"
        )
    step, bridge = np.zeros((2, len(timeline.dates), factors, simulation.paths))
    count, sobol = simulation.paths // simulation.replications, simulation.sequence == "sobol"
    shape = len(times), factors, count
    for replication in range(simulation.replications):
        seeds = [[simulation.seed, replication, use] for use in (1, 2, 3)]
        normals = (
            sobol_normals(grid, factors, count, seeds[0])
            if sobol
            else pseudo_normals((len(grid), factors, count), seeds[0])
        )
        if len(times) > len(grid):
            normals = refine(grid, normals, times, (stratified_normals if sobol else pseudo_normals)(shape, seeds[2]))
        own = np.s_[1 : len(times) + 1, :, replication * count : (replication + 1) * count]
        step[own], bridge[own] = normals, pseudo_normals(shape, seeds[1])
    return Draws(step, bridge)
