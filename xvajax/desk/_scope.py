"""Runs the netting sets that a change touches, before and after it, on the paths of the whole book."""

import weakref
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from xvajax.adjustments import Party
from xvajax.desk._changes import Change, Contents
from xvajax.desk._reported_margin import is_reported, rescaled
from xvajax.execution import Run, Workers, adjusted, estimates, simulate, with_breaks
from xvajax.job import Job
from xvajax.pipeline import STANDS_FOR, WEIGHTED, CreditAndFunding
from xvajax.resolve import Layout, Needs, Resolved, aggregator_for, with_linear_trades

# By metric, [netting set and then the book, sample].
Samples = dict[str, np.ndarray]
_KEPT_PARTS = 8


@dataclass(frozen=True)
class Pair:
    """The runs of some netting sets before and after a change. New sets come last, and are in `after` alone."""

    names: list[str]
    before: Run | None
    after: Run


def _profile(profiles: Samples, name: str) -> np.ndarray:
    """Return a profile by name. One that the run leaves out equals another profile, or is 0."""
    if name in profiles:
        return profiles[name]
    substitute = name.removeprefix(WEIGHTED) if name.startswith(WEIGHTED) else STANDS_FOR.get(name)
    return _profile(profiles, substitute) if substitute else 0 * profiles["epe"]


def _parties(run: Run) -> list[Party]:
    """Return the run's parties with only the `joint` dependence that the aggregator reads, as 0 if they have none."""
    return [
        replace(party, dependence={"joint": party.dependence.get("joint", np.zeros((2, len(party.loss))))})
        for party in run.terms.parties
    ]


class Scopes:
    """Runs parts of a book. It keeps the latest, so the next deal in a netting set finds that set simulated."""

    def __init__(self, run: Run) -> None:
        self._run, self.contents = weakref.proxy(run), Contents(run.resolved.job)
        needs = run.resolved.setup.needs
        self._before = lru_cache(_KEPT_PARTS)(lambda names: self._part(self.contents.part(names), needs))

    @property
    def shares_capital(self) -> bool:
        """Return whether a netting set's capital may depend on the other sets."""
        capital = self.contents.job.capital
        return bool(capital and capital.allocation == "book")

    def _part(self, job: Job | None, needs: Needs) -> Run | None:
        if not job:
            return None
        run = self._run
        workers = Workers(run.workers.threads, run.workers.client)
        return Run(with_breaks(Resolved(job, needs, block=run.resolved.sampler.block), workers), run.quotes, workers)

    def pair(self, change: Change, *, whole: bool = False) -> Pair:
        """Return the runs before and after a change, of the netting sets that it touches or of the `whole` book."""
        contents, setup = self.contents, self._run.resolved.setup
        names = contents.touched(change)
        names = list(dict.fromkeys([*contents.sets, *names])) if whole else names
        before = self._before(tuple(names)) if change.only_adds else None
        additions = before and contents.part(names, change, empty=True)
        wider = before and additions and not is_reported(additions) and with_linear_trades(before.resolved, additions)
        if before and wider:
            return Pair(names, before, before.with_book(wider))
        earlier, later = contents.part(names), contents.part(names, change)
        assert later
        run_of: Any = partial(self._part, needs=setup.needs)
        after = run_of(rescaled(earlier, later, run_of) if earlier else later)
        if setup.holds(needs := after.resolved.setup.needs):
            return Pair(names, self._before(tuple(names)), after)
        if self.shares_capital and not whole:
            return self.pair(change, whole=True)
        return Pair(names, self._part(earlier, needs), after)

    def samples(self, pair: Pair) -> tuple[Samples, Samples]:
        """Return the adjustments before and after, by metric, for each of the pair's sets and for all that is run."""
        if self.shares_capital and not set(self.contents.sets) <= set(pair.names):
            known = {name: estimate.samples for name, estimate in self._run.once(estimates).xva.items()}
            places = [list(self.contents.sets).index(name) for name in pair.names if name in self.contents.sets]
            before, after = {name: values[[*places, -1]] for name, values in known.items()}, self._spliced(pair)
        else:
            before, after = (
                {name: estimate.samples for name, estimate in run.once(estimates).xva.items()} if run else {}
                for run in (pair.before, pair.after)
            )
        nothing, base = 0 * after["cva"], [name for name in {**before, **after} if name not in ("fva", "kva", "total")]
        base += [name for name in self._run.aggregator.metrics if name not in base]

        def completed(figures: Samples) -> Samples:
            rows = {name: np.insert(old, [-1] * (len(nothing) - len(old)), 0, axis=0) for name, old in figures.items()}
            return self.contents.job.xva.with_sums({name: rows.get(name, nothing) for name in base})

        return completed(before), completed(after)

    def _spliced(self, pair: Pair) -> Samples:
        """Return the adjustments after a change, by integrating the whole book again with the new profiles."""
        old, new, job = self._run, pair.after, self.contents.job
        others = [n for n, name in enumerate(self.contents.sets) if name not in pair.names]
        kept = np.isin(old.resolved.layout.owner, others)
        sets = [*(job.netting_sets[n] for n in others), *new.resolved.job.netting_sets]
        counts = [*(len(old.resolved.portfolio.members[n]) for n in others), *map(len, new.resolved.portfolio.members)]

        def joined(axis: int, *trees: Any) -> Any:
            return jax.tree.map(lambda book, part: np.concatenate([np.compress(kept, book, axis), part], axis), *trees)

        job = job.model_copy(update={"netting_sets": tuple(sets), "counterparties": new.resolved.job.counterparties})
        outstanding = joined(0, old.resolved.outstanding, new.resolved.outstanding)
        setup = replace(old.resolved.setup, job=job)
        aggregator = aggregator_for(setup, Layout.of(job, sets, counts), outstanding, False)
        profiles = [run.once(simulate).profiles for run in (old, new)]
        profiles = [{name: _profile(of_run, name) for name in {**profiles[0], **profiles[1]}} for of_run in profiles]
        levels, spreads = joined(0, *((run.terms.levels, run.terms.spreads) for run in (old, new)))
        terms = CreditAndFunding(levels, spreads, joined(-1, _parties(old), _parties(new)))
        figures = adjusted(aggregator, terms, joined(1, *profiles))[0]
        return {name: values[len(others) :] for name, values in figures.items()}
