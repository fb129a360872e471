"""Initial margin that is scaled to a reported figure, when the trades change."""

from collections.abc import Callable
from typing import Any

from xvajax.execution import Run, estimates
from xvajax.job import Job

_KEYS = ("margin_received", "margin_posted")


def is_reported(job: Job) -> bool:
    """Return whether any netting set's initial margin is scaled to a reported figure."""
    return any(getattr(netting_set, key) for netting_set in job.netting_sets for key in _KEYS)


def _reported(job: Job) -> dict[tuple[str, str], Any]:
    return {(terms.netting_set, key): getattr(terms, key) for terms in job.netting_sets for key in _KEYS}


def rescaled(before: Job, after: Job, run: Callable[[Job], Run]) -> Job:
    """Return `after`, with each reported margin that it repeats from `before` rescaled for the change in trades.

    The figure moves in proportion to the model's own margin today.
    """
    old = _reported(before)
    stale = [pair for pair, margin in _reported(after).items() if margin and margin == old.get(pair)]
    if not stale or before.trades == after.trades:
        return after

    def model_margin(job: Job) -> dict[tuple[str, str], float]:
        plain = [terms.replace(initial_margin_threshold=None, **dict.fromkeys(_KEYS)) for terms in job.netting_sets]
        profiles = run(job.replace(netting_sets=plain)).once(estimates).profiles
        return {(terms.netting_set, key): profiles[key].value[0, n] for n, terms in enumerate(plain) for key in _KEYS}

    earlier, later = model_margin(before), model_margin(after)
    sets = {netting_set.netting_set: netting_set for netting_set in after.netting_sets}
    for name, key in (pair for pair in stale if earlier[pair]):
        sets[name] = sets[name].replace(**{key: old[name, key] * later[name, key] / earlier[name, key] or None})
    return after.replace(netting_sets=list(sets.values()))
