"""Shifts each trade's value on paths by its break: the front office's value today, less the model's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from xvajax.numerics import Array, pad, pytree, safe_divide
from xvajax.pricers._context import LEAST_OPTIONS, PricingContext, PricingSetup
from xvajax.pricers._pricer import OptionPricer, PresentValues, Values
from xvajax.simulation import Block, Paths

BREAKS = "breaks"


@pytree
class BreakPricer(OptionPricer):
    """On a date t, a trade that ends on T is worth break × (1 − t / T)⁺ more, in the job's currency, on every path.

    No market move changes a break, so it has no deltas and needs no initial margin.
    """

    trade: Int[Array, " option"]
    row: Int[Array, " option"]
    amount: Real[Array, " option"]
    end: Float[Array, " option"]  # in years; 0 for padding, and for a trade that has ended

    @classmethod
    def of(cls, breaks: Mapping[int, float], ends: np.ndarray, setup: PricingSetup) -> dict[str, Self]:
        """Build the pricer from `breaks`, keyed by trade position, and `ends`, which has every trade's last date."""
        trade, size = np.array(list(breaks)), setup.padding(BREAKS, len(breaks), LEAST_OPTIONS)
        columns = trade, setup.row[trade], np.array(list(breaks.values())), setup.years(ends[trade])
        return {BREAKS: cls(*(pad(column, size) for column in columns))}

    def scaled(self, factor: Array) -> Self:
        return replace(self, amount=self.amount * factor[self.trade])

    def today(self, prepared: Array) -> PresentValues:
        """Return zeros, since the tables of today's values show the model's values without the breaks."""
        return PresentValues(self.trade, jnp.zeros_like(self.amount))

    def prepare(self, context: PricingContext) -> Float[Array, "date row"]:
        """Return what is left of the breaks on each date, not discounted."""
        times, rows = context.times[:, None], context.rows.members
        left = self.amount * safe_divide(jnp.maximum(self.end - times, 0), self.end)
        # Under CSA discounting all values are grown back at the collateral's spread, which this undoes.
        return jax.ops.segment_sum(left.T, self.row, rows).T * context.csa_discount(jnp.arange(rows), times)

    def start(self, paths: int) -> tuple[()]:
        return ()

    def value(self, state: tuple[()], prepared: Array, now: Paths, block: Block, rows: int) -> tuple[tuple[()], Values]:
        return state, prepared[:, None] * now.discount
