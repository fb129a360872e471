"""The largest CVA that any dependence between default and the market could give, as a diagnostic."""

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax._stopwatch import timed
from xvajax.adjustments import worst_case
from xvajax.execution._run import Run, TaskKey
from xvajax.execution._tasks import Task


def _bounds(task: Task, chunk: int, chances: Float[np.ndarray, "step set"], rule: str) -> Float[np.ndarray, " set"]:
    """Return the largest expected exposure at default, given the `chances` of default between the grid dates."""
    exposure = task.reported.host_total(task.by_path(task.sampler.blocks(chunk))["epe"], axis=1)
    losses = exposure[1:] if rule == "end" else (exposure[:-1] + exposure[1:]) / 2
    return np.array([worst_case(losses[:, n], chances[:, n]) for n in range(losses.shape[1])])


@timed("paths")
def worst_cases(run: Run) -> Float[np.ndarray, " set"]:
    """Return the largest unilateral CVA that any dependence could give. Positive is a cost.

    It is the mean of the bounds on the chunks of paths.
    """
    resolved, party = run.resolved, run.terms.parties[0]
    for position in resolved.setup.wrong_way.positions("credit_loading") if resolved.setup.references else ():
        problem = "is not supported in the worst case, since it changes the exposure"
        raise InputError(problem, resolved.quotes.rows[position].where)
    first = np.searchsorted(resolved.layout.owner, np.arange(len(resolved.job.netting_sets)))
    chances, worst = -np.diff(np.exp(-np.asarray(party.hazard)), axis=0)[:, first], np.zeros(len(first))

    def arguments(part: TaskKey) -> tuple:
        return part[0], chances[:, resolved.batches[part[1]].sets], resolved.job.xva.integration

    for (_, number), bounds in run.each("Bounding CVA", _bounds, arguments, run.parts):
        worst[resolved.batches[number].sets] += bounds / resolved.sampler.chunks
    return worst * np.asarray(party.loss)[first]
