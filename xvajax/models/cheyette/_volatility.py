"""Cheyette's volatility on a path, as a multiple λ of Hull-White's. It is set on each *reset*, and held until the next.

    λ = exp(c₀ + limited(c₁w + c₂w² − (c₃w + c₄w²)·(1 − w²)⁴)) · √v,    w = x / √(x² + R²).

x is the short rate less today's forward rate, R is a few of its standard deviations, and v is the stochastic variance.
c₃ and c₄ act only near the money, so that a wiggle in the quotes there does not swing the tails.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from xvajax.numerics import Array, decay_integral, pytree, safe_divide, safe_sqrt, with_parameters
from xvajax.simulation import Caplet

COEFFICIENTS = 5
# R² is the short rate's variance, plus so many times that variance or else this much, whichever is much the less.
_MORE_VARIANCES, _MORE = 5.25, 0.025**2
# The polynomial is limited softly to ± this, and fades out at so many standard deviations. Rates then cannot explode.
_MOST, _FADES_AT = 2.5, 6.0


def reach_of(rate_variance: Array) -> jax.Array:
    """Return R, the move of the short rate past which λ levels off. It is about as far as smiles are quoted."""
    return safe_sqrt(rate_variance * (1 + _MORE_VARIANCES * _MORE / (_MORE + _MORE_VARIANCES * rate_variance)))


def local_multiplier(coefficients: Float[Array, "... 5"], rate_variance: Array, move: Array) -> jax.Array:
    """Return λ at v = 1, for a `move` of a short rate that has Hull-White's variance. The leading axes broadcast."""
    (level, *shape), rate_variance = jnp.moveaxis(coefficients, -1, 0), rate_variance + 1e-20
    w, far = move * jax.lax.rsqrt(move**2 + reach_of(rate_variance) ** 2), move**2 / (_FADES_AT**2 * rate_variance)
    exponent = w * (shape[0] + w * shape[1] - (shape[2] + w * shape[3]) * (1 - w**2) ** 4)
    return jnp.exp(level + exponent * jax.lax.rsqrt(1 + (exponent / _MOST) ** 2 + jnp.minimum(far, 100) ** 8))


@pytree
class Variance:
    """The stochastic variance v = exp(Z − Var Z / 2), where dZ = −reversion · Z dt + 2 · vol_of_vol · dW."""

    vol_of_vol: Float[Array, ""]
    reversion: Float[Array, ""]

    def of_log(self, years: Array) -> Array:
        """Return the variance that Z gains over so many years."""
        return 4 * self.vol_of_vol**2 * decay_integral(2 * self.reversion, years)


@pytree
class CheyetteVolatility:
    """The law of one currency's λ, as `RateVolatility` asks for it."""

    resets: Float[Array, " reset"]  # in years
    coefficients: Float[Array, "reset 5"]
    rate_variance: Float[Array, " reset"]  # Hull-White's, on the next reset
    variance: Variance | None

    def by_substep(self, start: Array, length: Array) -> tuple[Array, ...]:
        nearest = self._nearest(start)
        local = (jnp.column_stack([self.coefficients, self.rate_variance])[nearest],)
        if not (variance := self.variance):
            return local
        decay, before, after = jnp.exp(-variance.reversion * length), *map(variance.of_log, (start, start + length))
        return *local, decay, (decay * before - after) / 2, safe_sqrt(variance.of_log(length))

    def advance(self, inputs: tuple, move: Array, variance: Array, noise: Array | None) -> tuple[Array, Array]:
        scale = with_parameters(lambda local, x: local_multiplier(local[:-1], local[-1], x))(inputs[0], move)
        if noise is None:
            return scale, variance
        decay, drift, deviation = inputs[1:]
        return scale * jnp.sqrt(variance), jnp.exp(decay * jnp.log(variance) + drift + deviation * noise[0])

    def caplet_multiplier(self, caplet: Caplet) -> tuple[Array, Array | float]:
        def local(time: Array, moves: Array) -> Array:
            nearest = self._nearest(time)[..., None]
            return local_multiplier(self.coefficients[nearest], self.rate_variance[nearest], moves)

        multiplier = caplet.implied(local)
        if not (variance := self.variance):
            return multiplier, 0.0
        # The variance's mean until the fixing is about v to this power, and its spread about that bends the smile.
        left = jnp.maximum(caplet.fixing - caplet.time, 1e-6)
        power, years = decay_integral(variance.reversion, left) / left, variance.reversion * left
        spread = 4 * variance.vol_of_vol**2 * left / (3 + 2.25 * years + years**2)
        away = safe_divide(caplet.strike - caplet.forward, multiplier * caplet.deviation) ** 2
        level = power * (1 - power) * variance.of_log(caplet.time) / 4
        return multiplier * jnp.exp(level + spread * (away / (1 + away / 9) - 1) / 8), power / 2

    def _nearest(self, time: Array) -> jax.Array:
        return jnp.searchsorted((self.resets[1:] + self.resets[:-1]) / 2, time, "right")
