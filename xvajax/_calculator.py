"""The work behind an `Engine`: one resolved job, its latest run, and the figures that come from a run, as arrays.

`Results` makes tables of these. The desk's functions and the checks work on them directly.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Real
from scipy import sparse

from xvajax._errors import InputError, choices, located, shown
from xvajax._host import configure_jax, require_float64
from xvajax._records import parse_number
from xvajax._stopwatch import timed
from xvajax.adjustments import SA_CVA, WITHOUT_KVA
from xvajax.bank import BankAnalysis
from xvajax.curves import MarketSystem
from xvajax.execution import (
    Estimate,
    Progress,
    Run,
    Saved,
    Workers,
    check_booked_values,
    estimates,
    finite,
    trade_values,
    with_breaks,
    within_tolerance,
)
from xvajax.hedging import (
    HedgeInstruments,
    Hedger,
    Menu,
    SaCvaPlan,
    UnitRisk,
    in_use,
    sa_cva,
    sa_cva_with_gradient,
    solve_hedges,
)
from xvajax.job import BOOK, Hedging, Job, check_calendars
from xvajax.numerics import compiling_ahead
from xvajax.pipeline import Plan, evaluate
from xvajax.plausibility import Review
from xvajax.report import HedgePlan, Tables, hedge_plan
from xvajax.resolve import (
    OF_BOOK,
    Changes,
    JobParameters,
    Resolved,
    capital_hedges,
    fingerprint,
    market_system,
    result_layout,
    users_code,
)
from xvajax.risk import Jacobian, JacobianErrors, check_by_set, mixes
from xvajax.simulation import Tolerance

_REHEARSED_TASKS = 4


class Calculator:
    """One job at one set of parameters. Its methods take runs, each of which is the job at one set of quotes."""

    def __init__(
        self, resolved: Resolved, workers: Workers, review: Review, clearing: BankAnalysis | None, changes: Changes
    ) -> None:
        self.resolved, self.job, self.workers, self.review = resolved, resolved.job, workers, review
        self.tables, self.parameters, self.changes = Tables(resolved), JobParameters(resolved), changes
        self.quotes = jax.device_put(np.array([quote.value for quote in self.job.quotes]))
        self.netting_sets = tuple(terms.netting_set for terms in self.job.netting_sets)
        self.analyses = {"balance_sheet": BankAnalysis.of_balance_sheet(resolved)} if self.job.balance_sheet else {}
        self.analyses |= {"clearing": clearing} if clearing else {}
        # Each netting set has the `set_metrics`. The book has those and more.
        self.set_metrics = list(mixes(resolved.aggregator))
        self.book_metrics = self.set_metrics + [SA_CVA] * bool(self.job.capital and self.job.capital.sa_cva)
        self.book_metrics += [name for analysis in self.analyses.values() for name in analysis.metrics]
        self._last_run: Run | None = None
        self._last_changed: Calculator | None = None

    @classmethod
    @timed("resolving")
    def of(
        cls, job: Job, client: Any, resume: str | os.PathLike[str] | None, progress: Progress | None, strict: bool
    ) -> Self:
        """Resolve a job, and refuse or warn of whatever can be seen without calibrating."""
        require_float64()
        configure_jax()
        with located(job.where):
            check_calendars(job)
        check_booked_values(job)
        resolved, own_code = Resolved(job), next(users_code(job), None)
        resolved.sizes.save()
        resolved.setup.wrong_way.check_importance_sampling()
        if client and own_code:
            raise InputError(f"a cluster is not supported with {own_code}; run it on one machine", job.where)
        with located(job.where):
            review = Review(resolved, strict)
        resolved = with_breaks(resolved, Workers(resolved.threads, client, progress=progress))
        check_by_set(resolved, job.risk.by_set or ())
        # A user's code may have changed since batches were saved, and nothing would show that.
        has_tasks = resolved.tasks > 1 or job.simulation.tolerance
        saved = Saved(Path(resume), fingerprint(resolved)) if resume and has_tasks and not own_code else None
        return cls._checked(resolved, Workers(resolved.threads, client, saved, progress), review)

    @classmethod
    def _checked(cls, resolved: Resolved, workers: Workers, review: Review) -> Self:
        job = resolved.job
        clearing = BankAnalysis.of_clearing(job) if job.clearing or job.cleared_trades else None
        calculator = cls(resolved, workers, review, clearing, {})
        if hedges := capital_hedges(job):
            calculator.instruments.net(hedges)
        _ = SA_CVA in calculator.book_metrics and calculator.sa_cva_plan
        return calculator

    def check_tolerance(self, tolerance: Tolerance) -> None:
        """Refuse a tolerance on a figure that the job lacks, or that does not come from the netting sets' paths."""
        with located(f"{self.job.where}: simulation.tolerance.metric"):
            self.metric(tolerance.metric, of_book=False)
        with located(f"{self.job.where}: simulation.tolerance.netting_set"):
            self.chosen(tolerance.netting_set or BOOK)

    def on_enough_paths(self) -> Self:
        """Return the calculator of the job on as many paths as any tolerance needs at the job's own quotes."""
        if not (tolerance := self.job.simulation.tolerance):
            return self
        self.check_tolerance(tolerance)
        if self.workers.progress:
            self.workers.progress("Calibrating", 0, 1)
        run, warning = within_tolerance(self.run(), tolerance)
        if warning:
            self.review.add(warning)
        calculator = self if run.resolved is self.resolved else self._checked(run.resolved, run.workers, self.review)
        calculator._last_run = run
        return calculator

    def with_parameters(self, parameters: Any) -> "Calculator":
        """Return the calculator of the same job with some parameters changed. The latest such one is kept."""
        if not (changes := self.parameters.checked(parameters, traceable=False)):
            return self
        last = self._last_changed
        same_names = last and changes.keys() == last.changes.keys()
        if last and same_names and all(np.array_equal(changes[name], last.changes[name]) for name in changes):
            return last
        if clearing := self.analyses.get("clearing"):
            clearing = BankAnalysis.of_members(self._of_members.changed_job(self._members_changes(changes)))
        workers = Workers(self.workers.threads, self.workers.client, progress=self.workers.progress)
        # The caller may go on to change an array in place.
        changes = jax.tree.map(np.array, changes)
        self._last_changed = Calculator(self.parameters.changed_job(changes), workers, self.review, clearing, changes)
        return self._last_changed

    @cached_property
    def _of_members(self) -> JobParameters:
        """The parameters of the book of the clearing house's members."""
        return JobParameters(self.analyses["clearing"].resolved)

    def _members_changes(self, changes: Changes) -> Changes:
        shared = (name for name in changes if not name.startswith(OF_BOOK))
        return {name: changes[name] for name in shared if name in self._of_members.values}

    @cached_property
    def scale(self) -> Real[np.ndarray, " trade"]:
        """The multiple of each trade's size in the job that is held."""
        scale = self.parameters.scale(self.changes)
        return np.ones(len(self.resolved.portfolio.trades)) if scale is None else np.asarray(scale)

    def quote_array(self, quotes: Any) -> jax.Array:
        """Return every quote, from a user's array, which may be traced, or from a mapping of those that change."""
        if quotes is None:
            return self.quotes
        if isinstance(quotes, Mapping | pd.Series):
            return jnp.asarray(self._quote_values(quotes))
        try:
            array = jnp.asarray(quotes, float)
        except (TypeError, ValueError):
            raise InputError(f"quotes is {shown(quotes)}; give an array of decimals, or a mapping from ids") from None
        if array.shape != self.quotes.shape:
            raise InputError(f"quotes has the shape {array.shape}; give one value for each of {len(self.quotes)} ids")
        return array

    def _quote_values(self, quotes: Any) -> np.ndarray:
        if not isinstance(quotes, Mapping | pd.Series):
            return np.asarray(self.quote_array(quotes))
        values = np.array(self.quotes)
        for quote, value in quotes.items():
            position = self.resolved.quotes.position(str(quote))
            with located(str(quote)):
                values[position] = parse_number(value.item() if isinstance(value, jax.Array) else value)
        return values

    def metric(self, metric: str, *, of_book: bool = True) -> str:
        """Return the name if it is one of the book's metrics or, unless `of_book`, one of each netting set's."""
        if not of_book and metric in self.book_metrics and metric not in self.set_metrics:
            remedy = f"use one of {', '.join(self.set_metrics)}"
            raise InputError(f"{metric} is the whole book's alone, and is not supported here; {remedy}")
        if metric not in (known := self.book_metrics if of_book else self.set_metrics):
            raise InputError(f"{shown(metric)} is not a metric of this job; {choices(metric, known)}")
        return metric

    def weights(self, metric: str, *, of_book: bool = True) -> dict[str, float]:
        """Return what can be hedged as weights on the job's metrics. It is one of those, or the total without KVA."""
        if metric == WITHOUT_KVA:
            return self.job.xva.without_kva(self.set_metrics)
        return {self.metric(metric, of_book=of_book): 1.0}

    def chosen(self, netting_set: str) -> Float[np.ndarray, " set"]:
        """Return 1 for the netting set of that name, or for all that are in the book."""
        if netting_set not in (BOOK, *self.netting_sets):
            raise InputError(f"{shown(netting_set)} is not a netting set; {choices(netting_set, self.netting_sets)}")
        return np.array([netting_set in (BOOK, name) for name in self.netting_sets], float)

    def analysis(self, name: str) -> BankAnalysis:
        """Return the `balance_sheet` or the `clearing`."""
        if name not in self.analyses:
            raise InputError(f"has no [{name}] section; add one", self.job.where)
        return self.analyses[name]

    @cached_property
    def instruments(self) -> HedgeInstruments:
        """What can be dealt at each quote."""
        with jax.ensure_compile_time_eval():
            return HedgeInstruments.of(self.resolved)

    @cached_property
    def held(self) -> Float[np.ndarray, " quote"]:
        """The job's held hedges, as notionals on each instrument's first side."""
        return self.instruments.net(self.job.held_hedges)

    @cached_property
    def sa_cva_plan(self) -> SaCvaPlan:
        if not (self.job.capital and self.job.capital.sa_cva):
            raise InputError("does not ask for SA-CVA; set sa_cva = true under [capital]", self.job.where)
        self.resolved.refuse_all_draws("SA-CVA")
        return SaCvaPlan.of(self.resolved, self.job.capital, self.instruments)

    @cached_property
    def market_system(self) -> MarketSystem:
        with jax.ensure_compile_time_eval():
            return jax.device_put(market_system(self.resolved))

    @cached_property
    def _plan_with_layout(self) -> Plan:
        with jax.ensure_compile_time_eval():
            return replace(self.resolved.plan, layout=jax.device_put(result_layout(self.resolved)))

    def plan(self, parameters: Any) -> Plan:
        """Return the plan for the functions of `xvajax.stages`, with any parameters changed."""
        return self.parameters.changed_plan(self._plan_with_layout, self.parameters.checked(parameters, traceable=True))

    def evaluate(self, quotes: Any, parameters: Any, metrics: Sequence[str] | None) -> dict[str, jax.Array]:
        """Return some metrics, or all of them, as a pure function of the quotes and the parameters."""
        wanted = self.book_metrics if metrics is None else list(map(self.metric, metrics))
        quotes, changes = self.quote_array(quotes), self.parameters.checked(parameters, traceable=True)
        plan = self.parameters.changed_plan(self.resolved.plan, changes)
        figures = dict(evaluate(plan, quotes)) if set(wanted) & set(self.set_metrics) else {}
        if SA_CVA in wanted:
            figures[SA_CVA] = sa_cva(self.sa_cva_plan, plan, quotes)[0]
        for name, analysis in self._analyses_of(wanted).items():
            if name == "clearing":
                plan = self._of_members.changed_plan(analysis.resolved.plan, self._members_changes(changes))
            figures |= analysis.evaluate(plan, quotes)
        return {name: jnp.asarray(figures[name]) for name in wanted}

    def _analyses_of(self, metrics: Sequence[str]) -> dict[str, BankAnalysis]:
        return {name: analysis for name, analysis in self.analyses.items() if set(analysis.metrics) & set(metrics)}

    def run(self, quotes: Any = None) -> Run:
        """Return the job at some quotes. Figures that are asked for at the same quotes share their work."""
        values, last = self._quote_values(quotes), self._last_run
        if last is None or not np.array_equal(values, last.quotes):
            last = self._last_run = Run(self.resolved, np.array(values), self.workers)
        return last

    def review_values(self, run: Run) -> None:
        """Warn, once, of what looks like a slip in the trades' values, if the run is of the job as it stands."""
        if not (self.review.has_values or self.changes) and np.array_equal(run.quotes, self.quotes):
            self.review.add_values(trade_values(run)[0].tolist(), run.market.notes.reports, run.implied)

    def check_for_hedges(self, metric: str) -> None:
        """Refuse at once what the jacobian and the hedges would refuse after the paths."""
        self.weights(metric)
        with located(f"{self.job.where}: hedging.metric"):
            self.weights(self.job.hedging.metric)
        if self.job.hedge_instruments or self.job.hedge_covariance or self.job.hedge_trades or self.job.hedging.moves:
            _ = self.run().once(self.menu).moves
        self.resolved.partition.refuse_too_large(jacobian=True)
        for analysis in self.analyses.values():
            analysis.threads(jacobian=True)
        if self.resolved.model.system.moved is not None:
            self.resolved.refuse_all_draws("the risk of a fitted mean reversion")
        check_by_set(self.resolved, self.set_metrics if self.job.risk.by_set is None else ())

    def compiling_ahead(self) -> AbstractContextManager[None]:
        """Return a context for making every table, in which new programs compile side by side.

        The programs of several batches do so anyway, and a long run would gain less than its rehearsal costs.
        """
        resolved = self.resolved
        is_brief = len(resolved.batches) == 1 and resolved.tasks <= _REHEARSED_TASKS and not any(resolved.splits)
        # The risk of a fitted mean reversion is no `Program`, and would really run.
        if not is_brief or self.workers.client or resolved.model.system.moved is not None:
            return nullcontext()
        return compiling_ahead(self._rehearse)

    def _rehearse(self) -> None:
        run, wanted = Run(self.resolved, np.array(self.quotes), Workers(1)), self.job.risk.by_set
        run.once(estimates)
        by_set = [name for name in self.set_metrics if wanted is None or name in wanted]
        Jacobian(run).compute(by_set, self.set_metrics)
        _ = run.implied(), self.unit_risk(run)

    @timed("SA-CVA")
    def sa_cva(self, run: Run) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Return today's SA-CVA capital with that of each risk class, and then the capital's gradient [quote]."""
        plan = self.sa_cva_plan
        run.check()
        return finite(sa_cva_with_gradient(plan, run.resolved.plan, run.quotes))

    @timed("reverse pass")
    def jacobian(self, run: Run, by_set: Sequence[str], of_book: Sequence[str], *, sampled: bool = False) -> Jacobian:
        """Return the run's jacobian, with at least these metrics for each netting set, and these for the book.

        A pass that is `sampled` keeps what `gradient_samples` needs, which then takes none of its own.
        """
        jacobian, sampled = run.once(Jacobian), sampled and not self.job.risk.std_errors
        jacobian.compute(by_set, [name for name in of_book if name in self.set_metrics], sampled=sampled)
        jacobian.of_book |= {name: estimate.value for name, estimate in self.learned_gradients(run, of_book).items()}
        if SA_CVA in of_book:
            jacobian.of_book[SA_CVA] = run.once(self.sa_cva)[1]
        return jacobian

    def jacobian_errors(self, run: Run, by_set: Sequence[str], of_book: Sequence[str]) -> JacobianErrors:
        """Return the standard errors of what `jacobian` gives for the same metrics."""
        errors = run.once(JacobianErrors)
        errors.samples |= {name: found.samples[:, 1:].T for name, found in self.learned_gradients(run, of_book).items()}
        errors.compute(by_set, of_book, self.jacobian)
        return errors

    @timed("reverse pass")
    def gradient_samples(self, run: Run, metric: str) -> Float[np.ndarray, "sample quote"] | None:
        """Return independent estimates of the book's gradient, whose mean is about the gradient.

        With `risk.std_errors` they are those that give the errors. Otherwise they are a few from the gradient's own
        reverse pass, or `None` if that cannot keep any apart.
        """
        names = list(weights := self.weights(metric))
        if self.job.risk.std_errors or self._analyses_of(names):
            samples: Mapping[str, np.ndarray] | None = self.jacobian_errors(run, [], names).samples
        else:
            samples = run.once(Jacobian).samples(names) if names[0] in self.set_metrics else None
        return None if samples is None else np.sum([weights[name] * samples[name] for name in names], axis=0)

    def learned_gradients(self, run: Run, metrics: Sequence[str]) -> dict[str, Estimate]:
        """Return the gradients [quote] of the balance sheet and of clearing, if they have any of these metrics."""
        gradients = (run.once(analysis.gradients) for analysis in self._analyses_of(metrics).values())
        return {name: estimate for by_metric in gradients for name, estimate in by_metric.items()}

    def gradient(self, run: Run, metric: str, netting_set: str) -> Float[np.ndarray, " quote"]:
        """Return the derivative of one netting set's metric, or of the book's."""
        chosen, weights = self.chosen(netting_set), self.weights(metric, of_book=netting_set == BOOK)
        if netting_set == BOOK:
            rows = self.jacobian(run, [], list(weights)).of_book
        else:
            by_set = self.jacobian(run, list(weights), []).by_set
            rows = {name: chosen @ by_set[name] for name in weights}
        return np.sum([weight * rows[name] for name, weight in weights.items()], axis=0)

    def unit_risk(self, run: Run) -> UnitRisk:
        """Return the risk of a notional of 1 in each hedge instrument."""
        return UnitRisk.of(run, self.instruments)

    @timed("hedges")
    def hedge(self, run: Run, metric: str, netting_set: str) -> tuple[np.ndarray, np.ndarray]:
        """Return [quote]: the notionals whose value moves as the metric does, and the risk that they leave."""
        risk = self.gradient(run, metric, netting_set)
        return solve_hedges(self.instruments, run.once(self.unit_risk), risk)

    def menu(self, run: Run) -> Menu:
        """Return the instruments that the job offers, or else the liquid ones, with the hedges that it holds."""
        return Menu(self.resolved, self.instruments, run.quotes)

    def hedger(self, run: Run, menu: Menu, moves: sparse.csr_array, settings: Hedging, held: np.ndarray) -> Hedger:
        """Return the problem of hedging the book's metric on top of the position `held`."""
        # The samples' pass gives the gradient too.
        samples = self.gradient_samples(run, settings.metric) if menu.is_short else None
        risk = menu.risk(run, run.once(self.unit_risk), in_use(menu, held))
        return Hedger(menu, self.gradient(run, settings.metric, BOOK), samples, risk, moves, settings, held)

    @timed("hedges")
    def tickets(self, run: Run, metric: str | None) -> HedgePlan:
        """Return the job's short list of hedges, for the metric of its `[hedging]` unless another is named."""
        menu, settings = run.once(self.menu), self.job.hedging.replace(**({"metric": metric} if metric else {}))
        hedger = self.hedger(run, menu, menu.moves, settings, menu.held)
        return hedge_plan(hedger, hedger.solve())
