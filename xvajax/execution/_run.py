"""A job at one set of quotes, run stage by stage. Each stage runs once, when first needed, and is checked."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from xvajax._stopwatch import timed, timed_book
from xvajax.adjustments import Party
from xvajax.execution._failures import check_credit, check_dependence, check_market, check_notes
from xvajax.execution._padded import run_credit
from xvajax.execution._tasks import Task
from xvajax.execution._workers import Workers
from xvajax.numerics import Array, Stage, Taped, pad
from xvajax.pipeline import (
    CreditFit,
    CreditPlan,
    MarketPlan,
    Simulator,
    Stages,
    by_quote_on_host,
    calibrate,
    credit,
    dependent,
    every_name,
    for_batch,
    market_implied_program,
)
from xvajax.pricers import BookValues
from xvajax.resolve import Batch, Resolved

# A chunk of the paths, and a batch's position.
TaskKey = tuple[int, int]


class Run(Stages[Taped[Any, Any]]):
    """A resolved job at one set of quotes.

    Every netting set has its own copy of the market here, so that the stages' reverse passes keep the sets apart.
    """

    quotes: np.ndarray
    job_quotes: np.ndarray

    def __init__(
        self, resolved: Resolved, quotes: np.ndarray, workers: Workers, plan: MarketPlan | None = None
    ) -> None:
        """Check the quotes. If another `plan` of the market is given, they are followed by the shifts that it takes."""
        count = len(resolved.quotes.rows)
        resolved.quotes.check_values(quotes[:count])
        self.resolved, self.workers, self.quotes, self.job_quotes = resolved, workers, quotes, quotes[:count]
        self.market_plan, self.credit_plan = plan or resolved.market_plan, resolved.credit_plan
        self.parameters, self.aggregator = resolved.model.parameters, resolved.aggregator
        self.market_columns = np.union1d(resolved.quotes.of_market, np.arange(count, len(quotes)))
        if references := resolved.setup.references:
            self.market_columns = np.union1d(self.market_columns, references.positions)
        self.credit_quotes = np.asarray(resolved.credit_plan.curves.quote)
        self._notes: dict[int, BookValues] = {}
        self._only_task: Task | None = None
        self._known: dict[Callable[[Run], Any], Any] = {}

    @property
    def parts(self) -> list[TaskKey]:
        """Return every task of the paths, which is each batch on each chunk."""
        return list(product(range(self.resolved.sampler.chunks), range(len(self.resolved.batches))))

    def once(self, compute: Callable[["Run"], Any]) -> Any:
        """Return `compute(self)`, which is worked out once and then kept as long as the run is."""
        if compute not in self._known:
            self._known[compute] = compute(self)
        return self._known[compute]

    def knows(self, compute: Callable[["Run"], Any]) -> bool:
        """Say whether the result of `compute` has been worked out."""
        return compute in self._known

    def keep(self, compute: Callable[["Run"], Any], result: Any) -> None:
        """Take a result as that of `compute`."""
        self._known[compute] = result

    def share(self, other: "Run", compute: Callable[["Run"], Any]) -> None:
        """Take the result of `compute` from another run, for which it is the same."""
        self.keep(compute, other.once(compute))

    @timed("calibration")
    def _run(self, stage: Stage, *inputs: Any) -> Taped[Any, Any]:
        """Run a stage as a program of its own. If it cannot meet a quote, raise an error that names the quote."""
        taped: Taped[Any, Any]
        if stage is calibrate:
            taped = stage.run(self.padded_quotes, *inputs[1:])
            check_market(self.resolved, self.quotes, taped.notes)
            if not np.all(taped.notes.reports.get("references", {"met": True})["met"]):
                self.solved(every_name(self.resolved.credit), np.asarray(taped.notes.levels)[None])
        elif stage is credit:
            (levels, _), plan = inputs
            size = self.aggregator.room if plan is self.credit_plan else self.resolved.name_room
            taped = run_credit(inputs[0], plan, size)
            check_credit(self.resolved, plan, self.job_quotes, levels[0], taped.notes.met)
        else:
            taped = stage.run(*inputs)
            if stage is dependent:
                check_dependence(self.resolved, self.job_quotes, jax.device_get(taped.notes))
        return taped

    @property
    def padded_quotes(self) -> np.ndarray:
        """Return the quotes as the market's programs take them: followed by any shifts, or else by spare zeros."""
        return self.quotes if len(self.quotes) > len(self.job_quotes) else pad(self.quotes, self.resolved.quote_room)

    def _copies(self, values: Array) -> np.ndarray:
        return np.broadcast_to(values, (self.aggregator.reported.members, *values.shape))

    def solved(self, plan: CreditPlan, levels: Float[Array, "copy level"]) -> Taped[list[Party], CreditFit]:
        """Bootstrap any credit curves, on copies of the levels."""
        return self._run(credit, (levels, plan.own_quotes(self.job_quotes)), plan)

    def credit_slopes(self) -> sparse.csr_array:
        """Return the derivatives [position, quote] of the job's quotes, and then of any spreads derived by proxy."""
        count, proxies = len(self.job_quotes), self.resolved.credit.proxies
        eye = sparse.eye_array(count, len(self.quotes), format="csr")
        return sparse.vstack([eye, proxies.slopes(self.job_quotes) @ eye], format="csr") if proxies else eye

    def with_book(self, resolved: Resolved) -> "Run":
        """Return a run of other trades in the same netting sets, which shares this run's calibration."""
        run = Run(resolved, self.quotes, self.workers)
        run.market, run.credit, run.terms = self.market, self.credit, self.terms
        return run

    def with_chunks(self, resolved: Resolved) -> "Run":
        """Return a run of the same job on more chunks of paths, which shares all that comes before the paths."""
        run, task = copy.copy(self), self._only_task
        run.resolved, run._known = resolved, {}
        run._only_task = replace(task, sampler=resolved.sampler, threads=resolved.block_threads) if task else None
        return run

    def with_replications(self, replications: range, workers: Workers) -> "Run":
        """Return a run on some of the replications alone, which shares all that comes before the paths."""
        _ = self.terms, self.weights
        run, task, resolved = copy.copy(self), self._only_task, self.resolved.with_replications(replications)
        run.resolved, run.workers, run._known = resolved, workers, {}
        if task:
            simulator = replace(task.simulator, devices=resolved.devices)
            run._only_task = replace(task, simulator=simulator, sampler=resolved.sampler, threads=1)
        return run

    def for_batch(self, number: int, tree: Any) -> Any:
        """Go from a last axis of all netting sets in law to one of a batch's, with its padding."""
        return for_batch(jax.device_get(tree), self.resolved.members[number], self.resolved.batches[number].plan.sets)

    def task(self, number: int) -> Task:
        """Return the task of the batch at a position, in this run's market."""
        if self._only_task:
            return self._only_task
        resolved, batch = self.resolved, self.resolved.batches[number]
        weights = self.for_batch(number, self.weights.value) if self.weights else {}
        settings = resolved.job.compute.precision, resolved.devices
        simulator = Simulator.of(batch.plan, np.asarray(self.reversion), *settings).for_tables()
        market, threads, split = jax.device_get(self.market.value), resolved.block_threads, resolved.splits[number]
        task = Task(batch.plan, batch.reported, market, weights, simulator, resolved.sampler, threads, split)
        self._only_task = task if len(resolved.batches) == 1 else None
        return task

    def each(
        self,
        doing: str,
        method: Callable[..., Any],
        arguments: Callable[[TaskKey], tuple],
        parts: Sequence[TaskKey],
        key: Any = None,
    ) -> Iterator[tuple[TaskKey, Any]]:
        """Call a method of each part's task, and yield each part with its result, in order.

        Saved results are named by the quotes, `doing` and `key`, so together those must settle what is asked for.
        """
        timed_book(self.resolved, on_cluster=bool(self.workers.client))
        # The stages before the paths run here, and not on several threads at once.
        _ = self.weights, self.market
        if method is not Task.notes and not self.workers.client:
            _ = self.resolved.kept_draws
        replications = self.resolved.sampler.first, self.resolved.sampler.replications
        request = repr((doing, method.__name__, key, parts, self.market_plan.held, replications))
        name = hashlib.sha256(request.encode() + self.quotes.tobytes()).hexdigest()

        def call(part: TaskKey) -> tuple[Any, ...]:
            return method, self.task(part[1]), *arguments(part)

        return zip(parts, self.workers.each(doing, name[:32], [partial(call, part) for part in parts]), strict=True)

    def note(self, number: int, notes: BookValues) -> None:
        """Check a batch's values today, and keep them."""
        check_notes(self.resolved, self.resolved.batches[number], notes)
        self._notes[number] = notes

    def notes(self) -> Iterator[tuple[Batch, BookValues]]:
        """Return an iterator over the batches, each with its values today."""
        missing = [(0, n) for n in range(len(self.resolved.batches)) if n not in self._notes]
        for (_, number), notes in self.each("Valuing trades", Task.notes, lambda _: (), missing) if missing else ():
            self.note(number, notes)
        return ((batch, self._notes[n]) for n, batch in enumerate(self.resolved.batches))

    def check(self) -> None:
        """Run, and so check, every stage before the paths."""
        _ = self.terms, self.notes()

    @timed("calibration")
    def implied(self) -> Float[np.ndarray, " quote"]:
        """Return each quote as the calibration gives it back."""
        implied = market_implied_program(self.resolved.market_plan, self.padded_quotes, self.market.notes)
        implied = np.asarray(implied)[: len(self.quotes)]
        return by_quote_on_host(self.resolved.credit_plan, implied, self.credit.notes.implied)


def finite(results: Any) -> Any:
    """Return results as NumPy arrays, or raise `FloatingPointError` if any number is not finite."""
    results = jax.device_get(results)
    if not all(np.isfinite(values).all() for values in jax.tree.leaves(results)):
        remedy = "look for an extreme volatility, mean reversion or notional"
        raise FloatingPointError(f"the simulation overflowed; {remedy}")
    return results
