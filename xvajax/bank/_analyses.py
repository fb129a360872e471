"""Runs the balance sheet or the clearing house on each replication, for figures or for their derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from xvajax._errors import located
from xvajax._stopwatch import timed
from xvajax.adjustments import BALANCE_SHEET, CLEARING
from xvajax.bank._accounts import BalanceSheetPlan, balance_sheet_of
from xvajax.bank._clearing import ClearingPlan, clearing_of, members_job
from xvajax.bank._cubes import Cubes, in_blocks, replication_of
from xvajax.bank._inline import Replications, mean_figures
from xvajax.bank._setting import Replication, names_of
from xvajax.execution import Estimate, Run, finite, in_order
from xvajax.job import EconomicCapital, Job
from xvajax.numerics import Array, Stage, Taped
from xvajax.pipeline import Plan, Profiles
from xvajax.resolve import Resolved, memory_budget, refuse_beyond_memory
from xvajax.simulation import Draws

_HELD_OUT = ("cva_error", "fva_error", "kva_error", "exceeded")


def _estimates(replications: Sequence[dict[str, Any]]) -> dict[str, Estimate]:
    """Return each figure's mean over the replications, with its samples. Those of held-out paths are left out."""
    names = (name for name in replications[0] if name not in _HELD_OUT)
    stacked = {name: np.stack([figures[name] for figures in replications], axis=-1) for name in names}
    return {
        name: Estimate(np.concatenate([samples.mean(axis=-1, keepdims=True), samples], axis=-1))
        for name, samples in stacked.items()
    }


@dataclass(frozen=True)
class Findings:
    """An analysis's results: its metrics with further figures, and its profiles by grid date."""

    figures: dict[str, Estimate]
    profiles: dict[str, Estimate]


@dataclass(frozen=True, eq=False)
class BankAnalysis:
    """A job's balance sheet or its clearing house. `resolved` is the book that it runs on."""

    resolved: Resolved
    settings: EconomicCapital
    plan: BalanceSheetPlan | ClearingPlan
    stage: Stage
    names: list[str]  # those who can default
    metrics: tuple[str, ...]  # the last is the total of the others

    @classmethod
    def of_balance_sheet(cls, resolved: Resolved, everyone: list[str] | None = None) -> Self:
        """Return the analysis of a book's balance sheet.

        A common shock that has no names is on those of `everyone` who are counterparties, by default on all.
        """
        settings, names = resolved.job.balance_sheet, names_of(resolved)
        assert settings
        usual = tuple(name for name in everyone or names if name in names)
        shocks = tuple(shock.model_copy(update={"names": shock.names or usual}) for shock in settings.common_shocks)
        with located(resolved.job.where):
            plan = BalanceSheetPlan.of(resolved, settings.model_copy(update={"common_shocks": shocks}))
        return cls(resolved, settings, plan, balance_sheet_of, names, BALANCE_SHEET)

    @classmethod
    def of_clearing(cls, job: Job, like: Resolved | None = None) -> Self:
        """Return the analysis of a job's clearing. It has the paths of the book `like`, if their needs are the same."""
        return cls.of_members(Resolved(members_job(job), like.setup.needs if like else None))

    @classmethod
    def of_members(cls, members: Resolved) -> Self:
        """Return the analysis of clearing, for the resolved book of the members."""
        settings = members.job.clearing
        assert settings
        with located(members.job.where):
            return cls(members, settings, ClearingPlan.of(members), clearing_of, names_of(members)[1:], CLEARING)

    @property
    def parts(self) -> tuple[str, ...]:
        return self.metrics[:-1]

    def threads(self, *, jacobian: bool, paths: int | None = None) -> int:
        """Return how many replications, or runs of so many `paths`, fit in memory at once. Refuse if none does."""
        resolved, job, rows = self.resolved, self.resolved.job, 1 + jacobian * len(self.parts) / 2
        remedy = "lower inner_paths" if paths else "lower default_draws, raise simulation.replications"
        paths, dates = paths or job.simulation.paths // job.simulation.replications, len(resolved.aggregator.times)
        by_sample = 70 * dates + 30 * len(self.names)
        by_path = dates * (25 * resolved.aggregator.reported.members + 30 * len(self.names))
        need = 8 * paths * rows * (self.settings.default_draws * by_sample + by_path)
        refuse_beyond_memory(job, need, "economic capital", f"{remedy}, or use a coarser grid")
        return int(min(resolved.threads, memory_budget(job) // need))

    def own_run(self, run: Run) -> Run:
        """Return a run of this analysis's book, at the quotes of a run of the job."""
        return run if run.resolved is self.resolved else Run(self.resolved, run.quotes, run.workers)

    def thresholds(self, paths: int, number: int) -> Float[np.ndarray, "shock draw path"]:
        """Return the unit exponentials that decide one replication's defaults."""
        shape, seed = (self.settings.default_draws, paths), [self.resolved.job.simulation.seed, number, 9]
        return self.plan.setting.method.shocks.thresholds(self.names, shape, seed)

    def learned(
        self, run: Run, cubes: Cubes, draws: Draws, thresholds: np.ndarray, *, halved: bool = False
    ) -> tuple[Taped, Profiles]:
        """Return what is learned on some paths, and their cube. If `halved`, the later half are held out."""
        fitting = 1.0 * (np.arange(draws.paths) < draws.paths / (1 + halved))
        replication = Replication(*cubes.market(draws), thresholds, fitting)
        return self.stage.run((cube := cubes.cube(draws), run.terms), self.plan, replication), cube

    def _each(self, run: Run, doing: str, work: Callable[..., Any], *, jacobian: bool) -> list[Any]:
        threads, run, results = self.threads(jacobian=jacobian), self.own_run(run), list[Any]()
        count, cubes, report = self.resolved.sampler.replications, Cubes(run), run.workers.progress or (lambda *_: None)
        _ = run.terms, self.resolved.kept_draws

        def replicate(number: int) -> Any:
            draws = replication_of(self.resolved.sampler, number)
            return finite(work(self.learned(run, cubes, draws, self.thresholds(draws.paths, number))[0], cubes, draws))

        report(doing, 0, count)
        for result in in_order(replicate, count, threads):
            results.append(result)
            report(doing, len(results), count)
        return results

    def _with_total(self, parts: Array) -> dict[str, Array]:
        return dict(zip(self.metrics, [*parts, parts.sum(axis=0)], strict=True))

    @timed("whole bank")
    def findings(self, run: Run) -> Findings:
        """Return the figures and the profiles, each as a mean over the replications."""

        def work(taped: Taped, *_: Any) -> tuple[Any, ...]:
            return taped.value, taped.notes["figures"], taped.notes["profiles"]

        values, further, profiles = zip(*self._each(run, "Learning capital", work, jacobian=False), strict=True)
        figures = [self._with_total(parts) | extra for parts, extra in zip(values, further, strict=True)]
        return Findings(_estimates(figures), _estimates(profiles))

    @cached_property
    def _replications(self) -> Replications:
        sampler, setup = self.resolved.sampler, self.resolved.setup
        with jax.ensure_compile_time_eval():
            draws = [replication_of(sampler, number) for number in range(sampler.replications)]
        blocks = jax.tree.map(lambda *parts: np.stack(parts), *(in_blocks(sampler, part) for part in draws))
        thresholds = np.stack([self.thresholds(part.paths, number) for number, part in enumerate(draws)])
        return Replications(blocks, thresholds, setup.timeline.on_grid, setup.model.drivers.links)

    def evaluate(self, plan: Plan, quotes: Array) -> dict[str, Array]:
        """Return the metrics of `findings` as a pure function of the quotes. `plan` is that of its own book."""
        return self._with_total(mean_figures(self.stage, self.plan, plan, self._replications, quotes))

    @timed("whole bank")
    def held_out(self, run: Run) -> dict[str, np.ndarray]:
        """Return, by date, how fits to half of the first replication's paths do on the other half."""
        run, draws = self.own_run(run), replication_of(self.resolved.sampler, 0)
        notes = self.learned(run, Cubes(run), draws, self.thresholds(draws.paths, 0), halved=True)[0].notes
        return finite({name: notes["profiles"][name] for name in _HELD_OUT if name in notes["profiles"]})

    @timed("whole bank")
    def gradients(self, run: Run) -> dict[str, Estimate]:
        """Return each metric's derivative per unit of each quote, as [quote]."""

        def work(taped: Taped, cubes: Cubes, draws: Draws) -> np.ndarray:
            return cubes.pulled(draws, *jax.tree.map(np.array, taped.pull(np.eye(len(self.parts)))))

        return _estimates(list(map(self._with_total, self._each(run, "Differentiating capital", work, jacobian=True))))
