"""Products of the Hessian with a move of the quotes, by a forward pass over the reverse one."""

import jax
import numpy as np

from xvajax.calibration._model import Parameters
from xvajax.numerics._arrays import Array
from xvajax.pipeline._figures import evaluate
from xvajax.pipeline._plan import Plan
from xvajax.pipeline._run import Run, finite
from xvajax.risk._jacobian import mixes


@jax.jit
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
