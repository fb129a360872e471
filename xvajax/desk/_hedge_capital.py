"""What hedges do to KVA: they lower the CVA charge, and trades with a counterparty use capital."""

from dataclasses import replace

import jax
import numpy as np

from xvajax._errors import InputError
from xvajax.capital import Sensitivities, cva_weight, hedge_terms
from xvajax.conventions import years_between
from xvajax.curves import cds_maturity
from xvajax.desk._changes import Change
from xvajax.desk._what_if import incremental_xva
from xvajax.engine import Engine, calculator_of
from xvajax.execution import Run, finite, simulate
from xvajax.hedging import Menu, Term
from xvajax.job import booked_hedges
from xvajax.market import CDS
from xvajax.numerics import Array
from xvajax.pipeline import CreditAndFunding, Profiles, XvaAggregator, hedge_sensitivities, sized
from xvajax.resolve import booked_for_capital, hedges_with, projected_sa_cva


def _kva(aggregator: XvaAggregator, terms: CreditAndFunding, profiles: Profiles) -> Array:
    return aggregator.settings.with_sums(aggregator.adjust(terms, profiles)[0])["kva"].sum()


@jax.jit
@jax.value_and_grad
def _basic_kva(hedges: Array, aggregator: XvaAggregator, terms: CreditAndFunding, profiles: Profiles) -> Array:
    assert aggregator.capital
    return _kva(replace(aggregator, capital=replace(aggregator.capital, hedges=hedges)), terms, profiles)


@jax.jit
@jax.value_and_grad
def _standardised_kva(
    notionals: Array, units: Sensitivities, aggregator: XvaAggregator, terms: CreditAndFunding, profiles: Profiles
) -> Array:
    return _kva(aggregator, replace(terms, hedges=sized(units, notionals)), profiles)


def kva_term(engine: Engine, menu: Menu, run: Run, position: np.ndarray) -> Term:
    """Return the book's KVA as a function of the notionals dealt in the chosen instruments, on top of a `position`.

    The function gives the gradient too. A quote's own instrument counts in the CVA charge as it would if it were held.
    A trade adds its incremental KVA in proportion to its size.
    """
    if not (run.resolved.job.capital and run.aggregator.capital):
        raise InputError("needs a job with [capital]; add that section", key="capital")
    used, is_quote = np.zeros(len(menu.chosen)), menu.chosen < menu.count
    for place in np.flatnonzero(~is_quote):
        trade = menu.firsts[menu.chosen[place] - menu.count]
        change = Change(add=[row for row in menu.rows if row.trade == trade.trade])
        figures = incremental_xva(engine, change, quotes=run.quotes)
        used[place] = figures.query("metric == 'kva'")["change"].iloc[-1] / trade.notional
    if run.aggregator.sa_cva and (position - menu.held)[menu.count :].any():
        raise InputError('dealt trades are not supported with cva = "standardised"; offer their quotes', key="trades")
    # The job's own hedges, held or booked, are in its capital already.
    job, chosen, net = run.resolved.job, menu.chosen[is_quote], menu.instruments.net
    booked, counted = (net(booked_for_capital(job, rows)) for rows in (menu.booked, booked_hedges(job)))
    further = position[: menu.count] - calculator_of(engine).held + (booked - counted)
    profiles = {name: samples[..., 0] for name, samples in run.once(simulate).profiles.items()}
    charged = _standardised if run.aggregator.sa_cva else _basic
    kva = charged(run, np.union1d(chosen, np.flatnonzero(further)), profiles)

    def term(notionals: np.ndarray) -> tuple[float, np.ndarray]:
        value, to_quotes = kva(further + np.bincount(chosen, notionals[is_quote], menu.count))
        slopes = used.copy()
        slopes[is_quote] = to_quotes[chosen]
        return value + used @ notionals, slopes

    return term


def _basic(run: Run, positions: np.ndarray, profiles: Profiles) -> Term:
    """Return KVA as a function of further notionals [quote], of which only those at `positions` are not 0.

    A CDS on a counterparty counts in the `full` charge.
    """
    job, capital, as_of = run.resolved.job, run.aggregator.capital, run.resolved.as_of
    assert job.capital and capital
    rules, times = job.capital.parameters(), np.asarray(run.aggregator.times)
    parties = {counterparty.counterparty: counterparty for counterparty in job.counterparties}
    numbers = list(dict.fromkeys(netting_set.counterparty for netting_set in job.netting_sets))
    held = np.zeros((3, len(numbers), len(times))) if capital.hedges is None else np.array(capital.hedges)
    owner, offsets = np.zeros(len(positions), int), np.zeros((len(positions), len(times)))
    for row, quote in enumerate(job.quotes[n] for n in positions):
        if quote.kind in CDS and quote.parts[0] in numbers:
            party, left = parties[quote.parts[0]], years_between(as_of, cds_maturity(as_of, quote.parts[1])) - times
            owner[row] = numbers.index(party.counterparty)
            offsets[row] = hedge_terms(cva_weight(party.rating, party.sector, rules), 1.0, left, "direct", rules)[0]
    inputs = jax.device_put((run.aggregator, run.terms, profiles))

    def kva(notionals: np.ndarray) -> tuple[float, np.ndarray]:
        hedges = held.copy()
        np.add.at(hedges[0], owner, notionals[positions, None] * offsets)
        value, slopes = _basic_kva(hedges, *inputs)
        return float(value), np.bincount(positions, np.sum(np.asarray(slopes)[0, owner] * offsets, 1), len(notionals))

    return kva


def _standardised(run: Run, positions: np.ndarray, profiles: Profiles) -> Term:
    """Do as `_basic` does, for SA-CVA."""
    hedges = hedges_with(run.resolved.setup, positions.tolist())
    sa_cva = projected_sa_cva(run.resolved.setup, run.resolved.layout, hedges)
    if not sa_cva.hedges:
        constant = float(jax.jit(_kva)(run.aggregator, run.terms, profiles))
        return lambda notionals: (constant, 0 * notionals)
    units = finite(hedge_sensitivities.run((run.market.value.levels, run.job_quotes), sa_cva.hedges).notes)
    inputs = jax.device_put((units, replace(run.aggregator, sa_cva=sa_cva), run.terms, profiles))
    held, quote = np.asarray(sa_cva.hedges.notionals), np.array([hedge.position for hedge in hedges])
    # The job's own hedges keep their notionals, and further ones have entries of their own.
    is_further = held == 0

    def kva(notionals: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = _standardised_kva(held + is_further * notionals[quote], *inputs)
        return float(value), np.bincount(quote, is_further * np.asarray(slopes), len(notionals))

    return kva
