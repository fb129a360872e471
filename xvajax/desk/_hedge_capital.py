"""What hedges do to KVA: CDS lower the CVA charge, and trades with a counterparty use capital."""

from dataclasses import replace

import jax
import numpy as np

from xvajax._errors import InputError
from xvajax.capital import cva_weight, hedge_terms
from xvajax.conventions import years_between
from xvajax.curves import cds_maturity
from xvajax.desk._changes import Change
from xvajax.desk._menu import Menu
from xvajax.desk._what_if import incremental_xva
from xvajax.engine import calculator_of
from xvajax.execution import Run, simulate
from xvajax.hedging import Term
from xvajax.numerics import Array
from xvajax.pipeline import CreditAndFunding, Profiles, XvaAggregator


@jax.jit
@jax.value_and_grad
def _kva(hedges: Array, aggregator: XvaAggregator, terms: CreditAndFunding, profiles: Profiles) -> Array:
    assert aggregator.capital
    figures = replace(aggregator, capital=replace(aggregator.capital, hedges=hedges)).adjust(terms, profiles)[0]
    return aggregator.settings.with_sums(figures)["kva"].sum()


def kva_term(menu: Menu, run: Run, position: np.ndarray) -> Term:
    """Return the book's KVA as a function of the notionals dealt in the chosen instruments, on top of a `position`.

    The function gives the gradient too. A CDS on a counterparty counts in the `full` CVA charge. A trade adds its
    incremental KVA in proportion to its size.
    """
    job, capital = run.resolved.job, run.aggregator.capital
    if not (job.capital and capital):
        raise InputError("needs a job with [capital]; add that section", key="capital")
    rules, times, as_of = job.capital.parameters(), np.asarray(run.aggregator.times), run.resolved.as_of
    parties = {counterparty.counterparty: counterparty for counterparty in job.counterparties}
    numbers = list(dict.fromkeys(netting_set.counterparty for netting_set in job.netting_sets))
    held = np.zeros((3, len(numbers), len(times))) if capital.hedges is None else np.array(capital.hedges)
    owner, offsets, used = np.zeros(len(position), int), np.zeros((len(position), len(times))), np.zeros(len(position))
    for n, quote in run.resolved.quotes.of("cds", "cds_upfront"):
        if quote.parts[0] in numbers and (n in menu.terms or position[n] or calculator_of(menu.engine).held[n]):
            party, left = parties[quote.parts[0]], years_between(as_of, cds_maturity(as_of, quote.parts[1])) - times
            owner[n] = numbers.index(party.counterparty)
            offsets[n] = hedge_terms(cva_weight(party.rating, party.sector, rules), 1.0, left, "direct", rules)[0]
    for n in menu.chosen[menu.chosen >= menu.count]:
        trade = menu.firsts[n - menu.count]
        change = Change(add=[row for row in menu.rows if row.trade == trade.trade])
        figures = incremental_xva(menu.engine, change, quotes=run.quotes)
        used[n] = figures.query("metric == 'kva'")["change"].iloc[-1] / trade.notional
    # The job's own held hedges are in its capital already.
    further = position[: menu.count] - calculator_of(menu.engine).held
    np.add.at(held[0], owner[: menu.count], further[:, None] * offsets[: menu.count])
    owner, offsets, used = owner[menu.chosen], offsets[menu.chosen], used[menu.chosen]
    profiles = {name: samples[..., 0] for name, samples in run.once(simulate).profiles.items()}
    inputs = jax.device_put((run.aggregator, run.terms, profiles))

    def term(notionals: np.ndarray) -> tuple[float, np.ndarray]:
        hedges = held.copy()
        np.add.at(hedges[0], owner, notionals[:, None] * offsets)
        value, slopes = _kva(hedges, *inputs)
        return float(value) + used @ notionals, np.sum(np.asarray(slopes)[0, owner] * offsets, axis=1) + used

    return term
