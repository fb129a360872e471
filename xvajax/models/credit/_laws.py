"""What a default model is given on each date, and must give back."""

from typing import Any, ClassVar, Protocol

import jax.numpy as jnp

from xvajax._records import Record
from xvajax.numerics import Array, pytree


@pytree
class DefaultStep:
    """One simulated date, for one party of each netting set. Arrays are [netting set or 1, path or 1]."""

    length: Array  # of the step that ends here
    on_grid: Array
    value: Array  # of the netting set, not discounted
    discount: Array
    rate: Array  # the market's hazard rate since the last grid date
    gained: Array  # that, integrated
    strength: Array  # the name's own quote of the kind that the model reads
    correlated: Array  # of a standard normal for the step, the part that comes from the market
    left: Array  # the standard deviation of the rest
    noise: Array  # [2, path]: standard normals of the party's own

    def mean(self, values: Array) -> Array:
        """Return the mean over the paths, in the measure of the bond that matures now."""
        return jnp.sum(values * self.discount, axis=-1, keepdims=True) / jnp.sum(self.discount, axis=-1, keepdims=True)


class DefaultProcess(Protocol):
    """A pytree of one model's parameters [netting set, 1]."""

    def start(self, shape: tuple[int, int]) -> Any:
        """Return the state today, for the `shape` [netting set, path]."""

    def advance(self, state: Any, now: DefaultStep) -> tuple[Any, Array, Array]:
        """Return the next state; and on a grid date, the density of default now and the survival so far.

        Those two are [netting set, path], and need only be right up to a factor that is the same on every path.
        """


class DefaultModel(Record):
    """The settings of one credit name. A subclass has a `type`, and is listed in `Models`."""

    # The kind of quote that ties it to the market.
    reads: ClassVar[str]
    # Whether it takes random draws of its own, beside the market's.
    needs_noise: ClassVar[bool] = False

    @property
    def needs_no_quotes(self) -> bool:
        """Return whether the name has a survival curve without CDS or bond quotes."""
        return False

    def law(self) -> DefaultProcess | None:
        """Return the process with its parameters as numbers, or `None` unless the model weighs paths date by date."""
        return None
