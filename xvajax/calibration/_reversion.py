"""Mean reversion by best fit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from xvajax.numerics import Array, find_root

LEAST, MOST = -0.1, 1.0
_STEPS = 60


def best_reversion(loss: Callable[[Array], Array], start: Array, fitted: Array) -> tuple[Array, Array]:
    """Return the mean reversions [currency] that minimise each currency's `loss`, and whether each was found.

    A currency that is not `fitted` keeps its `start`.

    Adam finds the valley, and Newton's method its floor. Derivatives come from the condition that the slope is 0.
    """
    import optax

    @jax.jit
    def slope(reversion: Array) -> Array:
        return jnp.where(fitted, jax.jvp(loss, (reversion,), (jnp.ones_like(reversion),))[1], reversion - start)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, _STEPS), b1=0.5, eps=1e-14)

    def step(state: tuple[jax.Array, optax.OptState], _: None) -> tuple[tuple[jax.Array, optax.OptState], None]:
        update, moments = optimiser.update(jax.lax.stop_gradient(slope(state[0])), state[1])
        return (jnp.clip(state[0] + update, LEAST, MOST), moments), None

    first = jax.lax.stop_gradient(jnp.asarray(start))
    near = jax.lax.scan(step, (first, optimiser.init(first)), length=_STEPS)[0][0]
    best, sound = find_root(slope, jnp.where(fitted, near, start), max_step=jnp.array(0.01))
    return jnp.where(fitted, best, start), ~fitted | (sound & (best >= LEAST) & (best <= MOST))
