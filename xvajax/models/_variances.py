"""Variances of one currency's rates. Volatilities are [..., segment], and hold between `bounds` [..., segment + 1]."""

import jax.numpy as jnp
import numpy as np

from xvajax.numerics._arrays import Array
from xvajax.numerics._kinks import decay_integral

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def rate_variance(a: Array, volatility: Array, bounds: Array, time: Array) -> Array:
    """Of the short rate at a time."""
    a, time = a[..., None], time[..., None]
    bounds = jnp.minimum(bounds, time)
    return jnp.sum(
        volatility**2 * jnp.exp(-2 * a * (time - bounds[..., 1:])) * decay_integral(2 * a, jnp.diff(bounds)), axis=-1
    )


def growth_variance(
    a: Array, volatility: Array, bounds: Array, start: Array, end: Array, fix_from: Array, fix_to: Array
) -> Array:
    """Of ln P(start)/P(end), when it fixes on one date, or compounds overnight from `fix_from` to `fix_to`."""
    loading = decay_integral(a, end - fix_from) - decay_integral(a, start - fix_from)
    edges = jnp.clip(bounds, fix_from[..., None], fix_to[..., None])
    width = jnp.diff(edges)
    left = (end[..., None] - edges[..., :-1])[..., None] - width[..., None] * (1 + _NODES) / 2
    compounding = jnp.sum(
        volatility**2 * width * (decay_integral(a[..., None, None], left) ** 2 @ _WEIGHTS) / 2, axis=-1
    )
    return loading**2 * rate_variance(a, volatility, bounds, fix_from) + compounding
