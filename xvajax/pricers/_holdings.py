"""What each trade holds of amounts that have been netted over trades, and so what each trade is worth today."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.numerics import Array, pytree, totals
from xvajax.pricers._pricer import PresentValues


@pytree
class Holdings:
    """A sparse matrix of trades by netted amounts, such as cash flows."""

    trade: Int[Array, " entry"]
    position: Int[Array, " entry"]  # among the netted amounts
    amount: Float[Array, " entry"]

    @classmethod
    def of(cls, trade: np.ndarray, position: np.ndarray, amount: np.ndarray) -> Self:
        """Build the matrix with 32-bit indices, since a bank's book has millions of entries."""
        return cls(trade.astype(np.int32), position.astype(np.int32), amount)

    def scaled(self, scale: Array) -> Self:
        """Return a copy with each trade's amounts multiplied by its `scale` [trade]."""
        return replace(self, amount=self.amount * scale[self.trade])

    def netted(self, scale: Array, size: int) -> Array:
        """Return the `size` netted amounts, with each trade's part multiplied by its `scale` [trade]."""
        return totals(self.scaled(scale).amount, self.position, size)


@pytree
class BookValues:
    """Today's values of a batch's flows and options, which need no paths."""

    accurate: Bool[Array, " currency"]  # whether the fast path's series is long enough, in each currency of the job
    unit_values: dict[str, Float[Array, " _flow"]]  # by pricer: the value of an amount of 1 of each netted flow
    options: list[PresentValues]

    def of_flows(self, holdings: Mapping[str, Holdings], trades: int) -> Float[Array, " trade"]:
        """Return the value of each trade's linear flows, in the job's currency."""
        values: Array = np.zeros(trades)
        for name, holding in holdings.items():
            values = values + totals(holding.amount * self.unit_values[name][holding.position], holding.trade, trades)
        return values

    def of_trades(self, holdings: Mapping[str, Holdings], trades: int) -> Float[Array, " trade"]:
        """Return the whole value of each trade, which is that of its flows and its options."""
        return sum((totals(kind.value, kind.trade, trades) for kind in self.options), self.of_flows(holdings, trades))
