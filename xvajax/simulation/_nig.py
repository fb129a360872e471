"""The normal inverse Gaussian process: X = θ·G + σ·W(G), on a clock G with the mean t and the variance κ·t."""

from functools import lru_cache
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Float
from pydantic import Field
from scipy.special import k1e, ndtr, ndtri

from xvajax._records import Number, Rate, Record
from xvajax.numerics import Array, as_floats, pytree, read_table

_SCORES = np.linspace(-5.5, 5.5, 221)


@lru_cache(maxsize=64)
def distribution(volatility: float, skew: float, variance_rate: float, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of cumulative probabilities, and the process's quantiles at those after `time` years."""
    beta, delta = skew / volatility**2, volatility * time / np.sqrt(variance_rate)
    alpha = np.hypot(beta, 1 / (volatility * np.sqrt(variance_rate)))
    reach = 30 / (alpha - abs(beta)) + abs(skew) * time + 10 * volatility * np.sqrt(time)
    angle = np.linspace(-1, 1, 8001) * np.arcsinh(reach / delta)
    radius, x = alpha * delta * np.cosh(angle), delta * np.sinh(angle)
    logs = np.log(k1e(radius)) + beta * x - radius
    density = np.exp(logs - logs.max())
    return (np.cumsum(density) - density / 2) / density.sum(), x


@pytree
class Nig:
    """A normal inverse Gaussian process, with the volatility σ, the skew θ and the variance rate κ."""

    volatility: Float[Array, ""]
    skew: Float[Array, ""]
    variance_rate: Float[Array, ""]

    def exponent(self, u: Array) -> Array:
        """Return the characteristic exponent ψ(u) = ln E e^(iuX) over a year."""
        inner = u**2 * self.volatility**2 - 2j * u * self.skew
        return -inner / (1 + jnp.sqrt(1 + self.variance_rate * inner))

    def growth(self, loading: Array | float = 1.0) -> Array:
        """Return ln E e^(loading·X) over a year, or NaN if that is infinite."""
        inner = loading**2 * self.volatility**2 + 2 * loading * self.skew
        return inner / (1 + jnp.sqrt(1 - self.variance_rate * inner))

    @property
    def variance(self) -> Array:
        return self.volatility**2 + self.skew**2 * self.variance_rate

    @property
    def fourth_cumulant(self) -> Array:
        square, skewed = self.volatility**2, self.skew**2 * self.variance_rate
        return 3 * self.variance_rate * (square**2 + 6 * square * skewed + 5 * skewed**2)

    def log_clocks(self, length: Float[Array, " step"]) -> Float[Array, "step score"]:
        """Return the log of the clock's move in steps of each `length`, at evenly spaced normal scores.

        The usual sampler picks one of two roots by chance, and so has no derivative to κ. A quantile has.
        """
        shape, sign = jnp.maximum(length, 1e-6)[:, None] / self.variance_rate, np.where(_SCORES < 0, -1.0, 1.0)

        def miss(x: Array) -> Array:
            near, far = 2 * jnp.sqrt(shape) * jnp.sinh(x / 2), 2 * jnp.sqrt(shape) * jnp.cosh(x / 2)
            tail = log_ndtr(-sign * near)
            reflected = jnp.log1p(-sign * jnp.exp(2 * shape + log_ndtr(-far) - tail))
            return sign * (log_ndtr(-np.abs(_SCORES)) - tail - reflected)

        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) / 2
            above = jax.lax.stop_gradient(miss(middle)) > 0
            return jnp.where(above, bounds[0], middle), jnp.where(above, middle, bounds[1])

        # The quantile is below that of the formula's first term alone, and above that at half the probability.
        root = jnp.sqrt(jax.lax.stop_gradient(shape))
        bounds = (2 * jnp.arcsinh(scores / 2 / root) for scores in (ndtri(ndtr(_SCORES) / 2), _SCORES))
        x = jax.lax.fori_loop(0, 22, halve, tuple(bounds))[0]
        left, slope = jax.jvp(miss, (x,), (jnp.ones_like(x),))
        return x - left / jax.lax.stop_gradient(slope) + jnp.log(jnp.maximum(length, 1e-300))[:, None]

    def move(self, log_clocks: Float[Array, " score"], normals: Float[Array, "2 path"]) -> Float[Array, " path"]:
        """Return the move over one step, from the step's row of `log_clocks` and two standard normals."""
        log_clock = read_table(log_clocks, (normals[0] - _SCORES[0]) / (_SCORES[1] - _SCORES[0]))
        return self.skew * jnp.exp(log_clock) + self.volatility * jnp.exp(log_clock / 2) * normals[1]


@pytree
class Loaded:
    """A log price that is a martingale in levels: a process of its own, plus a `loading` on the common one."""

    own: Nig
    common: Nig
    loading: Float[Array, ""]

    @property
    def drift(self) -> Array:
        return -self.own.growth() - self.common.growth(self.loading)

    def exponent(self, u: Array) -> Array:
        """Return the characteristic exponent ψ(u) over a year, including the drift."""
        return self.own.exponent(u) + self.common.exponent(self.loading * u) + 1j * u * self.drift

    def span(self, time: Array, width: float) -> tuple[Array, Array]:
        """Return the mean at a time, less and plus `width` × √(variance + √fourth cumulant), without derivatives."""
        second = self.own.variance + self.loading**2 * self.common.variance
        fourth = self.own.fourth_cumulant + self.loading**4 * self.common.fourth_cumulant
        mean = time * (self.drift + self.own.skew + self.loading * self.common.skew)
        half = width * jnp.sqrt(second * time + jnp.sqrt(fourth * time))
        return jax.lax.stop_gradient((mean - half, mean + half))


class CommonFactor(Record):
    """The settings of a normal inverse Gaussian process: its volatility σ, skew θ and variance rate κ."""

    volatility: Annotated[Rate, Field(ge=0.005)]
    skew: Rate
    variance_rate: Annotated[Number, Field(ge=0.001, le=3)]

    def process(self) -> Nig:
        return Nig(*map(as_floats, (self.volatility, self.skew, self.variance_rate)))


def common_process(factor: CommonFactor | None) -> Nig:
    """Return the common factor's process, or one that does not move if the job has none."""
    return factor.process() if factor else Nig(np.zeros(()), np.zeros(()), np.ones(()))
