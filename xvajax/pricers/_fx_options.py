"""European FX options on paths, by Black's formula on the model's own variance."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from xvajax.conventions import years_between
from xvajax.numerics import Array, Lookup, jump, pad, pytree, safe_divide, safe_sqrt, static
from xvajax.pricers._black import exchange_option
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._flows import bridge
from xvajax.pricers._pricer import LEAST_OPTIONS, OptionPricer, PresentValues, PricingContext, PricingSetup
from xvajax.products import Options
from xvajax.simulation import Block, Forward, Paths, combine


@pytree
class FxOptionPricer(OptionPricer):
    """Values FX options. The state is the log deflated value [option, path] of each one's asset, and of its strike.

    In the two days from expiry to delivery an option is worth what exercise would give on that date. Where flows stay
    unpaid for longer it `lingers`, and a third row holds the probability that it was exercised, given the dates'
    states.
    """

    trade: Array
    row: Array
    notional: Array
    direction: Array
    log_strike: Array
    expiry: Array
    until: Array
    currencies: tuple[Array, Array]
    forwards: Forward
    log_values: tuple[Lookup, Lookup]
    digital: Array | None  # what it pays per unit of the strike amount, or 0
    lingers: Array | None
    jumps: bool = static()

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        curves = setup.curves
        drivers = setup.drivers
        size = setup.padding("fx_options", len(options.items), LEAST_OPTIONS)
        real = np.minimum(np.arange(size), len(options.items) - 1)
        rows, owner, delivery = [options.items[n] for n in real], options.owner[real], options.last_payment[real]
        expiry, until = (
            years_between(curves.as_of, dates) for dates in (options.last_event[real], setup.until(owner, delivery))
        )
        sides = [row.currencies[0] for row in rows], [row.currencies[1] for row in rows]
        asset, strike = (Lookup.of(curves.each(curves.log_value, side, delivery)) for side in sides)
        digital = np.array([row.digital / row.strike for row in rows])
        pricer = cls(
            trade=owner,
            row=setup.row[owner],
            notional=pad([row.notional * row.valued for row in options.items], size),
            direction=np.array([row.direction for row in rows], float),
            log_strike=np.log([row.strike for row in rows]),
            expiry=expiry,
            until=until,
            currencies=(drivers.positions(sides[0]), drivers.positions(sides[1])),
            forwards=drivers.forwards(sides, expiry, years_between(curves.as_of, delivery)),
            log_values=(asset, strike),
            digital=digital[:, None] if digital.any() else None,
            lingers=setup.unpaid[owner] if setup.unpaid[owner].any() else None,
            jumps=bool(digital.any() or setup.unpaid[owner].any()),
        )
        return {"fx_options": pricer}

    def scaled(self, factor: Array) -> Self:
        return replace(self, notional=self.notional * factor[self.trade])

    def today(self, prepared: tuple[Array, ...]) -> PresentValues:
        first = jax.tree.map(lambda values: values[0], prepared)
        return PresentValues(self.trade, self._unexercised(first[1], first, False)[:, 0])

    def prepare(self, context: PricingContext) -> tuple[Array, ...]:
        forwards, times, copy = self.forwards, context.times[:, None], context.copy(self.row)
        live = self.until > times
        shocks = [context.bond_shock(self.row, c, forwards.delivery) for c in self.currencies]
        loadings = jnp.stack(shocks, axis=1) * live[:, None, :, None]
        asset, strike = (lookup.from_own(context.market.levels, copy) for lookup in self.log_values)
        drift = (-jnp.sum(loadings**2, axis=-1) / 2).at[0].add(jnp.stack([asset, strike + self.log_strike]))
        spent = jnp.cumsum(jnp.sum((shocks[0] - shocks[1]) ** 2, axis=-1), axis=0)
        model = context.market.volatility[copy], context.market.correlation[copy]
        left = (jax.vmap(Forward.variance, (0, None, 0, 0))(forwards, context.reversion, *model) - spent) * (
            self.expiry > times
        )
        notional = self.notional * context.csa_discount(self.row, forwards.delivery) * live
        deltas = None
        if context.with_deltas:
            deltas = jnp.stack(
                [context.bond_delta(currency, forwards.delivery) for currency in self.currencies], axis=1
            )
        expiry = None
        if self.lingers is not None:
            before = jnp.concatenate([times[:1], times[:-1]])
            share, noise = bridge(before, times, self.expiry, self.expiry)
            deviation = noise * safe_sqrt(jnp.sum((shocks[0] - shocks[1]) ** 2, axis=-1))
            expiry = jnp.stack(
                [share, deviation, (self.expiry <= times) & self.lingers, (self.expiry <= before) & (times > 0)], axis=1
            )[..., None]
        return loadings, drift[..., None], safe_sqrt(left)[..., None], notional[..., None], deltas, expiry

    def start(self, paths: int) -> Array:
        return jnp.zeros((2 + (self.lingers is not None), len(self.expiry), paths))

    def _unexercised(self, state: Array, prepared: tuple[Array, ...], smooth: bool) -> Array:
        return prepared[3] * exchange_option(
            state[0], state[1], self.direction[:, None], prepared[2], self.digital, smooth
        )

    def _values(self, state: Array, prepared: tuple[Array, ...], smooth: bool) -> Array:
        values = self._unexercised(state, prepared, smooth)
        if self.lingers is None:
            return values
        asset, strike = jnp.exp(state[:2])
        gain = self.direction[:, None] * (asset - strike)
        if self.digital is not None:
            gain = jnp.where(self.digital != 0, self.digital * strike, gain)
        return jnp.where(prepared[5][2], prepared[3] * state[2] * gain, values)

    def _exercised(self, earlier: Array, later: Array, expiry: Array, smooth: bool) -> Array:
        share, deviation, _, decided = expiry
        # Today's step starts from nothing, and holds all of the moneyness.
        at_expiry = later - (1 - share) * (self.expiry > 0)[:, None] * (later - earlier[:2])
        moneyness = self.direction[:, None] * (at_expiry[0] - at_expiry[1])
        chance = jnp.where(deviation > 0, ndtr(safe_divide(moneyness, deviation)), jump(moneyness, smooth))
        return jnp.where(decided, earlier[2], chance)

    def value(
        self, state: Array, prepared: tuple[Array, ...], now: Paths, block: Block, rows: int
    ) -> tuple[Array, Array]:
        earlier, state = state, state[:2] + combine(prepared[0], block.normals) + prepared[1]
        if self.lingers is not None:
            state = jnp.concatenate([state, self._exercised(earlier, state, prepared[5], block.smooth)[None]])
        return state, jax.ops.segment_sum(self._values(state, prepared, block.smooth), self.row, rows)

    def moneyness(self, state: Array) -> Array | None:
        return state[0] - state[1]

    def shifted(
        self, shifts: Array, state: Array, prepared: tuple[Array, ...], now: Paths, block: Block, rows: int
    ) -> Array:
        moved = state.at[:2].add(shifts[self.row, jnp.stack(self.currencies)][..., None])
        change = self._values(moved, prepared, False) - self._values(state, prepared, False)
        return jax.ops.segment_sum(change, self.row, len(shifts))

    def deltas(self, state: Array, prepared: tuple[Array, ...], now: Paths, block: Block, rows: int) -> Array:
        slopes = jax.grad(lambda state: self._values(state, prepared, False).sum())(state)[:2]
        return state_deltas(prepared[4], slopes, self.row, rows, now.first_order)
