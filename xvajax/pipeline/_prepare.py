"""Works out, from the market, all that the paths of one batch need of it."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float

from xvajax.numerics import Array, Stage, elements, part, pytree
from xvajax.pipeline._dates import TileTotals
from xvajax.pipeline._plan import BookPlan
from xvajax.pricers import BookValues, CalibratedMarket, PricingContext
from xvajax.simulation import Move

_FEW_ELEMENTS = 2_000_000


@pytree
class Prepared:
    """All that depends on the market and not on paths. Except for contracts, the first axis is the dates."""

    move: Move
    pricers: dict[str, Any]
    margin: dict[str, Any] | None
    csa_growth: Float[Array, "date set"] | None  # undoes CSA discounting up to the date
    reshaping: Any  # what any smiles need of the market
    intensities: list[Float[Array, "date set correlation draw"] | None]  # by party, as `PartyWeights.loadings`
    totals: TileTotals | None = None  # of further trades, that have been valued on a block of paths already

    def shared(self) -> Self:
        """Return this with one copy of the model's moves, where it had one for each netting set.

        That serves for values, and for the derivatives of sums over netting sets.
        """
        return replace(self, move=jax.tree.map(lambda values: values[:, :1], self.move))


def for_currencies(plan: BookPlan, values: Array) -> Array:
    """Pick the entries of the batch's currencies out of `values`, which has one for each of the job's."""
    # The drivers end with the FX pairs, which are one fewer than the job's currencies.
    return values if plan.drivers is None else values[plan.drivers[: 1 - len(values)]]


def _effort(*arguments: Any) -> Literal["some", "full"]:
    return "some" if elements(arguments) < _FEW_ELEMENTS else "full"


@partial(Stage, effort=_effort)
def prepare(market: CalibratedMarket, plan: BookPlan, reversion: Array) -> tuple[Prepared, BookValues]:
    """Return what a batch's paths need of the market, and its values today. `market` has a first axis of copies."""
    rates, margin = plan.mitigants.rates, plan.mitigants.margin
    currencies = for_currencies(plan, jnp.arange(len(reversion)))
    reshaping, training = None, plan.training
    if plan.smiles:
        only = jax.tree.map(lambda copies: copies[0], market)
        reshaping = plan.smiles.prepare(only.steps, only.volatility, reversion, only.smiles)
        training = training and plan.smiles.reshaped(reshaping, training)
    if plan.drivers is not None:
        market = market.only(plan.drivers, currencies)
    collateral = rates.accrued(market.levels, market.spreads) if rates else None
    model = market, for_currencies(plan, reversion), plan.bounds, plan.times
    context = PricingContext(*model, plan.rows, rates, collateral, plan.links, training, plan.needs_deltas)
    log_units = jax.vmap(plan.log_unit_value)(market.levels).reshape(len(market.levels), len(plan.times), -1)
    csa_growth = None
    if rates and rates.any_discounts and collateral is not None:
        csa_growth = 1 / rates.discount(collateral, jnp.arange(plan.sets), plan.times[:, None])
    parties = plan.dependence.parties if plan.dependence else []
    prepared = Prepared(
        part("model")(Move.of)(market.steps, jnp.exp(log_units)),
        {name: part(name)(pricer.prepare)(context) for name, pricer in plan.pricers.items()},
        part("initial margin")(margin.prepare)(context) if margin else None,
        csa_growth,
        reshaping,
        [party.loadings(market.drivers) if party else None for party in parties],
    )
    accurate = jnp.ones(len(currencies), bool)
    for name, pricer in plan.pricers.items():
        accurate &= part(name)(pricer.accurate)(context)
    return prepared, BookValues(
        jnp.ones(len(reversion), bool).at[currencies].set(accurate),
        {name: part(name)(pricer.flows.unit_values)(context) for name, pricer in plan.flow_pricers.items()},
        [part(name)(pricer.today)(prepared.pricers[name]) for name, pricer in plan.option_pricers.items()],
    )


def values_today(market: CalibratedMarket, plan: BookPlan, reversion: Array) -> BookValues:
    """Return today's values alone, for use inside a larger traced function."""
    return prepare.function(market, plan, reversion)[1]
