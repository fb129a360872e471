"""Newton's method with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.numerics._arrays import Array

TOLERANCE = 1e-11
_ITERATIONS, _EXACT_ORDERS = 60, 3
# Convergence is quadratic, so the step after one this small would be lost in rounding.
_LAST_STEP = 1e-10
# After a step this small, x is right to about its square, and the slopes before it are right to about its size.
_NEAR, _COSTLY_ITERATIONS = 1e-5, 30

Residual = Callable[[jax.Array], Array]
# x, the residual, the size of the last step, and the number of steps.
_State = tuple[jax.Array, jax.Array, jax.Array, jax.Array | int]


def solve_linear(function: Residual, target: Array) -> jax.Array:
    """Return the x at which a linear `function` equals `target`."""
    return jnp.linalg.solve(jax.jacfwd(function)(jnp.zeros_like(target)), target)


def find_root(residual: Residual, guess: Array, *, max_step: Array | float) -> tuple[jax.Array, jax.Array]:
    """Solve `residual(x) = 0` for a vector x, moving no element by more than `max_step` in one iteration.

    Returns x, and for each equation whether it holds to `TOLERANCE`. Derivatives of any order come from the implicit
    function theorem, never from the iterations.
    """

    def solve(function: Residual, start: jax.Array) -> tuple[Array, Array]:
        def iterate(state: _State) -> _State:
            x, _, _, count = state
            slope, miss = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
            step = jnp.clip(jnp.linalg.solve(slope, miss), -max_step, max_step)
            return x - step, miss, jnp.max(jnp.abs(step)), count + 1

        def unfinished(state: _State) -> Array:
            _, miss, step, count = state
            return ((step > _LAST_STEP) | (jnp.max(jnp.abs(miss)) > TOLERANCE)) & (count < _ITERATIONS)

        unknown = jnp.full_like(start, jnp.inf)
        first: _State = start, unknown, unknown[0], 0
        x, miss, _, _ = jax.lax.while_loop(unfinished, iterate, first)
        return x, jnp.where(jnp.isfinite(x), miss, jnp.nan)

    root, miss = jax.lax.custom_root(residual, jax.lax.stop_gradient(guess), solve, solve_linear, has_aux=True)
    return root, jnp.abs(miss) <= TOLERANCE


def root_and_results(
    function: Callable[[Array, Any], tuple[Array, Any]], guess: Array, inputs: Any, *, max_step: float
) -> tuple[jax.Array, Any, jax.Array]:
    """Do as `find_root` does, for a costly `function(x, inputs)` that gives the residual and some further results.

    Returns x, those results there, and whether the search settled. First derivatives reuse the slopes of Newton's last
    step, so they take one more call of the function. It may close over nothing that is traced.
    """

    def with_slopes(x: Array, inputs: Any) -> tuple[Any, Any]:
        return jax.jacfwd(lambda x: (function(x, inputs),) * 2, has_aux=True)(x)

    @jax.custom_jvp
    def search(guess: Array, inputs: Any) -> tuple[Any, Any]:
        def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
            slopes, (miss, results) = with_slopes(state[0], inputs)
            step = -jnp.clip(jnp.linalg.solve(slopes[0], miss), -max_step, max_step)
            results = jax.tree.map(lambda value, slope: value + slope @ step, results, slopes[1])
            return state[0] + step, results, jnp.abs(step).max(), slopes

        slopes, (_, results) = jax.tree.map(jnp.zeros_like, jax.eval_shape(with_slopes, guess, inputs))
        start = guess, results, jnp.array(jnp.inf), slopes

        def unless_found(count: int, state: tuple[Any, ...]) -> tuple[Any, ...]:
            return jax.lax.cond((state[2] > _NEAR) | (count < 2), iterate, lambda state: state, state)

        # Inside a scan JAX forgets the rules below after one reverse pass, and takes second derivatives through these
        # steps. So they are a loop that can be reversed, and there are at least two.
        end = jax.lax.fori_loop(0, _COSTLY_ITERATIONS, unless_found, start)
        return end[:3], end[3]

    @jax.custom_jvp
    def root(guess: Array, inputs: Any) -> Any:
        return search(guess, inputs)[0]

    @root.defjvp
    def root_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        found, slopes = search(*primals)
        d_miss, d_results = jax.jvp(partial(function, found[0]), primals[1:], tangents[1:])[1]
        dx = -jnp.linalg.inv(slopes[0]) @ d_miss
        return found, (dx, jax.tree.map(lambda d, slope: d + slope @ dx, d_results, slopes[1]), jnp.zeros(()))

    @search.defjvp
    def search_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        # Only second derivatives come here.
        return jax.jvp(lambda *both: (found := root(*both), with_slopes(found[0], both[1])[0]), primals, tangents)

    x, results, last_step = root(jax.lax.stop_gradient(guess), inputs)
    return x, results, last_step <= _NEAR


def find_root_in_scan(residual: Residual, guess: Array, *, max_step: float) -> tuple[jax.Array, jax.Array]:
    """Do as `find_root` does, in the body of a scan, where JAX forgets its rule after one reverse derivative.

    Each further step from the root, with the slope held, leaves the value alone and makes one more derivative exact.
    """
    converted, constants = jax.closure_convert(residual, guess)
    fixed = jax.lax.stop_gradient(constants)
    root, sound = jax.lax.stop_gradient(find_root(lambda x: converted(x, *fixed), guess, max_step=max_step))
    inverse = jnp.linalg.inv(jax.jacfwd(converted)(root, *fixed))
    return jax.lax.fori_loop(0, _EXACT_ORDERS, lambda _, x: x - inverse @ converted(x, *constants), root), sound


def falling_roots(residual: Residual, guess: Array) -> tuple[jax.Array, jax.Array]:
    """Solve many equations at once, each of which falls as its own element of x rises. Both are of the order of 1.

    Newton's steps are kept inside a bracket, so a residual may have kinks and flat stretches. The result is as for
    `find_root`, to a tolerance of 1e-6 that leaves room for a residual's rounding.
    """

    def solve(function: Residual, start: jax.Array) -> tuple[Array, Array]:
        def iterate(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, low, high, _, _, count = state
            miss, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(miss > 0, x, low), jnp.where(miss > 0, high, x)
            step = jnp.clip(miss / jnp.maximum(-slope, 1e-30), -0.5, 0.5)
            is_safe = (x + step > low) & (x + step < high) | (jnp.abs(step) < 1e-8)
            later = jnp.where(is_safe, x + step, (low + high) / 2)
            return later, low, high, miss, jnp.max(jnp.abs(later - x)), count + 1

        moved = jnp.array(jnp.inf, start.dtype)
        first: tuple[jax.Array, ...] = start, start - 10, start + 10, start, moved, jnp.array(0)
        last = jax.lax.while_loop(lambda state: (state[4] > 1e-8) & (state[5] < _ITERATIONS), iterate, first)
        return last[0], last[3]

    def divide(function: Residual, target: Array) -> Array:
        slope = function(jnp.ones_like(target))
        return target / jnp.where(slope < 0, slope, -1.0)

    root, miss = jax.lax.custom_root(residual, jax.lax.stop_gradient(guess), solve, divide, has_aux=True)
    return root, jnp.abs(miss) <= 1e-6


def nan_unless(sound: Array | np.bool | bool, values: Array) -> jax.Array:
    """Return `values` where `sound`, and elsewhere NaN, in the derivatives too."""
    return jnp.where(sound, 1.0, jnp.nan) * values
