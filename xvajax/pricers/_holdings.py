"""What each trade holds of amounts that have been netted over trades, and so what each trade is worth today."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from xvajax.numerics import Array, pytree, totals
from xvajax.pricers._pricer import PresentValues


@pytree
class Holdings:
    """A sparse matrix of trades by netted amounts, such as cash flows. Each field is [entry]."""

    trade: Array
    position: Array  # among the netted amounts
    amount: Array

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

    accurate: Array  # [currency of the job]: whether the fast path's series is long enough
    unit_values: dict[str, Array]  # by pricer, [netted flow]: the value of an amount of 1
    options: list[PresentValues]

    def of_flows(self, holdings: Mapping[str, Holdings], trades: int) -> Array:
        """Return the value [trade] of each trade's linear flows, in the job's currency."""
        parts = (
            totals(held.amount * self.unit_values[name][held.position], held.trade, trades)
            for name, held in holdings.items()
        )
        return sum(parts, np.zeros(trades))

    def of_trades(self, holdings: Mapping[str, Holdings], trades: int) -> Array:
        """Return the whole value [trade] of each trade, which is that of its flows and its options."""
        return sum((totals(kind.value, kind.trade, trades) for kind in self.options), self.of_flows(holdings, trades))
