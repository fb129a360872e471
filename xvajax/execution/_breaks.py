"""Finds the breaks that exposures are shifted by, and gives them to a resolved job.

A break here is a trade's booked value less the model's value of it.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import replace

import jax
import numpy as np

from xvajax._errors import InputError
from xvajax.conventions import days, years_between
from xvajax.execution._run import Run
from xvajax.execution._values import trade_values
from xvajax.execution._workers import Workers
from xvajax.job import Job
from xvajax.pricers import BREAKS, BreakPricer
from xvajax.resolve import Batch, Resolved


def check_booked_values(job: Job) -> None:
    """Refuse a setting or a booked value that would have no effect."""
    if job.xva.shift_to_booked and all(row.booked_value is None for row in job.trades):
        problem = "needs a trade with a booked_value; add that column, or remove the setting"
        raise InputError(problem, job.where, "xva.shift_to_booked")
    for row in (row for row in job.cleared_trades if row.booked_value is not None):
        raise InputError("is not supported on a cleared trade; leave it empty", row.where, "booked_value")


def with_breaks(resolved: Resolved, workers: Workers, known: Mapping[str, float] | None = None) -> Resolved:
    """Return the job with its breaks in place of zeros: those `known` by trade id, or else those at its own quotes.

    They are constants from then on, so a quote that moves still moves the exposure.
    """
    portfolio = resolved.portfolio
    if not portfolio.breaks:
        return resolved
    if known is None:
        run = Run(resolved, np.array([quote.value for quote in resolved.job.quotes]), workers)
        values = dict(zip((trade.trade for trade in portfolio.trades), trade_values(run)[0].tolist(), strict=True))
        known = {name: booked - values[name] for name, booked in portfolio.booked_values().items()}

    def with_amounts(batch: Batch) -> Batch:
        if not isinstance(pricer := batch.plan.pricers.get(BREAKS), BreakPricer):
            return batch
        amount = np.array([known.get(name, 0.0) for name in _trade_ids(resolved, batch, pricer)])
        pricers = batch.plan.pricers | {BREAKS: replace(pricer, amount=amount)}
        return replace(batch, plan=replace(batch.plan, pricers=pricers))

    shifted = resolved.with_batches(list(map(with_amounts, resolved.batches)))
    shifted.portfolio = replace(portfolio, breaks={name: known.get(name, 0.0) for name in portfolio.breaks})
    return shifted


def breaks_left(resolved: Resolved, date: dt.date) -> dict[str, float]:
    """Return what is left of each break on a later date, by trade id. A break fades linearly to the trade's end."""
    time, left = years_between(resolved.as_of, days(date)), dict[str, float]()
    for batch in (batch for batch in resolved.batches if BREAKS in batch.plan.pricers):
        pricer = jax.device_get(batch.plan.pricers[BREAKS])
        rows = zip(_trade_ids(resolved, batch, pricer), pricer.amount, pricer.end, strict=True)
        left |= {name: float(amount * (1 - time / end)) for name, amount, end in rows if end > time}
    return left


def _trade_ids(resolved: Resolved, batch: Batch, pricer: BreakPricer) -> Iterator[str]:
    return (resolved.portfolio.trades[number].trade for number in batch.trades[np.asarray(pricer.trade)])
