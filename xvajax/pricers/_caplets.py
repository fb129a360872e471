"""Caplets, floorlets and digitals on paths. A period's growth is lognormal, so Black's formula is exact."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.numerics import Array, linearised, pad, pytree, safe_sqrt, static, weighted_totals
from xvajax.pricers._black import exchange_option
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._plain import PlainPricer
from xvajax.pricers._pricer import LEAST_OPTIONS, OptionPricer, OptionView, PresentValues, PricingContext, PricingSetup
from xvajax.products import Options
from xvajax.simulation import Block, Paths


@pytree
class CapletPricer(OptionPricer):
    """Values a caplet as an option to exchange two flows. `legs` has all the floating ones, then all the fixed."""

    trade: Array
    legs: PlainPricer
    held: Array
    direction: Array
    strike: Array
    accrual: Array
    digital: Array | None  # its payout per unit of the fixed flow, or 0
    jumps: bool = static()

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        table, size = options.items, setup.padding("caplets", len(options.owner), LEAST_OPTIONS)
        real = np.minimum(np.arange(size), len(options.owner) - 1)
        flows = np.concatenate([table.floating[real], table.fixed[real]])
        flows["amount"] = np.abs(flows["amount"])
        digital = np.nan_to_num(table.payout / -table.fixed["amount"])
        is_digital = ~np.isnan(table.payout)
        pricer = cls(
            pad(options.owner, size),
            PlainPricer.of(setup.owned(flows), setup.curves, setup.drivers, len(flows)),
            # A digital that pays nothing must not be taken for a vanilla.
            pad(table.held * (~is_digital | (digital != 0)), size),
            pad(table.direction, size),
            pad(table.strike, size),
            (table.size / -table.fixed["amount"])[real],
            pad(digital, size) if is_digital.any() else None,
            bool(is_digital.any()),
        )
        return {"caplets": pricer}

    def prepare(self, context: PricingContext) -> dict[str, Any]:
        legs, count, times = self.legs.prepare(context), len(self.held), context.times[:, None]
        floating = jax.tree.map(lambda column: column[:count], self.legs.flows)
        spent = jnp.cumsum(jnp.sum((legs[0][:, :count] - legs[0][:, count:]) ** 2, axis=-1), axis=0)
        left = (floating.growth_variance(context) - spent) * (floating.fix_to > times)
        # Each use of the log values on paths would cost a reverse pass of its own, so their derivatives join the drift.
        log_value = jnp.log(self.legs.flows.values(context))[:, None]
        constant = jax.lax.stop_gradient(log_value)
        return {
            "legs": (legs[0], legs[1].at[0].add(constant - log_value), None, legs[3]),
            "log_value": jnp.broadcast_to(constant, legs[1].shape),
            "deviation": safe_sqrt(left)[..., None],
            "live": 1.0 * (floating.until > times)[..., None],
            "expiry": floating.fix_to - times,
        }

    def start(self, paths: int) -> Array:
        return self.legs.start(paths)

    def _logs(self, state: Array, prepared: dict[str, Any]) -> Array:
        """Return the logarithms of the two flows' values, as [(floating, fixed), caplet, path]."""
        return (state + jax.lax.stop_gradient(prepared["log_value"])).reshape(2, len(self.held), -1)

    def _held(self, prepared: dict[str, Any]) -> Array:
        return self.held[:, None] * jax.lax.stop_gradient(prepared["live"])

    def _black(self, logs: Array, deviation: Array, smooth: bool) -> Array:
        digital = None if self.digital is None else self.digital[:, None]
        return exchange_option(logs[0], logs[1], self.direction[:, None], deviation, digital, smooth)

    def _on_paths(self, formula: Callable[..., Array], state: Array, prepared: dict[str, Any], now: Paths) -> Array:
        arguments = self._logs(state, prepared), prepared["deviation"]
        return linearised(formula, *arguments) if now.first_order else formula(*arguments)

    def scaled(self, factor: Array) -> Self:
        return replace(self, held=self.held * factor[self.trade])

    def today(self, prepared: dict[str, Any]) -> PresentValues:
        first = jax.tree.map(lambda values: values[0], prepared)
        values = self._black(self._logs(-first["legs"][1], first), first["deviation"], False)
        return PresentValues(self.trade, (self._held(first) * values)[:, 0])

    def value(self, state: Array, prepared: dict[str, Any], now: Paths, block: Block, rows: int) -> tuple[Array, Array]:
        def advanced() -> tuple[Array, Array]:
            later = self.legs.advance(state, prepared["legs"], block)
            values = self._on_paths(partial(self._black, smooth=block.smooth), later, prepared, now)
            row = self.legs.flows.row[: len(self.held)]
            return later, weighted_totals(self._held(prepared), values, row, rows, now.first_order)[:, 0]

        # A book's caps usually end long before its swaps do.
        nothing = jnp.zeros((rows, block.paths), state.dtype)
        return jax.lax.cond(prepared["live"].any(), advanced, lambda: (state, nothing))

    def deltas(self, state: Array, prepared: dict[str, Any], now: Paths, block: Block, rows: int) -> Array:
        def to_logs(logs: Array, deviation: Array) -> Array:
            return jax.grad(lambda logs: self._black(logs, deviation, False).sum())(logs)

        def summed() -> Array:
            slopes = (self._held(prepared) * self._on_paths(to_logs, state, prepared, now)).reshape(state.shape)
            return state_deltas(prepared["legs"][3], slopes, self.legs.flows.row, rows, now.first_order)

        nothing = jnp.zeros((rows, 2, *now.rate.shape[1:]), state.dtype)
        return jax.lax.cond(prepared["live"].any(), summed, lambda: nothing)

    def view(self, state: Array, prepared: dict[str, Any], now: Paths) -> OptionView:
        floating, fixed = self._logs(state, prepared)
        forward = self.strike[:, None] + jnp.expm1(floating - fixed) / self.accrual[:, None]
        expiry = jax.lax.stop_gradient(prepared["expiry"])
        return OptionView(forward, self.strike, self.direction, expiry, jnp.ones_like(forward), jnp.zeros_like(forward))
