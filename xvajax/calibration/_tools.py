"""The market's option formulas, and the solvers behind our own fits, in a form for users' calibrations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from xvajax.market import option_price
from xvajax.numerics import best_fit, find_root, nan_unless


def _price(forward: ArrayLike, strike: ArrayLike, deviation: ArrayLike, call: bool, shift: float) -> jax.Array:
    forward, strike, deviation = map(jnp.asarray, (forward, strike, deviation))
    return jnp.asarray(option_price(forward, strike, 1.0 if call else -1.0, deviation, shift)[0])


def black_price(forward: ArrayLike, strike: ArrayLike, deviation: ArrayLike, *, call: bool = True) -> jax.Array:
    """Return Black's price of a European option, not discounted: F·Φ(d) − K·Φ(d − s) for a call, d = ln(F/K)/s + s/2.

    Example:
        >>> round(float(black_price(100.0, 100.0, 0.2)), 4)
        7.9656

    Args:
        forward: F, above 0. The three arguments broadcast together.
        strike: K, in the same unit, which is also that of the price.
        deviation: s, the lognormal volatility times the square root of the years to expiry.
        call: whether it is a call, and not a put.
    """
    return _price(forward, strike, deviation, call, 0.0)


def bachelier_price(forward: ArrayLike, strike: ArrayLike, deviation: ArrayLike, *, call: bool = True) -> jax.Array:
    """Return Bachelier's price of a European option, not discounted: s·(d·Φ(d) + φ(d)), d = (F − K)/s for a call.

    Example:
        >>> round(float(bachelier_price(0.02, 0.02, 0.01)), 6)
        0.003989

    Args:
        forward: F, of either sign. The three arguments broadcast together.
        strike: K, in the same unit, which is also that of the price.
        deviation: s, the normal volatility times the square root of the years to expiry.
        call: whether it is a call, and not a put.
    """
    return _price(forward, strike, deviation, call, jnp.nan)


def solve(residual: Callable[[jax.Array], jax.Array], guess: ArrayLike, *, max_step: float = 1.0) -> jax.Array:
    """Return the x at which `residual(x)` is 0 to within 1e-11, by Newton's method, or NaN if none is found.

    Derivatives of any order, to whatever `residual` closes over, come from the implicit function theorem.

    Example:
        >>> round(float(solve(lambda s: black_price(100.0, 100.0, s) - 7.9656, 0.5)), 4)
        0.2

    Args:
        residual: a JAX function whose result has the shape of its argument.
        guess: where to start. It gives x its shape.
        max_step: the most that any element may move in one iteration.
    """
    start = jnp.asarray(guess, float)
    shape = start.shape
    root, sound = find_root(lambda x: jnp.ravel(residual(jnp.reshape(x, shape))), start.ravel(), max_step=max_step)
    return jnp.reshape(nan_unless(jnp.all(sound), root), shape)


def least_squares(errors: Callable[[jax.Array], jax.Array], guess: ArrayLike) -> jax.Array:
    """Return the x that minimises Σ errors(x)², or NaN if the search does not settle.

    Derivatives of any order, to whatever `errors` closes over, come from the condition that the gradient is 0.

    Args:
        errors: a JAX function of x.
        guess: where to start. It gives x its shape. Scale the elements to be near 1 in size.
    """
    start = jnp.asarray(guess, float)
    best, settled, *_ = best_fit(lambda x: jnp.ravel(errors(jnp.reshape(x, start.shape))), start.ravel())
    return jnp.reshape(nan_unless(settled, best), start.shape)
