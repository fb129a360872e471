"""Interpolation whose knots may be traced: linear, and by a cubic spline that levels off."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import safe_divide


def neighbours(knots: Array, at: Array) -> tuple[jax.Array, jax.Array]:
    """Return the positions [..., 2] of the knots on each side of a point, and their weights in linear interpolation.

    `knots` [..., knot] rise or repeat, and broadcast with `at` [...]. Outside them the nearest has all the weight.
    """
    below = jnp.sum(knots <= at[..., None], axis=-1)
    sides = jnp.clip(jnp.stack([below - 1, below], axis=-1), 0, knots.shape[-1] - 1)
    ends = jnp.take_along_axis(jnp.broadcast_to(knots, (*below.shape, knots.shape[-1])), sides, axis=-1)
    share = safe_divide(at - ends[..., 0], ends[..., 1] - ends[..., 0])
    return sides, jnp.stack([1 - share, share], axis=-1)


def _cubes(at: Array, knots: Array, end: Array) -> jax.Array:
    """Return (x − knot)₊³ for each knot, where the first knot and the `end` are 1 apart, and x stops at the end."""
    past = (jnp.minimum(at, end)[..., None] - knots) / (end[..., None] - knots[..., :1])
    return jnp.maximum(past, 0.0) ** 3


def _solved(matrix: Array, target: Array) -> jax.Array:
    """Solve a small linear system by Gauss and Jordan's method. A batch of LAPACK's solves can block for ever."""
    count, fixed = len(matrix), jax.lax.stop_gradient(matrix)

    def eliminate(column: Array, table: jax.Array) -> jax.Array:
        pivot = jnp.argmax(jnp.where(jnp.arange(count) >= column, jnp.abs(table[:, column]), -1.0))
        row, table = table[pivot] / table[pivot, column], table.at[pivot].set(table[column])
        return (table - table[:, column, None] * row).at[column].set(row)

    def refined(inverse: Array) -> Callable[[Callable[[Array], Array], Array], Array]:
        return lambda times, wanted: (first := inverse @ wanted) + inverse @ (wanted - times(first))

    inverse = jax.lax.fori_loop(0, count, eliminate, jnp.hstack([fixed, jnp.eye(count)]))[:, count:]
    return jax.lax.custom_linear_solve(lambda x: matrix @ x, target, refined(inverse), refined(inverse.T))


@pytree
class Spline:
    """A cubic spline that is constant before its first knot and after its `end`, and twice differentiable everywhere.

    Its value is level + Σ weight·(x − knot)₊³. Several splines stack on leading axes, which broadcast with x.
    """

    knots: Float[Array, "*spline knot"]  # after the first, in any order
    end: Float[Array, "*spline"]
    level: Float[Array, "*spline"]
    weights: Float[Array, "*spline knot"]

    @classmethod
    def through(
        cls, points: Float[Array, " point"], used: Bool[Array, " point"], values: Float[Array, " point"], reach: Array
    ) -> Self:
        """Return the spline with these `values` at the points that are `used`, which levels off within `reach`."""
        start, end = jnp.where(used, points, jnp.inf).min() - reach, jnp.where(used, points, -jnp.inf).max() + reach
        knots = jnp.append(start, points)
        at_points = jnp.pad(_cubes(points, knots, end), ((0, 0), (1, 0)), constant_values=1.0)
        at_points = jnp.where(used[:, None], at_points, jnp.eye(len(points) + 2)[2:])
        # The slope and the curvature at the end are 0.
        left = jnp.append(0.0, (end - knots) / (end - start))
        system = jnp.vstack([at_points, left**2, left])
        solved = _solved(system, jnp.pad(jnp.where(used, values, 0.0), (0, 2)))
        return cls(knots, end, solved[0], solved[1:])

    def __call__(self, at: Array) -> Array:
        return self.level + jnp.sum(self.weights * _cubes(at, self.knots, self.end), axis=-1)
