"""CMS coupons by static replication: each is worth a strip of swaptions on the cube.

In the linear terminal swap rate model, the bond that pays a coupon is worth 1 + k·(S − S₀) times as many annuities at
the fixing as it is today, where S is the swap rate and S₀ its forward. With V(x) the cube's undiscounted swaption at the
strike x, an option with the direction ω and the strike K then pays on average

    (1 + k·(K − S₀))·V(K) + 2·k·∫ V(x) dx,    from K to the limit on the side ω.

The mean of S is S₀ plus a call less a put, both struck at S₀.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.conventions import years_between
from xvajax.market import Curves, option_price
from xvajax.numerics import Array, Lookup, by_owner, decay_integral, pad, pytree, safe_divide, size_class, static
from xvajax.pricers._context import take
from xvajax.pricers._contract_arrays import Item
from xvajax.products import NO_LIMIT, Contract, cms_coupon, log_unit_value

# The integral's limits, in at-the-money standard deviations on each side of the forward.
_REACH = 8.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# What the cube is asked about in place of a rate that has fixed.
_ANY_EXPIRY, _ANY_FORWARD = 1.0, 0.03

Volatility = Callable[[Array, Array, Array, Array], Array]  # normal, by expiry, tenor, forward and strike


def cube_of(contract: Contract) -> tuple[str, str] | None:
    """Return the key of the cube that would replicate a contract, or `None` unless it is a plain leg of CMS coupons."""
    index = contract.first.name
    is_cms = contract.function is cms_coupon and not (contract.calls or contract.exercised)
    on_one_index = all(seen[:2] == ("swap_rate", index) for seen in contract.observe.values())
    return ("swaptions", index) if is_cms and on_one_index and contract.currencies == (index[:3],) else None


@pytree
class _Swaps:
    """The swaps whose par rates the coupons observe. The flows' times are in years from the fixing."""

    tenor: Float[Array, "*trade"]
    known: Float[Array, "*trade event"]  # the fixing, or 0
    is_known: Bool[Array, "*trade event"]
    amount: Float[Array, "*trade event flow"]  # at a fixed rate of 0
    accrual: Float[Array, "*trade event flow"]  # of the fixed leg
    power: Float[Array, "*trade event flow"]
    pay: Float[Array, "*trade event flow"]
    start: Float[Array, "*trade event flow"]
    end: Float[Array, "*trade event flow"]
    log_value: Lookup  # in the swap's own currency and market

    @classmethod
    def of(cls, items: Sequence[Item], name: str, events: int, curves: Curves) -> Self:
        contracts, readings = [piece.contract for piece, _ in items], [observed[name] for _, observed in items]
        flows = np.concatenate([reading.flows for reading in readings])
        event = np.concatenate([n * events + reading.flows["owner"] for n, reading in enumerate(readings)])
        fixing = np.concatenate([pad(contract.dates, events, curves.as_of) for contract in contracts])[event]
        times = (years_between(fixing, flows[column]) for column in ("pay", "start", "end"))
        accrual = np.concatenate([reading.below for reading in readings])
        log_value = Lookup.of(log_unit_value(flows, curves, curves.log_local))
        by_event = by_owner((flows["amount"], accrual, flows["power"], *times, log_value), event, len(items) * events)
        table = jax.tree.map(lambda column: column.reshape(len(items), events, *column.shape[1:]), by_event)
        known = np.stack([pad(reading.known, events) for reading in readings])
        tenors = [tenor.years for contract in contracts if (tenor := contract.observe[name].tenor)]
        return cls(np.array(tenors, float), np.nan_to_num(known), ~np.isnan(known), *table)

    def rates(self, levels: Array, copy: Array, reversion: Array, expiry: Array, delay: Array) -> "_Rates":
        """Return the forwards, and k for a payment `delay` years after each fixing.

        k is the slope to the swap rate of ln(bond / annuity), when the discount curve and the index's curve both make
        the move of a short rate with the mean `reversion`.
        """
        unit = jnp.exp(self.log_value.from_own(levels, copy[:, None, None]))
        unit *= safe_divide(1.0, jnp.sum(self.accrual * unit, axis=-1, keepdims=True))
        forward = jnp.sum(self.amount * unit, axis=-1)
        pay, start, end = (decay_integral(reversion[:, None, None], time) for time in (self.pay, self.start, self.end))
        rate_move = jnp.sum(
            (forward[..., None] * self.accrual - self.amount) * unit * (pay - self.power * (end - start)), axis=-1
        )
        ratio_move = jnp.sum(self.accrual * unit * pay, axis=-1) - decay_integral(reversion[:, None], delay)
        return _Rates(self.tenor, expiry * ~self.is_known, forward + self.known, safe_divide(ratio_move, rate_move))


@pytree
class _Rates:
    """Swap rates, with all that replication needs of the curves."""

    tenor: Float[Array, "*trade"]
    expiry: Float[Array, "*trade event"]  # 0 once it has fixed
    forward: Float[Array, "*trade event"]
    slope: Float[Array, "*trade event"]  # k

    def replicated(self, volatility: Volatility, offset: Array, direction: Array) -> tuple[Array, Array]:
        """Return one trade's mean rates [event], and the mean payoffs [option, event] of options on them.

        Each is a call (`direction` 1) or a put (−1) that is out of the money, with its strike `offset` from the forward.
        """
        is_open, both_ways = self.expiry > 0, np.array([[1.0], [-1.0]]) * jnp.ones_like(self.expiry)
        expiry, forward = jnp.where(is_open, self.expiry, _ANY_EXPIRY), jnp.where(is_open, self.forward, _ANY_FORWARD)
        offset, direction = jnp.concatenate([0 * both_ways, offset]), jnp.concatenate([both_ways, direction])

        def deviation(offsets: Array) -> Array:
            return volatility(expiry, self.tenor, forward, forward + offsets) * jnp.sqrt(expiry)

        half = direction * jnp.maximum(_REACH * deviation(0 * forward) - direction * offset, 0) / 2
        offsets = offset + half * np.append(0.0, 1 + _NODES)[:, None, None]
        swaptions = option_price(0 * offsets, offsets, direction, deviation(offsets), np.nan)[0]
        strip = half * jnp.tensordot(_WEIGHTS, swaptions[1:], 1)
        options = is_open * ((1 + self.slope * offset) * swaptions[0] + 2 * self.slope * strip)
        return self.forward + options[0] - options[1], options[2:]


@pytree
class MeanCoupons:
    """What coupons pay on average, as annual rates, in the measure of each one's payment date."""

    unlimited: Float[Array, "*trade event"]
    options: Float[Array, "*trade 2 event"] | None  # the floor and the cap; `None` for a spread of two rates

    def within(self, limits: Array) -> Float[Array, "*trade event"]:
        """Return the means of coupons on one rate with their floor and cap, whose `limits` have the options' shape."""
        (floor, cap), (low, high) = (jnp.moveaxis(pair, -2, 0) for pair in (self.options, limits))
        # Far enough below the forward, the line takes the bond below 0, and a put's price with it.
        return jnp.clip(self.unlimited + floor - cap, low, high)


@pytree
class CmsCoupons:
    """Legs of CMS coupons that all observe one rate, or all two. Padding has fixed, and accrues nothing."""

    swaps: dict[str, _Swaps]
    expiry: Float[Array, "trade event"]
    delay: Float[Array, "trade event"]  # from the fixing to the payment
    terms: dict[str, Float[Array, "trade event"]]
    cube: Int[Array, " trade"]  # its place in `keys`
    keys: tuple[tuple[str, str], ...] = static()

    @classmethod
    def of(cls, items: Sequence[Item], curves: Curves) -> Self:
        """Lay out some contracts, each of which `cube_of` gives a key for."""
        contracts = [piece.contract for piece, _ in items]
        events, wanted = size_class(max(len(leg.dates) for leg in contracts)), list(map(cube_of, contracts))
        keys = tuple(sorted(set(filter(None, wanted))))
        expiry = np.stack([pad(years_between(curves.as_of, leg.dates), events) for leg in contracts])
        return cls(
            {name: _Swaps.of(items, name, events, curves) for name in contracts[0].observe},
            np.maximum(expiry, 0),
            np.stack([pad(years_between(leg.dates, leg.paid), events) for leg in contracts]),
            {name: np.stack([pad(leg.terms[name], events) for leg in contracts]) for name in contracts[0].terms},
            np.array([keys.index(key) for key in wanted]),
            keys,
        )

    def means(
        self, levels: Float[Array, "copy level"], cubes: Mapping[tuple[str, str], Any], copy: Array, reversion: Array
    ) -> MeanCoupons:
        """Replicate the coupons. `copy` [trade] is the market that each leg reads, and `reversion` its currency's."""
        rates = {
            name: swaps.rates(levels, copy, reversion, self.expiry, self.delay) for name, swaps in self.swaps.items()
        }
        legs = rates, self.terms, self.cube, [take(cubes[key], copy) for key in self.keys]
        return jax.lax.map(jax.checkpoint(lambda leg: _means(*leg)), legs)


def _means(rates: dict[str, _Rates], terms: dict[str, Array], own: Array, cubes: list[Any]) -> MeanCoupons:
    """Replicate one leg's coupons, on the cube at the place `own`."""

    def volatility(*arguments: Array) -> Array:
        return jax.lax.switch(own, [cube.normal_volatility for cube in cubes], *arguments)

    gearing, spread = terms["gearing"], terms["spread"]
    if "short" in rates:
        both, none = jax.tree.map(lambda *two: jnp.stack(two), rates["long"], rates["short"]), np.zeros((0, len(spread)))
        long, short = jax.vmap(lambda rate: rate.replicated(volatility, none, none)[0])(both)
        return MeanCoupons(gearing * (long - short) + spread, None)
    rate, limits, side = rates["long"], jnp.stack([terms["low"], terms["high"]]), np.array([[-1.0], [1.0]])
    is_limit = jnp.abs(limits) < NO_LIMIT
    gap = limits - (gearing * rate.forward + spread)
    outwards = jnp.where(gap < 0, -1.0, 1.0)
    mean, options = rate.replicated(volatility, is_limit * safe_divide(gap, gearing), outwards * jnp.sign(gearing))
    unlimited = gearing * mean + spread
    # A floor or a cap that is in the money follows by parity.
    intrinsic = (outwards != side) * side * (unlimited - limits)
    return MeanCoupons(unlimited, is_limit * (jnp.abs(gearing) * options + intrinsic))
