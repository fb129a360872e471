"""The fast path on paths, where a short rate has a smile.

In Cheyette's model a flow of value w and duration β is worth growth · w · exp(−βx − β²y/2), as in Hull-White's, but
the variance y is the path's own. So the flows collapse to the same coefficients, and each power xⁿ becomes the Hermite
polynomial Heₙ(x; y − Var u).
"""

import jax.numpy as jnp
from jaxtyping import Float

from xvajax.numerics import Array, derivative, hermite_series, once, product, pytree, static
from xvajax.pricers._pricer import Deltas, PathPricer, Values
from xvajax.simulation import Block, Paths

# The coefficients and what deltas need, as for `Series`; and each currency's mean reversion.
Prepared = tuple[Array, Array | None, Array]


@pytree
class SeriesUnderSmile(PathPricer):
    """Does the work of `Series` for one copy of the market. Its state is the short rates' shocks in recent steps."""

    terms: int = static()
    steps: int = static()  # how many recent steps the running coupons read
    # For each of the first currencies, which alone have flows: the position of its smile's further factor, or 0.
    further: tuple[int, ...] = static()
    lags: int = static(default=1)

    def start(self, paths: int) -> Float[Array, "currency 2 step path"]:
        return jnp.zeros((len(self.further), 2, self.steps, paths))

    def _of_further(self, by_unit: Array) -> Array:
        """Return each currency's row of `by_unit` [unit, ...] for its further factor, or 0 if it has none."""
        return jnp.stack([by_unit[position] * bool(position) for position in self.further])

    def _states(self, prepared: Prepared, now: Paths) -> tuple[Array, Array, Array]:
        """Return the growth, x and y − Var u, each as [currency, path]."""
        count, second = len(self.further), self._of_further(now.rate[0])
        return once((now.growth[0, :count], now.rate[0, :count] + second, -prepared[2][:, None] * second))

    def _over_growth(
        self, state: Array, prepared: Prepared, rate: Array, excess: Array, now: Paths
    ) -> tuple[Array, Array]:
        """Return the value over growth, and the part of it that −x multiplies. Both are [row, currency, path]."""
        (rows, count, _), paths = prepared[0].shape, state.shape[-1]
        loadings = prepared[0][..., self.terms :].swapaxes(0, 1).reshape(count, 2 * rows, -1)
        coupons = product(loadings, state.reshape(count, -1, paths), now.first_order).reshape(count, rows, 2, paths)
        plain, weighted = coupons.transpose(2, 1, 0, 3)
        return once(hermite_series(prepared[0][..., : self.terms], rate, excess) + plain - rate * weighted), weighted

    def value(self, state: Array, prepared: Prepared, now: Paths, block: Block, rows: int) -> tuple[Array, Values]:
        shocks = block.shocks[0, -1]
        latest = jnp.stack(block.shocks_and_noise(shocks[: len(self.further)] + self._of_further(shocks)), axis=1)
        state = jnp.concatenate([state[:, :, 1:], latest[:, :, None]], axis=2)
        growth, rate, excess = self._states(prepared, now)
        return state, jnp.sum(growth * self._over_growth(state, prepared, rate, excess, now)[0], axis=1)

    def deltas(self, state: Array, prepared: Prepared, now: Paths, block: Block, rows: int) -> Deltas:
        (coefficients, fixed, _), (growth, rate, excess) = prepared, self._states(prepared, now)
        assert fixed is not None
        slope = hermite_series(derivative(coefficients[..., : self.terms]), rate, excess)
        values, weighted = self._over_growth(state, prepared, rate, excess, now)
        deltas = growth * jnp.stack([slope + rate * fixed[..., 1:] - fixed[..., :1] - weighted, values], axis=1)
        return jnp.pad(deltas, [(0, 0), (0, 0), (0, now.rate.shape[1] - len(self.further)), (0, 0)])
