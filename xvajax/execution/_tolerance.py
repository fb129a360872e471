"""Adds paths to a run until one figure's standard error meets the job's tolerance."""

from dataclasses import replace

from xvajax._errors import InputWarning
from xvajax.execution._breaks import with_breaks
from xvajax.execution._estimates import estimates, simulate
from xvajax.execution._run import Run
from xvajax.job import BOOK, Job
from xvajax.resolve import Resolved, fingerprint
from xvajax.simulation import CHUNK_PATHS, Tolerance, chunks_of


def within_tolerance(run: Run, tolerance: Tolerance) -> tuple[Run, InputWarning | None]:
    """Return the run on enough paths. If the most that are allowed are too few, return it on those, with a warning."""
    job = run.resolved.job
    name = tolerance.netting_set or BOOK
    place = [*(terms.netting_set for terms in job.netting_sets), BOOK].index(name)
    while True:
        figure, paths = run.once(estimates).xva[tolerance.metric], run.resolved.job.simulation.paths
        error, allowed = float(figure.error[place]), tolerance.allowed(float(figure.value[place]))
        # An error of exactly 0 on a few paths may only mean that none of them has met a rare exposure.
        if error <= allowed and (error or paths >= CHUNK_PATHS or 2 * paths > tolerance.most_paths):
            return run, None
        if 2 * paths > tolerance.most_paths:
            return run, _not_met(job, tolerance, paths, error, allowed)
        paths *= 2
        # Each smaller chunk would be a program of its own, which takes longer to compile than a whole chunk to run.
        while paths < CHUNK_PATHS and 2 * paths <= tolerance.most_paths:
            paths *= 2
        run = _on_more_paths(run, paths)


def _on_more_paths(run: Run, paths: int) -> Run:
    """Return the run on more paths. If its chunks keep their size, only the new ones are walked."""
    earlier, workers = run.resolved, run.workers
    # A copy spares a large book's rows from being validated again.
    job = earlier.job.model_copy(update={"simulation": earlier.job.simulation.replace(paths=paths)})
    if paths == chunks_of(job.simulation) * earlier.sampler.chunk_paths:
        longer = run.with_chunks(earlier.with_chunks(job))
        longer.keep(simulate, simulate(longer, begun=run.once(simulate)))
        return longer
    resolved = with_breaks(Resolved(job), workers, earlier.portfolio.breaks)
    saved = workers.saved and workers.saved.apart(fingerprint(resolved))
    return Run(resolved, run.quotes, replace(workers, threads=resolved.threads, saved=saved))


def _not_met(job: Job, tolerance: Tolerance, paths: int, error: float, allowed: float) -> InputWarning:
    whose = "the book" if tolerance.netting_set in (None, BOOK) else tolerance.netting_set
    problem = (
        f"is not met: on {paths:,} paths the {tolerance.metric} of {whose} has a standard error of {_amount(error)} "
        f"{job.currency}, where {_amount(allowed)} is allowed, and twice as many would pass most_paths, "
        f"{tolerance.most_paths:,}; raise that, or allow a larger error"
    )
    return InputWarning("tolerance-not-met", tolerance.metric, f"{job.where}: simulation.tolerance", problem, error)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
