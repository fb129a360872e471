"""Runs a job's batches in each of the shifted markets from which SA-CVA is projected."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from xvajax._errors import InputError
from xvajax.execution._run import Run, TaskKey
from xvajax.execution._tasks import Task
from xvajax.numerics import Taped, take
from xvajax.pipeline import Profiles, Shift, shifted_market, shifted_quotes, volatility_positions
from xvajax.pricers import CalibratedMarket


@dataclass(frozen=True)
class _ShiftedMarket:
    """The stages from today's quotes to a shifted market, which are pulled back as if they were one."""

    today: Taped[Any, Any] | None  # if the market keeps any of today's volatilities
    quotes: Taped[Any, Any]
    calibrated: Taped[Any, Any]
    finished: Taped[Any, Any]

    @property
    def value(self) -> CalibratedMarket:
        return self.finished.value

    def pull(self, cotangents: CalibratedMarket) -> np.ndarray:
        to_today, to_calibrated = self.finished.pull(cotangents)
        to_quotes = np.asarray(self.quotes.pull(self.calibrated.pull(to_calibrated)))
        return to_quotes + np.asarray(self.today.pull(to_today)) if self.today else to_quotes


class ShiftedRun(Run):
    """A run in a shifted market, which measures exposure alone. Its gradients are to the quotes before the shift."""

    def __init__(self, run: Run, shift: Shift) -> None:
        assert run.aggregator.sa_cva
        places = volatility_positions(run.market_plan, run.parameters, len(run.padded_quotes))
        quotes = shifted_quotes.run(run.padded_quotes, run.aggregator.sa_cva.shifts.moved, shift, places)
        super().__init__(run.resolved, run.quotes, run.workers, run.market_plan)
        self.quotes, self.parameters = np.asarray(quotes.value)[: len(run.quotes)], shift.of_parameters(run.parameters)
        calibrated, self.weights = self.market, run.weights
        finished = shifted_market.run((run.market.value, calibrated.value), shift, run.market_plan, run.reversion)
        market: Any = _ShiftedMarket(None if np.all(shift.in_force) else run.market, quotes, calibrated, finished)
        self.market = market

    def task(self, number: int) -> Task:
        task = super().task(number)
        task.simulator = replace(task.simulator, plan=task.simulator.plan.for_exposure(), smooth=task.plan.jumps)
        return task


def shifted_run(run: Run, number: int) -> ShiftedRun:
    """Return the run in one shifted market, of which the first has no shift.

    It is not kept, since the calibrations of all the markets together would hold too much for their reverse passes.
    """
    assert run.aggregator.sa_cva
    shifts, _ = run.aggregator.sa_cva.shifts, run.market
    try:
        return ShiftedRun(run, take(jax.device_get(shifts.markets), number))
    except InputError as error:
        problem = f"{error.problem}. That is after the shift of {shifts.names[number - 1]}, for SA-CVA"
        raise InputError(problem, error.where) from None


def shifted_means(run: Run, parts: Sequence[TaskKey]) -> list[Profiles]:
    """Return each batch's sensitivities to the shifts [grid date, netting set, replication], from some of its tasks.

    Each task counts for its share of all the job's chunks.
    """
    assert run.aggregator.sa_cva
    shifts, chunks = jax.device_get(run.aggregator.sa_cva.shifts), run.resolved.sampler.chunks
    exposures: list[list[Any]] = [[0.0] * (1 + len(shifts.names)) for _ in run.resolved.batches]
    for turn in range(1 + len(shifts.names)):
        results = shifted_run(run, turn).each("Shifting markets", Task.exposure, lambda part: part[:1], parts, turn)
        for (_, number), means in results:
            exposures[number][turn] += means / chunks
    return [shifts.profiles(np.stack(by_market)) for by_market in exposures]
