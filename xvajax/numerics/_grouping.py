"""Sums of members into groups, such as of trades into netting sets."""

import jax
import numpy as np
from jaxtyping import Int

from xvajax.numerics._arrays import Array, pytree, static


@pytree
class Grouping:
    """Members that add up into groups. With no `group`, each member is a group of its own."""

    group: Int[Array, " member"] | None
    members: int = static()
    groups: int = static()

    def of(self, member: Array) -> Array:
        """Return each member's group."""
        return member if self.group is None else self.group[member]

    def total(self, values: Array) -> Array:
        """Add up the members on the first axis into their groups."""
        return values if self.group is None else jax.ops.segment_sum(values, self.group, self.groups)

    def host_total(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Add up members into groups along any axis, in NumPy. The members must be in the order of their groups."""
        if self.group is None:
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.group, prepend=-1)), axis)

    def spread(self, values: Array) -> Array:
        """Give each member its group's entry on the first axis. An axis of length 1 is left to broadcast."""
        return values if self.group is None or len(values) == 1 else values[self.group]
