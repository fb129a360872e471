"""Resolves SA-CVA as KVA's charge for CVA: its names, its shifted markets and the hedges that it counts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from xvajax._errors import InputError
from xvajax.capital import RATE_TENORS, SPREAD_TENORS, SaCva, SaCvaProjection, Sensitivities, SpreadCharge, SpreadTenors
from xvajax.conventions import years_between
from xvajax.job import Job
from xvajax.market import CDS, FUTURES, HAZARDS
from xvajax.numerics import Lookup, hats
from xvajax.pipeline import HedgePositions, HeldInstruments, HeldProtections, ProjectedSaCva
from xvajax.resolve._book import Layout
from xvajax.resolve._credit_names import capital_hedges, credit_names, held_protection
from xvajax.resolve._risk_factors import spread_factors, spread_years
from xvajax.resolve._setup import SaCvaSetup, SimulationSetup
from xvajax.resolve._shifts import PAR_RATES, Shifted

# Hedges are valued without paths, so their shifts can be this much smaller than the exposure's.
_FINER = 100


class CountedHedge(NamedTuple):
    """A notional on the first side of the instrument of the quote at a position."""

    position: int
    notional: float
    counterparty: str = ""  # that a CDS hedges


def check_projection(setup: SimulationSetup) -> None:
    """Refuse the models under which a shift of today's market does not stand for a later one."""
    job, model = setup.job, setup.model
    refused = [f"the smile of {smile.name}" for smile in model.drivers.smiles]
    refused += ["a fitted mean reversion"] * (model.system.moved is not None)
    refused += [f"the default model of {name}" for name in setup.wrong_way.parties if name in job.models.credit]
    for what in refused:
        raise InputError(f'standardised is not supported with {what}; use "reduced" or "full"', key="capital.cva")


def _counted_hedges(job: Job, setup: SaCvaSetup) -> list[CountedHedge]:
    """Return the job's held hedges, with one entry for each CDS and for each other row."""
    assert job.capital
    positions, hedges = {quote.quote: position for position, quote in enumerate(job.quotes)}, []
    for cds in held_protection(job):
        sign = 1 if cds.hedge.side == "buy" else -1
        hedges.append(CountedHedge(positions[cds.hedge.quote], sign * cds.hedge.notional, cds.hedged))
    for hedge in capital_hedges(job):
        if (kind := job.quotes[position := positions[hedge.quote]].kind).startswith("cds"):
            continue
        if kind in HAZARDS:
            raise InputError('is not a CDS, which cva = "standardised" needs of a credit hedge; remove it', hedge.where)
        if job.capital.allocation != "book":
            problem = 'hedges no one counterparty; for cva = "standardised", set allocation = "book" under [capital]'
            raise InputError(problem, hedge.where)
        # A side or a quote that cannot be dealt is refused where the hedges are netted.
        if sides := setup.sides.get(position):
            hedges.append(CountedHedge(position, hedge.notional * (1 if hedge.side == sides[0] else -1)))
    return hedges


def hedges_with(setup: SimulationSetup, positions: Sequence[int]) -> list[CountedHedge]:
    """Return the job's held hedges, with a notional of 0 in each instrument at `positions` that would count if held.

    Where each counterparty is charged alone, a CDS hedges its own name, or else the one that it is held for.
    """
    job, names = setup.job, {party.counterparty for party in setup.job.counterparties}
    assert job.capital and setup.sa_cva
    whole_book, exposed = job.capital.allocation == "book", {terms.counterparty for terms in job.netting_sets}
    hedges = [hedge for hedge in _counted_hedges(job, setup.sa_cva) if hedge.notional]
    held_for = {hedge.position: hedge.counterparty for hedge in hedges}
    for position, quote in ((position, job.quotes[position]) for position in positions):
        if quote.kind in CDS:
            name = quote.parts[0]
            if name not in names and whole_book:
                raise InputError(f"needs the rating and sector of {name!r}; add it to counterparties", quote.where)
            if hedged := name if whole_book or name in exposed else held_for.get(position):
                hedges.append(CountedHedge(position, 0.0, hedged))
        elif whole_book and quote.kind not in HAZARDS:
            hedges.append(CountedHedge(position, 0.0))
    return sorted(hedges, key=lambda hedge: not hedge.counterparty)


def projected_sa_cva(
    setup: SimulationSetup, layout: Layout, hedges: Sequence[CountedHedge] | None = None
) -> ProjectedSaCva:
    """Return what projects SA-CVA for the netting sets of a `layout`, with some `hedges` or else the job's own.

    Any CDS among the hedges must come first.
    """
    job, own = setup.job, setup.sa_cva
    assert job.capital and own
    hedges, rules = _counted_hedges(job, own) if hedges is None else hedges, job.capital.parameters()
    parties = [terms.counterparty for terms in layout.agreements]
    if not set(parties) <= set(setup.credit.names):  # a deal has brought a new counterparty
        setup = replace(setup, credit=credit_names(job, own.layout.quotes, setup.curves, setup.needs.references))
    whole_book, factors = job.capital.allocation == "book", spread_factors(job)
    groups = {name: 0 if whole_book else number for number, name in enumerate(dict.fromkeys(parties))}
    protection = [hedge for hedge in hedges if hedge.counterparty]
    rows = [(groups[name], factors[name]) for name in parties]
    for hedge in protection:
        rows.append((0 if whole_book else groups[hedge.counterparty], factors[job.quotes[hedge.position].parts[0]]))
    projection = SaCvaProjection(
        times=own.layout.times,
        early_share=np.array(0.5 if job.xva.integration == "trapezoid" else 0.0),
        tenors=SpreadTenors.of(spread_years(setup.credit, setup.curves.as_of, parties)),
        ageing=own.layout.ageing(np.array([terms.has_csa for terms in layout.agreements])),
        own_spread=own.layout.own_spread,
        spreads=SpreadCharge.of(rows, max(groups.values()) + 1, rules),
        market=SaCva.of(own.layout.risk.factors, job.currency, rules),
        group=np.array([groups[name] for name in parties]),
        hedged_share=np.array(job.xva.hedged_share or 0.0),
    )
    if not hedges:
        return ProjectedSaCva(projection, own.layout.shifts, None)
    times, others = own.layout.times, [hedge.position for hedge in hedges[len(protection) :]]
    positions = HedgePositions(
        times,
        _protections(setup, times, protection, whole_book) if protection else None,
        _others(own, others) if others else None,
        Sensitivities(*(np.zeros((0, len(kind), len(times))) for kind in (SPREAD_TENORS, own.layout.risk.factors))),
        np.array([hedge.notional for hedge in hedges], float),
    )
    return ProjectedSaCva(projection, own.layout.shifts, positions)


def _protections(
    setup: SimulationSetup, times: np.ndarray, hedges: Sequence[CountedHedge], whole_book: bool
) -> HeldProtections:
    credit, curves, as_of = setup.credit, setup.curves, setup.curves.as_of
    names = [setup.job.quotes[hedge.position].parts[0] for hedge in hedges]
    rows, ends = [credit.names.index(name) for name in names], spread_years(credit, as_of, names)
    maturities = years_between(as_of, [credit.pillars[hedge.position] for hedge in hedges])
    quarters = np.arange(0, 365 * (times[-1] + ends.max()) + 91, 91).astype("m8[D]") + as_of
    direct = np.array([name == hedge.counterparty for name, hedge in zip(names, hedges, strict=True)])
    return HeldProtections(
        jax.tree.map(lambda by_name: by_name[rows], credit.curves),
        credit.contracts,
        SpreadTenors.of(ends),
        maturities,
        direct & (not whole_book),
        years_between(as_of, quarters),
        Lookup.of(curves.log_local(setup.job.currency, quarters)),
    )


def _others(setup: SaCvaSetup, positions: list[int]) -> HeldInstruments:
    layout, risk, instruments = setup.layout, setup.layout.risk, setup.instruments
    factors, kinds = risk.factors, [layout.quotes.rows[position].kind for position in positions]
    shifts, maturity = list(map(Shifted, factors)), np.array([risk.years[position] for position in positions])
    sizes, left = np.array([shift.size for shift in shifts]) / _FINER, maturity[:, None] - layout.times
    same_curve, tenors = np.zeros((len(factors),) * 2), np.zeros((len(positions), len(factors), len(layout.times)))
    for curve in (curve for curve in risk.curves if len(curve) > 1):
        places = [factors.index(factor) for factor in curve]
        same_curve[np.ix_(places, places)] = 1.0
        shares = hats(left.ravel(), np.array([RATE_TENORS[factor.factor] for factor in curve]))
        tenors[:, places] = shares.reshape(*left.shape, -1).swapaxes(1, 2)
    shrinks = np.array([factor.measure == "vega" or factor.risk_class == "rates" for factor in factors])
    return HeldInstruments(
        instruments=instruments,
        chosen=np.array([instruments.quote.tolist().index(position) for position in positions]),
        quote=np.array(positions),
        moved=layout.moved,
        shifts=layout.of_quotes(shifts, sizes),
        sizes=sizes,
        maturity=maturity,
        is_par_rate=np.isin(kinds, PAR_RATES),
        # A rate that starts later keeps its delta while it waits.
        shrinks=shrinks & ~np.isin(kinds, ["fra", *FUTURES])[:, None],
        same_curve=same_curve,
        tenors=tenors,
    )
