"""Runs the pipeline's stages in batches: on threads, devices or a cluster, and resuming after a stop."""

from xvajax.execution._breaks import breaks_left, check_booked_values, with_breaks
from xvajax.execution._deals import KEPT_BYTES, KeptSets, SimulatedSets
from xvajax.execution._estimates import (
    REPORTED_PROFILES,
    Estimate,
    adjusted,
    estimates,
    in_pools,
    independent,
    pool_totals,
    real_world_pfe,
    simulate,
    with_book,
)
from xvajax.execution._market_values import market_values
from xvajax.execution._run import Run, TaskKey, finite
from xvajax.execution._shifted import shifted_run
from xvajax.execution._tasks import MarketAdjoints, Task
from xvajax.execution._tolerance import within_tolerance
from xvajax.execution._values import trade_values
from xvajax.execution._workers import Progress, Saved, Workers, forget, in_order
from xvajax.execution._worst_case import worst_cases
