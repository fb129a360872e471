"""Marks the arrays on paths that are to be worked out once and kept. The marks change no value and no derivative.

On a CPU, XLA copies a cheap formula into every loop that reads its result. In a reverse pass those are the loops for
each gradient and each adjustment, so a formula may be worked out dozens of times. A `Program` stops it at these marks.
"""

from typing import TypeVar

import jax

from xvajax.numerics._arrays import Array

T = TypeVar("T")


def once(tree: T) -> T:
    """Return a pytree whose arrays are each worked out once, and so are the gradients to them."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def once_on_paths(tree: T, paths: int) -> T:
    """Do as `once` does, but only for the arrays whose last axis is so many `paths`."""
    return jax.tree.map(lambda leaf: once(leaf) if leaf.shape[-1:] == (paths,) else leaf, tree)


def gradient_once(tree: T) -> T:
    """Return a pytree for which the gradient to each array is worked out once. The arrays themselves need not be."""
    return jax.tree.map(_gradient_once, tree)


@jax.custom_jvp
def _gradient_once(values: Array) -> Array:
    return values


_gradient_once.defjvp(lambda primals, tangents: (_gradient_once(primals[0]), once(tangents[0])))
