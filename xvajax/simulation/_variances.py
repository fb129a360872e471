"""Covariances of short rates. Volatilities are [..., segment], and hold between `bounds` [..., segment + 1]."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics import Array, decay_integral, pytree

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def _rate_covariance(reversions: Array, product: Array, bounds: Array, time: Array) -> Array:
    """Return the covariance of two short rates at a time.

    `reversions` is the sum of their mean reversions, and `product` is that of their volatilities and correlation.
    """
    reversions, time = reversions[..., None], time[..., None]
    bounds = jnp.minimum(bounds, time)
    decay = jnp.exp(-reversions * (time - bounds[..., 1:]))
    return jnp.sum(product * decay * decay_integral(reversions, jnp.diff(bounds)), axis=-1)


def _growth_covariance(
    a: Array, b: Array, product: Array, bounds: Array, start: Array, end: Array, fix_from: Array, fix_to: Array
) -> Array:
    edges = jnp.clip(bounds, fix_from[..., None], fix_to[..., None])
    width = jnp.diff(edges)
    left = (end[..., None] - edges[..., :-1])[..., None] - width[..., None] * (1 + _NODES) / 2
    # The part of the period that has fixed moves on evenly with the fixings; for an overnight rate it ends on the day.
    to_fix = (left - (end - fix_to)[..., None, None]) / jnp.maximum(fix_to - fix_from, 1e-9)[..., None, None]
    fixed = left - (end - start)[..., None, None] * jnp.clip(to_fix, 0, 1)
    first, second = (decay_integral(k, end - fix_from) - decay_integral(k, start - fix_from) for k in (a, b))
    by_node = a[..., None, None], b[..., None, None]
    open_a, open_b = (decay_integral(k, left) - decay_integral(k, fixed) for k in by_node)
    compounding = jnp.sum(product * width * ((open_a * open_b) @ _WEIGHTS) / 2, axis=-1)
    return first * second * _rate_covariance(a + b, product, bounds, fix_from) + compounding


def rate_variance(a: Array, volatility: Array, bounds: Array, time: Array) -> Array:
    """Return the variance of the short rate at a time, for the mean reversion `a`."""
    return _rate_covariance(2 * a, volatility**2, bounds, time)


def growth_variance(a: Array, volatility: Array, bounds: Array, *times: Array) -> Array:
    """Return the variance of a period's log growth, ln P(start)/P(end).

    `times` are the start, the end, and the first and last fixing of a rate that may compound.
    """
    return _growth_covariance(a, a, volatility**2, bounds, *times)


@pytree
class Factors:
    """The factors of one currency's rates, for each of some items.

    A factor's volatility is constant, unless it changes on the same dates as the first's.
    """

    reversion: Float[Array, "*item factor"]
    product: Float[Array, "*item factor factor segment"]  # of two factors' volatilities and their correlation
    bounds: Float[Array, "*item 1 1 edge"]

    @classmethod
    def of(
        cls, index: Array, reversion: Array, model: tuple[Array, Array, Array | None], bounds: Array, copy: Array
    ) -> Self:
        """Gather the factors whose positions among the drivers are `index` [..., factor].

        `model` has the volatility, the correlation and the mixes of `Dynamics`, with a first axis of copies of the
        market. `copy` [...] picks each item's.
        """
        volatility, correlation, mixes = model
        by_segment = correlation[..., None]
        if mixes is not None:
            by_segment = jnp.einsum("cdsa,cab,cesb->cdes", mixes, correlation, mixes)
        levels = volatility[copy[..., None], index]
        in_step = jnp.all(bounds[index] == bounds[index[..., :1]], axis=-1, keepdims=True)
        levels = jnp.where(in_step, levels, levels[..., :1])
        between = by_segment[copy[..., None, None], index[..., :, None], index[..., None, :]]
        product = between * levels[..., :, None, :] * levels[..., None, :, :]
        return cls(reversion[index], product, bounds[index[..., 0]][..., None, None, :])

    def covariance(self, time: Array) -> Float[Array, "... factor factor"]:
        """Return the covariance of the short rates at a time."""
        reversions = self.reversion[..., :, None] + self.reversion[..., None, :]
        return _rate_covariance(reversions, self.product, self.bounds, time[..., None, None])

    def growth_variance(self, weight: Array, *times: Array) -> Array:
        """Return `growth_variance` for a log growth that has a `weight` [..., factor] on each factor."""
        a, times = self.reversion, tuple(time[..., None, None] for time in times)
        covariance = _growth_covariance(a[..., :, None], a[..., None, :], self.product, self.bounds, *times)
        return jnp.einsum("...f,...fg,...g->...", weight, covariance, weight)
