"""Kinks, jumps and singular points, with derivatives that stay right. The last axis of a path array is the paths."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from xvajax.numerics._arrays import Array, pytree

# Kernel width in standard deviations of the argument: narrower is noisier, wider is more biased.
_WIDTH = 0.1
# The half-width of a ramp that has the variance of a normal kernel, in kernel widths.
_RAMP = 5**0.5
# A kernel of the fourth order is as noisy as a normal one when it is this much wider.
_WIDER = 1.7
# A `Kink`'s kernel is no wider than these shares of the mean value on the smaller side of 0, and of a path's cover.
_OF_SIDE, _OF_COVER = 0.5, 0.15
# It is narrowed, so many times, towards holding this share of the paths. Normal values never put over 0.17 in it.
_NARROWINGS, _CROWD = 4, 0.18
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
    return step(x), _kernel(x, safe_divide(1.0, _WIDER * _width(x))) * dx


def _kernel(x: Array, inverse: Array) -> Array:
    """Return what stands for Dirac's delta, given the `inverse` of its width."""
    square = (x * inverse) ** 2
    # A kernel with no second moment: a plain normal one would add a hundredth of vega over volatility to every volga.
    return (1.5 - square / 2) * jnp.exp(-square / 2) * inverse * (2 * jnp.pi) ** -0.5


def _smaller_side(x: Array, noise: Array | float = 0.0) -> jax.Array:
    """Return the mean size of the positive x or of the negative, whichever is less. Those within `noise` are 0."""
    sides = jax.lax.stop_gradient(jnp.stack([x, -x]))
    totals = jnp.where(sides > noise, sides, 0).sum(axis=-1, keepdims=True)
    return safe_divide(totals, (sides > noise).sum(axis=-1, keepdims=True, dtype=x.dtype)).min(axis=0)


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
    return jump(gain, smooth, _WIDTH * _smaller_side(gain))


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


@pytree
class Kink:
    """Takes max(x, 0) of a netting set's value, less any collateral, with the right derivatives.

    Such a value can pile up beside 0 without crossing it, as an option's does. The kernel of `positive_part` would
    count those paths. Today it can also be 0 on every path, and rounding would then pick the slope.
    """

    tie: Array | None = None  # an x that is smaller than this is on the kink
    slope: Array | float = 0.5  # the slope there
    noise: Array | None = None  # the rounding error in x
    widest: Array | None = None  # a limit on the kernel's width, on each path

    def fitted(self, value: Array, cover: Array | float) -> Self:
        """Return the kink with what second derivatives need, where x is the `value` less collateral.

        `cover` is the size of the value at which that collateral was called, or 0 if there is none. A covered option
        that is worth little also moves little, so the kernel must be narrow on those paths.
        """
        value, cover = jax.lax.stop_gradient((value, cover))
        noise = 30 * jnp.finfo(value.dtype).eps * jnp.abs(value).max(axis=-1, keepdims=True)
        return replace(self, noise=noise, widest=_OF_SIDE * _smaller_side(value, noise) + _OF_COVER * cover)

    def positive_part(self, x: Array) -> jax.Array:
        """Return max(x, 0) on paths."""
        return _beyond_kink(x, self)


@jax.custom_jvp
def _beyond_kink(x: Array, kink: Kink) -> jax.Array:
    return jnp.maximum(x, 0)


@_beyond_kink.defjvp
def _beyond_kink_jvp(primals: tuple[Array, Kink], tangents: tuple[Array, Kink]) -> tuple[jax.Array, jax.Array]:
    x, kink = primals
    slope = _crossing(x, kink)
    if kink.noise is not None:
        # An expired option is 0 on many paths. Its payoff's own kernel lies on both sides of the strike, so unless
        # those paths have the slope of the rest, half of its gamma is lost.
        above, below = (jnp.any(side > kink.noise, axis=-1, keepdims=True) for side in (x, -x))
        slope = jnp.where(above & below, slope, above)
    if kink.tie is not None:
        slope = jnp.where(jnp.abs(x) < kink.tie, kink.slope, slope)
    return _beyond_kink(x, kink), jnp.multiply(tangents[0], slope.astype(x.dtype))


@jax.custom_jvp
def _crossing(x: Array, kink: Kink) -> Array:
    """Do as `step` does, with a kernel that is narrowed to the paths that cross 0."""
    return (x > 0).astype(x.dtype)


@_crossing.defjvp
def _crossing_jvp(primals: tuple[Array, Kink], tangents: tuple[Array, Kink]) -> tuple[Array, Array]:
    (x, kink), sample = primals, jax.lax.stop_gradient(primals[0])
    noise = 0.0 if kink.noise is None else kink.noise
    width = jnp.minimum(_WIDER * _width(x), _OF_SIDE * _smaller_side(x, noise))
    inverse = safe_divide(1.0, width if kink.widest is None else jnp.minimum(width, kink.widest))
    counted = (jnp.abs(sample) > noise) & (inverse > 0)
    for _ in range(_NARROWINGS):
        crowd = jnp.mean(counted * jnp.exp(-((sample * inverse) ** 2) / 2), axis=-1, keepdims=True)
        inverse *= jnp.maximum(crowd / _CROWD, 1)
    return _crossing(x, kink), _kernel(x, inverse) * tangents[0]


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
