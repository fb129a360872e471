"""Quantiles over paths, and the standard error of independent replications."""

import math

import jax
import jax.numpy as jnp

from xvajax.numerics._arrays import Array

_BISECTIONS = 32


def quantile(values: Array, level: float) -> Array:
    """The smallest value on the last axis that at least `level` of them do not exceed. Not differentiable.

    Bisection on counts is several times faster than XLA's sort on a CPU.
    """
    rank = max(math.ceil(level * values.shape[-1] - 1e-9), 1)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        enough = jnp.sum(values <= middle, axis=-1, keepdims=True, dtype=jnp.int32) >= rank
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    bounds = values.min(axis=-1, keepdims=True), values.max(axis=-1, keepdims=True)
    _, high = jax.lax.fori_loop(0, _BISECTIONS, halve, bounds)
    return jnp.max(jnp.where(values > high, -jnp.inf, values), axis=-1)


def standard_error(replications: Array) -> Array:
    """The standard error of the mean of independent estimates on the last axis."""
    return jnp.std(replications, axis=-1, ddof=1) / math.sqrt(replications.shape[-1])
