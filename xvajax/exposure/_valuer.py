"""What every way of valuing trades on paths is given, and must do."""

from typing import Any, Protocol

import jax.numpy as jnp

from xvajax.models._hull_white import Steps
from xvajax.models._states import Block, Paths
from xvajax.numerics._arrays import Array, pytree, static
from xvajax.numerics._kinks import decay_integral


@pytree
class Market:
    """All that the netting sets share and that depends on quotes."""

    levels: Array
    steps: Steps
    volatility: Array
    correlation: Array
    funding: Array  # [borrowing and lending, date]: zero spread × time


@pytree
class Context:
    """The market, with a leading axis of *copies*: either one for all netting sets, or one for each.

    With a copy each, no set's figures depend on another's copy, so one reverse pass gives every set's own gradient.
    """

    market: Market
    reversion: Array
    times: Array
    sets: int = static()

    def copy(self, netting_set: Array) -> Array:
        """The copy that each netting set reads."""
        return jnp.minimum(netting_set, len(self.market.levels) - 1)

    def rate_shock(self, netting_set: Array, currency: Array) -> Array:
        """[step, row, draw]: the shock to the short rate of each row's currency."""
        return jnp.moveaxis(self.market.steps.rate_shock[self.copy(netting_set), :, currency], 0, 1)

    def bond_shock(self, netting_set: Array, currency: Array, maturity: Array) -> Array:
        """[step, row, draw]: the shock to the log deflated value of each row's bond."""
        bond = decay_integral(self.reversion[currency], maturity - self.times[:, None])
        spot = jnp.moveaxis(self.market.steps.spot_shock[self.copy(netting_set), :, currency], 0, 1)
        return spot - bond[..., None] * self.rate_shock(netting_set, currency)


class Valuer(Protocol):
    """Values some of the book's trades. Values are in the job's currency and divided by the numeraire."""

    def prepare(self, context: Context) -> Any:
        """All work that needs no paths, as a pytree of arrays whose first axis is the dates."""

    def start(self, paths: int) -> Any:
        """The valuer's own state today."""

    def value(self, state: Any, prepared: Any, now: Paths, block: Block, sets: int) -> tuple[Any, Array]:
        """The state on the next date, and the values [netting set, path] there."""
