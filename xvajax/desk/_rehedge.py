"""Hedging day after day along a path of quotes, by full revaluation."""

from typing import Any

import numpy as np
import pandas as pd

from xvajax._errors import InputError
from xvajax.desk._inputs import all_quotes, factors, history as read_history
from xvajax.desk._menu import Menu
from xvajax.desk._tickets import aims_of, hedger_for
from xvajax.engine import Engine, calculator_of
from xvajax.execution import estimates, finite
from xvajax.report import Result


def rehedge(
    engine: Engine,
    instruments: Any,
    path: Any,
    *,
    covariance: Any = None,
    history: Any = None,
    trades: Any = (),
    held: Any = None,
    metric: str = "total",
    risk_aversion: float | None = None,
    ridge: float = 1e-3,
    gamma: float = 0.0,
    default_probability: float = 0.0,
    capital: bool = False,
) -> pd.DataFrame:
    """Deal the hedges of `tickets` on each date of a path of quotes, and revalue in full on the next.

    The job's date does not move, so there is no carry.

    Args:
        engine: the job to run.
        instruments: what may be dealt, as in `tickets`.
        path: the quotes by date, written like a `history`. Quotes that it lacks stay at the job's.
        covariance: the covariance of the quotes' moves, as in `tickets`.
        history: past quotes, from which to estimate the covariance instead.
        trades: a table of hedge trades. Those that `instruments` names may be dealt, and the others are held.
        held: the hedges held at the start, as `quote, side, notional`; by default the job's held hedges.
        metric: the adjustment to hedge.
        risk_aversion: the weight of the variance, per unit of currency, as in `tickets`.
        ridge: the share of each deal's own variance that counts against it.
        gamma: the weight of the second order's variance.
        default_probability: the weight of each counterparty's squared jump to default.
        capital: whether the KVA that the deals save or use counts as a cost.

    Returns:
        The columns `date, change, hedge_gain, cost, net, variance_removed`, for each date of `path` after its first.
        Amounts are in the job's currency. `change` is the metric's rise since the date before, and `net` is that plus
        the `cost` of dealing less the `hedge_gain`, so positive is a loss. `variance_removed` is the share of the
        variance of `change` that the hedges have removed so far, before costs.
    """
    weights: dict[str, Any] = {"ridge": ridge, "gamma": gamma, "default_probability": default_probability}
    goal = aims_of(engine, metric=metric, risk_aversion=risk_aversion, capital=capital, **weights)
    markets = read_history(engine, path, "path")
    metric = calculator_of(engine).metric(goal.metric, of_book=False)
    quotes = all_quotes(engine, markets)
    menu = Menu(engine, quotes[0], instruments, trades, held)
    moves = factors(engine, menu, covariance, history)
    position, levels, gains, costs = menu.held, [], [], []
    for day, market in enumerate(quotes):
        try:
            levels.append((run := calculator_of(engine).run(market)).once(estimates).xva[metric].value[-1])
        except InputError as error:
            raise InputError(str(error), f"path, on {markets.index[day]}") from None
        if day:
            gains.append(finite(menu.values(market, quotes[day - 1])) @ position)
        if day < len(quotes) - 1:
            dealt = (hedger := hedger_for(menu, run, moves, goal, position)).solve()
            position = hedger.position(dealt)
            costs.append(hedger.cost @ np.abs(dealt))
    dates = pd.to_datetime(markets.index[1:])
    table = Result({"date": dates, "change": np.diff(levels), "hedge_gain": gains, "cost": costs})
    left = table["change"] - table["hedge_gain"]
    removed = 1 - left.expanding().var() / table["change"].expanding().var()
    return table.assign(net=left + table["cost"], variance_removed=removed)
