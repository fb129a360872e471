"""The jacobian of every netting set's adjustments to every quote, in one reverse pass for each adjustment.

No set's figures depend on another set's copy of the market. So the gradient of their sum to a copy is that set's own,
and it goes on back through the calibration and the bootstrap.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.adjustments._integrals import Party
from xvajax.exposure._valuer import Market
from xvajax.numerics._arrays import Array, pad_rows
from xvajax.pipeline._figures import figures
from xvajax.pipeline._paths import Prepared, Simulator
from xvajax.pipeline._run import Run, finite

# Gradients go back through the calibration so many at a time, so that one compiled program serves any number.
_ROWS = 8
_KNOWN: WeakKeyDictionary[Run, dict[str, np.ndarray]] = WeakKeyDictionary()


@jax.jit
def _through_paths(simulator: Simulator, prepared: Prepared, parties: list[Party]) -> tuple[dict[str, None], tuple]:
    """The adjustments' names in sorted order, and their gradients stacked in that order."""

    def totals(prepared: Prepared, parties: list[Party]) -> tuple[Array, dict[str, None]]:
        by_name = figures(simulator, prepared, parties)
        return jnp.stack([by_name[name].sum() for name in sorted(by_name)]), dict.fromkeys(by_name)

    gradients, names = jax.jacrev(totals, (0, 1), has_aux=True)(prepared, parties)
    return names, gradients


def through_calibration(run: Run, gradients: Market) -> np.ndarray:
    """[row, quote]: gradients to the market, stacked on a first axis, taken back to the quotes."""
    count = len(gradients.levels)
    padded = pad_rows(gradients, -(-count // _ROWS) * _ROWS)
    chunks = [jax.tree.map(lambda rows, n=n: rows[n : n + _ROWS], padded) for n in range(0, count, _ROWS)]
    return np.concatenate([run.market.pull(chunk) for chunk in chunks])[:count]


def jacobian(run: Run) -> dict[str, np.ndarray]:
    """Each adjustment's derivatives [netting set, quote], per unit of the quote.

    They are kept as long as the run is.
    """
    if run not in _KNOWN:
        _KNOWN[run] = _jacobian(run)
    return _KNOWN[run]


def _jacobian(run: Run) -> dict[str, np.ndarray]:
    parties = run.credit.value
    names, (to_prepared, to_parties) = _through_paths(run.simulator, run.prepared.value, parties)
    to_market, (to_levels, to_credit) = jax.device_get((run.prepared.pull(to_prepared), run.credit.pull(to_parties)))
    to_market = replace(to_market, levels=to_market.levels + to_levels)
    rows = through_calibration(run, jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), to_market))
    rows = rows.reshape(len(names), run.plan.book.sets, -1)
    own: Array = np.s_[:, np.arange(rows.shape[1])[:, None, None], run.credit_quotes]
    np.add.at(rows, own, to_credit)
    return dict(zip(sorted(names), finite(rows), strict=True))
