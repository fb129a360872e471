"""Runs the netting sets that a change touches, before and after it, on the paths of the whole book."""

import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, Self

import jax
import numpy as np

from xvajax.adjustments import Party
from xvajax.desk._changes import Change, Contents
from xvajax.desk._reported_margin import is_reported, rescaled
from xvajax.execution import (
    KEPT_BYTES,
    KeptSets,
    Run,
    SimulatedSets,
    Workers,
    adjusted,
    estimates,
    simulate,
    trade_values,
    with_breaks,
)
from xvajax.job import Job
from xvajax.numerics import Array
from xvajax.pipeline import STANDS_FOR, WEIGHTED, CreditAndFunding, Profiles
from xvajax.resolve import DealingSets, Layout, Needs, Outstanding, Resolved, aggregator_for, with_linear_trades

# By metric, [netting set and then the book, sample].
Samples = dict[str, np.ndarray]
_KEPT_PARTS, _KEPT_SETS = 8, 64


@dataclass(frozen=True)
class Pair:
    """The runs of some netting sets before and after a change. New sets come last, and are in `after` alone."""

    names: list[str]
    before: Run | None
    after: Run


@dataclass(frozen=True)
class Price:
    """The adjustments before and after a change, for each netting set that it touches and then for all that is run."""

    names: list[str]
    before: Samples
    after: Samples
    value: Callable[[], float]  # gives what the change adds to the trades' value today


@dataclass(frozen=True)
class SetFigures:
    """What the book's capital needs of a job's netting sets."""

    job: Job
    counts: list[int]  # of each set's trades, which matters only where they stand apart
    outstanding: Outstanding | None
    terms: CreditAndFunding
    profiles: Profiles

    @classmethod
    def of(cls, run: Run) -> Self:
        resolved, counts = run.resolved, list(map(len, run.resolved.portfolio.members))
        return cls(resolved.job, counts, resolved.outstanding, run.terms, run.once(simulate).profiles)


def _profile(profiles: Profiles, name: str) -> Array:
    """Return a profile by name. One that the run leaves out equals another profile, or is 0."""
    if name in profiles:
        return profiles[name]
    substitute = name.removeprefix(WEIGHTED) if name.startswith(WEIGHTED) else STANDS_FOR.get(name)
    return _profile(profiles, substitute) if substitute else 0 * profiles["epe"]


def _samples(run: Run | None) -> Samples:
    return {name: estimate.samples for name, estimate in run.once(estimates).xva.items()} if run else {}


def _parties(terms: CreditAndFunding) -> list[Party]:
    """Return the parties with only the `joint` dependence that the aggregator reads, as 0 if they have none."""
    return [
        replace(party, dependence={"joint": party.dependence.get("joint", np.zeros((2, len(party.loss))))})
        for party in terms.parties
    ]


class Scopes:
    """Runs parts of a book. It keeps the latest, so the next deal in a netting set finds that set valued."""

    def __init__(self, run: Run) -> None:
        self._run, self.contents = weakref.proxy(run), Contents(run.resolved.job)
        needs = run.resolved.setup.needs
        self._before = lru_cache(_KEPT_PARTS)(lambda names: self._part(self.contents.part(names), needs))
        self._kept: dict[tuple[str, ...], tuple[KeptSets, SimulatedSets] | None] = {}
        self._keeping = threading.Lock()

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
        return Run(with_breaks(Resolved(job, needs, like=run.resolved), workers), run.quotes, workers)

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

    def price(self, change: Change) -> Price:
        """Return the adjustments before and after a change, from kept values on paths if it only adds trades."""
        names = self.contents.touched(change)
        found = self._kept_sets(tuple(names), change) if change.only_adds else None
        if found and (after := found[0].with_trades(change.add)):
            kept, before = found
            if self._needs_the_book(names):
                sets = SetFigures(kept.job, [1] * len(names), after.outstanding, kept.terms, after.profiles)
                return Price(names, *self._completed(self._in_book(names), self._spliced(sets)), lambda: after.value)
            return Price(names, *self._completed(before.xva, after.xva), lambda: after.value)
        pair = self.pair(change)
        if self._needs_the_book(pair.names):
            figures = self._in_book(pair.names), self._spliced(SetFigures.of(pair.after))
        else:
            figures = _samples(pair.before), _samples(pair.after)

        def value() -> float:
            return trade_values(pair.after)[0].sum() - (trade_values(pair.before)[0].sum() if pair.before else 0.0)

        return Price(pair.names, *self._completed(*figures), value)

    def _kept_sets(self, names: tuple[str, ...], change: Change) -> tuple[KeptSets, SimulatedSets] | None:
        """Return some netting sets' values on paths. Those used longest ago go, to keep within `KEPT_BYTES`."""
        with self._keeping:
            if names not in self._kept:
                job = self.contents.part(names)
                assert job
                may_keep = KeptSets.may_fit(self._run, len(names)) and not is_reported(job)
                resolved = DealingSets.of(self._run.resolved, job) if may_keep else None
                # Nothing is compiled or valued for a deal that could not use it.
                if resolved and not resolved[0].with_trades(change.add):
                    return None
                self._kept[names] = resolved and KeptSets.of(self._run, *resolved)
            found = self._kept[names] = self._kept.pop(names)
            while len(self._kept) > _KEPT_SETS or self.kept_bytes > KEPT_BYTES:
                del self._kept[next(iter(self._kept))]
        return found

    @property
    def kept_bytes(self) -> int:
        """Return the memory that netting sets' values on paths take."""
        return sum(found[0].bytes for found in self._kept.values() if found)

    def _needs_the_book(self, names: list[str]) -> bool:
        return self.shares_capital and not set(self.contents.sets) <= set(names)

    def _in_book(self, names: list[str]) -> Samples:
        """Return the adjustments of some netting sets and of the book, from a run of the whole book."""
        places = [list(self.contents.sets).index(name) for name in names if name in self.contents.sets]
        return {name: estimate.samples[[*places, -1]] for name, estimate in self._run.once(estimates).xva.items()}

    def _completed(self, before: Samples, after: Samples) -> tuple[Samples, Samples]:
        """Return both with every metric of the book and its sums, and with zeros for a set that is new."""
        nothing, base = 0 * after["cva"], [name for name in {**before, **after} if name not in ("fva", "kva", "total")]
        base += [name for name in self._run.aggregator.metrics if name not in base]

        def completed(figures: Samples) -> Samples:
            rows = {name: np.concatenate([old[:-1], nothing[len(old) :], old[-1:]]) for name, old in figures.items()}
            return self.contents.job.xva.with_sums({name: rows.get(name, nothing) for name in base})

        return completed(before), completed(after)

    def _spliced(self, new: SetFigures) -> Samples:
        """Return the adjustments after a change, by integrating the whole book again with the new profiles."""
        old, names = SetFigures.of(self._run), {terms.netting_set for terms in new.job.netting_sets}
        others = [n for n, name in enumerate(self.contents.sets) if name not in names]
        kept = np.isin(self._run.resolved.layout.owner, others)
        sets = [*(old.job.netting_sets[n] for n in others), *new.job.netting_sets]
        counts = [*(old.counts[n] for n in others), *new.counts]

        def joined(axis: int, *trees: Any) -> Any:
            return jax.tree.map(lambda book, part: np.concatenate([np.compress(kept, book, axis), part], axis), *trees)

        job = old.job.model_copy(update={"netting_sets": tuple(sets), "counterparties": new.job.counterparties})
        outstanding = joined(0, old.outstanding, new.outstanding)
        setup = replace(self._run.resolved.setup, job=job)
        aggregator = aggregator_for(setup, Layout.of(job, sets, counts), outstanding, False)
        every = {**old.profiles, **new.profiles}
        profiles = [{name: _profile(part.profiles, name) for name in every} for part in (old, new)]
        levels, spreads = joined(0, *((part.terms.levels, part.terms.spreads) for part in (old, new)))
        terms = CreditAndFunding(
            levels, spreads, joined(-1, _parties(old.terms), _parties(new.terms)), old.terms.hedges
        )
        figures = adjusted(aggregator, terms, joined(1, *profiles))[0]
        return {name: values[len(others) :] for name, values in figures.items()}
