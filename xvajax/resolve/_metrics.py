"""Which adjustments a job has the inputs for, and which combinations of settings it cannot have."""

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError, located
from xvajax.adjustments import KVA_PARTS, Party, Rates, checked
from xvajax.capital import Projection
from xvajax.job import Job
from xvajax.market import Migration, Spreads
from xvajax.numerics import Array, Lookup, Parametrised, hats, pad
from xvajax.pipeline import XvaAggregator
from xvajax.resolve._book import Layout
from xvajax.resolve._capital import Outstanding, projection
from xvajax.resolve._credit_names import capital_hedges
from xvajax.resolve._sa_cva import projected_sa_cva
from xvajax.resolve._setup import SimulationSetup

_REMEDIES = {
    "dva": "name the bank, with a funding strategy other than one-bond",
    "fca": "add funding/borrow and funding/lend quotes",
    "fba": "add funding/borrow and funding/lend quotes",
    "colva": "give a CSA a collateral spread, curve or currency",
    "mva": "give a netting set initial margin",
    "kva": "add [capital]",
    "tva": "give tax_rate",
}


def check_settings(job: Job) -> None:
    """Refuse settings that contradict each other."""
    xva = job.xva
    if (xva.first_to_default or xva.funding == "two-bond") and not job.bank:
        key = "xva.first_to_default" if xva.first_to_default else "xva.funding"
        raise InputError("needs the bank's own credit curve; name the bank", key=key)
    if job.shocks and all(terms.initial_margin != "historical" for terms in job.netting_sets):
        problem = 'no netting set uses these; set initial_margin to "historical", or remove them'
        raise InputError(problem, job.shocks[0].origin.place or "shocks")
    Migration(job.transitions)
    for name in (name for name, model in job.models.credit.items() if model.needs_no_quotes and name != job.bank):
        if job.capital and job.capital.has_sa_cva:
            problem = "a balance sheet is not supported with sa_cva; give the name CDS quotes"
            raise InputError(problem, key=f"models.credit.{name}")
    if job.capital and (job.capital.exposure == "imm" or job.capital.has_sa_cva):
        least = job.capital.parameters()["sa_ccr"]["least_margin_days"]
        for terms in (terms for terms in job.netting_sets if terms.has_csa and terms.close_out_business_days < least):
            problem = f"is under the {least:g} business days that imm and sa_cva must allow; lengthen it"
            raise InputError(problem, terms.where, "margin_period")
        for trade in (trade for trade in job.trades if trade.mutual_break and xva.mutual_breaks == "exercised"):
            problem = 'may not lower capital under imm or sa_cva; set mutual_breaks = "ignored" under [xva]'
            raise InputError(problem, trade.where, "mutual_break")
    for terms in job.netting_sets if xva.close_out == "risky" else ():
        if terms.security or terms.funding_set or not terms.netting:
            problem = "a risky close-out is not supported with security, pooled funding or no netting"
            raise InputError(f'{problem}; set close_out = "risk-free"', terms.where)


def aggregator_for(
    setup: SimulationSetup, layout: Layout, outstanding: Outstanding | None, pooled: bool
) -> XvaAggregator:
    """Return the aggregator, which takes profiles to adjustments. `layout` must be that of the whole book."""
    job, curves, timeline, currencies = setup.job, setup.curves, setup.timeline, setup.model.drivers.priced
    times, prices, capital = setup.times[timeline.on_grid], {"xva/tax_rate": job.xva.tax_rate}, None
    if job.capital and outstanding:
        capital = projection(setup, job.capital, layout, outstanding)
        prices |= {"capital/cost": job.capital.cost, "capital/funding_share": job.capital.funding_share or None}
    funding, rates = _funding_weights(job, setup.spreads, times), setup.collateral_rates
    computed = _metrics(job, funding, rates is not None, capital)
    units = curves.each(curves.log_value, currencies * len(times), timeline.grid.repeat(len(currencies)))
    return XvaAggregator(
        times=times,
        latest_grid=timeline.latest_grid,
        to_dates=pad(hats(setup.times, np.unique(times)), len(times), axis=1) if setup.wrong_way.weighs_paths else None,
        reported=layout.reported,
        log_unit_value=Lookup.of(units),
        collateral=rates and rates.only(layout.owner),
        capital=capital,
        funding=funding,
        prices={name: np.array(price) for name, price in prices.items() if price is not None},
        added=_added(job, times, funding),
        settings=job.xva,
        metrics=computed,
        coupled=_coupled(job, computed, capital),
        pooled=pooled,
        sa_cva=projected_sa_cva(setup, layout) if capital and setup.sa_cva else None,
    )


def _added(job: Job, times: np.ndarray, funding: dict[str, Array]) -> dict[str, Parametrised]:
    """Return the adjustments that the job adds, each tried on the kinds of rate that the job has."""
    added = {}
    for name, adjustment in job.adjustments.items():
        party = Party(np.zeros((len(times), 3)), np.zeros(3))
        rates = Rates(party, party if job.bank else None, dict.fromkeys(funding, party.hazard)).under(job.xva)
        with located(f"{job.where}: adjustments.{name}"):
            added[name] = checked(adjustment, rates.for_users(times))
    return added


def _funding_weights(
    job: Job, spreads: Spreads, times: Float[np.ndarray, " grid"]
) -> dict[str, Float[Array, "grid spread"]]:
    """Return the quotes' weights in spread × time for each funding curve that the job reads."""
    sides = {"spreads": ["borrow", "lend"], "one-bond": ["borrow"], "two-bond": []}[job.xva.funding]
    if job.xva.funding == "spreads" and not any(f"funding/{side}" in spreads for side in sides):
        sides = []
    posting = [terms for terms in job.netting_sets if terms.posts_initial_margin("bank")]
    with located("quotes"):
        weights: dict[str, Array] = {side: spreads.accrual(f"funding/{side}", times) for side in sides}
    if posting and ("funding/margin" in spreads or not (sides or job.xva.funding == "two-bond")):
        with located(posting[0].where):
            weights["margin"] = spreads.accrual("funding/margin", times)
    return weights


def _metrics(job: Job, funding: dict[str, Array], colva: bool, capital: Projection | None) -> tuple[str, ...]:
    """Return the names of the adjustments that the job computes, without their sums."""
    funded = "borrow" in funding or job.xva.funding == "two-bond"
    present = {
        "cva": True,
        "dva": job.bank and job.xva.funding != "one-bond",
        "fca": funded,
        "fba": funded,
        "colva": colva,
        "mva": any(terms.initial_margin for terms in job.netting_sets) and (funded or "margin" in funding),
        "kva_default": capital,
        "kva_cva": capital and job.capital and job.capital.cva_charge != "none",
        "kva_market": capital and capital.ladder is not None,
        "kva_leverage": capital and capital.leverage_ratio is not None,
        "tva": job.xva.tax_rate is not None,
    } | dict.fromkeys(sorted(job.adjustments), True)
    for name in job.xva.total or ():
        if not present["kva_default" if name == "kva" else name]:
            raise InputError(f"holds {name}, which this job does not compute; {_REMEDIES[name]}", key="xva.total")
    return tuple(name for name, is_computed in present.items() if is_computed)


def _coupled(job: Job, computed: tuple[str, ...], capital: Projection | None) -> tuple[str, ...]:
    """Return the names of the adjustments in which one of the job's netting sets depends on the trades of another."""
    pools = [terms.funding_set for terms in job.netting_sets if terms.funding_set]
    names = ["fca", "fba"] * (len(set(pools)) < len(pools))
    shared = len({terms.counterparty for terms in job.netting_sets}) < len(job.netting_sets)
    ties = capital and (capital.whole_book or (shared and capital.hedges is not None))
    # SA-CVA is not linear in a counterparty's netting sets, and all its hedges have one copy of the market.
    ties = ties or bool(job.capital and job.capital.projects_sa_cva and (shared or capital_hedges(job)))
    if capital and len(job.netting_sets) > 1 and ties:
        names += [*KVA_PARTS, "tva"]
        names = [name for name in names if name != "kva_market" and (name != "kva_default" or capital.output_floor)]
    return tuple(name for name in computed if name in names)
