"""Gives each CMS coupon a rate of its own on paths, so that its mean there is the one that replication gives.

Before its floor and cap, the coupon is c + s·x, where x is the model's coupon less its mean over the training paths.
The scale s gives a floor or a cap the cube's volatility, and the level c then makes the mean right. Neither is random,
so the coupon stays within its limits, and its value is a martingale under any model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.market import option_price
from xvajax.numerics import Array, positive_part, pytree, safe_divide, safe_sqrt, static
from xvajax.pricers._context import PricingContext, PricingSetup
from xvajax.pricers._contract_arrays import Contracts, Item, Shape
from xvajax.pricers._contract_paths import ContractMarket, walk
from xvajax.pricers._replication import SIDES, MeanCoupons, Replication, cube_of
from xvajax.products import NO_LIMIT, Contract, Flows, Seen, limited, unlimited_cms_rate
from xvajax.simulation import Draws

# Gives a rate that has fixed the scale 1.
_LEAST_DEVIATION = 1e-5
# Where a price has less slope to the deviation, too few paths reach the strike to show the model's smile.
_FAINT_VEGA = 0.02
_HALVINGS = 16


def _rate_and_bond(seen: Seen, state: dict[str, Array]) -> Flows:
    return Flows(unlimited_cms_rate(seen), fee=1.0)


@pytree
class _Sample:
    """The model's coupons on the training paths, before their limits, in the measure of each one's payment date."""

    mean: Float[Array, " event"]
    move: Float[Array, "event path"]  # from that mean
    weight: Float[Array, "event path"]  # which add up to 1

    @classmethod
    def of(cls, coupon: Array, bond: Array) -> Self:
        weight = bond / bond.sum(axis=-1, keepdims=True)
        mean = jnp.sum(weight * coupon, axis=-1)
        return cls(mean, coupon - mean[:, None], weight)

    def options(self, level: Array, limits: Float[Array, "2 event"]) -> Float[Array, "2 event"]:
        """Return the mean payoffs of the floor and the cap, if the coupon's mean is moved to `level`."""
        return jnp.sum(self.weight * positive_part(SIDES[..., None] * (self.move + (level - limits)[..., None])), -1)

    def scale(self, level: Array, quoted: Array, limits: Float[Array, "2 event"]) -> Float[Array, " event"]:
        """Return s: at each limit the `quoted` deviation over the model's, weighted by the chance that the limit binds.

        Without that weight a remote floor, which is worth next to nothing, would stretch the whole coupon's exposure.
        """
        deviation = safe_sqrt(jnp.sum(self.weight * self.move**2, axis=-1)) + _LEAST_DEVIATION
        normal = option_price(level, limits, SIDES, deviation, np.nan)[0]
        vega = jnp.exp(-(((level - limits) / deviation) ** 2) / 2) / np.sqrt(2 * np.pi)
        # One step of Newton's method allows for the model's own smile.
        implied = deviation + (self.options(level, limits) - normal) * vega / (vega**2 + _FAINT_VEGA**2)
        binds = option_price(level, limits, SIDES, quoted + _LEAST_DEVIATION, np.nan)[1]
        return 1 + jnp.sum(binds * ((quoted + _LEAST_DEVIATION) / implied - 1), axis=0)

    def level(self, target: Array, scale: Array, limits: Float[Array, "2 event"]) -> Float[Array, " event"]:
        """Return the c at which the coupon's mean within its limits is the `target`, with implicit derivatives."""
        move = scale[:, None] * self.move

        def miss(level: Array) -> Array:
            return jnp.sum(self.weight * limited(level[:, None] + move, *limits[..., None]), axis=-1) - target

        def bisect(miss: Callable[[Array], Array], _: Array) -> Array:
            def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                is_below = miss(middle := (ends[0] + ends[1]) / 2) < 0
                return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

            ends = jax.lax.fori_loop(0, _HALVINGS, halve, bracket)
            below, above = jax.vmap(miss)(jnp.stack(ends))
            return ends[0] + (ends[1] - ends[0]) * jnp.clip(safe_divide(below, below - above), 0, 1)

        def divide(slope: Callable[[Array], Array], change: Array) -> Array:
            return change * safe_divide(1.0, slope(jnp.ones_like(change)))

        bracket = jax.lax.stop_gradient((target - move.max(axis=-1), target - move.min(axis=-1)))
        return jax.lax.custom_root(miss, bracket[0], bisect, divide)


@pytree
class CmsAdjustment:
    """The `Adjustment` of CMS legs whose index has a cube."""

    replication: Replication
    replications: int = static()  # of the training paths
    at_market: bool = static()  # or else the legs keep the model's values, and the market's are only reported

    @staticmethod
    def serves(contract: Contract, setup: PricingSetup) -> bool:
        return cube_of(contract) in setup.cubes

    @classmethod
    def of(cls, items: Sequence[Item], contracts: Contracts, setup: PricingSetup) -> Self:
        return cls(Replication.of(items, contracts.time.shape[1], setup.curves), setup.replications, setup.at_market)

    def __call__(
        self, shape: Shape, contracts: Contracts, market: ContractMarket, context: PricingContext
    ) -> ContractMarket:
        means, terms = self.replication.means(contracts, context), contracts.terms
        is_unlimited = jnp.all((terms["low"] <= -NO_LIMIT) & (terms["high"] >= NO_LIMIT), axis=1)
        is_quoted, per_rate = is_unlimited | (means.deviations is not None), market.paid[..., 0] * terms["accrual"]
        quoted = jnp.column_stack([is_quoted * jnp.sum(per_rate * means.paid, axis=1), is_quoted])
        if not self.at_market:
            return replace(market, quoted=quoted)
        assert context.training
        of_leg = jax.checkpoint(partial(self._of_leg, shape._replace(function=_rate_and_bond), context.training))
        own_terms, paid = jax.lax.map(of_leg, (contracts, market, means))
        return replace(market, terms=own_terms, value=jnp.sum(per_rate[:, None] * paid, axis=-1), quoted=quoted)

    def _of_leg(
        self, shape: Shape, training: Draws, leg: tuple[Contracts, ContractMarket, MeanCoupons]
    ) -> tuple[dict[str, Array], Float[Array, "replication event"]]:
        """Return the gearing and the spread of each of a leg's coupons on paths, and the mean rate that it pays."""
        (contract, market, means), terms = leg, leg[0].terms
        walked = walk(shape, contract, replace(market, paid=jnp.ones_like(market.paid)), training, False)
        on_paths, limits = (walked.amounts[:, 0, 0], walked.values[:, 2]), jnp.stack([terms["low"], terms["high"]])
        sample, paid = _Sample.of(*on_paths), jnp.tile(means.paid, (self.replications, 1))
        scale: Array
        if means.deviations is None:
            # No quote prices an option on a spread, so it keeps the model's volatility, and has a sampling error.
            parts = (values.reshape(len(values), self.replications, -1) for values in on_paths)
            options = jax.vmap(lambda *part: _Sample.of(*part).options(means.unlimited, limits), 1)(*parts)
            paid, scale, level = paid + options[:, 0] - options[:, 1], jnp.ones_like(sample.mean), means.unlimited
        else:
            scale = sample.scale(means.unlimited, means.deviations, limits)
            level = sample.level(means.paid, scale, limits)
        return {"gearing": scale * terms["gearing"], "spread": level + scale * (terms["spread"] - sample.mean)}, paid
