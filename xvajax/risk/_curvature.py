"""Products of the Hessian with a move of the quotes: by a forward pass over the reverse one, or from two gradients."""

from functools import partial

import jax
import numpy as np

from xvajax.calibration._model import Parameters
from xvajax.numerics._arrays import Array
from xvajax.numerics._programs import Program
from xvajax.pipeline._figures import evaluate
from xvajax.pipeline._plan import Plan
from xvajax.pipeline._run import Run, finite
from xvajax.risk._jacobian import Jacobian, mixes


@partial(Program, effort=lambda *_: "full")
def _along(plan: Plan, quotes: Array, parameters: Parameters, weights: Array, move: Array) -> tuple[Array, Array]:
    def weighted(quotes: Array) -> Array:
        figures = evaluate(plan, quotes, parameters)
        return sum(own @ figures[name] for name, own in zip(plan.ledger.metrics, weights, strict=True))

    return jax.jvp(jax.grad(weighted), (quotes,), (move,))


def along(run: Run, metric: str, sets: np.ndarray, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[quote]: the gradient of a metric's sum over the netting sets that are 1 in `sets`; and its change for a move."""
    run.check()
    resolved, weights = run.resolved, np.outer(mixes(run.ledger)[metric], sets)
    return finite(_along(resolved.plan, run.quotes, resolved.model.parameters, weights, move))


def across(run: Run, metric: str, sets: np.ndarray, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`along`, from the gradients at the start and two thirds of the way through the move.

    Their middle is where a Taylor remainder centres its weight. It runs in batches, with the jacobian's own programs.
    Its density term is that of the paths which the move takes across a kink, so it is good for that move alone.
    """

    def gradient(own: Run) -> np.ndarray:
        (found := own.once(Jacobian)).compute(*(([], [metric]) if sets.all() else ([metric], [])))
        return found.of_book[metric] if sets.all() else sets @ found.by_set[metric]

    first, later = gradient(run), gradient(Run(run.resolved, run.quotes + move * 2 / 3, run.workers))
    return first, 1.5 * (later - first)
