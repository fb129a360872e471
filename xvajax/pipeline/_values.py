"""Today's value of each trade, before any adjustment."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.conventions._tenors import years_between
from xvajax.exposure._valuer import Market
from xvajax.models._hull_white import Dynamics
from xvajax.numerics._arrays import Array, pad, pad_rows, pytree, size_class
from xvajax.numerics._lookup import Lookup
from xvajax.numerics._stages import light_jit
from xvajax.pipeline._plan import BookPlan
from xvajax.pipeline._resolve import Resolved
from xvajax.products._values import log_unit_value


@pytree
class TradeFlows:
    """The book's flows before netting, the trade that each FX option belongs to, and each trade's netting set."""

    flows: tuple[Array, Array, Array, Lookup]
    option_trade: Array
    netting_set: Array

    @classmethod
    def of(cls, resolved: Resolved) -> Self:
        book = resolved.book
        pay, value = (
            years_between(resolved.as_of, book.flows["pay"]),
            log_unit_value(book.flows, resolved.curves.curves),
        )
        flows = book.flows["owner"], book.flows["amount"], pay, Lookup.of(value)
        return cls(
            pad_rows(flows, size_class(len(book.flows), 64)),
            pad(np.array([owner for owner, _ in book.options], int), size_class(len(book.options), 2)),
            pad(book.layout.netting_set, size_class(len(book.trades), 8)),
        )


@light_jit
def trade_values(book: TradeFlows, plan: BookPlan, market: Market, dynamics: Dynamics) -> Array:
    """[trade], in the job's currency, and padded."""
    trade, amount, pay, log_value = book.flows
    values = amount * jnp.exp(log_value(market.levels))
    options: Any = plan.valuers.get("fx_options")
    if options:
        trade, pay = jnp.append(trade, book.option_trade), jnp.append(pay, options.forwards.delivery)
        values = jnp.append(values, options.values(market.levels, dynamics.forward_variance(options.forwards)))
    if (rates := plan.mitigants.rates) and rates.any_discounts:
        values *= rates.discount(rates.accrued(market.levels[None], market.spreads[None]), book.netting_set[trade], pay)
    return jax.ops.segment_sum(values, trade, len(book.netting_set))
