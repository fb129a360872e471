"""Caplets, floorlets and digitals on paths. A period's growth is lognormal, so Black's formula is exact."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.exposure._black import black
from xvajax.exposure._plain import PlainValuer
from xvajax.exposure._valuer import LEAST_OPTIONS, Context, OptionView, Setup, Today
from xvajax.models._states import Block, Paths
from xvajax.numerics._arrays import Array, pad, pytree, static
from xvajax.numerics._kinks import safe_sqrt
from xvajax.products._options import Options


@pytree
class CapletValuer:
    """An option to exchange two flows, which the plain valuer follows: all the floating ones, then all the fixed."""

    trade: Array
    legs: PlainValuer
    held: Array
    direction: Array
    strike: Array
    accrual: Array
    digital: Array | None  # its payout per unit of the fixed flow, or 0
    jumps: bool = static()

    @classmethod
    def of(cls, options: Options, setup: Setup) -> dict[str, Self]:
        table, size = options.items, setup.room("caplets", len(options.owner), LEAST_OPTIONS)
        real = np.minimum(np.arange(size), len(options.owner) - 1)
        flows = np.concatenate([table.floating[real], table.fixed[real]])
        flows["amount"] = np.abs(flows["amount"])
        digital = np.nan_to_num(table.payout / -table.fixed["amount"])
        is_digital = ~np.isnan(table.payout)
        valuer = cls(
            pad(options.owner, size),
            PlainValuer.of(setup.owned(flows), setup.curves, setup.drivers, len(flows)),
            # A digital that pays nothing must not be taken for a vanilla.
            pad(table.held * (~is_digital | (digital != 0)), size),
            pad(table.direction, size),
            pad(table.strike, size),
            (table.size / -table.fixed["amount"])[real],
            pad(digital, size) if is_digital.any() else None,
            bool(is_digital.any()),
        )
        return {"caplets": valuer}

    def prepare(self, context: Context) -> dict[str, Any]:
        legs, count, times = self.legs.prepare(context), len(self.held), context.times[:, None]
        floating = jax.tree.map(lambda column: column[:count], self.legs.flows)
        spent = jnp.cumsum(jnp.sum((legs[0][:, :count] - legs[0][:, count:]) ** 2, axis=-1), axis=0)
        left = (floating.growth_variance(context) - spent) * (floating.fix_to > times)
        alive = jnp.ones_like(times)
        return {
            "legs": legs,
            "log_value": (alive * jnp.log(self.legs.flows.values(context)))[..., None],
            "deviation": safe_sqrt(left)[..., None],
            "held": (self.held * (floating.until > times))[..., None],
            "expiry": floating.fix_to - times,
        }

    def start(self, paths: int) -> Array:
        return self.legs.start(paths)

    def _values(self, state: Array, prepared: dict[str, Any], smooth: bool) -> Array:
        floating, fixed = (state + prepared["log_value"]).reshape(2, len(self.held), -1)
        digital = None if self.digital is None else self.digital[:, None]
        return prepared["held"] * black(
            floating, fixed, self.direction[:, None], prepared["deviation"], digital, smooth
        )

    def scaled(self, factor: Array) -> Self:
        return replace(self, held=self.held * factor[self.trade])

    def today(self, prepared: dict[str, Any]) -> Today:
        first = jax.tree.map(lambda values: values[0], prepared)
        return Today(self.trade, self._values(self.start(1), first, False)[:, 0])

    def value(self, state: Array, prepared: dict[str, Any], now: Paths, block: Block, rows: int) -> tuple[Array, Array]:
        state = self.legs.advance(state, prepared["legs"], block)
        return state, jax.ops.segment_sum(
            self._values(state, prepared, block.smooth), self.legs.flows.row[: len(self.held)], rows
        )

    def deltas(self, state: Array, prepared: dict[str, Any], now: Paths, block: Block, rows: int) -> Array:
        slopes = jax.grad(lambda state: self._values(state, prepared, False).sum())(state)
        return jax.ops.segment_sum(prepared["legs"][3][..., None] * slopes[:, None, None], self.legs.flows.row, rows)

    def view(self, state: Array, prepared: dict[str, Any], now: Paths) -> OptionView:
        floating, fixed = (state + prepared["log_value"]).reshape(2, len(self.held), -1)
        forward = self.strike[:, None] + jnp.expm1(floating - fixed) / self.accrual[:, None]
        return OptionView(
            forward, self.strike, self.direction, prepared["expiry"], jnp.ones_like(forward), jnp.zeros_like(forward)
        )
