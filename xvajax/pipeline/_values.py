"""Today's value of each trade, before any adjustment."""

import jax
import numpy as np

from xvajax.exposure._flows import Flows
from xvajax.exposure._valuer import Market
from xvajax.numerics._arrays import Array, pad_rows, size_class
from xvajax.numerics._stages import light_jit
from xvajax.pipeline._market import copies
from xvajax.pipeline._plan import BookPlan
from xvajax.pipeline._prepare import context_of
from xvajax.pipeline._resolve import Resolved
from xvajax.pipeline._run import Run, finite


def trade_flows(resolved: Resolved) -> Flows:
    """The book's flows before netting."""
    flows = resolved.book.flows.copy()
    flows["owner"] = resolved.book.layout.row[flows["owner"]]
    arrays = Flows.of(flows, resolved.curves.curves, resolved.model.drivers)
    return jax.device_put(pad_rows(arrays, size_class(len(flows), 64)))


@light_jit
def _flow_values(flows: Flows, plan: BookPlan, market: Market, reversion: Array) -> Array:
    return flows.values(context_of(copies(market, 1), plan, reversion))


def trade_values(run: Run, flows: Flows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[trade]: the value; the part of it that is not options; and the standard error of any regression."""
    book = run.resolved.book
    owner, count = book.flows["owner"], len(book.trades)
    each = np.asarray(_flow_values(flows, run.plan.book, run.market.value, run.simulator.reversion))
    linear, variances = np.bincount(owner, each[: len(owner)], count).astype(float), np.zeros(count)
    values = linear.copy()
    for options in finite(run.prepared.notes.options) if book.options else ():
        np.add.at(values, options.trade, options.value)
        np.add.at(variances, options.trade, 0.0 if options.error is None else options.error**2)
    return values, linear, np.sqrt(variances)
