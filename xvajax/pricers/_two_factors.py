"""The fast path for flows on two short rates: their currency's, and its second factor or their index's spread.

It is that of one factor, with a polynomial in both states. A coupon that has begun to fix adds growth · w · δ alone.
"""

from dataclasses import replace
from functools import reduce
from operator import add
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from xvajax.numerics import (
    Array,
    decay_integral,
    derivative,
    derivatives_from,
    hermite_to_monomials,
    pad,
    polynomial,
    powers,
    pytree,
    static,
    take,
)
from xvajax.pricers._collapsed import CollapsedPricer, FastFlows, moment_steps, within_limit
from xvajax.pricers._context import PricingContext
from xvajax.pricers._flows import Flows
from xvajax.pricers._pricer import ByName, Deltas, PathPricer, Values
from xvajax.simulation import Block, Drivers, Paths, combine, rate_draws

# A spread moves a flow by its accrual, which on the fast path is at most this.
_LONGEST_ACCRUAL = 1.1


def factor_counts(flows: np.ndarray, drivers: Drivers) -> np.ndarray:
    """Return how many short rates each flow depends on. The further factor of a smile has no shocks of its own."""
    counts = 1 + np.isin(flows["index"], list(drivers.bases)) if drivers.bases else np.ones(len(flows), int)
    for unit in (unit for unit in drivers.units.values() if unit.is_factor and not unit.spread_of):
        counts += (flows["currency"] == unit.parent) & (unit.name not in drivers.rate_smiles.values())
    return counts


@pytree
class TwoFactorSeries(PathPricer):
    """The two-factor fast path's work on paths. A *pair* is a currency with one further factor."""

    pair: Int[Array, "2 pair"]  # the currency, and then the further factor
    steps: int = static()  # how many recent steps δ reads

    def start(self, paths: int) -> None:
        return None

    def _fixed(self, prepared: ByName, block: Block) -> Array:
        return combine(prepared["fixed"], block.recent(self.steps).reshape(-1, block.paths))

    def value(self, state: None, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[None, Values]:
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

    def deltas(self, state: None, prepared: ByName, now: Paths, block: Block, rows: int) -> Deltas:
        coefficients, rate, growth = prepared["coefficients"], now.rate[:, self.pair], now.growth[:, self.pair[0]]

        def on_paths(coefficients: Array) -> Array:
            inner = polynomial(coefficients, rate[:, 1, :, None])
            return reduce(add, (inner[:, :, n] * rate[:, 0] ** n for n in range(inner.shape[2])))

        slopes = jnp.stack(list(map(on_paths, _slopes(coefficients))), axis=1) - prepared["settled"][..., None]
        in_currency = jax.nn.one_hot(self.pair, now.rate.shape[1], dtype=rate.dtype)
        values = growth * (on_paths(coefficients) + self._fixed(prepared, block))
        to_rates = jnp.einsum("rkfp,kfc->rcp", growth[:, None] * slopes, in_currency)
        return jnp.stack([to_rates, jnp.einsum("rfp,fc->rcp", values, in_currency[0])], axis=1)


def _slopes(coefficients: Array) -> tuple[Array, Array]:
    return derivative(coefficients.swapaxes(-1, -2)).swapaxes(-1, -2), derivative(coefficients)


@pytree
class TwoFactorPricer(FastFlows):
    """The fast path for flows that depend on two short rates."""

    slot: Int[Array, " flow"]  # its pair
    in_bond: Float[Array, " pair"]  # 1 for a second factor, 0 for a spread
    series: TwoFactorSeries
    terms: tuple[int, int] = static()

    @classmethod
    def of(cls, table: np.ndarray, single: CollapsedPricer, drivers: Drivers, second_terms: int) -> Self:
        """Build the pricer from `single`, the one-factor pricer of the same `table` of flows."""
        keys = zip(table["currency"], table["index"], strict=True)
        further = [drivers.bases.get(index) or drivers.factors(name)[1] for name, index in keys]
        slot, names = pd.factorize(np.array(further, object), sort=True)
        pair = np.stack([drivers.positions([drivers.units[name].parent for name in names]), drivers.positions(names)])
        in_bond = np.array([float(not drivers.units[name].spread_of) for name in names])
        flows = single.flows, single.last_date, single.last_pay, single.fixing_flow, single.fixing_step
        series, terms = TwoFactorSeries(pair, single.lags), (single.terms, second_terms)
        return cls(*flows, pad(slot, len(single.last_date)), in_bond, series, terms)

    @property
    def on_paths(self) -> TwoFactorSeries:
        return self.series

    def accurate(self, context: PricingContext) -> Bool[Array, " currency"]:
        """Return whether the series is long enough in each currency."""
        pair, times, variance = self.series.pair, context.times[:, None, None], context.market.steps.rate_variance[0]
        bonds = decay_integral(context.reversion[pair], jnp.maximum(self.last_pay[pair[0]] - times, 0))
        longest = bonds[:, 0], jnp.where(self.in_bond > 0, bonds[:, 1], _LONGEST_ACCRUAL)
        first, second = map(within_limit, longest, jnp.moveaxis(variance[:, pair], 1, 0), self.terms)
        return jnp.ones(len(context.reversion), bool).at[pair[0]].min(first & second)

    def _views(self) -> tuple[Flows, Flows]:
        return self.flows, replace(self.flows, currency=self.series.pair[1, self.slot])

    def prepare(self, context: PricingContext) -> ByName:
        """Return the `coefficients` [date, row, pair, n, m] of x₁ⁿ·x₂ᵐ, and the recent draws' `fixed` loadings.

        Those loadings are for the coupons that have begun to fix.
        """
        values, steps = self._values(context), context.market.steps
        assert steps.with_owner is not None
        (first, second), moments = self.series.pair, self._moments(values, context)
        between, joint = context.by_row(steps.with_owner)[..., second, None, None], jnp.zeros_like(moments)
        for skip in reversed(range(min(self.terms))):
            joint = jnp.pad(moments[..., skip:, skip:], [(0, 0)] * 3 + [(0, skip)] * 2) - joint * between / (skip + 1)
        for factor in (second, first):
            variance = context.by_row(steps.rate_variance)[..., factor, None]
            joint = jnp.swapaxes(hermite_to_monomials(joint, variance), -1, -2)
        centring, prepared = self._fixings(values, context)
        return prepared | {"coefficients": joint.at[..., 0, 0].add(centring)}

    def _moments(self, values: Array, context: PricingContext) -> Float[Array, "date row pair n m"]:
        """Return the moments Σ w·β₁ⁿ·β₂ᵐ of the flows that are alive on each date."""
        a, times, (first, second) = context.reversion, context.times, self._views()
        last, pair = times[self.last_date], self.series.pair
        betas = first.duration(a, last), second.duration(a, last, self.in_bond[self.slot])
        by_flow = jnp.einsum("f,fn,fm->fnm", values, *map(powers, betas, self.terms))
        ending = self._ending(by_flow, self.slot, len(self.in_bond), context)
        mixes = (
            moment_steps(a[pair[0]], times, self.terms[0]),
            moment_steps(a[pair[1]], times, self.terms[1], self.in_bond),
        )

        def step_back(later: jax.Array, date: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
            return (jnp.einsum("fan,rfnm,fbm->rfab", date[0], later, date[1]) + date[2],) * 2

        return jax.lax.scan(step_back, jnp.zeros_like(ending[0]), (*mixes, ending), reverse=True)[1]

    def _fixings(self, values: Array, context: PricingContext) -> tuple[Array, ByName]:
        """Return the constant that centres Σ w·δ, and its loadings on recent draws under the key `fixed`.

        For deltas, `settled` is Σ w times the loading that has fixed by each date.
        """
        a, times, steps = context.reversion, context.times, context.market.steps
        step, pair, kinds = self.fixing_step, self.series.pair, []
        for flows in take(self._views(), self.fixing_flow):
            fixed, noise = flows.fixed_loading(a, times[jnp.maximum(step - 1, 0)], times[step])
            kinds.append(jnp.stack([-fixed, noise, flows.fixed_by(a, times[step], times[step])], axis=1))
        shape = len(times), self.series.steps, context.rows.members, len(self.in_bond)
        weights = values[self.fixing_flow, None, None] * jnp.stack(kinds, axis=1)
        window, alive = self._outliving(weights, self.slot, shape)
        rate = context.by_row(steps.rate_shock)[window][:, :, :, pair.T]
        loadings = jnp.sum(alive[..., :2, None] * rate[..., None, :], axis=-3)
        bond = decay_integral(a[pair.T], (times[:, None] - times[window])[..., None, None, None])
        bond *= jnp.stack([jnp.ones_like(self.in_bond), self.in_bond], axis=1)
        spot = context.by_row(steps.spot_shock)[window][:, :, :, pair[0]] - jnp.sum(bond[..., None] * rate, axis=-2)
        on_draws = loadings[..., : rate_draws(rate.shape[-1])].transpose(0, 2, 3, 4, 1, 5)
        prepared = {"fixed": on_draws.reshape(*on_draws.shape[:3], -1)}
        prepared |= {"settled": alive[:, -1, ..., 2].swapaxes(-1, -2)} if context.with_deltas else {}
        return -jnp.sum(loadings[..., 0, :] * spot, axis=(1, -1)), prepared
