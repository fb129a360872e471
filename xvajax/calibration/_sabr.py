"""SABR's normal volatility, and its fit to one smile."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from xvajax.numerics import Array, pytree, static

# A strike nearer to the shift than this is read as being so far above it.
_LEAST_RATE = 1e-6
# The expansion's term in time can take the volatility below 0 where it no longer holds.
_LEAST_CORRECTION = 0.2
# The fit counts these multiples of the skew, of the bend and of its inverse as errors, beside those in volatility.
# They make it unique when few strikes are quoted, and keep ρ inside ±1 when a smile has no curvature.
_PENALTIES, _BOTH_WAYS = np.array([1e-4, 1e-3, 3e-6]), np.array([1.0, -1.0])
# One strike says nothing of a smile's curvature, which is then taken to be slight.
_BEND_OF_ONE = 0.01
_START, _MOST_STEPS, _LAST_STEP = np.array([0.0, -1.5]), 60, 1e-9
_STEP_LENGTHS = 0.25 ** np.arange(6)
_Function = Callable[[Array], Array]


@pytree
class Sabr:
    """The model dF = σ·(F + shift)^β dW, dσ = ν·σ dZ, with σ = α today and the correlation ρ, up to one expiry T.

    ν and ρ are held as the `skew` ρ·ν·√T and the `bend` (1 − ρ²)·ν²·T, in which even a flat smile is smooth.
    """

    forward: Float[Array, "*smile"]
    expiry: Float[Array, "*smile"]
    alpha: Float[Array, "*smile"]
    skew: Float[Array, "*smile"]
    bend: Float[Array, "*smile"]
    beta: float = static()
    shift: float = static()

    @classmethod
    def through(
        cls, volatility: Array, forward: Array, expiry: Array, skew: Array, bend: Array, beta: float, shift: float
    ) -> Self:
        """Return the model whose α gives this normal `volatility` at the money."""
        level = jnp.maximum(forward + shift, _LEAST_RATE)

        def corrected(alpha: Array) -> Array:
            return alpha * cls(forward, expiry, alpha, skew, bend, beta, shift)._correction(level)

        def newton(_: int, alpha: Array) -> Array:
            value, slope = jax.jvp(corrected, (alpha,), (jnp.ones_like(alpha),))
            return alpha - (value - wanted) / jnp.maximum(slope, _LEAST_CORRECTION)

        wanted = volatility / level**beta
        alpha = jax.lax.fori_loop(0, 6, newton, wanted) if beta else wanted**2 / corrected(wanted)
        return cls(forward, expiry, alpha, skew, bend, beta, shift)

    def _correction(self, middle: Array) -> Array:
        """Return the expansion's factor in time, where `middle` is the geometric mean of the shifted rates."""
        factor = 1 + (2 * self.bend - self.skew**2) / 24
        if beta := self.beta:
            deviation = self.alpha * jnp.sqrt(self.expiry) * middle ** (beta - 1)
            factor += beta * deviation * (self.skew / 4 - (2 - beta) * deviation / 24)
        return jnp.maximum(factor, _LEAST_CORRECTION)

    def volatility(self, offset: Array) -> jax.Array:
        """Return the normal volatility at the strike `forward + offset`, by Hagan et al. (2002), B.69 and B.70."""
        distance, level, middle = -offset, self.alpha, self.forward
        if beta := self.beta:
            forward, strike = (jnp.maximum(self.forward + self.shift + more, _LEAST_RATE) for more in (0.0, offset))
            log, middle = jnp.log(forward / strike), jnp.sqrt(forward * strike)
            above, below = (1 + x**2 / 24 + x**4 / 1920 for x in (log, (1 - beta) * log))
            distance, level = middle ** (1 - beta) * log, self.alpha * middle**beta * above / below
        m = distance / (self.alpha * jnp.sqrt(self.expiry))
        # x(z) is 2·artanh(t), with t = z / (1 + √(1 − 2ρz + z²)).
        half = (1 + jnp.sqrt((1 - self.skew * m) ** 2 + self.bend * m**2)) / 2
        square = (self.skew**2 + self.bend) * (m / half / 2) ** 2
        is_small = square < 1e-4
        t = jnp.sqrt(jnp.where(is_small, 0.25, jnp.minimum(square, 1 - 1e-15)))
        ratio = jnp.where(is_small, 1 + square * (1 / 3 + square * (1 / 5 + square / 7)), jnp.arctanh(t) / t)
        return level * half / ratio * self._correction(middle)

    @property
    def nu(self) -> jax.Array:
        return jnp.sqrt((self.skew**2 + self.bend) / self.expiry)

    @property
    def rho(self) -> Array:
        return self.skew / jnp.sqrt(self.skew**2 + self.bend)


def fitted_sabr(
    forward: Float[Array, ""],
    expiry: Float[Array, ""],
    offsets: Float[Array, " strike"],
    volatilities: Float[Array, " strike"],
    beta: float,
    shift: float,
) -> tuple[Sabr, Bool[Array, ""]]:
    """Return the model with the least squared errors in normal volatility, and whether the search settled.

    The first offset is 0, and is met exactly. Any others that are 0 are padding, with the same volatility.
    """

    def model(x: Array) -> Sabr:
        bend = jnp.where(jnp.count_nonzero(offsets) > 1, jnp.exp(x[1]), _BEND_OF_ONE)
        return Sabr.through(volatilities[0], forward, expiry, x[0], bend, beta, shift)

    def loss(x: Array) -> Array:
        modelled, penalties = model(x).volatility(offsets), _PENALTIES * jnp.append(x[0], jnp.exp(x[1] * _BOTH_WAYS))
        return jnp.sum((modelled / modelled[0] - volatilities / volatilities[0]) ** 2) + jnp.sum(penalties**2)

    def search(gradient: _Function, start: Array) -> tuple[Array, Array]:
        def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = state
            curvature, slope = jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True)(x)
            # Where the loss is not convex, its lower curvature is turned over, so that Newton's step goes down.
            (a, b), (_, d) = curvature
            lower = (a + d) / 2 - jnp.hypot((a - d) / 2, b)
            step = -_solved(curvature + 2 * jnp.maximum(-lower, 0) * jnp.eye(2), slope)
            size = jnp.abs(step).max()
            trials = x + np.append(_STEP_LENGTHS, 0)[:, None] * step / jnp.maximum(size, 1)
            losses = jax.vmap(loss)(trials)
            # Near the floor, the loss changes by less than its rounding.
            return trials[jnp.argmax((losses <= losses[-1]) | (size < 1e-3))], size, count + 1

        first: tuple[Array, Array, Array] = jnp.asarray(start), jnp.array(jnp.inf), jnp.array(0)
        return jax.lax.while_loop(lambda state: (state[1] > _LAST_STEP) & (state[2] < _MOST_STEPS), iterate, first)[:2]

    def linear(function: _Function, target: Array) -> Array:
        return _solved(jax.jacfwd(function)(jnp.zeros(2)), target)

    best, last_step = jax.lax.custom_root(jax.grad(loss), _START, search, linear, has_aux=True)
    return model(best), last_step < 1e-6


def _solved(matrix: Float[Array, "2 2"], target: Array) -> Array:
    (a, b), (c, d) = matrix
    return jnp.stack([d * target[0] - b * target[1], a * target[1] - c * target[0]]) / (a * d - b * c)
