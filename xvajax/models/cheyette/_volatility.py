"""Cheyette's volatility on a path, as a multiple λ of Hull-White's. It is set on each *reset*, and held until the next.

    λ = exp(c₀ + limited(c₁w + c₂w² + c₃w³ + c₄w⁴)) · √v,    w = x / √(x² + R²).

x is the short rate less today's forward rate, R is a few of its standard deviations, and v is the stochastic variance.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from xvajax.numerics import Array, decay_integral, pytree, safe_sqrt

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
    exponent = w * (shape[0] + w * (shape[1] + w * (shape[2] + w * shape[3])))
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
        nearest = jnp.searchsorted((self.resets[1:] + self.resets[:-1]) / 2, start)
        local = self.coefficients[nearest], self.rate_variance[nearest]
        if not (variance := self.variance):
            return local
        decay, before, after = jnp.exp(-variance.reversion * length), *map(variance.of_log, (start, start + length))
        return *local, decay, (decay * before - after) / 2, safe_sqrt(variance.of_log(length))

    def advance(self, inputs: tuple, move: Array, variance: Array, noise: Array | None) -> tuple[Array, Array]:
        scale = local_multiplier(inputs[0], inputs[1], move)
        if noise is None:
            return scale, variance
        decay, drift, deviation = inputs[2:]
        return scale * jnp.sqrt(variance), jnp.exp(decay * jnp.log(variance) + drift + deviation * noise[0])
