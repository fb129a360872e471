"""Functions of a standard normal on evenly spaced nodes: expectations, kinks, and reading them off on paths."""

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.numerics._arrays import Array
from xvajax.numerics._kinks import safe_divide

REACH = 6.0
FINE, COARSE = np.linspace(-REACH, REACH, 97), np.linspace(-REACH, REACH, 49)
_GAP = FINE[1] - FINE[0]


def expectation(values: Array, mean: Array, variance: Array) -> Array:
    """E f(ξ) for a normal ξ with each `mean` [..., out], from f on the fine nodes [..., node].

    The trapezoid rule needs a kernel about as wide as the gap between nodes, so a narrower one is widened to that.
    """
    precision = 0.5 / jnp.maximum(variance, (0.6 * _GAP) ** 2)
    weights = jnp.exp(-precision[..., None, None] * (FINE - jnp.clip(mean, -REACH, REACH)[..., None]) ** 2)
    sums = weights @ jnp.stack([values, jnp.ones_like(values)], axis=-1)
    return sums[..., 0] / sums[..., 1]


def cell_positive_part(values: Array) -> Array:
    """max(f, 0), adjusted near the kink so that a sum over nodes is its integral wherever between them the kink falls.

    Averaging over each node's cell does that but for 1/24 of the change of slope, which the two nearest nodes give back.
    """
    half = jnp.abs(jnp.asarray(jnp.gradient(values, axis=-1))) / 2
    mean = jnp.where(jnp.abs(values) < half, safe_divide((values + half) ** 2, 4 * half), jnp.maximum(values, 0))
    return mean - jnp.maximum(2 * half - jnp.abs(values), 0) / 24


def positive_length(values: Array) -> Array:
    """The length of the fine nodes' range over which f, linear between them, is above 0."""
    low, high = jnp.minimum(values[..., :-1], values[..., 1:]), jnp.maximum(values[..., :-1], values[..., 1:])
    return _GAP * jnp.sum(jnp.where(low > 0, 1.0, jnp.where(high > 0, safe_divide(high, high - low), 0.0)), axis=-1)


def read_off(tables: Array, curve: Array, shared: Array, own: Array) -> tuple[Array, Array]:
    """Cubic interpolation of tables [row, coarse node] at `own` [row, path], and its slope.

    `own` must equal `shared[curve]` in value, and may differ in its derivatives. Then all rows share one matrix of
    weights, and a Taylor expansion about it is exact through second derivatives.
    """
    gap, at = COARSE[1] - COARSE[0], jax.lax.stop_gradient(shared)
    offset = (jnp.clip(at, COARSE[1], COARSE[-2])[:, None] - COARSE[:, None]) / gap
    d, near, inside = jnp.abs(offset), jnp.abs(offset) < 1, jnp.abs(offset) < 2
    weights = jnp.where(near, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    slopes = jnp.sign(offset) * jnp.where(near, (4.5 * d - 5) * d, (5 - 1.5 * d) * d - 4) / gap
    bends = jnp.where(near, 9 * d - 5, 5 - 3 * d) / gap**2
    wide = (jax.nn.one_hot(curve, len(shared))[..., None] * tables[:, None]).reshape(len(tables), -1)
    value, slope, bend = (
        rows @ (one * inside).reshape(wide.shape[1], -1)
        for rows, one in ((wide, weights), (wide, slopes), (jax.lax.stop_gradient(wide), bends))
    )
    move = own - jax.lax.stop_gradient(own)
    return value + move * (slope + move * bend / 2), slope + move * bend
