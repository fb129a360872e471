"""Frozen records of arrays, and padding to size classes."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

# NumPy while a job is being resolved, JAX inside the compiled function.
Array: TypeAlias = jax.Array | np.ndarray
T = TypeVar("T")
# Fewer netting sets or dates than this are not given any to spare.
_LEAST_WITH_ROOM = 8
# A CPU's program reads an array in place if its address is a multiple of this, which matters past so many bytes.
_ALIGNMENT, _SMALL_BYTES = 64, 2**16


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `pytree` as part of the compiled program's structure."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that JAX transformations see through."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def take(tree: T, index: Any) -> T:
    """Return a pytree with the same `index` applied to each of its arrays."""
    return jax.tree.map(lambda values: values[index], tree)


def size_class(count: int, least: int = 1) -> int:
    """Round `count` up to one of four sizes in each doubling, so that a slightly larger input reuses a program.

    >>> [size_class(count) for count in (16, 17, 21, 25, 29, 33)]
    [16, 20, 24, 28, 32, 40]
    """
    count = max(count, least)
    unit = 1 << max(int(count - 1).bit_length() - 3, 0)
    return -(-count // unit) * unit


class PaddingSizes:
    """Size classes that are remembered by name, so that the batches of a job share shapes, and so programs."""

    def __init__(self, spare: float = 0.0, **least: int) -> None:
        """Set the share that a new size has to `spare`, and the `least` size by the first word of a name."""
        self._spare, self._least, self.sizes = spare, least, dict[str, list[int]]()
        self._earlier: Mapping[str, list[int]] | None = None

    def remember(self, earlier: Mapping[str, list[int]]) -> None:
        """Keep to the `sizes` of an earlier day wherever they still fit, and leave room for the days to come."""
        self._earlier = earlier

    @property
    def lasts(self) -> bool:
        """Say whether these sizes are meant to serve on later days too."""
        return self._earlier is not None

    def __call__(self, name: str, count: int, least: int = 1, *, spare: bool = True) -> int:
        """Return a size in use that holds `count` and is at most four times too large, or else a new one."""
        count = max(count, least, self._least.get(name.partition(" ")[0], 0))
        # A small count changes by more than its share from day to day.
        room = max(count * self._spare, self.lasts * math.sqrt(count) / 2) * spare
        return self._size(name, count, size_class(math.ceil(count + room)), 4 * count, 2 * count + 2)

    def with_one_spare(self, name: str, count: int) -> int:
        """Return a size for a small count that is costly to pad, and that may grow by one on a later day."""
        return self._size(name, count, size_class(count + self.lasts), 4 * count, 2 * count + 2)

    def tight(self, name: str, count: int, *, spare: bool = True) -> int:
        """Return a size for something whose padding costs as much as the rest: `count` itself, unless sizes last."""
        if not self.lasts:
            return count
        room = math.ceil(count * self._spare / 3) * (spare and count >= _LEAST_WITH_ROOM)
        most = count + 2 * room + count // _LEAST_WITH_ROOM
        return self._size(name, count, count + room, most, most)

    def _size(self, name: str, count: int, new: int, most: int, most_if_earlier: int) -> int:
        sizes = self.sizes.setdefault(name, [])
        if not any(count <= size <= most for size in sizes):
            earlier = [
                size for size in (self._earlier or {}).get(name, ()) if count <= size <= max(most_if_earlier, new)
            ]
            sizes.append(min(earlier, default=new))
        return min(size for size in sizes if size >= count)


def pad(values: ArrayLike, size: int, fill: Any = 0, axis: int = 0) -> np.ndarray:
    """Lengthen one axis to `size` with `fill`."""
    values = np.asarray(values)
    shape = list(values.shape)
    count, shape[axis] = shape[axis], size
    if (length := math.prod(shape) * values.itemsize) < _SMALL_BYTES or values.dtype.hasobject or count > size:
        shape[axis] = size - count
        return np.concatenate([values, np.full(shape, fill, values.dtype)], axis=axis)
    # Zeros that are never written to cost neither time nor memory.
    room, filling = np.zeros(length + _ALIGNMENT, np.uint8), np.full(np.shape(fill), fill, values.dtype)
    padded = room[-room.ctypes.data % _ALIGNMENT :][:length].view(values.dtype).reshape(shape)
    given, added = np.split(padded, [count], axis)
    given[...] = values
    if any(filling.tobytes()):
        added[...] = filling
    return padded


def pad_rows(rows: T, size: int) -> T:
    """Lengthen the first axis of every array in a pytree with zeros."""
    return jax.tree.map(lambda values: pad(values, size), rows)


def repeat_last(tree: T, size: int, axis: int = 0) -> T:
    """Lengthen one axis of every array in a pytree by repeating its last entry."""
    return jax.tree.map(lambda values: np.take(np.asarray(values), np.arange(size), axis, mode="clip"), tree)


def library_of(*trees: Any) -> Any:
    """Return `jax.numpy` if any array in some pytrees is JAX's, and else `numpy`, which has nothing to compile."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(tree: Any) -> bool:
    """Say whether any array in a pytree is being traced, by `jit` or `grad` for example, and so has no plain value."""
    try:
        for leaf in jax.tree.leaves(tree):
            if isinstance(leaf, jax.Array):
                np.asarray(leaf)
    except jax.errors.TracerArrayConversionError:
        return True
    return False


def as_floats(values: Any) -> Array:
    """Return a number, or a list of numbers, as an array of the library that they belong to."""
    return library_of(values).asarray(values, float)


def totals(values: Float[Array, " row"], group: Int[Array, " row"], groups: int) -> Float[Array, " group"]:
    """Add up a vector of `values` by the number of each one's `group`, with the library that they belong to."""
    if library_of(values, group) is np:
        return np.bincount(group, values, groups).astype(float)
    return jax.ops.segment_sum(values, group, groups)


def with_floats(tree: T, dtype: Any) -> T:
    """Return a pytree with its floating-point arrays cast to `dtype`."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if np.issubdtype(leaf.dtype, np.floating) else leaf, tree)


def by_owner(rows: T, owner: Array, owners: int) -> T:
    """Regroup every array in a pytree from [row, ...] to [owner, place, ...], padded with zeros."""
    order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=owners)

    def table(values: np.ndarray) -> np.ndarray:
        laid_out = np.zeros((owners, size_class(int(counts.max(initial=0))), *values.shape[1:]), values.dtype)
        laid_out[ragged(counts)] = values[order]
        return laid_out

    return jax.tree.map(table, rows)


def ragged(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each element's row and its place in that row, for rows of the lengths `counts` laid end to end."""
    row = np.repeat(np.arange(len(counts)), counts)
    return row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
