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
from jax.scipy.special import ndtr
from jaxtyping import Float

from xvajax.numerics import Array, positive_part, pytree, safe_divide, safe_sqrt, static
from xvajax.pricers._context import PricingContext, PricingSetup
from xvajax.pricers._contract_arrays import Contracts, Item, Shape
from xvajax.pricers._contract_paths import ContractMarket, walk
from xvajax.pricers._replication import CmsCoupons, MeanCoupons, cube_of
from xvajax.products import Contract, Flows, Seen, limited, unlimited_cms_rate
from xvajax.simulation import Draws

# A price with less slope to the scale than this share of the rate's deviation, or than 0.1 bp, hardly sets the scale.
_FAINT, _LEAST_SLOPE = 0.02, 1e-5
_HALVINGS = 16
_SIDES = np.array([[-1.0], [1.0]])  # of the floor and the cap


def _rate_and_bond(seen: Seen, state: dict[str, Array]) -> Flows:
    return Flows(unlimited_cms_rate(seen), fee=1.0)


@pytree
class _Sample:
    """The model's coupons on the training paths, before their limits, in the measure of each one's payment date."""

    mean: Float[Array, "event"]
    move: Float[Array, "event path"]  # from that mean
    weight: Float[Array, "event path"]  # which add up to 1

    @classmethod
    def of(cls, coupon: Array, bond: Array) -> Self:
        weight = bond / bond.sum(axis=-1, keepdims=True)
        mean = jnp.sum(weight * coupon, axis=-1)
        return cls(mean, coupon - mean[:, None], weight)

    def options(self, level: Array, limits: Float[Array, "2 event"]) -> Float[Array, "2 event"]:
        """Return the mean payoffs of the floor and the cap, if the coupon's mean is moved to `level`."""
        return jnp.sum(self.weight * positive_part(_SIDES[..., None] * (self.move + (level - limits)[..., None])), -1)

    def scale(self, means: MeanCoupons, limits: Float[Array, "2 event"]) -> Float[Array, " event"]:
        """Return s: a step of Newton's method towards each option's price, times the chance that its limit binds.

        The whole step would let a remote floor, which is worth next to nothing, stretch the whole coupon's exposure.
        """
        deviation = safe_sqrt(jnp.sum(self.weight * self.move**2, axis=-1))
        moneyness = _SIDES * safe_divide(means.unlimited - limits, deviation)
        slope = deviation * jnp.exp(-(moneyness**2) / 2) / np.sqrt(2 * np.pi)
        miss = means.options - self.options(means.unlimited, limits)
        step = miss * slope / (slope**2 + (_FAINT * deviation) ** 2 + _LEAST_SLOPE**2)
        return 1 + jnp.sum(ndtr(moneyness) * step, axis=0)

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

    coupons: CmsCoupons
    replications: int = static()

    @staticmethod
    def serves(contract: Contract, setup: PricingSetup) -> bool:
        return setup.at_market and cube_of(contract) in setup.cubes

    @classmethod
    def of(cls, items: Sequence[Item], setup: PricingSetup) -> Self:
        return cls(CmsCoupons.of(items, setup.curves), setup.replications)

    def __call__(
        self, shape: Shape, contracts: Contracts, market: ContractMarket, context: PricingContext
    ) -> ContractMarket:
        copy, reversion = context.copy(contracts.row), context.reversion[contracts.currency[:, 0]]
        means = self.coupons.means(context.market.levels, context.market.cubes, copy, reversion)
        of_leg = jax.checkpoint(partial(self._of_leg, shape._replace(function=_rate_and_bond), context.training))
        terms, value = jax.lax.map(of_leg, (contracts, market, means))
        return replace(market, terms=terms, value=value)

    def _of_leg(
        self, shape: Shape, training: Draws, leg: tuple[Contracts, ContractMarket, MeanCoupons]
    ) -> tuple[dict[str, Array], Float[Array, " replication"]]:
        """Return the gearing and the spread of each of a leg's coupons on paths, and the leg's value today."""
        (contract, market, means), terms = leg, leg[0].terms
        walked = walk(shape, contract, replace(market, paid=jnp.ones_like(market.paid)), training, False)
        on_paths, limits = (walked.amounts[:, 0, 0], walked.values[:, 2]), jnp.stack([terms["low"], terms["high"]])
        sample = _Sample.of(*on_paths)
        if means.options is None:
            # No quote prices an option on a spread, so it keeps the model's volatility, and has a sampling error.
            parts = (values.reshape(len(values), self.replications, -1) for values in on_paths)
            options = jax.vmap(lambda *part: _Sample.of(*part).options(means.unlimited, limits), 1)(*parts)
            paid, scale, level = means.unlimited + options[:, 0] - options[:, 1], 1.0, means.unlimited
        else:
            paid, scale = means.within(limits), sample.scale(means, limits)
            level = sample.level(paid, scale, limits)
        value = paid @ (market.paid[:, 0] * terms["accrual"])
        own_terms = {"gearing": scale * terms["gearing"], "spread": level + scale * (terms["spread"] - sample.mean)}
        return own_terms, jnp.broadcast_to(value, self.replications)
