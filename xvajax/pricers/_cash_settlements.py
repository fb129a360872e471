"""The cash of swaptions on paths, from their exercise until it is paid.

The amount is the swap's value on the exercise date, and later moves in rates do not change it. It is paid a few days
later, or stays owed to the end of a margin period in which flows go unpaid.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from xvajax.conventions import days
from xvajax.numerics import FINE, Array, decay_integral, jump, pad, pytree, read_table, static
from xvajax.pricers._context import PricingContext, PricingSetup, in_currency
from xvajax.pricers._pricer import ByName, Deltas, OptionPricer, PresentValues, SizedOptions, Values
from xvajax.products import Underlyings
from xvajax.simulation import Block, Paths, combine

# Of an exercise, in standard deviations of the short rate.
RAMP_WIDTH = 0.05


def _owed_until(table: Underlyings, number: int, owner: int, setup: PricingSetup) -> np.ndarray:
    paid = table.settled[number]
    return setup.until(np.full(len(paid), owner), paid)


@pytree
class CashSettlements(SizedOptions, OptionPricer):
    """Values the cash that is owed after exercise.

    The state [exercise, option, path] is how far beyond its boundary the short rate was on each exercise date.
    """

    currency: Int[Array, " option"]
    direction: Real[Array, " option"]
    until: Float[Array, "exercise option"]  # when its cash leaves the value
    grids: Any  # the options' `Bermudans`, with one turn for each exercise and one slot for each option
    jumps: bool = static(default=True)

    @staticmethod
    def needed(table: Underlyings, owner: np.ndarray, setup: PricingSetup) -> np.ndarray:
        """Return the positions of the options whose cash can be owed on a simulated date."""

        def is_seen(number: int) -> bool:
            until, exercise = _owed_until(table, number, owner[number], setup), days(table.options[number].exercise)
            return bool(np.any((until > exercise) & (setup.last_date_before(until) >= exercise)))

        return np.flatnonzero([not option.physical and is_seen(n) for n, option in enumerate(table.options)])

    @classmethod
    def of(cls, grids: Any, table: Underlyings, owner: np.ndarray, setup: PricingSetup) -> Self:
        size, exercises = grids.exercise.shape
        until = np.array([pad(setup.years(_owed_until(table, *pair, setup)), exercises) for pair in enumerate(owner)])
        number, date = np.arange(exercises)[:, None], np.arange(len(setup.times))[:, None, None]
        is_decided = (np.searchsorted(setup.times, grids.exercise.T) == date) & (number < grids.count)
        deciding = np.where(is_decided, np.arange(size), -1)
        grids = replace(grids, deciding=deciding, decided=np.broadcast_to(number, deciding.shape).copy())
        return cls(grids.trade, grids.row, grids.notional, grids.currency, grids.direction, pad(until, size).T, grids)

    def prepare(self, context: PricingContext) -> ByName:
        underlying, boundary, decisions = self.grids.exercises(context)
        times, exercise = context.times[:, None, None], self.grids.exercise.T
        passed = (exercise <= times) & (np.arange(len(exercise))[:, None] < self.grids.count)
        variance = context.variance_on_dates(self.row, self.currency).T[:, None]
        # An amount that is overdue is a bond whose maturity has passed, so that its discounted value is a martingale.
        duration = decay_integral(context.reversion[self.currency], jnp.minimum(exercise - times, 0))
        owed = self.notional * (passed & (self.until > times)) * jnp.exp(-(duration**2) * variance / 2)
        return {
            "decisions": [line * (self.grids.deciding >= 0)[..., None] for line in decisions],
            "passed": 1.0 * passed[..., None],
            "boundary": jnp.broadcast_to(boundary, owed.shape)[..., None],
            "amounts": owed[..., None] * underlying,
            "duration": duration[..., None],
        }

    def today(self, prepared: ByName) -> PresentValues:
        """Return zeros, since an option's own value includes any cash that it is exercised for today."""
        return PresentValues(self.trade, jnp.zeros(len(self.trade)))

    @property
    def on_paths(self) -> Self:
        return replace(self, grids=None)

    def start(self, paths: int) -> Array:
        return jnp.zeros((*self.until.shape, paths))

    def _values(
        self, beyond: Array, prepared: ByName, now: Paths, smooth: bool
    ) -> Float[Array, "exercise option path"]:
        """Return the deflated value of the cash that is owed for each exercise."""

        def in_turn(left: jax.Array, gains: Array) -> tuple[jax.Array, jax.Array]:
            return left * (1 - gains), left * gains

        gains = prepared["passed"] * jump(beyond, smooth, RAMP_WIDTH)
        exercised = jax.lax.scan(in_turn, jnp.ones_like(gains[0]), gains)[1]
        node = (self.direction[:, None] * (beyond + prepared["boundary"]) - float(FINE[0])) / float(FINE[1] - FINE[0])
        amounts = jax.vmap(jax.vmap(read_table))(prepared["amounts"], node)
        growth, rate = (in_currency(states, self.row, self.currency) for states in (now.growth, now.rate))
        return exercised * amounts * growth * jnp.exp(-prepared["duration"] * rate)

    def value(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[Array, Values]:
        on_rate, loadings = prepared["decisions"]
        draws = jnp.concatenate([block.recent(1).reshape(-1, block.paths), jnp.ones_like(now.rate[0, :1])])
        state = state + on_rate * in_currency(now.rate, self.row, self.currency) + combine(loadings, draws)
        return state, jax.ops.segment_sum(self._values(state, prepared, now, block.smooth).sum(axis=0), self.row, rows)

    def deltas(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> Deltas:
        values = self._values(state, prepared, now, False)
        slopes = jnp.stack([-jnp.sum(prepared["duration"] * values, axis=0), values.sum(axis=0)], axis=1)
        one_hot = jax.nn.one_hot(self.currency, now.rate.shape[1], dtype=values.dtype)
        return jax.ops.segment_sum(slopes[:, :, None] * one_hot[:, None, :, None], self.row, rows)
