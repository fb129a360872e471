"""Today's risk-free value of each trade."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.exposure._fx_options import FxOptionValuer
from xvajax.models._hull_white import Dynamics
from xvajax.numerics._arrays import Array, pad, pad_rows, pytree, size_class, static
from xvajax.numerics._lookup import Lookup
from xvajax.numerics._stages import light_jit
from xvajax.pipeline._resolve import Resolved
from xvajax.products._values import log_unit_value


@pytree
class TradeFlows:
    """The book's flows before netting, and the trade that each FX option belongs to."""

    flows: tuple[Array, Array, Lookup]
    option_trade: Array
    size: int = static()

    @classmethod
    def of(cls, resolved: Resolved) -> Self:
        book, options = resolved.book, resolved.plan.book.fx_options
        flows = book.flows["owner"], book.flows["amount"], Lookup.of(log_unit_value(book.flows, resolved.curves.curves))
        owners = pad(np.array([owner for owner, _ in book.options], int), len(options.notional) if options else 0)
        return cls(pad_rows(flows, size_class(len(book.flows), 64)), owners, size_class(len(book.trades), 8))


@light_jit
def trade_values(book: TradeFlows, options: FxOptionValuer | None, levels: Array, dynamics: Dynamics) -> Array:
    """[trade], in the job's currency, and padded."""
    trade, amount, log_value = book.flows
    values = jax.ops.segment_sum(amount * jnp.exp(log_value(levels)), trade, book.size)
    if options:
        values = values.at[book.option_trade].add(options.values(levels, dynamics.forward_variance(options.forwards)))
    return values
