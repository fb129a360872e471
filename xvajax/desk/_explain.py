"""Why an adjustment changed from one day to another."""

import datetime as dt
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import jax
import numpy as np
import pandas as pd

from xvajax._errors import InputError, located
from xvajax._records import parse_date
from xvajax.conventions import advance
from xvajax.desk._inputs import one_of, table
from xvajax.desk._reported_margin import rescaled
from xvajax.desk._roll import aged, forecast_fixings, rolled
from xvajax.desk._second_order import group_of
from xvajax.desk._steps import steps, with_market_of
from xvajax.engine import Engine, calculator_of
from xvajax.execution import Run, Workers, breaks_left, estimates, finite, with_breaks
from xvajax.hedging import HedgeInstruments, HedgeTrades, unit_values
from xvajax.job import BOOK, HeldHedge, Job, booked_hedges
from xvajax.market import Fixing
from xvajax.numerics import Array
from xvajax.products import Trade
from xvajax.report import Result
from xvajax.resolve import Resolved, SimulationSetup
from xvajax.risk import across

# The step, the group of quotes, the other group, and the change in the metric and in the hedges' value.
Line = tuple[str, str, str, np.ndarray]


def _values(job: Job) -> np.ndarray:
    return np.array([quote.value for quote in job.quotes])


def _run(
    like: Engine, job: Job, setup: SimulationSetup, earlier: SimulationSetup | None, breaks: dict[str, float]
) -> Run:
    calculator = calculator_of(like)
    resolved = Resolved(job, setup.needs, earlier, like=calculator.resolved)
    workers = Workers(resolved.threads, calculator.workers.client, progress=calculator.workers.progress)
    return Run(with_breaks(resolved, workers, breaks), _values(job), workers)


def theta(engine: Engine, to: dt.date | str | None = None, *, fixings: Any = ()) -> pd.DataFrame:
    """Return the change in each adjustment from the passing of time, at unchanged quotes.

    The grid dates and the draws stay as they are.

    Args:
        engine: the job to run.
        to: the later date; by default the next business day.
        fixings: a table of fixings up to that date, beside the job's own. Those in neither are today's forecasts.

    Returns:
        The columns `netting_set, metric, theta`. `theta` is the later figure less today's, in the job's currency, so
        positive is a rise in cost.
    """
    job, run, setup = engine.job, calculator_of(engine).run(), calculator_of(engine).resolved.setup
    with located("to"):
        calendar = run.resolved.portfolio.conventions.home_index(job.currency).calendar
        if (date := advance(job.as_of, 1, calendar).item() if to is None else parse_date(to)) <= job.as_of:
            raise InputError(f"{date} is not after as_of; give a later date")
    known = (*job.fixings, *table("fixings", Fixing, fixings, job.input))
    later = rolled(run, date, [*known, *forecast_fixings(run, date, known)])
    later_run = _run(engine, later, setup, setup, breaks_left(run.resolved, date))
    today, then = engine.xva(), calculator_of(engine).tables.xva(later_run.once(estimates).xva)
    return today[["netting_set", "metric"]].assign(theta=then["value"] - today["value"])


class _Hedges:
    """The earlier job's held hedges, as the later day's instruments dealt at the earlier quotes; and any trades."""

    def __init__(self, first: Run, jobs: dict[str, Job], held: tuple[HeldHedge, ...], rows: tuple[Trade, ...]) -> None:
        last, setup = jobs["agreements"], first.resolved.setup
        self._dealt, self._trades, self.early = _values(last), None, {"time": 0.0, "quotes": 0.0}
        for hedge in (hedge for hedge in held if all(hedge.quote != quote.quote for quote in last.quotes)):
            problem = "is not among the later job's quotes, and so cannot be revalued"
            raise InputError(f"{problem}; add it there", hedge.where)
        bare = last.replace(held_hedges=held, trades=(), capital=None, xva={}, adjustments={}, risk={})
        self._instruments = HedgeInstruments.of(Resolved(bare, setup.needs, setup))
        self._held = self._instruments.net(held)
        if rows:
            earlier, left = HedgeTrades.of(first.resolved.job, rows, first.quotes), aged(first, rows, last.as_of)
            then, self._trades = (
                HedgeTrades.of(job, left, _values(job), earlier.run.resolved.setup) for job in (jobs["time"], last)
            )
            stages = earlier, then, self._trades
            today, rolled_on, requoted = (float(trades.values(trades.run.quotes).sum()) for trades in stages)
            paid = float(earlier.paid_by(then.run.resolved.as_of).sum())
            self.early = {"time": rolled_on + paid - today, "quotes": requoted - rolled_on}

    def value(self, quotes: Array) -> Array:
        total = self._trades.values(quotes).sum() if self._trades else 0.0 * quotes[0]
        if not self._held.any():
            return total
        return total + unit_values(self._instruments.market, self._instruments.names, quotes, self._dealt) @ self._held

    @cached_property
    def along(self) -> Callable[[np.ndarray], Any]:
        """Return a function from a move of the quotes to the gradient of the hedges' value and its change."""
        return jax.jit(lambda move: jax.jvp(jax.grad(self.value), (self._dealt,), (move,)))


def explain(
    before: Engine,
    after: Engine,
    *,
    method: str = "greeks",
    metric: str = "total",
    netting_set: str = BOOK,
    trades: Any = None,
) -> pd.DataFrame:
    """Split the change in a metric between two jobs into parts that add up to the whole.

    The steps are `time`, `quotes`, `trades` and `agreements`; then the market; then `paths`, which is what is left once
    the later job has grid dates and draws of its own.

    Args:
        before: the earlier job.
        after: the later job, in the same currency.
        method: how the market's move is split. `greeks` gives `delta`, `gamma` and `cross-gamma` for groups of quotes,
            and the `residual` to full revaluation. `steps` moves each group in turn and revalues it, as `market`.
        metric: the adjustment, such as `cva` or `total`.
        netting_set: the netting set whose metric is taken; by default the whole book.
        trades: a table of hedge trades; by default, for the whole book, the earlier job's `hedge_trades`. For the
            whole book, its held hedges count as well.

    Returns:
        The columns `step, group, other_group, change, hedge_gain, net`, in the job's currency. `change` is the metric's
        rise, and `net` is that less the hedges' gain, so positive is a loss.
    """
    one_of(method, ("greeks", "steps"), "method")
    if before.job.currency != after.job.currency or after.job.as_of < before.job.as_of:
        raise InputError("must be in the earlier job's currency, and not dated before it", after.job.where)
    calculator_of(after).metric(calculator_of(before).metric(metric, of_book=False), of_book=False)
    if netting_set not in after.netting_sets:
        calculator_of(before).chosen(netting_set)

    def chosen(run: Run) -> np.ndarray:
        return np.array([netting_set in (BOOK, row.netting_set) for row in run.resolved.job.netting_sets], float)

    def level(run: Run) -> float:
        figures = run.once(estimates).xva
        return float(chosen(run) @ figures[metric].value[:-1]) if metric in figures else 0.0

    kind: Any = Trade
    first, last, earlier, later = calculator_of(before).run(), calculator_of(after).run(), before.job, after.job
    if first.resolved.model.drivers.currencies != last.resolved.model.drivers.currencies:
        earlier, later = with_market_of(earlier, later), with_market_of(later, earlier)
    if earlier is not before.job or not first.resolved.setup.holds(last.resolved.setup.needs):
        first = _run(before, earlier, last.resolved.setup, None, first.resolved.portfolio.breaks)
    jobs, end = steps(first, later), _values(later)
    run_of = partial(_run, before, setup=first.resolved.setup, earlier=first.resolved.setup)
    # The earlier day's breaks fade with time, and the later day's come with its trades.
    old, new = breaks_left(first.resolved, later.as_of), last.resolved.portfolio.breaks
    jobs["trades"] = rescaled(
        jobs["quotes"], jobs["trades"], lambda job: run_of(job, breaks=new if job.trades == later.trades else old)
    )
    runs = {name: run_of(job, breaks=old if name in ("time", "quotes") else new) for name, job in jobs.items()}
    rows = booked_hedges(earlier) * (netting_set == BOOK)
    if trades is not None:
        calculator_of(before).review.examine(rows := table("trades", kind, trades, earlier.input))
    hedges = _Hedges(first, jobs, earlier.held_hedges * (netting_set == BOOK), rows)
    changes, start = np.diff([level(first), *map(level, runs.values())]), runs["agreements"]
    lines: list[Line] = [
        (name, "", "", np.array([change, hedges.early.get(name, 0.0)]))
        for name, change in zip(runs, changes, strict=True)
    ]
    groups = np.array(list(map(group_of, start.resolved.job.quotes)))
    moves = {str(name): (end - start.quotes) * (groups == name) for name in dict.fromkeys(groups[end != start.quotes])}

    def revalued(quotes: np.ndarray) -> np.ndarray:
        run = start if np.array_equal(quotes, start.quotes) else Run(start.resolved, quotes, start.workers)
        return np.array([level(run), float(finite(hedges.value(quotes)))])

    def slopes(move: np.ndarray) -> np.ndarray:
        return np.stack([across(start, metric, chosen(start), move), finite(hedges.along(move))], axis=1)

    if method == "steps":
        markets = [np.where(np.isin(groups, list(moves)[:count]), end, start.quotes) for count in range(len(moves) + 1)]
        by_group = np.diff(list(map(revalued, markets)), axis=0)
        lines += [("market", name, "", change) for name, change in zip(moves, by_group, strict=True)]
    else:
        terms = list(_taylor(moves, slopes))
        residual = revalued(end) - revalued(start.quotes) - sum(line[-1] for line in terms)
        lines += [*terms, ("residual", "", "", residual)]
    left = level(last) - level(calculator_of(before).run()) - sum(line[-1][0] for line in lines)
    lines.append(("paths", "", "", np.array([left, 0.0])))
    columns = ["step", "group", "other_group", "change", "hedge_gain"]
    parts = Result([(*line[:-1], *line[-1]) for line in lines], columns=columns)
    return parts.assign(net=parts["change"] - parts["hedge_gain"])


def _taylor(moves: dict[str, np.ndarray], slopes: Callable[[np.ndarray], np.ndarray]) -> Iterator[Line]:
    """Yield the delta, gamma and cross-gamma lines for the moves of each group of quotes.

    For a move, `slopes` gives [(gradient, its change), (metric, hedges), quote].
    """
    greeks, names = {name: slopes(move) for name, move in moves.items()}, list(moves)
    yield from (("delta", name, "", greeks[name][0] @ moves[name]) for name in names)
    yield from (("gamma", name, "", greeks[name][1] @ moves[name] / 2) for name in names)
    for name, other in combinations(names, 2):
        yield "cross-gamma", name, other, (greeks[name][1] @ moves[other] + greeks[other][1] @ moves[name]) / 2
