"""Caplets, floorlets and digitals on paths. A period's growth is lognormal, so Black's formula is exact.

A caplet whose index has quotes is on a rate of its own, which only changes the amounts of its two flows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real

from xvajax.market import caplet_time, option_price
from xvajax.numerics import Array, linearised, pad, pytree, safe_divide, safe_sqrt, static, take, weighted_totals
from xvajax.pricers._black import exchange_option
from xvajax.pricers._context import PricingContext, PricingSetup
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._own_rates import digital_price, own_scale, own_strike
from xvajax.pricers._plain import PlainPricer
from xvajax.pricers._pricer import (
    ByName,
    Deltas,
    MarketValues,
    OptionPricer,
    OptionView,
    PresentValues,
    SizedOptions,
    Values,
)
from xvajax.pricers._quoted import QuotedOptions
from xvajax.products import Options
from xvajax.simulation import Block, Paths


@pytree
class CapletPricer(SizedOptions, OptionPricer):
    """Values a caplet as an option to exchange two flows. `legs` has each floating one, followed by its fixed one."""

    legs: PlainPricer
    direction: Real[Array, " option"]
    strike: Float[Array, " option"]
    accrual: Float[Array, " option"]
    digital: Float[Array, " option"] | None  # its payout per unit of the fixed flow, or 0
    quoted: QuotedOptions | None
    jumps: bool = static()
    legs_each: ClassVar[int] = 2

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, "CapletPricer"]:
        table, (size, real) = options.items, setup.padded("caplets", len(options.owner))
        flows = np.stack([table.floating[real], table.fixed[real]], axis=1).ravel()
        flows["amount"] = np.abs(flows["amount"])
        digital = np.nan_to_num(table.payout / -table.fixed["amount"])
        is_digital = ~np.isnan(table.payout)
        legs = PlainPricer.of(setup.owned(flows), setup.curves, setup.drivers, len(flows))
        expiry = caplet_time(*(setup.years(table.floating[name]) for name in ("fix_from", "fix_to"))) * table.unfixed**2
        pricer = CapletPricer(
            pad(options.owner, size),
            legs.flows.row[::2],
            # A digital that pays nothing must not be taken for a vanilla.
            pad(table.held * (~is_digital | (digital != 0)), size),
            legs,
            pad(table.direction, size),
            pad(table.strike, size),
            (table.size / -table.fixed["amount"])[real],
            pad(digital, size) if is_digital.any() else None,
            QuotedOptions.of("caps", table.floating["index"], options.owner, expiry, None, setup, size),
            bool(is_digital.any()),
        )
        return {"caplets": pricer}

    def _modelled(self, context: PricingContext) -> ByName:
        """Return the inputs by date that do not depend on the strikes. A subclass adds what its `_deviation` reads."""
        legs, times = self.legs.prepare(context), context.times[:, None]
        floating = take(self.legs.flows, slice(None, None, 2))
        spent = jnp.cumsum(jnp.sum((legs["loadings"][:, ::2] - legs["loadings"][:, 1::2]) ** 2, axis=-1), axis=0)
        left = (floating.growth_variance(context) - spent) * (floating.fix_to > times)
        return {
            "legs": legs,
            "deviation": safe_sqrt(left)[..., None],
            "live": 1.0 * (floating.until > times)[..., None],
            "expiry": floating.fix_to - times,
        }

    def _deviation(self, log_ratio: Float[Array, "option path"], prepared: ByName) -> Float[Array, "option _path"]:
        """Return the standard deviation of the log growth that is left on one date, for Black's formula.

        `log_ratio` is ln(floating flow / fixed flow) at the option's own strike K'. Adding `prepared["restruck"]` gives
        it at the trade's strike. A model with a smile overrides this.
        """
        return prepared["deviation"]

    def _struck(self, context: PricingContext, prepared: ByName, restruck: Float[Array, "option 1"]) -> ByName:
        """Add what depends on the strikes to the inputs of one date or of all. `restruck` is as in `_deviation`."""
        return prepared | {"restruck": jnp.broadcast_to(restruck, prepared["live"].shape)}

    def prepare(self, context: PricingContext) -> ByName:
        prepared, values = self._modelled(context), self.legs.flows.values(context)
        legs, log_value = prepared["legs"], jnp.log(values)[:, None]
        restruck: Array = jnp.zeros(len(self.notional))
        if self.quoted:
            logs, market = self._at_market(self.quoted, context, values, take(prepared, 0))
            log_value, restruck = log_value + logs.reshape(-1, 1), logs[:, 1] - logs[:, 0]
            prepared["market"] = jnp.broadcast_to(jax.lax.stop_gradient(market), (len(context.times), *market.shape))
        # Each use of the log values on paths would cost a reverse pass of its own, so their derivatives join the drift.
        constant = jax.lax.stop_gradient(log_value)
        return self._struck(context, prepared, restruck[:, None]) | {
            "legs": legs | {"drift": legs["drift"].at[0].add(constant - log_value), "values": None, "live": None},
            "log_value": jnp.broadcast_to(constant, legs["drift"].shape),
        }

    def _at_market(
        self, quoted: QuotedOptions, context: PricingContext, values: Array, first: ByName
    ) -> tuple[Float[Array, "option 2"], Float[Array, "option 2"]]:
        """Return the logarithms of the factors on each caplet's floating and fixed flow that give the market's price.

        They are followed by that price, beside 1 if it is met. `values` are the flows', and `first` is today's inputs.
        """
        log_ratio, annuity = jnp.log(values[::2] / values[1::2]), values[1::2] * self.accrual
        forward = self.strike + safe_divide(jnp.expm1(log_ratio), self.accrual)

        def restruck(strike: Array) -> Array:
            return jnp.log(jnp.maximum(1 + (strike - self.strike) * self.accrual, 1e-6))

        def black(digital: Array | None, strike: Array, direction: Array) -> Array:
            fixed, floating = restruck(strike)[:, None], log_ratio[:, None]
            deviation = self._deviation(floating - fixed, self._struck(context, first, fixed))
            return exchange_option(floating - fixed, 0 * fixed, direction[:, None], deviation, digital, False)[:, 0]

        def price(strike: Array, direction: Array) -> Array:
            return safe_divide(black(None, strike, direction) * jnp.exp(restruck(strike)), self.accrual)

        strike, read = jnp.asarray(self.strike), partial(quoted.deviation, context, forward)
        if self.digital is None:
            deviation = read(strike)
        else:
            deviation, slope = jax.jvp(read, (strike,), (jnp.ones_like(strike),))
        market = annuity * option_price(forward, strike, self.direction, deviation, np.nan)[0]
        logs = jnp.zeros((2, len(strike)))
        met: Array = jnp.ones(len(strike), bool)
        if quoted.at_market:
            scale, met = own_scale(price, forward, strike, deviation)
            logs = jnp.log(scale) + jnp.stack([0 * scale, restruck(forward + (strike - forward) / scale)])
        if self.digital is not None:
            is_digital, away = self.digital != 0, self.direction * (strike - forward) / jnp.maximum(deviation, 1e-14)
            market = jnp.where(
                is_digital, self.digital * values[1::2] * digital_price(away, self.direction, slope), market
            )
            if quoted.at_market:
                own, is_met = own_strike(price, partial(black, jnp.ones(1)), forward, strike, deviation, slope)
                # The payout is a multiple of the fixed flow, which must therefore stay as it is.
                logs = jnp.where(is_digital, jnp.stack([-restruck(own), 0 * own]), logs)
                met = jnp.where(is_digital, is_met, met)
        return logs.T, jnp.stack([quoted.is_quoted * market, met], axis=1)

    @property
    def on_paths(self) -> Self:
        return replace(self, quoted=None)

    @property
    def separate_items(self) -> int:
        return len(self.notional)

    def live(self, prepared: ByName) -> Bool[Array, " item"]:
        return prepared["live"][:, 0] > 0

    def start(self, paths: int) -> Array:
        return self.legs.start(paths)

    def _logs(self, state: Array, prepared: ByName) -> Float[Array, "2 option path"]:
        """Return the logarithms of the values of the floating flow and of the fixed one."""
        return (state + jax.lax.stop_gradient(prepared["log_value"])).reshape(len(self.notional), 2, -1).swapaxes(0, 1)

    def _live_notional(self, prepared: ByName) -> Array:
        return self.notional[:, None] * jax.lax.stop_gradient(prepared["live"])

    def _black(self, logs: Array, deviation: Array, smooth: bool) -> Array:
        digital = None if self.digital is None else self.digital[:, None]
        return exchange_option(logs[0], logs[1], self.direction[:, None], deviation, digital, smooth)

    def _on_paths(self, formula: Callable[..., Array], state: Array, prepared: ByName, now: Paths) -> Array:
        logs = self._logs(state, prepared)
        arguments = logs, self._deviation(logs[0] - logs[1], prepared)
        return linearised(formula, *arguments) if now.first_order else formula(*arguments)

    def today(self, prepared: ByName) -> PresentValues:
        first, market = take(prepared, 0), None
        logs, notional = self._logs(-first["legs"]["drift"], first), self._live_notional(first)[:, 0]
        values = self._black(logs, self._deviation(logs[0] - logs[1], first), False)[:, 0]
        if self.quoted:
            price, met = first["market"].T
            market = MarketValues(notional * price, self.quoted.is_quoted, (met > 0) | (notional == 0))
        return PresentValues(self.trade, notional * values, market=market)

    def value(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[Array, Values]:
        state = self.legs.advance(state, prepared["legs"], block)
        values = self._on_paths(partial(self._black, smooth=block.smooth), state, prepared, now)
        return state, weighted_totals(self._live_notional(prepared), values, self.row, rows, now.first_order)[:, 0]

    def deltas(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> Deltas:
        def to_logs(logs: Array, deviation: Array) -> Array:
            return jax.grad(lambda logs: self._black(logs, deviation, False).sum())(logs)

        slopes = self._live_notional(prepared) * self._on_paths(to_logs, state, prepared, now)
        slopes = slopes.swapaxes(0, 1).reshape(state.shape)
        return state_deltas(prepared["legs"]["deltas"], slopes, self.legs.flows.row, rows, now.first_order)

    def view(self, state: Array, prepared: ByName, now: Paths) -> OptionView:
        floating, fixed = self._logs(state, prepared)
        forward = self.strike[:, None] + jnp.expm1(floating - fixed + prepared["restruck"]) / self.accrual[:, None]
        expiry = jax.lax.stop_gradient(prepared["expiry"])
        return OptionView(forward, self.strike, self.direction, expiry, jnp.ones_like(forward), jnp.zeros_like(forward))
