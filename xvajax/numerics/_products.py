"""Matrix products and sums by group, for arrays whose last axis is the paths."""

import jax
import jax.numpy as jnp

from xvajax.numerics._arrays import Array

# Up to this many groups, a matrix product beats a scatter.
_DENSE_GROUPS = 80


def product(weights: Array, values: Array, first_order: bool) -> Array:
    """Return weights [..., row, term] @ values [..., term, path], whose leading axes are the same.

    If `first_order`, it has a faster reverse pass, and no forward-mode derivative.
    """
    return _reversible_product(weights, values) if first_order else weights @ values


@jax.custom_vjp
def _reversible_product(weights: Array, values: Array) -> Array:
    return weights @ values


@jax.custom_batching.custom_vmap
def _each(weights: Array, values: Array) -> Array:
    return weights @ values


@_each.def_vmap
def _each_of_many(count: int, stacked: list[bool], *matrices: Array) -> tuple[Array, bool]:
    # Left to itself, a stack of gradients is folded into the paths' axis, and the two transpositions that this
    # takes cost more than the product.
    pairs = zip(matrices, stacked, strict=True)
    weights, values = (jnp.broadcast_to(matrix, (count, *matrix.shape[is_stack:])) for matrix, is_stack in pairs)
    return weights @ values, True


_reversible_product.defvjp(
    lambda weights, values: (weights @ values, (weights, values)),
    lambda saved, gradient: (gradient @ saved[1].mT, _each(saved[0].mT, gradient)),
)


def weighted_totals(weights: Array, values: Array, group: Array, groups: int, first_order: bool) -> Array:
    """Return each group's sum of weights [member, column] × values [member, path], as [group, column, path]."""
    if groups > _DENSE_GROUPS:
        return jax.ops.segment_sum(weights[..., None] * values[:, None], group, groups)
    dense = jax.nn.one_hot(group, groups, dtype=values.dtype, axis=0)[:, None] * weights.T
    return product(dense.reshape(-1, len(group)), values, first_order).reshape(groups, weights.shape[1], -1)
