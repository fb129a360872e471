"""Resolves some netting sets into the plan of one batch."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Int

from xvajax.capital import RegulatoryExposure
from xvajax.numerics import COARSE, Grouping, Lookup, PaddingSizes, Parametrised
from xvajax.pipeline import BookPlan, tile_count
from xvajax.pricers import BermudanPricer, Holdings, collapsed_of
from xvajax.products import Options, Positions
from xvajax.resolve._book import Book, Layout
from xvajax.resolve._capital import Outstanding
from xvajax.resolve._memory import Footprint, Load
from xvajax.resolve._mitigants import mitigants_for
from xvajax.resolve._partition import LEAST_ALIKE, Share, currency_class
from xvajax.resolve._pricers import pricers_for
from xvajax.resolve._remembered import RememberedSizes
from xvajax.resolve._setup import SimulationSetup
from xvajax.simulation import Drivers, Sampler, rate_draws


@dataclass(frozen=True)
class Batch:
    """The plan of some netting sets, and where its results belong in the job. Its last netting sets may be padding."""

    plan: BookPlan
    sets: Int[np.ndarray, " set"]  # positions among the job's netting sets
    layout: Layout  # with its padding
    drivers: Drivers
    trades: Int[np.ndarray, " trade"]  # positions among the job's trades
    holdings: dict[str, Holdings]  # by pricer of flows
    options: dict[type, Options]
    outstanding: Outstanding | None
    positions: Callable[[], Positions] | None  # kept only where the batch is the whole book

    @classmethod
    def of(
        cls,
        setup: SimulationSetup,
        book: Book,
        drivers: Drivers,
        padding: PaddingSizes,
        size: int = 0,
        pools: Sequence[str] = (),
    ) -> Self:
        """Resolve a book into one batch, padded to `size` netting sets in law.

        `pools` are the funding sets that are in several batches.
        """
        job, curves, timeline, currencies = setup.job, setup.curves, setup.timeline, drivers.currencies
        book = replace(book, layout=book.layout.padded(size, padding))
        positions = cache(lambda: book.positions(job, setup.times, currencies))
        dependence = setup.wrong_way.on_paths(book.layout, drivers, timeline)
        jumps = bool(dependence and dependence.jump_signs is not None)
        pricers, holdings = pricers_for(setup, book, drivers, padding, jumps=jumps)
        calls = timeline.calls(book.layout.agreements, book.set_ends(curves.as_of))
        exposure = outstanding = None
        if job.capital:
            exposure = RegulatoryExposure.of(positions(), book.layout.agreements, job.capital, padding)
            outstanding = Outstanding.of(setup, job.capital, book, positions())
        busy = calls.on_grid | calls.closes_out | calls.calls.any(axis=1)
        idles = not busy[: len(np.unique(timeline.dates))].all()
        units = curves.each(curves.log_value, drivers.priced * len(setup.times), timeline.dates.repeat(len(currencies)))
        has_smile = setup.smiles and setup.smiles.moves(setup.model.drivers.positions(list(book.currencies(job))))
        plan = BookPlan(
            times=setup.times,
            bounds=drivers.bounds,
            drivers=drivers.own,
            positions=timeline.positions(book.layout.agreements),
            busy=busy if idles and not dependence and job.xva.close_out != "risky" else None,
            rows=book.layout.rows,
            notional=book.set_notionals(),
            log_unit_value=Lookup.of(units),
            pricers=pricers,
            mitigants=mitigants_for(setup, book, drivers, calls, collapsed_of(pricers), positions, pools),
            exposure=exposure,
            links=drivers.links,
            dependence=dependence,
            added={name: Parametrised.of(adjustment) for name, adjustment in job.adjustments.items()},
            smiles=setup.smiles if has_smile else None,
            training=setup.training if any(options.events is not None for options in book.options.values()) else None,
        )
        kept = None if size else positions
        return cls(plan, book.sets, book.layout, drivers, book.numbers, holdings, book.options, outstanding, kept)

    @property
    def reported(self) -> Grouping:
        """Return the grouping of the batch's netting sets in law into the job's netting sets."""
        return self.layout.reported

    def footprint(self, rough: Footprint, sampler: Sampler, metrics: int) -> Footprint:
        """Return the sizes that settle the batch's memory, by correcting a `rough` estimate for the padding."""
        plan, pricers = self.plan, [pricer.on_paths for pricer in self.plan.pricers.values()]
        mitigants, fast, bermudans = plan.mitigants, plan.collapsed, plan.pricers.get("bermudans")

        def numbers(start: Callable[[], Any]) -> int:
            return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(start)))

        state = numbers(lambda: [pricer.start(1) for pricer in pricers])
        tiled = numbers(lambda: [pricer.start(1) for pricer in pricers if tile_count(pricer) > 1 and not plan.smiles])
        # Padded sizes, where there are any, keep the split of the reverse pass the same from day to day.
        flows = sum(len(pricer.flows.amount) for pricer in plan.flow_pricers.values())
        payoffs = sum(pricer.needs_whole_paths for pricer in pricers)
        csa, has_margin = mitigants.collateral, bool(mitigants.margin)
        collateral = numbers(lambda: csa and csa.start(1, has_margin, mitigants.calls, plan.jumps))
        coefficients, tables = (fast.terms if fast else 0) + 4 * plan.lags, 0
        if isinstance(bermudans, BermudanPricer):
            tables = len(bermudans.row) * len(COARSE) + bermudans.underlying_rows * coefficients
        return Footprint(
            Load(plan.sets, plan.rows.members, flows, max(state, rough.load.state) if payoffs else state),
            dates=sampler.dates,
            currencies=rate_draws(sampler.factors if plan.drivers is None else len(plan.drivers)),
            draws=sampler.factors,
            paths=sampler.chunk_paths,
            block=sampler.block,
            metrics=metrics,
            coefficients=coefficients,
            collateral=collateral / plan.sets,
            deltas=plan.needs_deltas,
            tables=tables,
            payoffs=payoffs,
            tiled=tiled,
        )


def spread_pools(setup: SimulationSetup, shares: Sequence[Share]) -> list[str]:
    """Return the sorted names of the funding sets whose netting sets are in more than one share."""
    counts = Counter(name for share in shares for name in {setup.job.netting_sets[n].funding_set for n in share.sets})
    return sorted(name for name, count in counts.items() if name and count > 1)


def batches_for(
    setup: SimulationSetup, shares: Sequence[Share], books: list[Book], sizes: RememberedSizes
) -> list[Batch]:
    """Return a batch for each share, from the share's book. This empties `books`.

    The batches of each shape are dealt out in turn, so that different shapes compile side by side.
    """
    drivers, currencies = setup.drivers, setup.drivers.currencies
    if len(books) == 1:
        padding, count = sizes.of("batch"), books[0].layout.rows.groups
        size = padding.tight("sets", count)
        return [Batch.of(setup, books.pop(), drivers, padding, size if size > count else 0)]
    groups, work = defaultdict(list), list(zip(shares, books, strict=True))
    books.clear()
    for share, book in work:
        historical = any(terms.initial_margin == "historical" for terms in book.layout.agreements)
        with_factors = drivers.with_factors(name for name in currencies if historical or name in share.currencies)
        needed = [name for name in currencies if name in with_factors]
        groups[share.kind, currency_class(len(needed), len(currencies))].append((book, needed))
    del work, book
    for count in sorted({currency_class(n, len(currencies)) for n in range(1, len(currencies))} - {len(currencies)}):
        for key in [key for key, members in groups.items() if key[1] == count and len(members) < LEAST_ALIKE]:
            groups[key[0], currency_class(count + 1, len(currencies))] += groups.pop(key)
    turns, pools = [], spread_pools(setup, shares)
    for (kind, count), members in groups.items():
        padding = sizes.of(f"{kind} in {count} currencies", shared=len(members) > 1)
        # Many batches have room between them.
        size = max(book.layout.rows.groups for book, _ in members)
        size = size if kind.smile else padding.tight("sets", size, spare=len(members) < LEAST_ALIKE)
        # The largest comes first, and sets the sizes.
        members.sort(key=lambda member: len(member[0].flows))
        for turn in range(len(members)):
            book, needed = members.pop()
            batch_drivers = drivers.only(list(dict.fromkeys([*needed, *currencies]))[:count])
            turns.append((turn, Batch.of(setup, book, batch_drivers, padding, size, pools)))
    return [batch for _, batch in sorted(turns, key=lambda entry: entry[0])]
