"""What a default model is given on each date, and must give back."""

from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
from jaxtyping import Bool, Float

from xvajax._records import Record
from xvajax.numerics import Array, pytree


@pytree
class DefaultStep:
    """One simulated date, for one party of each netting set."""

    length: Float[Array, ""]  # of the step that ends here
    on_grid: Bool[Array, ""]
    value: Float[Array, "set path"]  # of the netting set, not discounted
    discount: Float[Array, "#set path"]
    rate: Float[Array, "#set 1"]  # the market's hazard rate since the last grid date
    gained: Float[Array, "#set 1"]  # that, integrated
    strength: Float[Array, "#set 1"]  # the name's own quote of the kind that the model reads
    noise: Float[Array, "2 path"] | None  # standard normals of the party's own, if any model needs them
    correlated: Float[Array, "#set path"] | float = 0.0  # the market's part of a standard normal for the step
    left: Float[Array, "#set 1"] | float = 1.0  # the standard deviation of the rest

    @property
    def normal(self) -> Array:
        """Return the party's standard normal for the step, which is correlated with the market."""
        assert self.noise is not None
        return self.correlated + self.left * self.noise[0]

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
