"""Cash flows as arrays, and how much of each one's fixing a step of the simulation reveals."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from xvajax.conventions import years_between
from xvajax.market import Curves
from xvajax.numerics import Array, Lookup, decay_integral, pytree
from xvajax.pricers._context import PricingContext
from xvajax.products import log_unit_value
from xvajax.simulation import Drivers, Factors


def net(flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up each owner's flows that differ in amount alone. Return the sums, and the position of each flow's sum."""
    terms = [name for name in flows.dtype.names or () if name not in ("amount", "period")]
    group = np.zeros(len(flows), int)
    count = 1  # more than any number in `group`
    for column in (flows[name] for name in terms):
        whole = column.astype(int) if column.dtype.kind in "Mi" else np.zeros(0, int)
        if len(whole) and int(whole.max()) - int(whole.min()) < 2**31:
            codes = whole - whole.min()
        else:
            codes = pd.factorize(column, use_na_sentinel=False)[0]
        kinds = int(codes.max(initial=0)) + 1
        if count * kinds >= 2**62:
            group, count = pd.factorize(group)[0], len(flows)
        group, count = group * kinds + codes, count * kinds
    group = pd.factorize(group)[0]
    netted = flows[np.unique(group, return_index=True)[1]]
    netted["amount"] = np.bincount(group, flows["amount"])
    return netted, group


def revealed(at: Array, fix_from: Array, fix_to: Array) -> Array:
    """Return the share of an observation window that has passed at the time `at`. The window may have no length."""
    return jnp.where(at >= fix_to, 1.0, jnp.maximum(at - fix_from, 0) / jnp.maximum(fix_to - fix_from, 1e-9))


def bridge(before: Array, after: Array, fix_from: Array, fix_to: Array) -> tuple[Array, Array]:
    """Return an observation's loading on a step's shock, and its loading on independent noise.

    For a fixing at the share θ of the step these are θ and √(θ(1 − θ)), as in a Brownian bridge. Here is a fixing
    a fifth of the way through a step of one year:

    >>> before, after, fixing = np.array([0.0, 1.0, 0.2])
    >>> [round(float(loading), 4) for loading in bridge(before, after, fixing, fixing)]
    [0.2, 0.4]
    """
    first, last = (jnp.clip((at - before) / jnp.maximum(after - before, 1e-9), 0, 1) for at in (fix_from, fix_to))
    mean = (first + last) / 2
    return mean, jnp.sqrt(jnp.maximum(first + (last - first) / 3 - mean**2, 0))


@pytree
class Flows:
    """The columns of the flow table, with times in years."""

    row: Int[Array, "*flow"]
    currency: Int[Array, "*flow"]
    amount: Float[Array, "*flow"]
    log_value: Lookup
    pay: Float[Array, "*flow"]
    until: Float[Array, "*flow"]
    power: Float[Array, "*flow"]  # 0 also if the growth is observed today, and so is not random
    start: Float[Array, "*flow"]
    end: Float[Array, "*flow"]
    fix_from: Float[Array, "*flow"]
    fix_to: Float[Array, "*flow"]
    convex: Bool[Array, "*flow"] | None  # whether it fixes in arrears; `None` if none does
    basis: Int[Array, "*flow"] | None  # the factor that moves its index's spread, or 0; `None` if none has one

    @classmethod
    def of(cls, flows: np.ndarray, curves: Curves, drivers: Drivers) -> Self:
        """Build the columns from a table of flows whose `owner` is each flow's row."""
        dates = "pay", "until", "start", "end", "fix_from", "fix_to"
        times = {name: years_between(curves.as_of, flows[name]) for name in dates}
        power = flows["power"] * (flows["fix_to"] > curves.as_of)
        value, basis = Lookup.of(log_unit_value(flows, curves)), np.zeros(len(flows), int)
        for index, factor in (entry for entry in drivers.bases.items() if entry[1] in drivers.currencies):
            basis[flows["index"] == index] = drivers.currencies.index(factor)
        convex, moving = (column if column.any() else None for column in (flows["convex"], basis))
        columns = flows["owner"], drivers.positions(flows["currency"]), flows["amount"], value
        return cls(*columns, power=power, convex=convex, basis=moving, **times)

    def by_factor(self, context: PricingContext) -> list[tuple[Self, Array | float]]:
        """Return the flows as each short rate that moves them sees them, with that rate's weight in their bonds."""
        views = [
            (replace(self, currency=factor, power=self.power * weight), weight)
            for factor, weight in context.linked(self.currency)
        ]
        if self.basis is not None:
            views.append((replace(self, currency=self.basis, power=self.power * (self.basis > 0)), 0.0))
        return views

    def _factors(self, context: PricingContext) -> Factors:
        return context.factors(self.row, jnp.stack([view.currency for view, _ in self.by_factor(context)], axis=-1))

    def values(self, context: PricingContext) -> Float[Array, "*flow"]:
        """Return each flow's value today."""
        return self.amount * self.unit_values(context)

    def unit_values(self, context: PricingContext) -> Float[Array, "*flow"]:
        """Return each flow's value today, per unit of its amount."""
        unit = jnp.exp(self.log_value.from_own(context.market.levels, context.copy(self.row)))
        if self.convex is not None:
            # The growth is a martingale for payment at its own end. Paid earlier, its mean is higher by a covariance.
            a, at, views = context.reversion, self.fix_from, self.by_factor(context)
            growth = jnp.stack([view.growth_loading(a, at) for view, _ in views], axis=-1)
            early = [
                weight
                * (decay_integral(a[view.currency], self.end - at) - decay_integral(a[view.currency], self.pay - at))
                for view, weight in views
            ]
            covariance = self._factors(context).covariance(at)
            unit *= jnp.exp(self.convex * jnp.einsum("...f,...fg,...g->...", growth, covariance, jnp.stack(early, -1)))
        return unit * context.csa_discount(self.row, self.pay)

    def growth_variance(self, context: PricingContext) -> Float[Array, "*flow"]:
        """Return the variance of each flow's log growth, once it has fixed."""
        power = jnp.stack([view.power for view, _ in self.by_factor(context)], axis=-1)
        return self._factors(context).growth_variance(power, self.start, self.end, self.fix_from, self.fix_to)

    def growth_loading(self, reversion: Array, at: Array) -> Array:
        """Return the loading of the log growth on the short rate at the time `at`, as if none of it had fixed."""
        a = reversion[self.currency]
        return self.power * (decay_integral(a, self.end - at) - decay_integral(a, self.start - at))

    def duration(self, reversion: Array, at: Array, in_bond: Array | float = 1.0) -> Array:
        """Return β, such that the log value moves by −β times the short rate at `at`, as if none of it had fixed."""
        return in_bond * decay_integral(reversion[self.currency], self.pay - at) - self.growth_loading(reversion, at)

    def fixed_by(self, reversion: Array, time: Array, at: Array) -> Array:
        """Return the part of `growth_loading` at the time `at` that has fixed by `time`."""
        a = reversion[self.currency]
        reached = self.start + (self.end - self.start) * revealed(time, self.fix_from, self.fix_to)
        return self.power * (decay_integral(a, reached - at) - decay_integral(a, self.start - at))

    def fixed_loading(self, reversion: Array, before: Array, after: Array) -> tuple[Array, Array]:
        """Return the part of `growth_loading` that fixing has removed in a step, and the loading on bridge noise."""
        mean, noise = bridge(before, after, self.fix_from, self.fix_to)
        earlier, later = self.fixed_by(reversion, before, after), self.fixed_by(reversion, after, after)
        return later - mean * (later - earlier), noise * (later - earlier)
