"""The plain pricer: every flow on every path.

It is the reference for the fast path, and values what cannot collapse.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.conventions import years_between
from xvajax.market import Curves
from xvajax.numerics import Array, pad_rows, pytree
from xvajax.pricers._context import PricingContext
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._flows import Flows, bridge
from xvajax.pricers._pricer import ByName, Deltas, FlowPricer, PathPricer, Values
from xvajax.simulation import Block, Drivers, Paths, combine


@pytree
class PlainPricer(FlowPricer, PathPricer):
    """Each flow is today's value times exp(ℓ − Var ℓ / 2), where ℓ adds up the flow's own loadings on all draws."""

    flows: Flows
    reset_currency: Int[Array, " flow"]
    reset_fixing: Float[Array, " flow"]  # today, if there is no reset
    reset_value: Float[Array, " flow"]

    @classmethod
    def of(cls, flows: np.ndarray, curves: Curves, drivers: Drivers, size: int) -> Self:
        """Build the pricer from a table of flows, padded to `size` flows."""
        resets = (years_between(curves.as_of, flows[name]) for name in ("reset_fixing", "reset_value"))
        pricer = cls(Flows.of(flows, curves, drivers), drivers.positions(flows["reset_currency"]), *resets)
        return pad_rows(pricer, size)

    @property
    def on_paths(self) -> Self:
        return self

    def prepare(self, context: PricingContext) -> ByName:
        flows, row, (before, after) = self.flows, self.flows.row, context.step_ends()
        first, second = (context.bond_shock(row, c, self.reset_value) for c in (self.reset_currency, flows.currency))
        felt, reset_noise = bridge(before, after, self.reset_fixing, self.reset_fixing)
        on_step = context.bond_shock(row, flows.currency, flows.pay) + felt[..., None] * (first - second)
        on_bridge, deltas = reset_noise[..., None] * (first - second), None
        if context.with_deltas:
            first, second = (context.bond_delta(c, self.reset_value) for c in (self.reset_currency, flows.currency))
            deltas = context.bond_delta(flows.currency, flows.pay)
            deltas += (first - second) * (self.reset_fixing > after)[..., None, None]
        for view, _ in flows.by_factor(context):
            rate, growth = context.rate_shock(row, view.currency), view.growth_loading(context.reversion, after)
            fixed, noise = view.fixed_loading(context.reversion, before, after)
            on_step, on_bridge = on_step + (growth - fixed)[..., None] * rate, on_bridge + noise[..., None] * rate
            if deltas is not None:
                deltas += context.rate_delta(view.currency, growth - view.fixed_by(context.reversion, after, after))
        live = flows.until > after
        loadings = jnp.concatenate([on_step, on_bridge], axis=-1) * live[..., None]
        drift = jnp.sum(loadings**2, axis=-1, keepdims=True) / 2
        values = flows.values(context) * live
        return {"loadings": loadings, "drift": drift, "values": values, "deltas": deltas, "live": 1.0 * live}

    @property
    def separate_items(self) -> int:
        return len(self.reset_fixing)

    def live(self, prepared: ByName) -> Bool[Array, " item"]:
        return prepared["live"] > 0

    def start(self, paths: int) -> Float[Array, "flow path"]:
        return jnp.zeros((len(self.reset_fixing), paths))

    def advance(self, state: Array, prepared: ByName, block: Block) -> Float[Array, "flow path"]:
        """Return each flow's ℓ − Var ℓ / 2 on the next date."""
        # With the drift inside the product, the reverse pass reads the state's gradient once.
        draws = jnp.concatenate([block.with_bridge, -jnp.ones_like(block.normals[:1])])
        return state + combine(jnp.concatenate([prepared["loadings"], prepared["drift"]], axis=-1), draws)

    def value(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[Array, Values]:
        state = self.advance(state, prepared, block)
        return state, jax.ops.segment_sum(prepared["values"][:, None] * jnp.exp(state), self.flows.row, rows)

    def deltas(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> Deltas:
        values = prepared["values"][:, None] * jnp.exp(state)
        return state_deltas(prepared["deltas"], values, self.flows.row, rows, now.first_order)
