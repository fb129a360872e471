"""What a deal costs the bank as a whole, bilaterally or cleared."""

from typing import Any

import numpy as np
import pandas as pd

from xvajax._errors import InputError
from xvajax.bank import BankAnalysis
from xvajax.desk._changes import Change
from xvajax.desk._what_if import scopes_of
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.execution import Run
from xvajax.numerics import standard_error
from xvajax.products import Trade
from xvajax.report import Result

_OTHER = {"buy": "sell", "pay": "receive", "bank": "counterparty"}
_OTHER |= {other: side for side, other in _OTHER.items()}


def _changes(before: tuple[BankAnalysis, Run], after: tuple[BankAnalysis, Run]) -> pd.DataFrame:
    names = [*before[0].metrics, "economic_capital"]
    old, new = (
        np.array([figures[name].samples for name in names])
        for figures in (run.once(analysis.findings).figures for analysis, run in (before, after))
    )
    columns = {"before": old[:, 0], "after": new[:, 0], "change": (new - old)[:, 0]}
    return Result({"metric": names} | columns | {"std_error": standard_error((new - old)[:, 1:])})


def transfer_price(engine: Engine, change: Change, *, quotes: NewQuotes = None) -> pd.DataFrame:
    """Return the balance sheet's figures with and without a deal, on the same paths and defaults.

    A new counterparty joins no common shock.

    Args:
        engine: a job with a `[balance_sheet]` section.
        change: the trades and agreements that the deal adds, amends, unwinds or novates.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `metric, before, after, change, std_error`, in the job's currency, for each `bank_` metric and for
        `economic_capital`. The `change` of `bank_total` is the price, and is positive for a cost. `std_error` is that
        of the change.
    """
    analysis, run = calculator_of(engine).analysis("balance_sheet"), calculator_of(engine).run(quotes)
    pair = scopes_of(engine, change, quotes).pair(change, whole=True)
    assert pair.before
    same = analysis.resolved.setup.holds(pair.after.resolved.setup.needs)
    before = (analysis, run) if same else (BankAnalysis.of_balance_sheet(pair.before.resolved), pair.before)
    return _changes(before, (BankAnalysis.of_balance_sheet(pair.after.resolved, analysis.names), pair.after))


def _other_side(trade: Trade, member: str) -> Trade:
    flipped = {key: _OTHER[value] for key in ("side", "cancelled_by") if (value := getattr(trade, key, None))}
    return trade.replace(trade=f"{trade.trade} ({member})", netting_set=member, **flipped)


def cleared_or_bilateral(engine: Engine, trades: Any, *, quotes: NewQuotes = None) -> pd.DataFrame:
    """Return what new trades cost the bank if they are bilateral, and if they are cleared.

    The `bilateral` route is the transfer price in their netting sets. By the `cleared` route they join the bank's
    account at the clearing house, and a counterparty that is a member takes the other side into its own account.

    Args:
        engine: a job with both a `[balance_sheet]` and a `[clearing]` section.
        trades: a table of new trades, each with its bilateral `netting_set`.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `route, metric, before, after, change, std_error`, in the job's currency. A positive `change` in an
        adjustment is a cost, and `std_error` is that of the change.
    """
    job, analysis, run = engine.job, calculator_of(engine).analysis("clearing"), calculator_of(engine).run(quotes)
    bilateral = transfer_price(engine, change := Change(add=trades, input=job.input), quotes=quotes)
    parties = {netting_set.netting_set: netting_set.counterparty for netting_set in job.netting_sets}
    for trade in (trade for trade in change.add if trade.trade in {cleared.trade for cleared in job.cleared_trades}):
        raise InputError("has the id of a cleared trade; give it another", trade.where)
    rows = [trade.replace(netting_set=job.bank) for trade in change.add]
    with_members = (trade for trade in change.add if parties[trade.netting_set] in analysis.names)
    rows += [_other_side(trade, parties[trade.netting_set]) for trade in with_members]
    after = BankAnalysis.of_clearing(job.replace(cleared_trades=[*job.cleared_trades, *rows]), analysis.resolved)
    same = analysis.resolved.setup.holds(after.resolved.setup.needs)
    before = analysis if same else BankAnalysis.of_clearing(job, after.resolved)
    routes = {"bilateral": bilateral, "cleared": _changes((before, run), (after, run))}
    return Result(pd.concat(routes, names=["route"]).reset_index("route").reset_index(drop=True))
