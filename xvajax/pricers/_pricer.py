"""What every way of valuing trades on paths must do, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Real

from xvajax.numerics import Array, pytree
from xvajax.pricers._context import PricingContext
from xvajax.pricers._flows import Flows
from xvajax.simulation import Block, Draws, Paths

Values: TypeAlias = Float[Array, "row path"]
Deltas: TypeAlias = Float[Array, "row 2 currency path"]  # to each currency's short rate u, and to its log value z
ByName: TypeAlias = dict[str, Any]  # a pricer's own inputs or state


@pytree
class MarketValues:
    """Options' values at their cubes' volatilities."""

    value: Float[Array, " option"]  # 0 unless it is quoted
    is_quoted: Bool[Array, " option"]
    met: Bool[Array, " option"]  # false if the model should give that value, and cannot


@pytree
class PresentValues:
    """Today's values of options, with their trades and any standard errors."""

    trade: Int[Array, " option"]
    value: Float[Array, " option"]
    error: Float[Array, " option"] | None = None
    market: MarketValues | None = None


@pytree
class OptionView:
    """Rate options as SA-CCR sees them."""

    forward: Float[Array, "option path"]
    strike: Float[Array, " option"]
    direction: Real[Array, " option"]
    expiry: Float[Array, " option"]
    unexercised: Float[Array, "option path"]
    exercised: Float[Array, "option path"]


class AtDefault(NamedTuple):
    """What the counterparty's default on a date would tell the market about credit derivatives."""

    change: Values  # in their value
    weights: Float[Array, "2 set path"]  # of default, and of survival


class PathPricer(ABC):
    """The part of a pricer that runs on paths. Values are in the job's currency, and are divided by the numeraire.

    On each date, `prepared` is that date's part of what `on_block` returned.
    """

    jumps: bool = False  # whether a path's value can jump when a quote moves
    lags: int = 0  # how many steps back it reads the model's shocks
    needs_whole_paths: ClassVar[bool] = False  # whether `on_block` values every date at once
    legs_each: ClassVar[int] = 1  # rows of state for each of its `separate_items`

    @property
    def separate_items(self) -> int:
        """Return the number of its flows or options if any run of them can be valued apart, and otherwise 0.

        For that, they are the first axis of all its arrays and inputs; it reads nothing of the model's states; and
        its own state is a sum of steps.
        """
        return 0

    def live(self, prepared: Any) -> Bool[Array, " item"] | None:
        """Say which of its flows or options are alive, if it has no value and keeps its state once none is."""
        return None

    def on_block(self, prepared: Any, draws: Draws, smooth: bool) -> Any:
        """Return its inputs by date for one block of paths. If `smooth`, jumps are to be ramps."""
        return prepared

    @abstractmethod
    def start(self, paths: int) -> Any:
        """Return its own state today."""

    @abstractmethod
    def value(self, state: Any, prepared: Any, now: Paths, block: Block, rows: int) -> tuple[Any, Values]:
        """Return its state on the next date, and the values there."""

    def deltas(self, state: Any, prepared: Any, now: Paths, block: Block, rows: int) -> Deltas:
        """Return the values' derivatives to the model's states, from the new state.

        They are 0 by default, which suits a value that needs no initial margin.
        """
        return jnp.zeros((rows, 2, *now.rate.shape[1:]), now.rate.dtype)

    def some_deltas(self, wanted: Array, state: Any, prepared: Any, now: Paths, block: Block, rows: int) -> Deltas:
        """Return `deltas` that are right for the rows that are `wanted`. Those of other rows may be 0."""
        return self.deltas(state, prepared, now, block, rows)

    def shifted(self, shifts: Array, state: Any, prepared: Any, now: Paths, block: Block, rows: int) -> Values:
        """Return the change in the values if each currency's log value moves by `shifts` [row, currency].

        The default is exact for values that are linear in the currencies' values.
        """
        return jnp.sum(self.deltas(state, prepared, now, block, rows)[:, 1] * jnp.expm1(shifts)[..., None], axis=1)

    def view(self, state: Any, prepared: Any, now: Paths) -> OptionView | None:
        """Return its rate options as SA-CCR sees them, if it has any."""
        return None

    def moneyness(self, state: Any) -> Float[Array, "option path"] | None:
        """Return ln(forward / strike) of the FX options that SA-CCR counts, if it has any."""
        return None

    def at_default(self, state: Any) -> AtDefault | None:
        """Return what the counterparty's default would do to its values, if that is anything."""
        return None


class Pricer(ABC):
    """Values some of a batch's trades. A pricer is a pytree of arrays, none of which depends on a quote's value."""

    @abstractmethod
    def prepare(self, context: PricingContext) -> Any:
        """Do all the work that needs no paths, and return a pytree of arrays for `PathPricer.on_block`."""

    @property
    @abstractmethod
    def on_paths(self) -> PathPricer:
        """As little of the pricer as the paths need, so that one compiled program serves many books."""

    def accurate(self, context: PricingContext) -> Bool[Array, " currency"] | bool:
        """Return whether its approximations hold in each currency."""
        return True


class FlowPricer(Pricer):
    """A pricer of linear flows, which are netted over trades. `Holdings` say which trade holds how much of each."""

    flows: Flows


class OptionPricer(Pricer, PathPricer):
    """A pricer of anything that is valued trade by trade."""

    @property
    def on_paths(self) -> PathPricer:
        return self

    @abstractmethod
    def today(self, prepared: Any) -> PresentValues:
        """Return today's values, from the result of `prepare`."""

    @abstractmethod
    def scaled(self, factor: Float[Array, " trade"]) -> Self:
        """Return a copy in which each trade's size is multiplied by its `factor`."""


@pytree
class SizedOptions:
    """Options that each belong to one trade and one row, and whose value is in proportion to a notional."""

    trade: Int[Array, " option"]
    row: Int[Array, " option"]
    notional: Real[Array, " option"]  # signed, and 0 for padding; ±1 where the option's own flows hold its size

    def scaled(self, factor: Array) -> Self:
        return replace(self, notional=self.notional * factor[self.trade])


@pytree
class Position:
    """The netting sets on one date."""

    value: Float[Array, "set path"]
    gains: Float[Array, "set path"]  # the sum of its rows' positive values
    losses: Float[Array, "set path"]
    deltas: dict[str, Float[Array, "set 2 currency path"]]  # by pricer, if initial margin needs them
