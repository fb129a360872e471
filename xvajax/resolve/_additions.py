"""Adds linear trades to a job that is already resolved, without resolving its own trades again."""

from dataclasses import replace

import jax
import numpy as np

from xvajax.capital import RegulatoryExposure
from xvajax.job import Job
from xvajax.numerics import PaddingSizes
from xvajax.pricers import collapsed_of
from xvajax.resolve._book import stands_apart
from xvajax.resolve._capital import Outstanding
from xvajax.resolve._metrics import aggregator_for
from xvajax.resolve._needs import Needs
from xvajax.resolve._portfolio import Portfolio
from xvajax.resolve._pricers import pricers_for
from xvajax.resolve._resolved import Resolved


def with_linear_trades(resolved: Resolved, more: Job) -> Resolved | None:
    """Return the resolved job with new linear trades, or `None` if they cannot simply join the fast path.

    `more` is a job with the same netting sets, and with the new trades alone.
    """
    setup, batch, old = resolved.setup, resolved.batches[0], resolved.portfolio
    plan, fast, margin = batch.plan, batch.plan.collapsed, batch.plan.mitigants.margin
    if not (fast and batch.positions) or any(stands_apart(more, terms) for terms in more.netting_sets):
        return None
    if margin and margin.historical:
        return None
    portfolio = Portfolio.of(more, old.conventions, old.fixings, old.curves)
    book = portfolio.book(batch.sets.tolist())
    if book.options or not setup.holds(Needs.of(more, book)):
        return None
    # Room for any ordinary swap, so that the next one finds its program compiled.
    pricers, holdings = pricers_for(setup, book, setup.model.drivers, PaddingSizes(flows=512, fixings=2048))
    new_pricer = collapsed_of(pricers)
    if not new_pricer or len(pricers) > 1 or (new_pricer.flows.convex is None) != (fast.flows.convex is None):
        return None
    exposure, outstanding = plan.exposure, batch.outstanding
    if more.capital and outstanding:
        added = book.positions(more, setup.times, setup.model.drivers.currencies)
        positions = batch.positions().plus(added)
        exposure = RegulatoryExposure.of(positions, book.layout.agreements, more.capital, PaddingSizes())
        further = Outstanding.of(setup, more.capital, book, added)
        notionals, ends = outstanding.notionals + further.notionals, np.maximum(outstanding.ends, further.ends)
        outstanding = replace(outstanding, notionals=notionals, ends=ends)
    new = holdings["collapsed"]
    new = replace(new, trade=new.trade + len(batch.trades), position=new.position + len(fast.last_date))
    holdings = batch.holdings | {"collapsed": jax.tree.map(np.append, batch.holdings["collapsed"], new)}
    plan = replace(plan, pricers=plan.pricers | {"collapsed": jax.device_get(fast).plus(new_pricer)}, exposure=exposure)
    trades = np.append(batch.trades, len(old.trades) + book.numbers)
    batch = replace(batch, plan=plan, trades=trades, holdings=holdings, outstanding=outstanding, positions=None)
    wider = resolved.with_batches([batch])
    wider.portfolio, wider.outstanding = replace(old, trades=old.trades + portfolio.trades), outstanding
    wider.aggregator = aggregator_for(setup, resolved.layout, outstanding, resolved.aggregator.pooled)
    return wider
