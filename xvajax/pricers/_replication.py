"""CMS coupons by static replication: each is worth a strip of swaptions on the cube.

In the linear terminal swap rate model, the bond that pays a coupon is worth 1 + k·(S − S₀) times as many annuities at
the fixing as it is today, where S is the swap rate and S₀ its forward. With V(x) the cube's undiscounted swaption at
the strike x, an option with the strike K then pays on average

    (1 + k·(K − S₀))·V(K) + 2·k·∫ V(x) dx,    from K up to the limit for a call, and down to it for a put.

The mean of S is S₀ plus a call less a put, both struck at S₀.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.market import Curves, option_price
from xvajax.numerics import Array, Lookup, by_owner, decay_integral, pytree, safe_divide, static, take
from xvajax.pricers._context import PricingContext
from xvajax.pricers._contract_arrays import Contracts, Item, Ratio
from xvajax.pricers._quoted import share_in_force
from xvajax.products import NO_LIMIT, Contract, cms_coupon, log_unit_value

SIDES = np.array([[-1.0], [1.0]])  # the directions of a floor and of a cap
# The integral's limits, in at-the-money standard deviations on each side of the forward.
_REACH = 8.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# What the cube is asked about in place of a rate that has fixed.
_ANY_EXPIRY, _ANY_FORWARD = 1.0, 0.03


def cube_of(contract: Contract) -> tuple[str, str] | None:
    """Return the key of the cube that would replicate a contract, or `None` unless it is a plain leg of CMS coupons."""
    index = contract.first.name
    is_cms = contract.function is cms_coupon and not (contract.calls or contract.exercised)
    on_one_index = all(seen[:2] == ("swap_rate", index) for seen in contract.observe.values())
    return ("swaptions", index) if is_cms and on_one_index and contract.currencies == (index[:3],) else None


@pytree
class _SwapRates:
    """The swap rates that coupons observe, with all that replication needs of the curves."""

    tenor: Float[Array, "*trade"]
    expiry: Float[Array, "*trade event"]  # 0 once it has fixed
    in_force: Float[Array, "*trade event"]  # as `share_in_force` gives
    forward: Float[Array, "*trade event"]  # or the fixing
    slope: Float[Array, "*trade event"]  # k

    @classmethod
    def of(cls, tenor: Array, log_value: Lookup, rate: Ratio, contracts: Contracts, context: PricingContext) -> Self:
        """Work out each rate's forward and k.

        k is the slope to the swap rate of ln(bond / annuity), when the discount curve and the index's curve both move
        as they would for a short rate with the currency's mean reversion.
        """
        flows, row, currency, time = rate.flows, contracts.row[:, None], contracts.currency[:, :1], contracts.time
        unit = jnp.exp(log_value.from_own(context.market.levels, context.copy(row)[..., None]))
        unit *= safe_divide(1.0, jnp.sum(rate.below * unit, axis=-1, keepdims=True))
        forward, a = jnp.sum(flows.amount * unit, axis=-1), context.reversion[currency]
        pay, start, end = decay_integral(a[..., None], jnp.stack([flows.pay, flows.start, flows.end]) - time[..., None])
        receiver = (forward[..., None] * rate.below - flows.amount) * unit
        rate_move = jnp.sum(receiver * (pay - flows.power * (end - start)), axis=-1)
        ratio_move = jnp.sum(rate.below * unit * pay, axis=-1) - decay_integral(a, contracts.pay_time - time)
        in_force = share_in_force(context, *jnp.broadcast_arrays(row, currency, time)) * jnp.ones_like(time)
        return cls(tenor, time * ~rate.is_known, in_force, forward + rate.known, safe_divide(ratio_move, rate_move))

    def replicated(self, volatility: Callable[..., Array], offset: Array, direction: Array) -> tuple[Array, ...]:
        """Return one leg's mean rates [event], and the mean payoffs and deviations [option, event] of options on them.

        Each is a call (`direction` 1) or a put (−1) that is out of the money. Its strike is the forward plus `offset`.
        """
        is_open, straddle = self.expiry > 0, SIDES * jnp.ones_like(self.expiry)
        expiry, forward = jnp.where(is_open, self.expiry, _ANY_EXPIRY), jnp.where(is_open, self.forward, _ANY_FORWARD)
        offset, direction = jnp.concatenate([0 * straddle, offset]), jnp.concatenate([straddle, direction])

        def deviation(offsets: Array) -> Array:
            return volatility(expiry, self.tenor, forward, forward + offsets) * jnp.sqrt(expiry * self.in_force)

        half = direction * jnp.maximum(_REACH * deviation(0 * forward) - direction * offset, 0) / 2
        offsets = offset + half * np.append(0.0, 1 + _NODES)[:, None, None]
        swaptions = option_price(0 * offsets, offsets, direction, deviations := deviation(offsets), np.nan)[0]
        strip = half * jnp.tensordot(_WEIGHTS, swaptions[1:], 1)
        options = is_open * ((1 + self.slope * offset) * swaptions[0] + 2 * self.slope * strip)
        return self.forward + options[1] - options[0], options[2:], is_open * deviations[0, 2:]


@pytree
class MeanCoupons:
    """What coupons pay on average, as annual rates, in the measure of each one's payment date."""

    unlimited: Float[Array, "*trade event"]  # without any floor or cap
    paid: Float[Array, "*trade event"]  # with them, unless it is a spread of two rates
    # The coupon's normal volatility × √expiry, at its floor and at its cap; `None` for a spread.
    deviations: Float[Array, "*trade 2 event"] | None


@pytree
class Replication:
    """What legs of CMS coupons need beside their `Contracts`. They all observe one rate, or all two."""

    tenors: dict[str, Float[Array, " trade"]]  # by observable
    log_values: dict[str, Lookup]  # of the swaps' flows, in their own currency and market, where the rates are fixed
    cube: Int[Array, " trade"]  # its position in `keys`
    keys: tuple[tuple[str, str], ...] = static()

    @classmethod
    def of(cls, items: Sequence[Item], events: int, curves: Curves) -> Self:
        """Lay out some contracts, each of which `cube_of` gives a key for, with room for so many `events`."""
        contracts = [piece.contract for piece, _ in items]
        observed, wanted = [contract.observe for contract in contracts], list(map(cube_of, contracts))
        keys = tuple(sorted(set(filter(None, wanted))))

        def log_value(name: str) -> Lookup:
            swaps = [readings[name].flows for _, readings in items]
            event = np.concatenate([n * events + flows["owner"] for n, flows in enumerate(swaps)])
            lookup = Lookup.of(log_unit_value(np.concatenate(swaps), curves, curves.log_local))
            by_event = by_owner(lookup, event, len(items) * events)
            return jax.tree.map(lambda column: column.reshape(len(items), events, *column.shape[1:]), by_event)

        tenors: dict[str, Array] = {
            name: np.array([t.years for seen in observed if (t := seen[name].tenor)]) for name in observed[0]
        }
        return cls(tenors, {name: log_value(name) for name in tenors}, np.array(list(map(keys.index, wanted))), keys)

    def means(self, contracts: Contracts, context: PricingContext) -> MeanCoupons:
        """Replicate every coupon."""
        rates = {
            name: _SwapRates.of(tenor, self.log_values[name], contracts.ratios[name], contracts, context)
            for name, tenor in self.tenors.items()
        }
        cubes = take([context.market.cubes[key] for key in self.keys], context.copy(contracts.row))
        return jax.lax.map(jax.checkpoint(lambda leg: _means(*leg)), (rates, contracts.terms, self.cube, cubes))


def _means(rates: dict[str, _SwapRates], terms: dict[str, Array], own: Array, cubes: list[Any]) -> MeanCoupons:
    """Replicate one leg's coupons, on the cube at the position `own`."""

    def volatility(*place: Array) -> Array:
        return jax.lax.switch(own, [cube.normal_volatility for cube in cubes], *place)

    gearing, spread, limits = terms["gearing"], terms["spread"], jnp.stack([terms["low"], terms["high"]])
    if "short" in rates:
        both = jax.tree.map(lambda *two: jnp.stack(two), rates["long"], rates["short"])
        long, short = jax.vmap(lambda rate: rate.replicated(volatility, limits[:0], limits[:0])[0])(both)
        unlimited = gearing * (long - short) + spread
        return MeanCoupons(unlimited, unlimited, None)
    is_limit, gap = jnp.abs(limits) < NO_LIMIT, limits - (gearing * rates["long"].forward + spread)
    outwards = jnp.where(gap < 0, -1.0, 1.0)
    offset, direction = is_limit * safe_divide(gap, gearing), outwards * jnp.sign(gearing)
    mean, out_of_the_money, deviations = rates["long"].replicated(volatility, offset, direction)
    unlimited = gearing * mean + spread
    # A floor or a cap that is in the money follows by parity.
    options = is_limit * (jnp.abs(gearing) * out_of_the_money + (outwards != SIDES) * SIDES * (unlimited - limits))
    # Far enough below the forward, the linear model takes the bond below 0, and a put's price with it.
    return MeanCoupons(unlimited, jnp.clip(unlimited + options[0] - options[1], *limits), jnp.abs(gearing) * deviations)
