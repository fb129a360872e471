"""Pads the arrays whose widths depend on how the day's dates happen to fall, so that days share compiled programs."""

from typing import Any, TypeVar

import jax
import numpy as np

from xvajax.numerics import Lookup, pad, repeat_last
from xvajax.simulation import Quadrature

T = TypeVar("T")
# A quadrature that outgrows its room is given so much more, since every change of shape is compiled.
_GROWTH = 1.5


def _has_width(part: Any) -> bool:
    return isinstance(part, Lookup | Quadrature)


class Widths:
    """The terms of each lookup and the pieces of each quadrature, by their places in some pytrees. None shrinks."""

    def __init__(self) -> None:
        self._widths: dict[tuple[str, str], int] = {}

    def padded(self, name: str, tree: T) -> T:
        """Return a pytree that is at least as wide as every earlier one of that name. What is added has no weight."""

        def widened(path: Any, part: Any) -> Any:
            if not _has_width(part):
                return part
            axis, place = -1 if isinstance(part, Lookup) else -2, (name, jax.tree_util.keystr(path))
            if (own := part.weight.shape[axis]) > (width := self._widths.setdefault(place, own)):
                width = self._widths[place] = own if isinstance(part, Lookup) else int(_GROWTH * own)
            if own == width:
                return part
            weight = pad(np.asarray(part.weight), width, axis=axis)
            if isinstance(part, Lookup):
                return Lookup(pad(np.asarray(part.column), width, axis=axis), weight)
            return Quadrature(repeat_last(part.time, width, axis), weight, repeat_last(part.segment, width, axis))

        return jax.tree_util.tree_map_with_path(widened, tree, is_leaf=_has_width)
