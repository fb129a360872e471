"""Products of the Hessian with a move of the quotes: by a forward pass over the reverse one, or from two gradients."""

from functools import partial
from itertools import compress

import jax
import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax.execution import Run, finite
from xvajax.job import NettingSet
from xvajax.market import FUTURES, HAZARDS, OPTIONS, Quote
from xvajax.numerics import Array, Program
from xvajax.pipeline import Plan, evaluate
from xvajax.products import Optionlets
from xvajax.risk._jacobian import Jacobian, mixes

# How far a quote is moved either way for a difference of gradients: a rate, and any other as a share of itself.
_WIDE_SHIFTS, _WIDE_SHARE = 20, 0.04
_HALVINGS = 4
ByQuote = Float[np.ndarray, " quote"]


@partial(Program, effort=lambda *_: "full")
def _along(plan: Plan, quotes: Array, weights: Float[Array, "metric set"], move: Array) -> tuple[Array, Array]:
    def weighted(quotes: Array) -> Array | float:
        figures = evaluate(plan, quotes)
        return sum(by_set @ figures[name] for name, by_set in zip(plan.aggregator.metrics, weights, strict=True))

    return jax.jvp(jax.grad(weighted), (quotes,), (move,))


def along(run: Run, metric: str, sets: Float[np.ndarray, " set"], move: ByQuote) -> tuple[ByQuote, ByQuote]:
    """Return the gradient of a metric summed over the `sets` that are marked 1, and its change for a move."""
    run.check()
    if any(map(_has_narrow_kinks, compress(run.resolved.job.netting_sets, sets))) or _has_covered_caplets(run, sets):
        return _gradient(run, metric, sets), _wide_difference(run, metric, sets, move)
    return finite(_along(run.resolved.plan, run.quotes, np.outer(mixes(run.aggregator)[metric], sets), move))


def _has_narrow_kinks(terms: NettingSet) -> bool:
    """Return whether a CSA spoils automatic second derivatives.

    The ramps at a minimum transfer or a lot make them tens or hundreds of times as noisy as a difference of gradients.
    If only one side's threshold is 0, the kink of its calls falls on that of the exposure.
    """
    steps = terms.rounding or terms.least_transfer("counterparty") or terms.least_transfer("bank")
    return bool(steps) or terms.thresholds("counterparty") != terms.thresholds("bank")


def _has_covered_caplets(run: Run, sets: np.ndarray) -> bool:
    """Return whether any of the marked `sets` has caplets under a CSA.

    A caplet that is paid within a margin period puts its own kink beside the exposure's, within its kernel's width.
    """
    for batch in run.resolved.batches:
        if caplets := batch.options.get(Optionlets):
            owners = np.unique(batch.sets[batch.layout.owner[batch.layout.netting_set[caplets.owner]]])
            if any(sets[number] and run.resolved.job.netting_sets[number].has_csa for number in owners):
                return True
    return False


def _wide_move(quote: Quote, value: float) -> float:
    shift, unit = quote.shift(value)
    is_rate = unit == "1bp" and quote.kind not in (*HAZARDS, *OPTIONS, "future_vol", "basis_vol")
    return _WIDE_SHIFTS * shift if is_rate or quote.kind in FUTURES else max(_WIDE_SHARE * abs(value), shift)


def _wide_difference(run: Run, metric: str, sets: np.ndarray, move: ByQuote) -> ByQuote:
    """Return the gradient's change for a move, from its values at either end of a wide move in that direction."""
    widths = np.array(list(map(_wide_move, run.resolved.job.quotes, run.quotes)))
    if not (share := np.max(np.abs(move) / widths)):
        return np.zeros_like(move)

    def difference(scale: float, halvings: int) -> np.ndarray:
        try:
            up, down = (_gradient(_moved(run, sign * scale * move), metric, sets) for sign in (1, -1))
        except InputError:
            # One quote can be moved so far from its neighbours that it cannot be fitted.
            if not halvings:
                raise
            return difference(scale / 2, halvings - 1)
        return (up - down) / (2 * scale)

    return difference(1 / share, _HALVINGS)


def across(run: Run, metric: str, sets: Float[np.ndarray, " set"], move: ByQuote) -> tuple[ByQuote, ByQuote]:
    """Return the gradient and its change, as `along` does, from gradients at the start and two thirds into the move.

    Their difference is centred a third of the way in, which is the centre of the weight in Taylor's remainder. It runs
    in batches, with the jacobian's own programs. A kink adds curvature only on the paths that this move takes across
    it, so the result is good for this move alone.
    """
    first, later = (_gradient(point, metric, sets) for point in (run, _moved(run, move * 2 / 3)))
    return first, 1.5 * (later - first)


def _moved(run: Run, move: np.ndarray) -> Run:
    return Run(run.resolved, run.quotes + move, run.workers)


def _gradient(run: Run, metric: str, sets: np.ndarray) -> ByQuote:
    (jacobian := run.once(Jacobian)).compute(*(([], [metric]) if sets.all() else ([metric], [])))
    return jacobian.of_book[metric] if sets.all() else sets @ jacobian.by_set[metric]
