"""Resolves the agreements of one batch."""

from collections.abc import Callable, Sequence

import numpy as np

from xvajax._errors import InputError, located
from xvajax.adjustments import Pools
from xvajax.capital import gross_notionals, rules
from xvajax.exposure import Collateral, HistoricalMargin, InitialMargin, Odds, Security
from xvajax.job import NettingSet
from xvajax.market import RATED, Migration
from xvajax.pipeline import Mitigants
from xvajax.pricers import CollapsedPricer
from xvajax.products import SIDES, Positions
from xvajax.resolve._book import Book, Layout
from xvajax.resolve._setup import SimulationSetup
from xvajax.simulation import Calls, Drivers


def mitigants_for(
    setup: SimulationSetup,
    book: Book,
    drivers: Drivers,
    calls: Calls,
    collapsed: CollapsedPricer | None,
    positions: Callable[[], Positions],
    spread_pools: Sequence[str],
) -> Mitigants:
    """Return a batch's collateral, initial margin, security and funding pools.

    `spread_pools` are the funding sets that are in several batches.
    """
    agreements, real = book.layout.agreements, book.layout.reported.members
    collateral = weights = rates = None
    if any(terms.is_margined or terms.independent_amount for terms in agreements):
        for terms in agreements:
            with located(terms.where):
                setup.timeline.check_unpaid(terms)
        collateral, weights = Collateral.of(agreements, _rating_odds(setup, agreements), drivers.currencies)
        if setup.collateral_rates:
            rates = setup.collateral_rates.only(np.resize(book.sets[book.layout.owner], len(agreements)))
    # Cash nets across the trades of one agreement, whether or not their values do in law.
    names = [terms.funding_set or (terms.netting_set,) for terms in agreements[:real]]
    pools = Pools.of([*names, *range(len(agreements) - real)], spread_pools)
    margin = _margin(setup, book.layout, drivers, collapsed, positions)
    return Mitigants(calls, collateral, weights, rates, margin, Security.of(agreements), pools)


def _rating_odds(setup: SimulationSetup, agreements: Sequence[NettingSet]) -> list[list[Odds]]:
    """Return, for each netting set and side, the probabilities of the ratings that its threshold depends on."""
    job, times = setup.job, setup.times
    migration, ratings = Migration(job.transitions), {party.counterparty: party.rating for party in job.counterparties}

    def odds(terms: NettingSet, side: str) -> Odds:
        if len(set(terms.thresholds(side))) == 1:
            return (np.eye(len(RATED))[np.zeros(len(times), int)],) * 3
        rating = job.bank_rating if side == "bank" else ratings[terms.counterparty]
        with located(terms.where):
            if rating == "unrated":
                remedy = "give bank_rating" if side == "bank" else "give it one in counterparties"
                raise InputError(f"has a trigger on the {side}'s rating, which it lacks; {remedy}")
            at_default = migration.probabilities(rating, times - terms.close_out_days / 365)
        return migration.probabilities(rating, times)[0], *at_default

    return [[odds(terms, side) for side in SIDES] for terms in agreements]


def _margin(
    setup: SimulationSetup,
    layout: Layout,
    drivers: Drivers,
    collapsed: CollapsedPricer | None,
    positions: Callable[[], Positions],
) -> InitialMargin | None:
    job, agreements = setup.job, layout.agreements
    methods = [terms.initial_margin for terms in agreements]
    if not any(methods):
        return None
    schedule = historical = None
    if "schedule" in methods:
        schedule = gross_notionals("schedule", positions(), job.capital.parameters() if job.capital else rules())
    if members := [number for number, method in enumerate(methods) if method == "historical"]:
        for name in drivers.rate_smiles.values():
            problem = f"historical margin is not supported with the smile of {name}; use model or schedule"
            raise InputError(problem, agreements[members[0]].where, "initial_margin")
        with located(agreements[members[0]].where):
            market, measure = (drivers, setup.curves), (job.margin.confidence, job.margin.measure)
            historical = HistoricalMargin.of(job.shocks, members, collapsed, setup.times, *market, *measure)
    return InitialMargin.of(agreements, setup.times, job.margin, schedule, historical, layout.rows)
