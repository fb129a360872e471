"""Least squares with implicit derivatives, and what it takes to tell whether the fit is the only one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from xvajax.numerics._arrays import Array
from xvajax.numerics._roots import solve_linear

_FIRST_STEPS, _MOST_STEPS, _LAST_STEP = 12, 250, 1e-10


def best_fit(errors: Callable[[Array], Array], guess: Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Return the x that minimises Σ errors(x)², whether it settled, and the errors' slopes and the errors there.

    The elements of x should be near 1 in scale. The slopes and the errors have no derivatives.

    Adam finds the valley, and Levenberg and Marquardt's method its floor. Derivatives of any order come from the
    condition that the gradient is 0.
    """
    import optax  # slow to import, and only needed here

    errors, constants = jax.closure_convert(errors, guess)
    fixed, optimiser = jax.lax.stop_gradient(constants), optax.adam(0.1, b1=0.5)

    def iterate(state: dict[str, jax.Array]) -> dict[str, jax.Array]:
        slopes, miss = jax.jacfwd(lambda x: (errors(x, *fixed),) * 2, has_aux=True)(state["trial"])
        # Near the floor, the loss changes by less than its rounding.
        better = miss @ miss <= state["miss"] @ state["miss"] * (1 + 1e-12)
        x, slopes, miss = (
            jnp.where(better, new, state[name])
            for name, new in (("x", state["trial"]), ("slopes", slopes), ("miss", miss))
        )
        early, gram = state["count"] < _FIRST_STEPS, slopes.T @ slopes
        damping = jnp.where(early, 1e-2, jnp.maximum(state["damping"] * jnp.where(better, 0.2, 5.0), 1e-13))
        update, moments = optimiser.update(slopes.T @ miss, state["moments"])
        newton = -jnp.linalg.solve(gram + damping * jnp.trace(gram) * jnp.eye(len(x)), slopes.T @ miss)
        step = jnp.where(early & better, update, newton / jnp.maximum(jnp.abs(newton).max(), 1))
        updated = {"x": x, "trial": x + step, "slopes": slopes, "miss": miss, "damping": damping, "moments": moments}
        return updated | {"count": state["count"] + 1}

    def moving(state: dict[str, jax.Array]) -> jax.Array:
        return (state["count"] <= _FIRST_STEPS) | (jnp.abs(state["trial"] - state["x"]).max() > _LAST_STEP)

    first = jax.lax.stop_gradient(jnp.asarray(guess))
    miss = jnp.full(jax.eval_shape(errors, first, *fixed).shape, jnp.inf)
    start = {"x": first, "trial": first, "slopes": jnp.zeros((len(miss), len(guess))), "miss": miss}
    start |= {"damping": jnp.ones(()), "moments": optimiser.init(first), "count": jnp.zeros((), int)}
    end = jax.lax.while_loop(lambda state: moving(state) & (state["count"] < _MOST_STEPS), iterate, start)

    gradient = jax.grad(lambda x: jnp.sum(errors(x, *constants) ** 2))
    best = jax.lax.custom_root(gradient, end["x"], lambda _, x: x, solve_linear)
    return best, ~moving(end) & jnp.isfinite(end["miss"]).all(), end["slopes"], end["miss"]
