"""Functions of a standard normal on evenly spaced nodes: expectations, kinks, and reading them off on paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics._arrays import Array
from xvajax.numerics._kinks import safe_divide

REACH = 6.0
FINE, COARSE = np.linspace(-REACH, REACH, 97), np.linspace(-REACH, REACH, 49)
_GAP = FINE[1] - FINE[0]


def expectation(values: Array, mean: Array, variance: Array) -> Array:
    """Return E f(ξ) for a normal ξ with each `mean` [..., out], from f on the fine nodes [..., node].

    The trapezoid rule needs a kernel about as wide as the gap between nodes, so a narrower one is widened to that.
    """
    precision = 0.5 / jnp.maximum(variance, (0.6 * _GAP) ** 2)
    sums = _kernel_sums(jnp.stack([values, jnp.ones_like(values)], axis=-1), jnp.clip(mean, -REACH, REACH), precision)
    return sums[..., 0] / sums[..., 1]


def _kernel(mean: Array, precision: Array) -> Array:
    return jnp.exp(-precision[..., None, None] * (FINE - mean[..., None]) ** 2)


# The two rules below keep a reverse pass to matrix products, with no cotangent for each pair of nodes.
@jax.custom_jvp
def _kernel_sums(columns: Array, mean: Array, precision: Array) -> Array:
    return _kernel(mean, precision) @ columns


@_kernel_sums.defjvp
def _kernel_sums_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (columns, mean, precision), (d_columns, d_mean, d_precision) = primals, tangents
    kernel, at = _kernel(mean, precision), mean[..., None]
    moments = kernel @ jnp.concatenate([columns * FINE[:, None] ** n for n in range(3)], axis=-1)
    sums, first, second = jnp.split(moments, 3, axis=-1)
    to_mean, to_precision = 2 * precision[..., None, None] * (first - at * sums), 2 * at * first - second - at**2 * sums
    return sums, kernel @ d_columns + to_mean * d_mean[..., None] + to_precision * d_precision[..., None, None]


@jax.custom_jvp
def exponential_sums(weights: Array, rates: Array) -> Float[jax.Array, "row node"]:
    """Return Σ weight · exp(−rate · ξ) over the terms of each row, at each fine node ξ."""
    return jnp.einsum("rt,rtn->rn", weights, jnp.exp(-rates[..., None] * FINE))


@exponential_sums.defjvp
def _exponential_sums_jvp(primals: tuple[Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    (weights, rates), (d_weights, d_rates) = primals, tangents
    terms = jnp.exp(-rates[..., None] * FINE)
    changes = jnp.stack([d_weights, weights * d_rates], axis=1) @ terms
    return jnp.einsum("rt,rtn->rn", weights, terms), changes[:, 0] - changes[:, 1] * FINE


def cell_positive_part(values: Array) -> jax.Array:
    """Return max(f, 0), adjusted so that a sum over the nodes is its integral, wherever between them the kink falls.

    Averaging over each node's cell does that but for 1/24 of the change of slope, which the two nearest nodes give
    back.
    """
    half = jnp.abs(jnp.asarray(jnp.gradient(values, axis=-1))) / 2
    mean = jnp.where(jnp.abs(values) < half, safe_divide((values + half) ** 2, 4 * half), jnp.maximum(values, 0))
    return mean - jnp.maximum(2 * half - jnp.abs(values), 0) / 24


def positive_length(values: Array) -> jax.Array:
    """Return the length of the fine nodes' range over which f, linear between them, is above 0."""
    low, high = jnp.minimum(values[..., :-1], values[..., 1:]), jnp.maximum(values[..., :-1], values[..., 1:])
    return _GAP * jnp.sum(jnp.where(low > 0, 1.0, jnp.where(high > 0, safe_divide(high, high - low), 0.0)), axis=-1)


def read_table(table: Array, place: Array) -> jax.Array:
    """Return a table's value at each `place`, linear between its rows and flat outside them."""
    place = jnp.clip(place, 0, len(table) - 1 - 1e-6)
    left = place.astype(int)
    lines = jnp.stack([table[:-1], jnp.diff(table, axis=0)], axis=-1)
    low, rise = jnp.moveaxis(lines.at[left].get(mode="promise_in_bounds"), -1, 0)
    return low + (place - left).reshape(*place.shape, *[1] * (table.ndim - 1)) * rise


def cubic_weights(at: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the weights that interpolate a table at `at` [..., path], and their first and second derivatives.

    Each is [..., coarse node, path].
    """
    nodes, gap = COARSE.astype(at.dtype), float(COARSE[1] - COARSE[0])
    offset = (jnp.clip(at, nodes[1], nodes[-2])[..., None, :] - nodes[:, None]) / gap
    d, near, inside = jnp.abs(offset), jnp.abs(offset) < 1, jnp.abs(offset) < 2
    weights = jnp.where(near, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    slopes = jnp.sign(offset) * jnp.where(near, (4.5 * d - 5) * d, (5 - 1.5 * d) * d - 4) / gap
    return weights * inside, slopes * inside, jnp.where(near, 9 * d - 5, 5 - 3 * d) / gap**2 * inside
