"""Resolves some netting sets, and deals in them, into parts whose values on paths add up.

Every part has one of a few shapes, whatever its trades, so that one compiled program serves deal after deal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool

from xvajax.capital import RegulatoryExposure, netted
from xvajax.job import Counterparty, Job, name_problems
from xvajax.numerics import Lookup, PaddingSizes, pad
from xvajax.pipeline import BookPlan, XvaAggregator
from xvajax.pricers import LONGEST_FIXING, CollapsedPricer, Pricer
from xvajax.products import Bermudan, Optionlets, Positions, Trade
from xvajax.resolve._additions import joined
from xvajax.resolve._batches import Batch
from xvajax.resolve._book import Book, stands_apart
from xvajax.resolve._capital import Outstanding, projection
from xvajax.resolve._credit_names import capital_hedges
from xvajax.resolve._metrics import aggregator_for
from xvajax.resolve._portfolio import Portfolio
from xvajax.resolve._pricers import pricers_for
from xvajax.resolve._resolved import Resolved
from xvajax.resolve._setup import SimulationSetup

# The pricers of which margin, capital and a jump at default need nothing but `TileTotals`.
_OF_SWAPTIONS = ("bermudans", "cash settlements")
_ADDITIVE = ("collapsed", "two factors", "plain", "caplets", *_OF_SWAPTIONS)
_FLOWS, _LOOKUP_WIDTH = 512, 16
# Room for any ordinary trade, by the name of the size or by its first word.
_LEAST = {
    "flows": _FLOWS,
    "bermudans": 1,
    "plain flows": 64,
    "caplets": 64,
    "bermudans exercises": 64,
    "bermudans width": _FLOWS,
    "cash settlements width": _FLOWS,
    "bermudan blocks": 2,
    "bermudan turns": 2,
    "fx rows": 8,
}


class DealSizes(PaddingSizes):
    """Sizes that start with room for any ordinary trade, and then double. None depends on what was asked before."""

    def __init__(self, dates: np.ndarray) -> None:
        super().__init__()
        self.remember({})
        dates = np.unique(dates)
        reach = np.searchsorted(dates, dates + LONGEST_FIXING) - np.arange(len(dates))
        self._usual_lags, lags = int(np.median(reach) + 1) // 2 + 1, int(reach.max())
        self._least = _LEAST | {"lags": lags, "fixings": _FLOWS * lags // 2}

    def __call__(self, name: str, count: int, least: int = 1, *, spare: bool = True) -> int:
        if name.startswith("usual lags"):
            return self._usual_lags
        size = self._least.get(name) or self._least.get(name.partition(" ")[0], least)
        while size < count:
            size *= 2
        return size

    def with_one_spare(self, name: str, count: int) -> int:
        return self(name, count)


@dataclass(frozen=True)
class Part:
    """The pricers, all of one name and shape, of some trades. Their values are wanted on the dates that are `busy`."""

    name: str
    pricers: list[Pricer]  # several only on the fast path, whose coefficients add up
    exposure: RegulatoryExposure | None  # if they are rate options, and there is capital
    busy: Bool[np.ndarray, " date"]


@dataclass(frozen=True)
class Deal:
    """Some netting sets after a deal: the new trades' parts, and what takes the sum of all parts to adjustments."""

    parts: list[Part]
    plan: BookPlan  # with the pricers whose values do not simply add up
    outstanding: Outstanding | None
    aggregator: XvaAggregator


@dataclass(frozen=True)
class DealingSets:
    """Some of a book's netting sets, on the book's own dates and paths, made ready for deals."""

    setup: SimulationSetup  # with a job of these sets alone
    portfolio: Portfolio  # without trades
    sizes: DealSizes
    positions: Positions | None  # netted
    before: Deal  # without parts

    @classmethod
    def of(cls, resolved: Resolved, job: Job) -> tuple[Self, Iterator[Part]] | None:
        """Resolve a `job` of some of a book's netting sets. Return it with the parts of its trades.

        The result is `None` if the sets need more of their trades than sums, have a smile, or have paths with twins;
        or if SA-CVA needs their values in other markets too.
        """
        if resolved.setup.sa_cva:
            return None
        if any(stands_apart(job, terms) or terms.initial_margin == "historical" for terms in job.netting_sets):
            return None
        setup, whole = replace(resolved.setup, job=job), resolved.portfolio
        portfolio = Portfolio.of(job, whole.conventions, whole.fixings, whole.curves)
        portfolio = replace(portfolio, breaks={name: whole.breaks[name] for name in portfolio.breaks})
        book, sizes = portfolio.book(range(len(job.netting_sets))), DealSizes(setup.timeline.dates)
        batch = Batch.of(setup, book, setup.model.drivers, sizes)
        if batch.plan.smiles or job.simulation.importance_sampling:
            return None
        assert batch.positions
        positions = netted(batch.positions(), book.layout.agreements, job.capital, _ADDITIVE) if job.capital else None
        others = {name: pricer for name, pricer in batch.plan.pricers.items() if name not in _ADDITIVE}
        plan = replace(batch.plan, pricers=others)
        if job.capital and positions:
            exposure = RegulatoryExposure.of(positions, job.netting_sets, job.capital, sizes)
            plan = replace(plan, exposure=exposure.with_options_of(others))
        aggregator = aggregator_for(setup, book.layout, batch.outstanding, bool(plan.mitigants.pools))
        empty = replace(portfolio, trades=[], rows=[])
        sets = cls(setup, empty, sizes, positions, Deal([], plan, batch.outstanding, aggregator))
        return sets, sets._own_parts(portfolio, book, batch.plan.pricers)

    def _own_parts(self, portfolio: Portfolio, book: Book, pricers: dict[str, Pricer]) -> Iterator[Part]:
        """Yield the parts of the sets' own trades. Each swaption is a part, as it would be in a deal."""
        job, sets = self.setup.job, book.sets.tolist()

        def parts(book: Book, pricers: dict[str, Pricer], names: Sequence[str]) -> Iterator[Part]:
            exposure = None
            if job.capital and self.positions and book.options:
                options = book.positions(job, self.setup.times, self.positions.currencies).rate_options
                options = self.positions.rate_options | {name: options[name] for name in options if name in names}
                positions = replace(self.positions, rate_options=options)
                exposure = RegulatoryExposure.of(positions, job.netting_sets, job.capital, self.sizes)
            return self._parts(book, {name: pricers[name] for name in names if name in pricers}, exposure)

        yield from parts(book, pricers, [name for name in _ADDITIVE if name not in _OF_SWAPTIONS])
        for number in np.unique(book.numbers[book.options[Bermudan].owner]) if Bermudan in book.options else ():
            members = [[trade for trade in trades if trade == number] for trades in portfolio.members]
            alone = replace(portfolio, members=members, breaks={}).book(sets)
            yield from parts(alone, self._pricers(alone), _OF_SWAPTIONS)

    def _pricers(self, book: Book) -> dict[str, Pricer]:
        return pricers_for(self.setup, book, self.setup.model.drivers, self.sizes)[0]

    def _parts(self, book: Book, pricers: dict[str, Pricer], exposure: RegulatoryExposure | None) -> Iterator[Part]:
        timeline, needed = self.setup.timeline, self.before.plan.busy
        last = book.last_payments(self.setup.curves.as_of)
        if any(terms.margin_flows == "unpaid" for terms in book.layout.agreements):
            last = timeline.unpaid_until(last, book.layout.netting_set, book.layout.agreements)
        alive = timeline.dates <= np.append(last, self.setup.curves.as_of).max()
        for name, pricer in pricers.items():
            busy, own = alive, None
            if exposure and (notionals := exposure.notionals.unmargined) and name in notionals.rate_options:
                # A notional can outlast the last payment, if that was rolled back.
                busy, own = alive | np.any(notionals.rate_options[name], axis=(1, 2)), exposure.with_options_of([name])
            pieces: Sequence[Pricer] = [pricer]
            if isinstance(pricer, CollapsedPricer):
                fast = replace(pricer, series=replace(pricer.series, inline=True))
                pieces = fast.in_pieces(_FLOWS, self.sizes("fixings", 1))
            yield Part(name, list(map(_widened, pieces)), own, busy if needed is None else busy & needed)

    def with_trades(self, trades: Sequence[Trade]) -> Deal | None:
        """Return these sets with new trades, or `None` if those are faulty or their values do not simply add up."""
        setup, old, before = self.setup, self.portfolio, self.before
        job = setup.job.model_copy(update={"trades": tuple(trades), "counterparties": self._parties})
        if any(name_problems(job)):
            return None
        book = Portfolio.of(job, old.conventions, old.fixings, old.curves).book(range(len(job.netting_sets)))
        if book.breaks or book.options.keys() - {Bermudan, Optionlets}:
            return None
        capital = (self.positions, before.outstanding) if self.positions and before.outstanding else None
        if not (together := joined(setup, before.plan, capital, book, self.sizes)):
            return None
        (plan, outstanding), aggregator = together, before.aggregator
        parts = list(self._parts(book, self._pricers(book), plan.exposure))
        if job.capital and outstanding and plan.exposure:
            aggregator = replace(
                aggregator, capital=projection(replace(setup, job=job), job.capital, book.layout, outstanding)
            )
            plan = replace(plan, exposure=plan.exposure.with_options_of(plan.pricers))
        return Deal(parts, plan, outstanding, aggregator)

    @cached_property
    def _parties(self) -> tuple[Counterparty, ...]:
        """Return the counterparties that a deal can concern: those of these sets, or any if protection is held."""
        job = self.setup.job
        named, hedges = {terms.counterparty for terms in job.netting_sets}, capital_hedges(job)
        return tuple(party for party in job.counterparties if hedges or party.counterparty in named)


def _widened(pricer: Pricer) -> Pricer:
    """Return a pricer whose lookups have a width that does not depend on where its dates fall among the pillars."""

    def widen(part: Any) -> Any:
        if not isinstance(part, Lookup):
            return part
        return jax.tree.map(lambda terms: pad(terms, max(terms.shape[-1], _LOOKUP_WIDTH), axis=-1), part)

    return jax.tree.map(widen, pricer, is_leaf=lambda part: isinstance(part, Lookup))
