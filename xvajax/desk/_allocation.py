"""Each adjustment, shared out over trades or desks."""

import numpy as np
import pandas as pd

from xvajax.desk._inputs import one_of
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.execution import estimates
from xvajax.report import Result
from xvajax.risk import marginals

NO_TRADE = "(none)"


def allocation(engine: Engine, *, by: str = "trade", quotes: NewQuotes = None) -> pd.DataFrame:
    """Share each adjustment out over the trades or the desks.

    Args:
        engine: the job to run.
        by: `trade` or `desk`.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `trade, netting_set, desk, metric, value, marginal`, without the first two if it is by desk. Amounts
        are in the job's currency, and positive is a cost. `marginal` is Euler's share of the book's figure, with
        thresholds and other fixed amounts taken to grow with the netting set. `value` adds up to each set's own figure:
        what the marginals leave of that is shared by their size, or goes to the trade `(none)` if they are all 0.
    """
    one_of(by, ("trade", "desk"), "by")
    run = calculator_of(engine).run(quotes)
    figures, trades, sets = run.once(estimates).xva, run.resolved.portfolio.trades, engine.netting_sets
    names = [(trade.trade, trade.netting_set, trade.desk or NO_TRADE) for trade in trades]
    names += [(NO_TRADE, name, NO_TRADE) for name in sets]
    labels = Result(names, columns=["trade", "netting_set", "desk"])
    owner = pd.Index(sets).get_indexer(pd.Index(labels["netting_set"]))
    shares = {metric: np.append(by_trade, np.zeros(len(sets))) for metric, by_trade in run.once(marginals).items()}

    def allocated(metric: str) -> np.ndarray:
        weights = np.abs(shares[metric])
        weights[len(trades) :] = np.bincount(owner, weights) == 0
        left = figures[metric].value[:-1] - np.bincount(owner, shares[metric])
        return shares[metric] + (left / np.bincount(owner, weights))[owner] * weights

    # Sums are taken again, so that each trade's total is that of its own figures.
    values = {metric: allocated(metric) for metric in shares if metric in run.aggregator.metrics}
    values = run.aggregator.settings.with_sums(values)
    used = (labels.index < len(trades)) | np.any(list(values.values()), axis=0)
    tables = [labels.assign(metric=name, value=values[name] + 0.0, marginal=shares[name] + 0.0) for name in values]
    table = pd.concat([of_metric[used] for of_metric in tables]).sort_index(kind="stable")
    if by == "desk":
        table = table.groupby(["desk", "metric"], sort=False, as_index=False)[["value", "marginal"]].sum()
    return Result(table.reset_index(drop=True))
