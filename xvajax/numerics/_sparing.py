"""A costly function whose reverse pass is skipped for the rows of gradients that are all zeros."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

X = TypeVar("X")
Y = TypeVar("Y")


def sparing_zero_rows(function: Callable[[X, Any], Y], x: X, fixed: Any) -> Y:
    """Return `function(x, fixed)`, which has derivatives of any order to x and none to `fixed`.

    Most rows that go back through a calibration are of netting sets that a given model does not move, or are padding.
    `vmap` would work on them all. Here rows go back one at a time, each with its own forward pass, and zeros cost
    nothing.
    """

    @sequential_vmap
    def pull(x: X, fixed: Any, gradient: Y) -> X:
        is_needed = jnp.any(jnp.stack([jnp.any(leaf != 0) for leaf in jax.tree.leaves(gradient)]))
        return jax.lax.cond(
            is_needed,
            lambda: jax.vjp(lambda x: function(x, fixed), x)[1](gradient)[0],
            lambda: jax.tree.map(jnp.zeros_like, x),
        )

    spared = jax.custom_jvp(function)

    @spared.defjvp
    def rule(primals: tuple[X, Any], tangents: tuple[X, Any]) -> tuple[Y, Y]:
        (x, fixed), y = primals, spared(*primals)
        # JAX reverses a solve only if each array on its right depends on the tangents, so there is just one.
        right, split = ravel_pytree((tangents[0], jax.tree.map(jnp.zeros_like, y)))

        def pushed(both: jax.Array) -> jax.Array:
            moved = jax.jvp(lambda x: function(x, fixed), (x,), (split(both)[0],))[1]
            return ravel_pytree((jax.tree.map(jnp.zeros_like, x), moved))[0]

        def pulled(both: jax.Array) -> jax.Array:
            return ravel_pytree((pull(x, fixed, split(both)[1]), jax.tree.map(jnp.zeros_like, y)))[0]

        # A linear solve is the one map that takes its transpose from the caller and still has a forward mode. With J
        # the jacobian, the matrix is [[1, 0], [−J, 1]], whose inverse has +J.
        solved = jax.lax.custom_linear_solve(
            lambda both: both - pushed(both), right, lambda _, b: b + pushed(b), lambda _, b: b + pulled(b)
        )
        return y, split(solved)[1]

    return spared(x, fixed)
