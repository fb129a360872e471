"""Caplets, floorlets and digitals on paths. A period's growth is lognormal, so Black's formula is exact."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real

from xvajax.numerics import Array, linearised, pad, pytree, safe_sqrt, static, weighted_totals
from xvajax.pricers._black import exchange_option
from xvajax.pricers._context import PricingContext, PricingSetup, take
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._plain import PlainPricer
from xvajax.pricers._pricer import ByName, Deltas, OptionPricer, OptionView, PresentValues, SizedOptions, Values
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
    jumps: bool = static()
    legs_each: ClassVar[int] = 2

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        table, (size, real) = options.items, setup.padded("caplets", len(options.owner))
        flows = np.stack([table.floating[real], table.fixed[real]], axis=1).ravel()
        flows["amount"] = np.abs(flows["amount"])
        digital = np.nan_to_num(table.payout / -table.fixed["amount"])
        is_digital = ~np.isnan(table.payout)
        legs = PlainPricer.of(setup.owned(flows), setup.curves, setup.drivers, len(flows))
        pricer = cls(
            pad(options.owner, size),
            legs.flows.row[::2],
            # A digital that pays nothing must not be taken for a vanilla.
            pad(table.held * (~is_digital | (digital != 0)), size),
            legs,
            pad(table.direction, size),
            pad(table.strike, size),
            (table.size / -table.fixed["amount"])[real],
            pad(digital, size) if is_digital.any() else None,
            bool(is_digital.any()),
        )
        return {"caplets": pricer}

    def prepare(self, context: PricingContext) -> ByName:
        legs, times = self.legs.prepare(context), context.times[:, None]
        floating = take(self.legs.flows, slice(None, None, 2))
        spent = jnp.cumsum(jnp.sum((legs["loadings"][:, ::2] - legs["loadings"][:, 1::2]) ** 2, axis=-1), axis=0)
        left = (floating.growth_variance(context) - spent) * (floating.fix_to > times)
        # Each use of the log values on paths would cost a reverse pass of its own, so their derivatives join the drift.
        log_value = jnp.log(self.legs.flows.values(context))[:, None]
        constant = jax.lax.stop_gradient(log_value)
        return {
            "legs": legs | {"drift": legs["drift"].at[0].add(constant - log_value), "values": None, "live": None},
            "log_value": jnp.broadcast_to(constant, legs["drift"].shape),
            "deviation": safe_sqrt(left)[..., None],
            "live": 1.0 * (floating.until > times)[..., None],
            "expiry": floating.fix_to - times,
        }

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
        arguments = self._logs(state, prepared), prepared["deviation"]
        return linearised(formula, *arguments) if now.first_order else formula(*arguments)

    def today(self, prepared: ByName) -> PresentValues:
        first = take(prepared, 0)
        values = self._black(self._logs(-first["legs"]["drift"], first), first["deviation"], False)
        return PresentValues(self.trade, (self._live_notional(first) * values)[:, 0])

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
        forward = self.strike[:, None] + jnp.expm1(floating - fixed) / self.accrual[:, None]
        expiry = jax.lax.stop_gradient(prepared["expiry"])
        return OptionView(forward, self.strike, self.direction, expiry, jnp.ones_like(forward), jnp.zeros_like(forward))
