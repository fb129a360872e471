"""What a deal would add to the adjustments and their risk, and what to charge for it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xvajax._errors import InputError
from xvajax.desk._changes import Change
from xvajax.desk._scope import Scopes
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.execution import Run
from xvajax.job import BOOK
from xvajax.numerics import standard_error
from xvajax.products import Trade
from xvajax.report import Result, sparse_rows
from xvajax.risk import Jacobian

_FIRST_SPREAD, _WIDEST_SPREAD, _SPREAD_TOLERANCE, _ITERATIONS = 1e-4, 0.1, 1e-10, 30


def scopes_of(engine: Engine, change: Change, quotes: NewQuotes) -> Scopes:
    """Check a change, and return the object that runs parts of the engine's book at these quotes."""
    if not isinstance(change, Change):
        raise InputError("must be a desk.Change; write it like Change(add=[trade])", key="change")
    calculator_of(engine).review.examine((*change.add, *change.amend), change.netting_sets, change.counterparties)
    return calculator_of(engine).run(quotes).once(Scopes)


def incremental_xva(engine: Engine, change: Change, *, quotes: NewQuotes = None) -> pd.DataFrame:
    """Return what a deal adds to each adjustment, on the book's own paths.

    Args:
        engine: the job to run.
        change: the trades and agreements that the deal adds, amends, unwinds or novates.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `netting_set, metric, before, after, change, std_error`, in the job's currency, for the netting sets
        that are touched and for the book, `(all)`. The book's `change` is the charge upfront, and is positive for a
        cost. Its `before` and `after` are NaN, since the whole book is not run. `std_error` is that of the change.
    """
    price = scopes_of(engine, change, quotes).price(change)
    before, after = price.before, price.after
    old, new = (np.stack(list(figures.values()), axis=1) for figures in (before, after))
    levels = {"before": old[..., 0].copy(), "after": new[..., 0].copy()}
    for values in levels.values():
        values[-1] = np.nan
    columns = levels | {"change": (new - old)[..., 0], "std_error": standard_error((new - old)[..., 1:])}
    labels = {"netting_set": [name for name in (*price.names, BOOK) for _ in after], "metric": list(after) * len(new)}
    return Result(labels | {name: values.ravel() + 0.0 for name, values in columns.items()}, copy=False)


def incremental_risk(engine: Engine, change: Change, *, quotes: NewQuotes = None) -> pd.DataFrame:
    """Return what a deal adds to each adjustment's sensitivity to each quote.

    Args:
        engine: the job to run.
        change: the trades and agreements that the deal adds, amends, unwinds or novates.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `netting_set, metric, quote, sensitivity, shift, unit`, for the netting sets that are touched and
        for the book. `sensitivity` is that after the deal less that before, in the job's currency, for a rise of
        `shift` in the quote. `unit` is the shift in words.
    """
    scopes = scopes_of(engine, change, quotes)
    pair, base = scopes.pair(change, whole=scopes.shares_capital), calculator_of(engine).run(quotes)
    shape = len(pair.names), len(base.quotes)

    def by_set(run: Run | None) -> dict[str, sparse.csr_array]:
        if run is None:
            return {}
        (jacobian := run.once(Jacobian)).compute(run.aggregator.metrics, ())
        return {
            name: sparse.eye_array(shape[0], rows.shape[0], format="csr") @ rows
            for name, rows in jacobian.by_set.items()
            if name in run.aggregator.metrics
        }

    before, after, nothing = by_set(pair.before), by_set(pair.after), sparse.csr_array(shape)
    names = dict.fromkeys([*base.aggregator.metrics, *after])
    changes = engine.job.xva.with_sums({name: after.get(name, nothing) - before.get(name, nothing) for name in names})
    rows = sparse_rows(pair.names, changes, {name: rows_by_set.sum(axis=0) for name, rows_by_set in changes.items()})
    return calculator_of(engine).tables.per_quote(rows, base.quotes)


def _charged(trades: tuple[Trade, ...], spread: float) -> list[Trade]:
    """Return the trades with a spread in the bank's favour on each one's first row of coupons."""
    rows, seen = [], set[str]()
    for trade in trades:
        if trade.type not in ("swap", "leg", "fra", "cancellable_swap"):
            raise InputError(f"a running spread is not supported on a {trade.type}; charge it upfront", trade.where)
        key = "spread" if getattr(trade, "rate", None) is None else "rate"
        signed_spread = spread if getattr(trade, "side", "") == "receive" else -spread
        terms = {key: getattr(trade, key) + signed_spread}
        if steps := getattr(trade, f"{key}_steps", ()):
            terms[f"{key}_steps"] = [(date, level + signed_spread) for date, level in steps]
        rows.append(trade if trade.trade in seen else trade.replace(**terms))
        seen.add(trade.trade)
    return rows


def running_spread(engine: Engine, change: Change, *, metric: str = "total", quotes: NewQuotes = None) -> pd.DataFrame:
    """Solve for the spread on the added trades that pays for a deal's change in a metric.

    The spread moves the fixed rate and its steps in the bank's favour, or the first row's of a trade made of legs.

    Args:
        engine: the job to run.
        change: the deal, which must add at least one trade.
        metric: the adjustment to pay for.
        quotes: new quotes, as a whole array or by id.

    Returns:
        One row of `metric, upfront, spread, charge`. `spread` is a decimal. It is worth `charge`, which is the book's
        change in the metric with that spread in the trades; `upfront` is the change without it. Both are in the job's
        currency, and are positive for a cost.
    """
    scopes = scopes_of(engine, change, quotes)
    if not change.add:
        raise InputError("adds no trade to put a spread on; charge it upfront", "Change")
    for trade in (trade for trade in change.add if engine.job.xva.shift_to_booked and trade.booked_value is not None):
        problem = "would hold the trade's value whatever the running spread, under shift_to_booked; leave it empty"
        raise InputError(problem, trade.where, "booked_value")

    def cost_and_value(spread: float) -> np.ndarray:
        terms: dict[str, Any] = vars(change) | {"add": _charged(change.add, spread)}
        price = scopes.price(Change(**terms))
        if metric not in price.after:
            calculator_of(engine).metric(metric, of_book=False)
        return np.array([price.after[metric][-1, 0] - price.before[metric][-1, 0], price.value()])

    upfront, worth = cost_and_value(0.0)
    last, last_miss, spread = 0.0, upfront, _FIRST_SPREAD
    for _ in range(_ITERATIONS):
        charge, value = cost_and_value(spread)
        miss = charge - (value - worth)
        step = miss * (spread - last) / (last_miss - miss) if miss != last_miss else np.inf
        if abs(step) < _SPREAD_TOLERANCE or miss == 0:
            return Result({"metric": [metric], "upfront": upfront, "spread": spread, "charge": charge})
        last, last_miss, spread = spread, miss, spread + step
        if not abs(spread) <= _WIDEST_SPREAD:
            break
    problem = f"no spread up to {_WIDEST_SPREAD:.0%} on the added trades pays for it"
    raise InputError(f"{problem}; charge it upfront", "Change")
