"""Adds trades to netting sets that are already resolved, without resolving their own trades again."""

from dataclasses import replace

import jax
import numpy as np

from xvajax.capital import RegulatoryExposure, least_margin_days
from xvajax.job import Job
from xvajax.numerics import PaddingSizes
from xvajax.pipeline import BookPlan
from xvajax.pricers import collapsed_of
from xvajax.products import Positions
from xvajax.resolve._book import Book, stands_apart
from xvajax.resolve._capital import Outstanding
from xvajax.resolve._metrics import aggregator_for
from xvajax.resolve._needs import Needs
from xvajax.resolve._portfolio import Portfolio
from xvajax.resolve._pricers import pricers_for
from xvajax.resolve._resolved import Resolved
from xvajax.resolve._setup import SimulationSetup


def joined(
    setup: SimulationSetup,
    plan: BookPlan,
    capital: tuple[Positions, Outstanding] | None,
    new: Book,
    padding: PaddingSizes,
) -> tuple[BookPlan, Outstanding | None] | None:
    """Return a plan and its outstanding notionals, with all but the pricers brought up to date for `new` trades.

    `capital` is what regulation sees of the plan's own trades, and `padding` made its sizes. The result is `None` if
    the new trades change more than can be added: the paths, the series, a smile, or the least margin period.
    """
    job, drivers, needs = setup.job, setup.model.drivers, Needs.of(setup.job, new)
    if not setup.serves(needs):
        return None
    if setup.smiles and not plan.smiles and setup.smiles.moves(drivers.positions(list(needs.currencies))):
        return None
    calls, ends = plan.mitigants.calls, new.set_ends(setup.curves.as_of)
    calls = replace(calls, ended=np.asarray(calls.ended) & (setup.timeline.dates[:, None] >= ends))
    notional = np.asarray(plan.notional) + new.set_notionals()
    plan = replace(plan, notional=notional, mitigants=replace(plan.mitigants, calls=calls))
    if not (job.capital and capital):
        return plan, None
    (before, outstanding), added = capital, new.positions(job, setup.times, drivers.currencies)
    after, rules = before.plus(added), job.capital.parameters()
    if not np.array_equal(least_margin_days(before.counts(), rules), least_margin_days(after.counts(), rules)):
        return None
    further = Outstanding.of(setup, job.capital, new, added)
    notionals, ends = outstanding.notionals + further.notionals, np.maximum(outstanding.ends, further.ends)
    exposure = RegulatoryExposure.of(after, new.layout.agreements, job.capital, padding)
    return replace(plan, exposure=exposure), replace(outstanding, notionals=notionals, ends=ends)


def with_linear_trades(resolved: Resolved, more: Job) -> Resolved | None:
    """Return the resolved job with new linear trades, or `None` if they cannot simply join the fast path.

    `more` is a job with the same netting sets, and with the new trades alone.
    """
    setup, batch, old = resolved.setup, resolved.batches[0], resolved.portfolio
    fast, margin = batch.plan.collapsed, batch.plan.mitigants.margin
    if not (fast and batch.positions) or any(stands_apart(more, terms) for terms in more.netting_sets):
        return None
    if margin and margin.historical:
        return None
    portfolio = Portfolio.of(more, old.conventions, old.fixings, old.curves)
    book = portfolio.book(batch.sets.tolist())
    capital = (batch.positions(), batch.outstanding) if batch.outstanding else None
    if book.options or not (together := joined(setup, batch.plan, capital, book, resolved.sizes.of("batch"))):
        return None
    # Room for any ordinary swap, so that the next one finds its program compiled.
    pricers, holdings = pricers_for(setup, book, setup.model.drivers, PaddingSizes(flows=512, fixings=2048))
    new_pricer, (plan, outstanding) = collapsed_of(pricers), together
    if not new_pricer or len(pricers) > 1 or (new_pricer.flows.convex is None) != (fast.flows.convex is None):
        return None
    new = holdings["collapsed"]
    new = replace(new, trade=new.trade + len(batch.trades), position=new.position + len(fast.last_date))
    holdings = batch.holdings | {"collapsed": jax.tree.map(np.append, batch.holdings["collapsed"], new)}
    plan = replace(plan, pricers=plan.pricers | {"collapsed": jax.device_get(fast).plus(new_pricer)})
    trades = np.append(batch.trades, len(old.trades) + book.numbers)
    batch = replace(batch, plan=plan, trades=trades, holdings=holdings, outstanding=outstanding, positions=None)
    wider = resolved.with_batches([batch])
    wider.portfolio, wider.outstanding = replace(old, trades=old.trades + portfolio.trades), outstanding
    wider.aggregator = aggregator_for(setup, resolved.layout, outstanding, resolved.aggregator.pooled)
    return wider
