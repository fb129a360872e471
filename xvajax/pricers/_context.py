"""What every pricer is given: a setup to be built from, and the market to prepare on."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from xvajax.calibration import ReferencePlan
from xvajax.conventions import years_between
from xvajax.curves import CollateralRates
from xvajax.market import Curves
from xvajax.numerics import Array, Grouping, PaddingSizes, decay_integral, pytree, static, take
from xvajax.simulation import Draws, Drivers, Factors, Links, References, Steps, rate_variance

# Options of one kind are padded to at least this many.
LEAST_OPTIONS = 2


def in_currency(states: Float[Array, "copy currency path"], row: Array, currency: Array) -> Float[Array, "item path"]:
    """Return the state of each item's currency, in the copy of the market that its row reads."""
    return states[jnp.minimum(row, len(states) - 1), currency]


@pytree
class CalibratedMarket:
    """All that the netting sets share and that depends on quotes."""

    levels: Float[Array, "*copy level"]
    steps: Steps
    volatility: Float[Array, "*copy driver segment"]
    correlation: Float[Array, "*copy driver driver"]
    mixes: Float[Array, "*copy driver segment driver"] | None  # as in `Dynamics`
    spreads: Float[Array, "*copy quote"]  # the funding and collateral quotes
    reversion: Float[Array, "*copy currency"] | None  # if any is fitted; paths take it apart from the copies
    smiles: dict[str, Any]  # as in `Dynamics`
    drivers: Float[Array, "*copy date driver draw"] | None  # standardised moves, if an intensity is correlated with any
    references: References | None
    cubes: dict[tuple[str, str], Any]  # as in `Dynamics`
    # The volatility that was fitted beside the cubes, if SA-CVA may put it in force from some date only.
    whole_shift: Float[Array, "*copy driver segment"] | None = None

    def only(self, drivers: Array, currencies: Array) -> Self:
        """Return the copies of the market with only the `drivers` and `currencies` at these positions."""
        return replace(
            self,
            steps=take(self.steps, np.s_[:, :, currencies]),
            volatility=self.volatility[:, drivers],
            correlation=self.correlation[:, drivers][:, :, drivers],
            mixes=None if self.mixes is None else self.mixes[:, drivers][..., drivers],
            whole_shift=take(self.whole_shift, np.s_[:, drivers]),
        )


@pytree
class PricingContext:
    """The market, with a leading axis of *copies*: either one for all netting sets, or one for each.

    With a copy each, no set's figures depend on another's copy, so one reverse pass gives every set's own gradient.
    Pricers give values by *row*, which is a netting set unless a rule needs the values of its single trades.
    """

    market: CalibratedMarket
    reversion: Float[Array, " currency"]
    bounds: Float[Array, "driver bound"]  # as in `Drivers`
    times: Float[Array, " date"]
    rows: Grouping
    collateral_rates: CollateralRates | None
    collateral_accrued: Float[Array, "set node"] | None
    links: Links | None
    training: Draws | None  # the paths that regressions are fitted on
    with_deltas: bool = static()

    def step_ends(self) -> tuple[Float[Array, "date 1"], Float[Array, "date 1"]]:
        """Return the times at which the step to each date begins and ends. Today's step has no length."""
        after = self.times[:, None]
        return jnp.concatenate([after[:1], after[:-1]]), after

    def copy(self, row: Array) -> jax.Array:
        """Return the position of the copy of the market that each row reads."""
        return jnp.minimum(self.rows.of(row), len(self.market.levels) - 1)

    def by_row(self, values: Array) -> jax.Array:
        """Rearrange `values` from [copy, step, ...] to [step, row or 1, ...]."""
        return jnp.moveaxis(self.rows.spread(values), 0, 1)

    def rate_variance(self, row: Array, currency: Array, time: Array) -> Array:
        """Return the variance of a currency's short rate at any time, in each row's copy of the market."""
        volatility = self.market.volatility[self.copy(row), currency]
        return rate_variance(self.reversion[currency], volatility, self.bounds[currency], time)

    def variance_on_dates(self, row: Array, currency: Array) -> Float[Array, "item date"]:
        """Return the variance of the short rate of each item's currency, on every simulated date."""
        return self.market.steps.rate_variance[self.copy(row), :, currency]

    def factors(self, row: Array, index: Array) -> Factors:
        """Return the model of each item's short rates, whose positions are `index` [..., factor]."""
        market, copy = self.market, jnp.broadcast_to(self.copy(row), index.shape[:-1])
        return Factors.of(
            index, self.reversion, (market.volatility, market.correlation, market.mixes), self.bounds, copy
        )

    def linked(self, currency: Array) -> list[tuple[Array, Array | float]]:
        """Return the position and weight of each short rate that moves the items' bonds. Padding has a weight of 0."""
        if not (links := self.links):
            return [(currency, 1.0)]
        return [(links.factor[currency, n], links.weight[currency, n]) for n in range(links.factor.shape[1])]

    def _durations(self, currency: Array, maturity: Array) -> Iterator[tuple[Array, Array]]:
        for factor, weight in self.linked(currency):
            yield factor, weight * decay_integral(self.reversion[factor], maturity - self.times[:, None])

    def csa_discount(self, row: Array, pay: Array) -> Array | float:
        """Return the factor by which CSA discounting multiplies today's value of a payment at each time `pay`."""
        if not (self.collateral_rates and self.collateral_rates.any_discounts):
            return 1.0
        assert self.collateral_accrued is not None
        return self.collateral_rates.discount(self.collateral_accrued, self.rows.of(row), pay)

    def rate_shock(self, row: Array, currency: Array) -> Float[Array, "date item draw"]:
        """Return each step's shock to the short rate of each item's currency."""
        return jnp.moveaxis(self.market.steps.rate_shock[self.copy(row), :, currency], 0, 1)

    def bond_shock(self, row: Array, currency: Array, maturity: Array) -> Float[Array, "date item draw"]:
        """Return each step's shock to the log deflated value of each item's bond."""
        shock = jnp.moveaxis(self.market.steps.spot_shock[self.copy(row), :, currency], 0, 1)
        for factor, bond in self._durations(currency, maturity):
            shock -= bond[..., None] * self.rate_shock(row, factor)
        return shock

    def rate_delta(self, factor: Array, slope: Float[Array, "date item"]) -> Float[Array, "date item 2 currency"]:
        """Return the derivatives to the states (u, z) of items that have a `slope` to one short rate."""
        return slope[..., None, None] * jax.nn.one_hot(factor, len(self.reversion))[:, None] * np.array([[1.0], [0.0]])

    def bond_delta(self, currency: Array, maturity: Array) -> Float[Array, "date item 2 currency"]:
        """Return the derivatives of each bond's log deflated value to the states (u, z)."""
        spot = jax.nn.one_hot(currency, len(self.reversion))[:, None] * np.array([[0.0], [1.0]])
        return spot - sum(self.rate_delta(*duration) for duration in self._durations(currency, maturity))


@dataclass(frozen=True)
class PricingSetup:
    """What a pricer is built from."""

    curves: Curves
    drivers: Drivers
    times: Float[np.ndarray, " date"]
    events: Shaped[np.ndarray, " event"] | None  # the dates of the rows of `Draws.events`, after the first
    places: Sequence[str]
    row: Int[np.ndarray, " trade"]
    rows: int
    unpaid: Bool[np.ndarray, " trade"]  # whether flows inside a margin period go unpaid
    until: Callable[[np.ndarray, np.ndarray], np.ndarray]  # when these trades' payments on these dates leave the value
    collapse: Callable[[str, np.ndarray], Any]  # the fast path for a named table of flows
    replications: int
    with_deltas: bool
    padding: PaddingSizes
    sets: Grouping  # the rows, into netting sets in law
    counterparties: Sequence[str]  # by netting set in law
    references: ReferencePlan | None
    first_step: float  # years to the first grid date
    cubes: Collection[tuple[str, str]]  # the keys of `CalibratedMarket.cubes`
    at_market: bool  # whether the options that have a cube are to be worth its price

    @property
    def dates(self) -> np.ndarray:
        """The simulated dates."""
        return self.curves.as_of + np.rint(self.times * 365).astype("m8[D]")

    def years(self, dates: Any) -> np.ndarray:
        """Return the time from today to each of `dates`."""
        return years_between(self.curves.as_of, dates)

    def padded(self, name: str, count: int) -> tuple[int, np.ndarray]:
        """Return the padded size of `count` options, and the option in each place. Padding repeats the last one."""
        size = self.padding(name, count, LEAST_OPTIONS)
        return size, np.minimum(np.arange(size), count - 1)

    def last_date_before(self, dates: np.ndarray) -> np.ndarray:
        """Return the last simulated date before each of `dates`, which must be after today."""
        return self.dates[np.maximum(np.searchsorted(self.dates, dates) - 1, 0)]

    def owned(self, flows: np.ndarray) -> np.ndarray:
        """Return a copy of trades' flows whose `owner` is their row, and whose `until` is when they leave the value."""
        flows = np.concatenate([flows])  # far quicker than `copy`, on a table that holds objects
        flows["until"], flows["owner"] = self.until(flows["owner"], flows["until"]), self.row[flows["owner"]]
        return flows
