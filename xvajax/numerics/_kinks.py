"""Kinks, jumps and singular points, with derivatives that stay right. The last axis of a path array is the paths."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from xvajax.numerics._arrays import Array

# Kernel width in standard deviations of the argument: narrower is noisier, wider is more biased.
_WIDTH = 0.1
# The half-width of a ramp that has the variance of a normal kernel, in kernel widths.
_RAMP = 5**0.5
# A kernel of the fourth order is as noisy as a normal one when it is this much wider.
_WIDER = 1.7
T = TypeVar("T")


@jax.custom_jvp
def step(x: Array) -> Array:
    """Return exactly 1 where x > 0, else 0. The derivative is a kernel estimate of the paths' density at 0."""
    return (x > 0).astype(x.dtype)


def _width(x: Array) -> jax.Array:
    """Return the kernel's width, or 0 where paths differ by rounding alone."""
    sample = jax.lax.stop_gradient(x)
    spread = jnp.std(sample, axis=-1, keepdims=True)
    return jnp.where(spread > 1e-9 * jnp.abs(jnp.mean(sample, axis=-1, keepdims=True)), _WIDTH * spread, 0.0)


@step.defjvp
def _step_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    inverse = safe_divide(1.0, _WIDER * _width(x))
    square = (x * inverse) ** 2
    # A kernel with no second moment: a plain normal one would add a hundredth of vega over volatility to every volga.
    return step(x), (1.5 - square / 2) * jnp.exp(-square / 2) * inverse * (2 * jnp.pi) ** -0.5 * dx


def ramp(place: Array | float) -> jax.Array:
    """Return a cubic that rises from 0 at a `place` of −1 to 1 at +1, and is flat at both ends and beyond them."""
    place = jnp.clip(place, -1, 1)
    return 0.5 + place * (0.75 - 0.25 * place**2)


def jump(x: Array, smooth: bool, width: Array | float | None = None) -> Array:
    """Return 1 where x > 0, else 0; or, if `smooth`, a ramp that is by default a tenth of a standard deviation wide.

    `step` linearises what follows it, which loses up to half the jump term when the jump ends on a kink, as an exposure
    does after an exercise. Paths on a ramp take every value in between, and so trace the whole jump. Use it under
    `with_smooth_derivative`, and never where the result moves the next date's `x`: the slopes would multiply.
    """
    exact = (x > 0).astype(x.dtype)
    if not smooth:
        return exact
    half = _RAMP * (_width(x) if width is None else width)
    return jnp.where(half > 0, ramp(x * safe_divide(1.0, half)), exact)


def decision(gain: Array, smooth: bool) -> Array:
    """Return 1 where an exercise has a positive `gain`, else 0; or, if `smooth`, a ramp as in `jump`.

    Its ramp is sized to the smaller side: early exercise never gains much, though it can lose.
    """
    sides = jnp.maximum(jnp.stack([gain, -gain]), 0)
    means = safe_divide(sides.sum(axis=-1, keepdims=True), (sides > 0).sum(axis=-1, keepdims=True, dtype=gain.dtype))
    return jump(gain, smooth, _WIDTH * jax.lax.stop_gradient(means.min(axis=0)))


@jax.custom_jvp
def exercised_gain(share: Array, gain: Array) -> Array:
    """Return share × gain, for a `decision` that is the best one, so that a small change in it gains nothing.

    Its slope would add only noise, which the regression for the call before would magnify, and so on from call to call.
    A second derivative still has that slope.
    """
    return share * gain


@exercised_gain.defjvp
def _exercised_gain_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return exercised_gain(*primals), primals[0] * tangents[1]


def with_smooth_derivative(function: Callable[..., T], *arguments: Any) -> T:
    """Return `function(False, *arguments)`, with the derivatives of `function(True, *arguments)`."""

    @jax.custom_jvp
    def exact(*arguments: Any) -> T:
        return function(False, *arguments)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        (leaves, layout), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        moving = [n for n, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def smooth(*moved: Array) -> T:
            given = dict(zip(moving, moved, strict=True))
            return function(True, *jax.tree.unflatten(layout, (given.get(n, leaf) for n, leaf in enumerate(leaves))))

        return exact(*primals), jax.jvp(smooth, [leaves[n] for n in moving], [changes[n] for n in moving])[1]

    exact.defjvp(rule, symbolic_zeros=True)
    return exact(*arguments)


@jax.custom_jvp
def derivatives_from(value: Array, twin: Array) -> Array:
    """Return `value`, with the derivatives of `twin`. The twin's own value is not used, and so is never computed."""
    return value


@derivatives_from.defjvp
def _derivatives_from_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return derivatives_from(*primals), tangents[1]


@jax.custom_jvp
def positive_part(x: Array) -> jax.Array:
    """Return max(x, 0) on paths. The first derivative is exact; the second holds the density at 0."""
    return jnp.maximum(x, 0)


@positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return positive_part(primals[0]), tangents[0] * step(primals[0])


def magnitude(x: Array) -> jax.Array:
    """Return |x| on paths, differentiated as `positive_part` is."""
    return 2 * positive_part(x) - x


def share_of_layer(x: Array | float, low: Array | float, high: Array | float) -> jax.Array:
    """Return (x − low) / (high − low), held between 0 and 1, for amounts that are not on paths.

    Round inputs can put x on an edge, where rounding would pick one side's slope. There it has the mean of the two.
    """

    def above(edge: Array | float) -> jax.Array:
        excess = x - edge
        return jnp.maximum(excess - jax.lax.stop_gradient(jnp.where(jnp.abs(excess) < 1e-12, excess, 0.0)), 0)

    return (above(low) - above(high)) / (high - low)


def _least(x: Array | float) -> float:
    """Return the size at which a divisor counts as 0.

    A worthless option can be worth 1e-200, and derivatives divide by its powers.
    """
    return float(jnp.finfo(jnp.result_type(x, float)).tiny) ** 0.25


def safe_sqrt(x: Array | float) -> jax.Array:
    """Return √x where x > 0, and elsewhere 0 with zero derivatives. NaN stays NaN."""
    nothing = x <= _least(x) ** 2
    return jnp.where(nothing, 0.0, jnp.sqrt(jnp.where(nothing, 1.0, x)))


def safe_divide(top: Array | float, bottom: Array | float) -> jax.Array:
    """Return top / bottom, or 0 with zero derivatives where bottom is 0."""
    nothing = jnp.abs(bottom) <= _least(bottom)
    return jnp.where(nothing, 0.0, top / jnp.where(nothing, 1.0, bottom))


def decay_integral(rate: Array | float, time: Array | float) -> jax.Array:
    """Return B = (1 − e^(−rate·time)) / rate, which is smooth through a rate of 0."""
    x = rate * time
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x / 120))), -jnp.expm1(-safe) / safe) * time
