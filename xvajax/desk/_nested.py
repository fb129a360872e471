"""A small nested simulation, as a check on what the balance sheet has learned."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from xvajax._errors import InputError, located
from xvajax._records import parse_date
from xvajax.bank import LEAST_PATHS, BankAnalysis, Cubes, replication_of
from xvajax.conventions import Tenor, days
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.execution import Run
from xvajax.job import BOOK
from xvajax.numerics import Array, pad
from xvajax.report import Result
from xvajax.resolve import Resolved
from xvajax.simulation import Draws


def _branched(resolved: Resolved, outer: Draws, path: int, time: float, count: int) -> Draws:
    """Return `count` fresh pseudo-random paths that all follow one of the `outer` paths up to `time`, in years."""
    sampler, setup = resolved.sampler, resolved.setup
    fresh = replace(sampler, seed=sampler.seed + 1 + path, sobol=False, replications=1, part=count, chunks=1).draws(0)

    def joined(old: Any, new: Any, times: Any) -> Any:
        past = pad(np.asarray(times) <= time + 1e-9, len(new), False).reshape(-1, *[1] * (new.ndim - 1))
        return np.where(past, old[..., path : path + 1], new)

    substeps = setup.smiles.substeps.span[:, 1] if setup.smiles else ()
    times = {"noise": substeps, "common moves": substeps, "common levels": sampler.own.watched}
    times |= {"intensities": setup.times}
    return replace(
        fresh,
        step=joined(outer.step, fresh.step, setup.times),
        bridge=joined(outer.bridge, fresh.bridge, setup.times),
        events=None if sampler.events is None else joined(outer.events, fresh.events, (0.0, *sampler.events)),
        own={name: joined(outer.own[name], draws, times[name]) for name, draws in fresh.own.items()},
    )


def _tail(moves: Array, level: float, measure: str) -> tuple[float, float]:
    """Return the value at risk (`var`) or else the expected shortfall of `moves`, and its standard error."""
    spread = np.sqrt(level * (1 - level) / len(moves))
    low, quantile, high = np.quantile(moves, np.clip(level + spread * np.arange(-1, 2), 0, 1), method="weibull")
    terms = quantile + np.maximum(moves - quantile, 0) / (1 - level)
    return (quantile, (high - low) / 2) if measure == "var" else (terms.mean(), terms.std(ddof=1) / np.sqrt(len(moves)))


def inner_runs(
    analysis: BankAnalysis, run: Run, date: int, paths: int, inner: int
) -> Iterator[tuple[dict[str, np.ndarray], dict[str, np.ndarray], Array]]:
    """Branch each outer path, with its first default draw, into `inner` paths at the grid date numbered `date`.

    For each it yields what was learned there, by measure, as [name]; the labels on the inner paths, by measure, as
    [name, path]; and the gaps between value and collateral on those paths, as [netting set, path].
    """
    cubes, outer, setting = Cubes(run), replication_of(analysis.resolved.sampler, 0), analysis.plan.setting
    drawn = analysis.thresholds(outer.paths, 0)
    learned = jax.device_get(analysis.learned(run, cubes, outer, drawn)[0].notes["learned"])
    steps = setting.method.shocks.steps(setting.hazard(setting.aggregator.rates(run.terms), {}))
    spent = np.asarray(steps)[:date].sum(axis=0)[..., None]
    for path in range(paths):
        draws = _branched(analysis.resolved, outer, path, float(run.aggregator.times[date]), inner)
        outer_thresholds = drawn[:, :1, [path]]
        # A shock that has come has come on every branch. The wait for any other has no memory.
        fresh = spent + analysis.thresholds(inner, 1 + path)
        taped, cube = analysis.learned(run, cubes, draws, np.where(outer_thresholds > spent, fresh, outer_thresholds))
        labels = {name: np.asarray(label)[date] for name, label in taped.notes["labels"].items()}
        del taped  # with the residuals of its reverse pass
        yield {name: fitted[date, :, path] for name, fitted in learned.items()}, labels, cube["gap"][date]


def nested_check(
    engine: Engine,
    date: dt.date | str | None = None,
    *,
    paths: int = 16,
    inner_paths: int = 512,
    quotes: NewQuotes = None,
) -> pd.DataFrame:
    """Check the balance sheet's learned figures on one date against a nested simulation.

    Args:
        engine: a job with a `[balance_sheet]` section.
        date: the check is on the grid date nearest to this; by default a year from today.
        paths: the number of outer paths to check.
        inner_paths: the number of paths that branch from each outer path.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `measure, name, path, learned, nested, std_error`. Amounts are discounted and in the job's currency,
        and a positive adjustment is a cost. The measures are each counterparty's `cva`, each learned `margin_posted`,
        and the book's `fva`, `kva` and `economic_capital`. `std_error` is that of the nested figure.
    """
    calculator = calculator_of(engine)
    analysis, run, resolved = calculator.analysis("balance_sheet"), calculator.run(quotes), calculator.resolved
    for key, count, least, most in (
        ("paths", paths, 1, LEAST_PATHS),
        ("inner_paths", inner_paths, LEAST_PATHS, engine.job.simulation.paths),
    ):
        if not isinstance(count, int) or not least <= count <= most:
            raise InputError(f"must be a whole number from {least} to {most}; change it", key=key)
    if resolved.setup.wrong_way.weighs_paths or resolved.setup.references:
        problem = "the nested check is not supported with moving intensities or credit derivatives"
        raise InputError(problem, engine.job.where)
    analysis.threads(jacobian=False)
    analysis.threads(jacobian=False, paths=inner_paths)
    with located("date"):
        day = Tenor(12).after(resolved.as_of) if date is None else days(parse_date(date))
        if date is not None and not resolved.as_of < day <= resolved.dates[-1]:
            raise InputError(f"{day} is outside the grid; give a date after as_of, up to {resolved.dates[-1]}")
    margin: Any = getattr(analysis.plan, "margin", None)
    rows: list[tuple] = []
    nearest = int(np.abs(resolved.dates - day).argmin())
    for path, (learned, labels, gaps) in enumerate(inner_runs(analysis, run, nearest, paths, inner_paths)):
        for measure, inner in labels.items():
            figures = learned[measure], inner.mean(axis=1), inner.std(axis=1, ddof=1) / np.sqrt(inner_paths)
            names = analysis.names if measure == "cva" else [BOOK]
            rows += [(measure, name, path, *row) for name, *row in zip(names, *figures, strict=True)]
        for n in margin.sets[margin.posts[1, :, 0] > 0] if margin else ():
            nested = _tail(gaps[n].mean() - gaps[n], margin.level, margin.measure)
            name = resolved.layout.agreements[n].netting_set
            rows.append(("margin_posted", name, path, learned["margin_posted"][n], *nested))
    table = Result(rows, columns=["measure", "name", "path", "learned", "nested", "std_error"])
    return table.sort_values(["measure", "name"], kind="stable", ignore_index=True)
