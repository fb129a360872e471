"""The fast path for flows on two short rates: their currency's, and its second factor or their index's spread.

It is that of one factor, with a polynomial in both states. A coupon that has begun to fix adds growth · w · δ alone.
"""

import math
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from xvajax.numerics import (
    Array,
    decay_integral,
    derivative,
    derivatives_from,
    hermite_to_monomials,
    nan_unless,
    pad,
    polynomial,
    powers,
    pytree,
    static,
)
from xvajax.pricers._collapsed import CollapsedPricer, moment_steps, outliving, within_limit
from xvajax.pricers._flows import Flows
from xvajax.pricers._pricer import FlowPricer, PathPricer, PricingContext
from xvajax.simulation import Block, Drivers, Paths, combine, rate_draws

# A spread moves a flow by its accrual, which on the fast path is at most this.
_LONGEST_ACCRUAL = 1.1


def factor_counts(flows: np.ndarray, drivers: Drivers) -> np.ndarray:
    """Return how many short rates each flow depends on."""
    counts = 1 + np.isin(flows["index"], list(drivers.bases)) if drivers.bases else np.ones(len(flows), int)
    for unit in (unit for unit in drivers.units.values() if unit.is_factor and not unit.spread_of):
        counts += flows["currency"] == unit.parent
    return counts


@pytree
class TwoFactorSeries(PathPricer):
    """The two-factor fast path's work on paths. A *pair* is a currency with one further factor."""

    pair: Array  # [(currency, further factor), pair]
    steps: int = static()  # how many recent steps δ reads

    def start(self, paths: int) -> None:
        return None

    def _fixed(self, prepared: dict[str, Array], block: Block) -> Array:
        return combine(prepared["fixed"], block.recent(self.steps).reshape(-1, block.paths))

    def value(self, state: None, prepared: dict[str, Array], now: Paths, block: Block, rows: int) -> tuple[None, Array]:
        coefficients, rate, growth = prepared["coefficients"], now.rate[:, self.pair], now.growth[:, self.pair[0]]
        shared = rate[0] if len(rate) == 1 else jax.lax.stop_gradient(rate[0])
        first, second = (
            jnp.stack([x**power for power in range(terms)], axis=1)
            for x, terms in zip(shared, coefficients.shape[2:], strict=True)
        )

        def on_paths(coefficients: Array) -> Array:
            inner = jnp.einsum("rfnm,fnp->rfmp", coefficients, first[:, : coefficients.shape[2]])
            return jnp.sum(inner * second[:, : coefficients.shape[3]], axis=2)

        values = on_paths(coefficients)
        if len(rate) > 1:
            # Each row's derivatives go to its own copy of the states.
            slopes = map(on_paths, _slopes(jax.lax.stop_gradient(coefficients)))
            values = derivatives_from(values, values + sum(slope * rate[:, n] for n, slope in enumerate(slopes)))
        return None, jnp.sum(growth * (values + self._fixed(prepared, block)), axis=1)

    def deltas(self, state: None, prepared: dict[str, Array], now: Paths, block: Block, rows: int) -> Array:
        coefficients, rate, growth = prepared["coefficients"], now.rate[:, self.pair], now.growth[:, self.pair[0]]

        def on_paths(coefficients: Array) -> Array:
            inner = polynomial(coefficients, rate[:, 1, :, None])
            return sum(inner[:, :, n] * rate[:, 0] ** n for n in range(inner.shape[2]))

        slopes = jnp.stack(list(map(on_paths, _slopes(coefficients))), axis=1) - prepared["settled"][..., None]
        in_currency = jax.nn.one_hot(self.pair, now.rate.shape[1], dtype=rate.dtype)
        values = growth * (on_paths(coefficients) + self._fixed(prepared, block))
        return jnp.stack(
            [
                jnp.einsum("rkfp,kfc->rcp", growth[:, None] * slopes, in_currency),
                jnp.einsum("rfp,fc->rcp", values, in_currency[0]),
            ],
            axis=1,
        )


def _slopes(coefficients: Array) -> tuple[Array, Array]:
    return derivative(coefficients.swapaxes(-1, -2)).swapaxes(-1, -2), derivative(coefficients)


@pytree
class TwoFactorPricer(FlowPricer):
    """The flows that depend on two short rates, and their fixings, laid out as in `CollapsedPricer`."""

    flows: Flows
    last_date: Array
    last_pay: Array
    fixing_flow: Array
    fixing_step: Array
    slot: Array  # [flow]: its pair
    in_bond: Array  # [pair]: 1 for a second factor, 0 for a spread
    series: TwoFactorSeries
    terms: tuple[int, int] = static()

    @classmethod
    def of(cls, table: np.ndarray, single: CollapsedPricer, drivers: Drivers, second_terms: int) -> Self:
        """Build the pricer from `single`, the one-factor pricer of the same `table` of flows."""
        keys = zip(table["currency"], table["index"], strict=True)
        slot, names = pd.factorize(
            np.array([drivers.bases.get(index) or drivers.factors(name)[1] for name, index in keys], object), sort=True
        )
        pair = np.stack([drivers.positions([drivers.units[name].parent for name in names]), drivers.positions(names)])
        return cls(
            single.flows,
            single.last_date,
            single.last_pay,
            single.fixing_flow,
            single.fixing_step,
            pad(slot, len(single.last_date)),
            np.array([float(not drivers.units[name].spread_of) for name in names]),
            TwoFactorSeries(pair, single.lags),
            (single.terms, second_terms),
        )

    @property
    def on_paths(self) -> TwoFactorSeries:
        return self.series

    def accurate(self, context: PricingContext) -> Array:
        """Return whether the series is long enough in each currency."""
        pair = self.series.pair
        longest = decay_integral(
            context.reversion[pair], jnp.maximum(self.last_pay[pair[0]] - context.times[:, None, None], 0)
        )
        longest = longest[:, 0], jnp.where(self.in_bond > 0, longest[:, 1], _LONGEST_ACCRUAL)
        first, second = map(
            within_limit, longest, jnp.moveaxis(context.market.steps.rate_variance[0][:, pair], 1, 0), self.terms
        )
        return jnp.ones(len(context.reversion), bool).at[pair[0]].min(first & second)

    def _views(self) -> tuple[Flows, Flows]:
        return self.flows, replace(self.flows, currency=self.series.pair[1, self.slot])

    def prepare(self, context: PricingContext) -> dict[str, Array]:
        """Return the `coefficients` [date, row, pair, n, m] of x₁ⁿ·x₂ᵐ, and the recent draws' `fixed` loadings.

        Those loadings are for the coupons that have begun to fix.
        """
        values, steps = nan_unless(jnp.all(self.accurate(context)), self.flows.values(context)), context.market.steps
        (first, second), moments = self.series.pair, self._moments(values, context)
        between, joint = context.by_row(steps.with_owner)[..., second, None, None], jnp.zeros_like(moments)
        for skip in reversed(range(min(self.terms))):
            joint = jnp.pad(moments[..., skip:, skip:], [(0, 0)] * 3 + [(0, skip)] * 2) - joint * between / (skip + 1)
        for factor in (second, first):
            joint = hermite_to_monomials(joint, context.by_row(steps.rate_variance)[..., factor, None]).swapaxes(-1, -2)
        centring, prepared = self._fixings(values, context)
        return prepared | {"coefficients": joint.at[..., 0, 0].add(centring)}

    def _moments(self, values: Array, context: PricingContext) -> Array:
        """Return the moments Σ w·β₁ⁿ·β₂ᵐ [date, row, pair, n, m] of the flows that are alive on each date."""
        a, times, (first, second) = context.reversion, context.times, self._views()
        betas = (
            first.duration(a, times[self.last_date]),
            second.duration(a, times[self.last_date], self.in_bond[self.slot]),
        )
        shape = len(times), context.rows.members, len(self.in_bond)
        cell = jnp.ravel_multi_index((self.last_date, first.row, self.slot), shape, mode="clip")
        by_flow = jnp.einsum("f,fn,fm->fnm", values, *map(powers, betas, self.terms))
        ending = jax.ops.segment_sum(by_flow, cell, math.prod(shape)).reshape(*shape, *self.terms)
        mixes = [
            moment_steps(a[factor], times, terms, in_bond)
            for factor, terms, in_bond in zip(self.series.pair, self.terms, (1.0, self.in_bond), strict=True)
        ]

        def step_back(later: Array, date: tuple[Array, ...]) -> tuple[Array, Array]:
            return (jnp.einsum("fan,rfnm,fbm->rfab", date[0], later, date[1]) + date[2],) * 2

        return jax.lax.scan(step_back, jnp.zeros_like(ending[0]), (*mixes, ending), reverse=True)[1]

    def _fixings(self, values: Array, context: PricingContext) -> tuple[Array, dict[str, Array]]:
        """Return the constant that centres Σ w·δ, and its loadings on recent draws under the key `fixed`.

        For deltas, `settled` is Σ w times the loading that has fixed by each date.
        """
        a = context.reversion
        times = context.times
        steps = context.market.steps
        step = self.fixing_step
        pair = self.series.pair
        kinds = []
        for flows in jax.tree.map(lambda column: column[self.fixing_flow], self._views()):
            fixed, noise = flows.fixed_loading(a, times[jnp.maximum(step - 1, 0)], times[step])
            kinds.append(jnp.stack([-fixed, noise, flows.fixed_by(a, times[step], times[step])], axis=1))
        shape = len(times), self.series.steps, context.rows.members, len(self.in_bond)
        where = step, self.last_date[self.fixing_flow] - step, flows.row, self.slot[self.fixing_flow]
        window, alive = outliving(values[self.fixing_flow, None, None] * jnp.stack(kinds, axis=1), where, shape)
        rate = context.by_row(steps.rate_shock)[window][:, :, :, pair.T]
        loadings = jnp.sum(alive[..., :2, None] * rate[..., None, :], axis=-3)
        bond = decay_integral(a[pair.T], (times[:, None] - times[window])[..., None, None, None])
        bond *= jnp.stack([jnp.ones_like(self.in_bond), self.in_bond], axis=1)
        spot = context.by_row(steps.spot_shock)[window][:, :, :, pair[0]] - jnp.sum(bond[..., None] * rate, axis=-2)
        on_draws = loadings[..., : rate_draws(rate.shape[-1])].transpose(0, 2, 3, 4, 1, 5)
        prepared = {"fixed": on_draws.reshape(*on_draws.shape[:3], -1)}
        prepared |= {"settled": alive[:, -1, ..., 2].swapaxes(-1, -2)} if context.with_deltas else {}
        return -jnp.sum(loadings[..., 0, :] * spot, axis=(1, -1)), prepared
