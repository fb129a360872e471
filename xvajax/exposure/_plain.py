"""The plain valuer: every flow on every path.

It is the reference for the fast path, and values what cannot collapse.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.conventions._tenors import years_between
from xvajax.exposure._flows import Flows, bridge
from xvajax.exposure._valuer import Context
from xvajax.market._curves import Curves
from xvajax.models._drivers import Drivers
from xvajax.models._states import Block, Paths, combine
from xvajax.numerics._arrays import Array, pad_rows, pytree, size_class


@pytree
class PlainValuer:
    """Each flow is today's value times exp(ℓ − Var ℓ / 2), where ℓ adds up the flow's own loadings on all draws."""

    flows: Flows
    reset_currency: Array
    reset_fixing: Array  # today, if there is no reset
    reset_value: Array

    @classmethod
    def of(cls, flows: np.ndarray, curves: Curves, drivers: Drivers) -> Self:
        resets = (years_between(curves.as_of, flows[name]) for name in ("reset_fixing", "reset_value"))
        valuer = cls(Flows.of(flows, curves, drivers), drivers.positions(flows["reset_currency"]), *resets)
        return pad_rows(valuer, size_class(len(flows), 4))

    def prepare(self, context: Context) -> tuple[Array, Array, Array]:
        flows, owner = self.flows, self.flows.netting_set
        after = context.times[:, None]
        before = jnp.concatenate([after[:1], after[:-1]])
        rate = context.rate_shock(owner, flows.currency)
        fixed, noise = flows.fixed_loading(context.reversion, before, after)
        open_growth = flows.growth_loading(context.reversion, after) - fixed
        first, second = (context.bond_shock(owner, c, self.reset_value) for c in (self.reset_currency, flows.currency))
        felt, reset_noise = bridge(before, after, self.reset_fixing, self.reset_fixing)
        on_step = context.bond_shock(owner, flows.currency, flows.pay) + open_growth[..., None] * rate
        on_step += felt[..., None] * (first - second)
        on_bridge = noise[..., None] * rate + reset_noise[..., None] * (first - second)
        live = flows.pay > after
        loadings = jnp.concatenate([on_step, on_bridge], axis=-1) * live[..., None]
        return loadings, jnp.sum(loadings**2, axis=-1, keepdims=True) / 2, flows.values(context) * live

    def start(self, paths: int) -> Array:
        return jnp.zeros((len(self.reset_fixing), paths))

    def value(
        self, state: Array, prepared: tuple[Array, ...], now: Paths, block: Block, sets: int
    ) -> tuple[Array, Array]:
        loadings, half_variance, today = prepared
        state = state + combine(loadings, block.recent(1, loadings.shape[-1] // 2)) - half_variance
        return state, jax.ops.segment_sum(today[:, None] * jnp.exp(state), self.flows.netting_set, sets)
