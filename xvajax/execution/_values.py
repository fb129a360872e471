"""Today's value of each trade, before any adjustment."""

import numpy as np
from jaxtyping import Float

from xvajax.execution._run import Run, finite


def trade_values(run: Run) -> tuple[Float[np.ndarray, " trade"], ...]:
    """Return each trade's value, the part of it that is not options, and the standard error of any regression."""
    values, linear, variances = np.zeros((3, len(run.resolved.portfolio.trades)))
    for batch, today in run.notes():
        values[batch.trades] = today.of_trades(batch.holdings, len(batch.trades))
        linear[batch.trades] = today.of_flows(batch.holdings, len(batch.trades))
        for kind in today.options:
            if kind.error is not None:
                np.add.at(variances, batch.trades[kind.trade], kind.error**2)
    return finite((values, linear, np.sqrt(variances)))
