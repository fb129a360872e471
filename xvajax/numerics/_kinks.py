"""Kinks, jumps and singular points, with derivatives that stay right. The last axis of a path array is the paths."""

import jax
import jax.numpy as jnp

from xvajax.numerics._arrays import Array

# Kernel width in standard deviations of the argument: narrower is noisier, wider is more biased.
_WIDTH = 0.1


@jax.custom_jvp
def step(x: Array) -> Array:
    """1 where x > 0, else 0, exactly. Its derivative is a kernel estimate of the density at 0 over the paths."""
    return (x > 0).astype(x.dtype)


@step.defjvp
def _step_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    sample = jax.lax.stop_gradient(x)
    spread = jnp.std(sample, axis=-1, keepdims=True)
    # Paths that differ by rounding alone have no density.
    random = spread > 1e-9 * jnp.abs(jnp.mean(sample, axis=-1, keepdims=True))
    width = jnp.where(random, _WIDTH * spread, 1.0)
    density = jnp.exp(-0.5 * (x / width) ** 2) * jnp.where(random, (2 * jnp.pi) ** -0.5 / width, 0.0)
    return step(x), density * dx


@jax.custom_jvp
def positive_part(x: Array) -> Array:
    """max(x, 0) on paths. The first derivative is exact; the second holds the density at 0."""
    return jnp.maximum(x, 0)


@positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return positive_part(primals[0]), step(primals[0]) * tangents[0]


def magnitude(x: Array) -> Array:
    """|x| on paths, differentiated as `positive_part` is."""
    return 2 * positive_part(x) - x


def round_away(x: Array, lot: Array) -> Array:
    """x rounded away from 0 to a multiple of `lot`, unless that is 0. Its slope is 1, as the staircase's is on average."""
    whole = jnp.sign(x) * jnp.ceil(jnp.abs(x) / jnp.where(lot > 0, lot, 1.0) - 1e-9) * lot
    return x + jax.lax.stop_gradient(jnp.where(lot > 0, whole - x, 0.0))


def safe_sqrt(x: Array) -> Array:
    """√x where x > 0; elsewhere 0, with zero derivatives. NaN stays NaN."""
    nothing = x <= 0
    return jnp.where(nothing, 0.0, jnp.sqrt(jnp.where(nothing, 1.0, x)))


def safe_divide(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 with zero derivatives where bottom is 0."""
    nothing = bottom == 0
    return jnp.where(nothing, 0.0, top / jnp.where(nothing, 1.0, bottom))


def decay_integral(rate: Array, time: Array) -> Array:
    """B = (1 − e^(−rate·time)) / rate, smooth through a rate of 0."""
    x = rate * time
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    return time * jnp.where(small, 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x / 120))), -jnp.expm1(-safe) / safe)
