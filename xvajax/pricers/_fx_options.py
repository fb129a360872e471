"""European FX options on paths, by Black's formula on the model's own variance."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, Int

from xvajax.numerics import Array, Lookup, jump, pad, pytree, safe_divide, safe_sqrt, static, take
from xvajax.pricers._black import exchange_option
from xvajax.pricers._context import PricingContext, PricingSetup
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._flows import bridge
from xvajax.pricers._pricer import ByName, Deltas, OptionPricer, PresentValues, SizedOptions, Values
from xvajax.products import Options
from xvajax.simulation import Block, Forward, Paths, combine


@pytree
class FxOptionPricer(SizedOptions, OptionPricer):
    """Values FX options. The state is the log deflated value [option, path] of each one's asset, and of its strike.

    In the two days from expiry to delivery an option is worth what exercise would give on that date. Where flows stay
    unpaid for longer it `lingers`, and a third row holds the probability that it was exercised, given the dates'
    states.
    """

    direction: Float[Array, " option"]
    log_strike: Float[Array, " option"]
    expiry: Float[Array, " option"]
    until: Float[Array, " option"]
    currencies: tuple[Int[Array, " option"], Int[Array, " option"]]
    forwards: Forward
    log_values: tuple[Lookup, Lookup]
    digital: Float[Array, "option 1"] | None  # what it pays per unit of the strike amount, or 0
    lingers: Bool[Array, " option"] | None
    jumps: bool = static()

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        curves, drivers, (size, real) = setup.curves, setup.drivers, setup.padded("fx_options", len(options.items))
        rows, owner, delivery = [options.items[n] for n in real], options.owner[real], options.last_payment[real]
        expiry, until = setup.years(options.last_event[real]), setup.years(setup.until(owner, delivery))
        sides = [row.currencies[0] for row in rows], [row.currencies[1] for row in rows]
        asset, strike = (Lookup.of(curves.each(curves.log_value, side, delivery)) for side in sides)
        digital = np.array([row.digital / row.strike for row in rows])
        pricer = cls(
            trade=owner,
            row=setup.row[owner],
            notional=pad(np.array([row.notional * row.valued for row in options.items]), size),
            direction=np.array([row.direction for row in rows], float),
            log_strike=np.log([row.strike for row in rows]),
            expiry=expiry,
            until=until,
            currencies=(drivers.positions(sides[0]), drivers.positions(sides[1])),
            forwards=drivers.forwards(sides, expiry, setup.years(delivery), partial(setup.padding, "FX pieces")),
            log_values=(asset, strike),
            digital=digital[:, None] if digital.any() else None,
            lingers=setup.unpaid[owner] if setup.unpaid[owner].any() else None,
            jumps=bool(digital.any() or setup.unpaid[owner].any()),
        )
        return {"fx_options": pricer}

    def today(self, prepared: ByName) -> PresentValues:
        first = take(prepared, 0)
        return PresentValues(self.trade, self._unexercised(first["drift"], first, False)[:, 0])

    def prepare(self, context: PricingContext) -> ByName:
        forwards, (before, times), copy = self.forwards, context.step_ends(), context.copy(self.row)
        live = self.until > times
        shocks = [context.bond_shock(self.row, c, forwards.delivery) for c in self.currencies]
        loadings = jnp.stack(shocks, axis=1) * live[:, None, :, None]
        asset, strike = (lookup.from_own(context.market.levels, copy) for lookup in self.log_values)
        drift = (-jnp.sum(loadings**2, axis=-1) / 2).at[0].add(jnp.stack([asset, strike + self.log_strike]))
        step_variance = jnp.sum((shocks[0] - shocks[1]) ** 2, axis=-1)
        model = take((context.market.volatility, context.market.correlation, context.market.mixes), copy)
        variance = jax.vmap(Forward.variance, (0, None, 0, 0, 0))(forwards, context.reversion, *model)
        left = (variance - jnp.cumsum(step_variance, axis=0)) * (self.expiry > times)
        notional = self.notional * context.csa_discount(self.row, forwards.delivery) * live
        columns = {"drift": drift, "deviation": safe_sqrt(left), "notional": notional, "live": 1.0 * live}
        if self.lingers is not None:
            share, noise = bridge(before, times, self.expiry, self.expiry)
            is_lingering, is_decided = (self.expiry <= times) & self.lingers, (self.expiry <= before) & (times > 0)
            columns["expiry"] = jnp.stack([share, noise * safe_sqrt(step_variance), is_lingering, is_decided], axis=1)
        prepared = {"loadings": loadings} | take(columns, np.s_[..., None])
        if context.with_deltas:
            prepared["deltas"] = jnp.stack([context.bond_delta(c, forwards.delivery) for c in self.currencies], axis=1)
        return prepared

    def live(self, prepared: ByName) -> Bool[Array, " item"]:
        return prepared["live"][:, 0] > 0

    def start(self, paths: int) -> Array:
        return jnp.zeros((2 + (self.lingers is not None), len(self.expiry), paths))

    def _unexercised(self, state: Array, prepared: ByName, smooth: bool) -> Array:
        unit = exchange_option(state[0], state[1], self.direction[:, None], prepared["deviation"], self.digital, smooth)
        return prepared["notional"] * unit

    def _values(self, state: Array, prepared: ByName, smooth: bool) -> Array:
        values = self._unexercised(state, prepared, smooth)
        if self.lingers is None:
            return values
        asset, strike = jnp.exp(state[:2])
        gain = self.direction[:, None] * (asset - strike)
        if self.digital is not None:
            gain = jnp.where(self.digital != 0, self.digital * strike, gain)
        return jnp.where(prepared["expiry"][2], prepared["notional"] * state[2] * gain, values)

    def _exercised(self, earlier: Array, later: Array, expiry: Array, smooth: bool) -> Array:
        share, deviation, _, decided = expiry
        # Today's step starts from nothing, and holds all of the moneyness.
        at_expiry = later - (1 - share) * (self.expiry > 0)[:, None] * (later - earlier[:2])
        moneyness = self.direction[:, None] * (at_expiry[0] - at_expiry[1])
        chance = jnp.where(deviation > 0, ndtr(safe_divide(moneyness, deviation)), jump(moneyness, smooth))
        return jnp.where(decided, earlier[2], chance)

    def value(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[Array, Values]:
        earlier, state = state, state[:2] + combine(prepared["loadings"], block.normals) + prepared["drift"]
        if self.lingers is not None:
            state = jnp.concatenate([state, self._exercised(earlier, state, prepared["expiry"], block.smooth)[None]])
        return state, jax.ops.segment_sum(self._values(state, prepared, block.smooth), self.row, rows)

    def moneyness(self, state: Array) -> Array | None:
        return state[0] - state[1]

    def shifted(self, shifts: Array, state: jax.Array, prepared: ByName, now: Paths, block: Block, rows: int) -> Values:
        moved = state.at[:2].add(shifts[self.row, jnp.stack(self.currencies)][..., None])
        change = self._values(moved, prepared, False) - self._values(state, prepared, False)
        return jax.ops.segment_sum(change, self.row, len(shifts))

    def deltas(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> Deltas:
        slopes = jax.grad(lambda state: self._values(state, prepared, False).sum())(state)[:2]
        return state_deltas(prepared["deltas"], slopes, self.row, rows, now.first_order)
