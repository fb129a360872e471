"""The jacobian of every netting set's adjustments to every quote, in one reverse pass for each adjustment.

Where no set's figures depend on another set's copy of the market, the gradient of their sum to a copy is that set's
own. An adjustment that couples the sets takes a pass for each. Gradients go on back through the calibration and the
bootstrap.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.adjustments._integrals import Party
from xvajax.exposure._valuer import Market
from xvajax.numerics._arrays import Array, pad, pad_rows
from xvajax.pipeline._figures import figures
from xvajax.pipeline._market import copies
from xvajax.pipeline._paths import Simulator
from xvajax.pipeline._prepare import Prepared, prepare
from xvajax.pipeline._run import Run, finite

# Gradients go back through the calibration so many at a time, so that one compiled program serves any number.
_ROWS = 8
_KNOWN: WeakKeyDictionary[Run, dict[str, np.ndarray]] = WeakKeyDictionary()


@jax.jit
def _through_paths(simulator: Simulator, prepared: Prepared, parties: list[Party], weights: Array) -> tuple:
    def stacked(prepared: Prepared, parties: list[Party]) -> Array:
        by_name = figures(replace(simulator, first_order=True), prepared, parties)
        return jnp.stack([by_name[name] for name in simulator.plan.metrics])

    return jax.vmap(jax.vjp(stacked, prepared, parties)[1])(weights)


def through_calibration(run: Run, gradients: Market) -> np.ndarray:
    """[row, quote]: gradients to the market, stacked on a first axis, taken back to the quotes."""
    count = len(gradients.levels)
    padded = pad_rows(gradients, -(-count // _ROWS) * _ROWS)
    chunks = [jax.tree.map(lambda rows, n=n: rows[n : n + _ROWS], padded) for n in range(0, count, _ROWS)]
    return np.concatenate([run.market.pull(chunk) for chunk in chunks])[:count]


def jacobian(run: Run) -> dict[str, np.ndarray]:
    """Each adjustment's derivatives [netting set, quote] per unit of the quote, kept as long as the run is."""
    if run not in _KNOWN:
        _KNOWN[run] = run.plan.book.settings.with_sums(_jacobian(run))
    return _KNOWN[run]


def _jacobian(run: Run) -> dict[str, np.ndarray]:
    plan = run.plan.book
    owner, eye = np.asarray(plan.reported.of(np.arange(plan.sets))), np.eye(len(plan.metrics))
    rows = _gradients(run, eye[..., None] * np.ones(plan.sets), owner)
    wanted = [(plan.metrics.index(name), number) for name in plan.coupled for number in range(plan.reported.groups)]
    for first in range(0, len(wanted), len(eye)):
        some = wanted[first : first + len(eye)]
        weights = pad([np.outer(eye[metric], owner == number) for metric, number in some], len(eye))
        rows[tuple(np.transpose(some))] = _gradients(run, weights, 0 * owner)[: len(some), 0]
    if run.market.value.reversion is not None:
        rows += _through_reversion(run)
    return dict(zip(plan.metrics, finite(rows), strict=True))


@jax.jit
def _to_reversion(simulator: Simulator, market: Market, parties: list[Party], direction: Array) -> Array:
    def stacked(reversion: Array) -> Array:
        plan, prepared = simulator.plan, prepare(copies(market, 1), simulator.plan, reversion)
        by_name = figures(replace(simulator, reversion=reversion), prepared, parties)
        return jnp.stack([plan.reported.total(by_name[name]) for name in plan.metrics])

    return jax.jvp(stacked, (simulator.reversion,), (direction,))[1]


def _through_reversion(run: Run) -> np.ndarray:
    """[metric, netting set, quote]: the part that a fitted mean reversion adds on the paths, by a forward pass for
    each.
    """
    market, fitted = run.market.value, np.asarray(run.plan.market.model.fitted)
    directions = np.eye(len(fitted))[fitted]
    slopes = np.stack([_to_reversion(run.simulator, market, run.credit.value, one) for one in directions], axis=-1)
    nothing = jax.tree.map(lambda values: np.zeros((len(directions), *values.shape)), market)
    return slopes @ through_calibration(run, replace(nothing, reversion=directions))


def _gradients(run: Run, weights: np.ndarray, group: np.ndarray) -> np.ndarray:
    """[row, group, quote]: the gradient of each weighted sum of figures, through each group's market copies."""

    def grouped(rows: np.ndarray) -> np.ndarray:
        totals = np.add.reduceat(rows, np.flatnonzero(np.diff(group, prepend=-1)), axis=1)
        return totals.reshape(totals.shape[0] * totals.shape[1], *totals.shape[2:])

    parties = run.credit.value
    to_prepared, to_parties = _through_paths(run.simulator, run.prepared.value, parties, weights)
    to_market, (to_levels, to_credit) = jax.device_get((run.prepared.pull(to_prepared), run.credit.pull(to_parties)))
    to_market = jax.tree.map(grouped, replace(to_market, levels=to_market.levels + to_levels))
    rows = through_calibration(run, to_market).reshape(len(weights), group[-1] + 1, -1)
    own: Array = np.s_[:, group[:, None, None], run.credit_quotes]
    np.add.at(rows, own, to_credit)
    return rows
