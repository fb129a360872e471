"""Products of the Hessian with a move of the quotes: by a forward pass over the reverse one, or from two gradients."""

from functools import partial

import jax
import numpy as np

from xvajax._errors import InputError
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
    """`along`, from the gradients half of the move to either side, or at its two ends if it cannot be taken back.

    It runs in batches, with the jacobian's own programs. Its density term is that of the paths which the move takes
    across a kink, so it is good for that move, and noisy as a gamma unless the move is large.
    """

    def gradient(share: float) -> np.ndarray:
        own = Run(run.resolved, run.quotes + share * move, run.workers) if share else run
        (found := own.once(Jacobian)).compute(*(([], [metric]) if sets.all() else ([metric], [])))
        return found.of_book[metric] if sets.all() else sets @ found.by_set[metric]

    try:
        return gradient(0), gradient(0.5) - gradient(-0.5)
    except InputError:
        return gradient(0), gradient(1) - gradient(0)
