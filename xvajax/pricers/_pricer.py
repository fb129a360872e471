"""What every way of valuing trades on paths is given, and must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.calibration import ReferencePlan
from xvajax.curves import CollateralRates
from xvajax.market import Curves
from xvajax.numerics import Array, Grouping, PaddingSizes, decay_integral, pytree, static
from xvajax.simulation import Block, Draws, Drivers, Factors, Links, Paths, References, Steps, rate_variance

if TYPE_CHECKING:
    from xvajax.pricers._flows import Flows

# Options of one kind are padded to at least this many.
LEAST_OPTIONS = 2


@pytree
class CalibratedMarket:
    """All that the netting sets share and that depends on quotes."""

    levels: Array
    steps: Steps
    volatility: Array
    correlation: Array
    spreads: Array  # the funding and collateral quotes
    reversion: Array | None  # if any is fitted. Paths share one value, so it is passed to them apart from the copies
    smiles: dict[str, Any]  # as in `Dynamics`
    drivers: Array | None  # [step, driver, draw]: each one's standardised move, if an intensity is correlated with any
    references: References | None

    def only(self, drivers: Array, currencies: Array) -> Self:
        """Return the copies of the market with only the `drivers` and `currencies` at these positions."""
        return replace(
            self,
            steps=jax.tree.map(lambda values: values[:, :, currencies], self.steps),
            volatility=self.volatility[:, drivers],
            correlation=self.correlation[:, drivers][:, :, drivers],
        )


@pytree
class PricingContext:
    """The market, with a leading axis of *copies*: either one for all netting sets, or one for each.

    With a copy each, no set's figures depend on another's copy, so one reverse pass gives every set's own gradient.
    Pricers give values by *row*, which is a netting set unless a rule needs the values of its single trades.
    """

    market: CalibratedMarket
    reversion: Array
    bounds: Array  # as in `Drivers`
    times: Array
    rows: Grouping
    collateral_rates: CollateralRates | None
    collateral_accrued: Array | None
    links: Links | None
    training: Draws | None  # the paths that regressions are fitted on
    with_deltas: bool = static()

    def copy(self, row: Array) -> Array:
        """Return the position of the copy of the market that each row reads."""
        return jnp.minimum(self.rows.of(row), len(self.market.levels) - 1)

    def by_row(self, values: Array) -> Array:
        """Rearrange `values` from [copy, step, ...] to [step, row or 1, ...]."""
        return jnp.moveaxis(self.rows.spread(values), 0, 1)

    def rate_variance(self, row: Array, currency: Array, time: Array) -> Array:
        """Return the variance of a currency's short rate at any time, in each row's copy of the market."""
        volatility = self.market.volatility[self.copy(row), currency]
        return rate_variance(self.reversion[currency], volatility, self.bounds[currency], time)

    def factors(self, row: Array, index: Array) -> Factors:
        """Return the model of each item's short rates, whose positions are `index` [..., factor]."""
        market, copy = self.market, jnp.broadcast_to(self.copy(row), index.shape[:-1])
        return Factors.of(index, self.reversion, market.volatility, market.correlation, self.bounds, copy)

    def linked(self, currency: Array) -> list[tuple[Array, Array]]:
        """Return the position and weight of each short rate that moves the items' bonds. Padding has a weight of 0."""
        if not (links := self.links):
            return [(currency, 1.0)]
        return [(links.factor[currency, n], links.weight[currency, n]) for n in range(links.factor.shape[1])]

    def _durations(self, currency: Array, maturity: Array) -> Iterator[tuple[Array, Array]]:
        for factor, weight in self.linked(currency):
            yield factor, weight * decay_integral(self.reversion[factor], maturity - self.times[:, None])

    def csa_discount(self, row: Array, pay: Array) -> Array:
        """Return the factor by which CSA discounting multiplies today's value of a payment at each time `pay`."""
        rates = self.collateral_rates
        return rates.discount(self.collateral_accrued, self.rows.of(row), pay) if rates and rates.any_discounts else 1.0

    def rate_shock(self, row: Array, currency: Array) -> Array:
        """Return the shock [step, item, draw] to the short rate of each item's currency."""
        return jnp.moveaxis(self.market.steps.rate_shock[self.copy(row), :, currency], 0, 1)

    def bond_shock(self, row: Array, currency: Array, maturity: Array) -> Array:
        """Return the shock [step, item, draw] to the log deflated value of each item's bond."""
        shock = jnp.moveaxis(self.market.steps.spot_shock[self.copy(row), :, currency], 0, 1)
        for factor, bond in self._durations(currency, maturity):
            shock -= bond[..., None] * self.rate_shock(row, factor)
        return shock

    def rate_delta(self, factor: Array, slope: Array) -> Array:
        """Return the deltas [date, item, (u, z), currency] of items with a `slope` [date, item] to one short rate."""
        return slope[..., None, None] * jax.nn.one_hot(factor, len(self.reversion))[:, None] * np.array([[1.0], [0.0]])

    def bond_delta(self, currency: Array, maturity: Array) -> Array:
        """Return the derivatives [date, item, (u, z), currency] of each bond's log deflated value to the states."""
        spot = jax.nn.one_hot(currency, len(self.reversion))[:, None] * np.array([[0.0], [1.0]])
        return spot - sum(self.rate_delta(*duration) for duration in self._durations(currency, maturity))


@dataclass(frozen=True)
class PricingSetup:
    """What a pricer is built from. Arrays are by trade."""

    curves: Curves
    drivers: Drivers
    times: np.ndarray
    events: Array  # the dates of the rows of `Draws.events`, after the first
    places: Sequence[str]
    row: np.ndarray
    rows: int
    unpaid: np.ndarray  # whether flows inside a margin period go unpaid
    until: Callable[[np.ndarray, np.ndarray], np.ndarray]  # when these trades' payments on these dates leave the value
    collapse: Callable[[np.ndarray], Any]  # the fast path for a table of flows
    replications: int
    with_deltas: bool
    padding: PaddingSizes
    sets: Grouping  # the rows, into netting sets in law
    counterparties: Sequence[str]  # by netting set in law
    references: ReferencePlan | None
    first_step: float  # years to the first grid date

    def last_date_before(self, dates: np.ndarray) -> np.ndarray:
        """Return the last simulated date before each of `dates`, which must be after today."""
        simulated = self.curves.as_of + np.rint(self.times * 365).astype("m8[D]")
        return simulated[np.maximum(np.searchsorted(simulated, dates) - 1, 0)]

    def owned(self, flows: np.ndarray) -> np.ndarray:
        """Return a copy of trades' flows that their rows own, with `until` set to when each leaves the value."""
        flows = flows.copy()
        flows["until"], flows["owner"] = self.until(flows["owner"], flows["until"]), self.row[flows["owner"]]
        return flows


@pytree
class PresentValues:
    """Today's values of options, with their trades and any standard errors."""

    trade: Array
    value: Array
    error: Array = None


@pytree
class OptionView:
    """Rate options as SA-CCR sees them. Each field is [option] or [option, path]."""

    forward: Array
    strike: Array
    direction: Array
    expiry: Array
    unexercised: Array
    exercised: Array


class AtDefault(NamedTuple):
    """What the counterparty's default on a date would tell the market about credit derivatives."""

    change: Array  # [row, path]: in their value
    weights: Array  # [(default, survival), netting set, path]


class PathPricer(ABC):
    """The part of a pricer that runs on paths. Values are in the job's currency, and are divided by the numeraire.

    On each date, `prepared` is that date's part of what `on_block` returned.
    """

    jumps: bool = False  # whether a path's value can jump when a quote moves
    lags: int = 0  # how many steps back it reads the model's shocks
    needs_whole_paths: ClassVar[bool] = False  # whether `on_block` values every date at once

    def on_block(self, prepared: Any, draws: Draws, smooth: bool) -> Any:
        """Return its inputs by date for one block of paths. If `smooth`, jumps are to be ramps."""
        return prepared

    @abstractmethod
    def start(self, paths: int) -> Any:
        """Return its own state today."""

    @abstractmethod
    def value(self, state: Any, prepared: Any, now: Paths, block: Block, rows: int) -> tuple[Any, Array]:
        """Return its state on the next date, and the values [row, path] there."""

    def deltas(self, state: Any, prepared: Any, now: Paths, block: Block, rows: int) -> Array:
        """Return the values' derivatives [row, (u, z), currency, path] to the model's states, from the new state.

        They are 0 by default, which suits a value that needs no initial margin.
        """
        return jnp.zeros((rows, 2, *now.rate.shape[1:]), now.rate.dtype)

    def some_deltas(self, wanted: Array, state: Any, prepared: Any, now: Paths, block: Block, rows: int) -> Array:
        """Return `deltas` that are right for the rows that are `wanted`. Those of other rows may be 0."""
        return self.deltas(state, prepared, now, block, rows)

    def shifted(self, shifts: Array, state: Any, prepared: Any, now: Paths, block: Block, rows: int) -> Array:
        """Return the change in the values [row, path] if each currency's log value moves by `shifts` [row, currency].

        The default is exact for values that are linear in the currencies' values.
        """
        return jnp.sum(self.deltas(state, prepared, now, block, rows)[:, 1] * jnp.expm1(shifts)[..., None], axis=1)

    def view(self, state: Any, prepared: Any, now: Paths) -> OptionView | None:
        """Return its rate options as SA-CCR sees them, if it has any."""
        return None

    def moneyness(self, state: Any) -> Array | None:
        """Return ln(forward / strike) [option, path] of the FX options that SA-CCR counts, if it has any."""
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

    def accurate(self, context: PricingContext) -> Array:
        """Return whether its approximations hold in each currency."""
        return True


class FlowPricer(Pricer):
    """A pricer of linear flows, which are netted over trades. `Holdings` say which trade holds how much of each."""

    flows: "Flows"


class OptionPricer(Pricer, PathPricer):
    """A pricer of anything that is valued trade by trade."""

    @property
    def on_paths(self) -> PathPricer:
        return self

    @abstractmethod
    def today(self, prepared: Any) -> PresentValues:
        """Return today's values, from the result of `prepare`."""

    @abstractmethod
    def scaled(self, factor: Array) -> Self:
        """Return a copy in which each trade's size is multiplied by its `factor` [trade]."""


@pytree
class Position:
    """The netting sets on one date, as [netting set, path]."""

    value: Array
    gains: Array  # the sum of its rows' positive values
    losses: Array
    deltas: dict[str, Array]  # by pricer, if initial margin needs them
