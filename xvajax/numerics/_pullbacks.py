"""Tools for a reverse pass that is written by hand, and that carries several rows of gradients at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from xvajax.numerics._arrays import Array

T = TypeVar("T")


def floats_of(tree: T) -> T:
    """Return a pytree with `None` for each array that can have no derivative."""
    return jax.tree.map(lambda leaf: leaf if np.issubdtype(leaf.dtype, np.floating) else None, tree)


def filled(some: T, whole: T) -> T:
    """Return a pytree with the parts of `some`, and those of `whole` wherever `some` has `None`."""
    return jax.tree.map(lambda new, old: old if new is None else new, some, whole, is_leaf=lambda part: part is None)


def zero_rows(tree: T, rows: int) -> T:
    """Return so many rows of zeros for each array in a pytree."""
    return jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), tree)


@dataclass(frozen=True)
class Window:
    """The same part of every array in a pytree, which can be read, or changed in place.

    `index` has a position on each leading axis, or `None` for all of that axis. If there are several `tiles`, the
    next axis is cut into so many equal parts, and the window holds the one numbered `tile`.
    """

    index: tuple[Array | None, ...] = ()
    tile: Array | int = 0
    tiles: int = 1

    def _bounds(self, array: Array) -> tuple[list[Array], list[int]]:
        starts: list[Any] = [0 if at is None else at for at in self.index] + [0] * (array.ndim - len(self.index))
        sizes = [size if at is None else 1 for at, size in zip(self.index, array.shape, strict=False)]
        sizes += array.shape[len(sizes) :]
        if self.tiles > 1:
            sizes[len(self.index)] //= self.tiles
            starts[len(self.index)] = self.tile * sizes[len(self.index)]
        return [jnp.asarray(start, np.int32) for start in starts], sizes

    def read(self, tree: T) -> T:
        def part(array: Array) -> Array:
            sliced = jax.lax.dynamic_slice(array, *self._bounds(array), allow_negative_indices=False)
            return sliced.squeeze([axis for axis, at in enumerate(self.index) if at is not None])

        return jax.tree.map(part, tree)

    def write(self, tree: T, values: T) -> T:
        def changed(array: Array, new: Array) -> Array:
            starts, sizes = self._bounds(array)
            return jax.lax.dynamic_update_slice(array, new.reshape(sizes), starts, allow_negative_indices=False)

        return jax.tree.map(changed, tree, values)

    def add(self, tree: T, values: T) -> T:
        return self.write(tree, jax.tree.map(jnp.add, self.read(tree), values))


def each_row(wanted: Bool[Array, " row"], work: Callable[[Array, T], T], start: T) -> T:
    """Fold `work` over the numbers of the rows that are `wanted`."""
    rows = np.arange(len(wanted), dtype=np.int32)

    def after(row: Array | int) -> jax.Array:
        return jnp.min(jnp.where(wanted & (rows > row), rows, len(rows)))

    def turn(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return after(carry[0]), work(*carry)

    return jax.lax.while_loop(lambda carry: carry[0] < len(rows), turn, (after(-1), start))[1]
