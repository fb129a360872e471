"""Holds the fast path against the plain valuer, which values every flow by itself, on the same paths."""

from dataclasses import replace

import numpy as np
import pandas as pd

from xvajax._calculator import Calculator
from xvajax._errors import InputError
from xvajax.desk import Contents
from xvajax.execution import Estimate, Run, estimates, with_breaks
from xvajax.job import BOOK
from xvajax.resolve import Resolved
from xvajax.verification._checks import FAILED, PASSED, ROUNDING, SKIPPED, Check, errors_allowed, tolerance_used

CHECK = "fast path"
# The fast path leaves out a running coupon's convexity, and initial margin magnifies that to a third of this share.
RELATIVE = 1e-3
# The plain valuer's work is flows × dates × paths.
PATHS, _MOST_FLOWS, _MOST_SETS = 256, 50_000, 16
_COLUMNS = "netting_set metric date fast plain difference std_error tolerance agrees"


def _sample(resolved: Resolved) -> list[str]:
    """Return the netting sets to compare: one of each kind first, and then others from all through the job."""
    shares = [resolved.partition.share_of([number]) for number in range(len(resolved.job.netting_sets))]
    kinds = {share.kind: number for number, share in reversed(list(enumerate(shares)))}
    spaced = np.linspace(0, len(shares) - 1, _MOST_SETS).round().astype(int).tolist()
    chosen, flows = list[int](), 0.0
    for number in dict.fromkeys([*sorted(kinds.values()), *spaced]):
        if not flows or (flows + shares[number].load[2] <= _MOST_FLOWS and len(chosen) < _MOST_SETS):
            chosen.append(number)
            flows += shares[number].load[2]
    return [resolved.job.netting_sets[number].netting_set for number in sorted(chosen)]


def _runs(calculator: Calculator, names: list[str]) -> list[Run]:
    """Return the fast and the plain run of some netting sets, with the whole book's dates and series."""
    whole, job = calculator.resolved, Contents(calculator.job).part(names)
    assert job
    replications, runs = job.simulation.replications, list[Run]()
    paths = min(job.simulation.paths, replications * max(PATHS // replications, 2))
    for valuer in ("fast", "plain"):
        own = job.model_copy(update={"simulation": job.simulation.replace(paths=paths, valuer=valuer, tolerance=None)})
        resolved = Resolved(own, whole.setup.needs, like=runs[0].resolved if runs else None)
        workers = replace(calculator.workers, threads=resolved.threads, saved=None)
        runs.append(Run(with_breaks(resolved, workers, whole.portfolio.breaks), np.array(calculator.quotes), workers))
    return runs


def _compared(fast: Run, plain: Run) -> pd.DataFrame:
    """Return a row for each netting set's adjustments, and for its EPE and ENE on the date where they agree least."""
    job, dates, found = fast.resolved.job, fast.resolved.dates, [run.once(estimates) for run in (fast, plain)]
    pairs = {name: [one.xva[name].samples[None] for one in found] for name in fast.aggregator.metrics}
    pairs |= {name: [one.profiles[name].samples[: len(dates)] for one in found] for name in ("epe", "ene")}
    count = len(job.netting_sets) * sum(len(pair[0]) for pair in pairs.values())
    errors, rows = errors_allowed(count, job.simulation.replications), []
    for number, terms in enumerate(job.netting_sets):
        largest = max(abs(found[1].xva[name].value[number]) for name in fast.aggregator.metrics)
        for name, pair in pairs.items():
            first, second = (samples[:, number] for samples in pair)
            gap, size = Estimate(first - second), np.abs(second[:, 0]).max()
            tolerance = RELATIVE * size + errors * gap.error + ROUNDING[job.compute.precision] * largest
            n = int(np.argmax(np.abs(gap.value) / (tolerance + np.finfo(float).tiny)))
            labels = terms.netting_set, name, dates[n] if name in ("epe", "ene") else pd.NaT
            amounts = first[n, 0], second[n, 0], gap.value[n], gap.error[n], tolerance[n]
            rows.append((*labels, *(float(amount) + 0.0 for amount in amounts), abs(gap.value[n]) <= tolerance[n]))
    return pd.DataFrame(rows, columns=_COLUMNS.split())


def against_plain(calculator: Calculator) -> tuple[list[Check], pd.DataFrame]:
    """Return a check for each netting set of a sample, and the comparisons behind them."""

    def skipped(note: str) -> tuple[list[Check], pd.DataFrame]:
        return [Check(CHECK, BOOK, "", SKIPPED, note=note)], pd.DataFrame(columns=_COLUMNS.split())

    if not any({"collapsed", "two factors"} & batch.plan.pricers.keys() for batch in calculator.resolved.batches):
        return skipped("The job values no flow on the fast path")
    names, checks = _sample(calculator.resolved), []
    try:
        fast, plain = _runs(calculator, names)
        table = _compared(fast, plain)
    except InputError as error:
        return skipped(f"The sample cannot be run with both valuers: {error}")
    note = f"On {fast.resolved.job.simulation.paths:,} paths"
    for name, rows in table.groupby("netting_set", sort=False):
        wrong = ", ".join(rows["metric"][~rows["agrees"]])
        verdict, told = (FAILED, f"{note}, the valuers differ in {wrong}") if wrong else (PASSED, note)
        checks.append(Check(CHECK, str(name), "", verdict, len(rows), float(tolerance_used(rows).max()), note=told))
    if others := len(calculator.netting_sets) - len(names):
        note = f"The sample leaves out {others:,} of the {len(calculator.netting_sets):,} netting sets"
        checks.append(Check(CHECK, "(others)", "", SKIPPED, note=note))
    return checks, table
