"""What credit derivatives are worth for each value of the common factor and each number of defaults so far."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from xvajax.conventions import days
from xvajax.numerics import (
    COARSE,
    Array,
    Lookup,
    cell_positive_part,
    exponential_sums,
    pad,
    pytree,
    safe_sqrt,
    share_of_layer,
    size_class,
    take,
)
from xvajax.pricers._bermudan_grids import node_spread, roll_back
from xvajax.pricers._context import PricingContext, PricingSetup
from xvajax.pricers._flows import Flows
from xvajax.products import Protection, last_payment
from xvajax.simulation import FACTOR, Names, further_defaults, log_survival


@pytree
class Schedules:
    """The trades' periods, cut at the simulated dates. A node ends the span from the one before."""

    trade: Int[Array, " trade"]
    row: Int[Array, " trade"]
    name: Int[Array, " trade"]  # its place among the pool's names
    currency: Int[Array, " trade"]
    notional: Real[Array, " trade"]
    until: Float[Array, " trade"]
    times: Float[Array, "trade node"]
    covered: Float[Array, "trade node"]  # whether a default in the span is paid for
    coupon: Float[Array, "trade node"]  # paid at the node, per unit outstanding
    accrued: Float[Array, "trade node"]  # paid on a default in the span
    log_value: Lookup  # [trade, (node, middle of its span), node]: of a unit of the currency
    on_date: Int[Array, "date trade"]  # its node

    @classmethod
    def of(
        cls, items: Sequence[Protection], owner: np.ndarray, name: Sequence[int], setup: PricingSetup, cut: bool
    ) -> Self:
        """Lay out the trades' schedules. Without `cut`, the nodes are only today and the ends of the periods."""
        curves, as_of, simulated = setup.curves, setup.curves.as_of, setup.dates
        period_dates = [days(cover.dates) for cover in items]
        # Protection holds from the very start of its first day.
        spans = [np.append(dates[0] - np.timedelta64(1, "D"), dates[1:]) for dates in period_dates]
        maturity, paid = days([[dates[-1]] for dates in period_dates]), days([[last_payment(cover)] for cover in items])
        nodes = [
            np.union1d(np.maximum(np.append(dates, last), as_of), simulated[simulated < last] if cut else [as_of])
            for dates, last in zip(spans, paid, strict=True)
        ]
        size = size_class(max(map(len, nodes)))
        ends = np.stack([pad(dates, size, dates[-1]) for dates in nodes])
        starts = np.concatenate([ends[:, :1], ends[:, :-1]], axis=1)
        middle, first = starts + (ends - starts) // 2, np.array([dates[:1] for dates in spans])
        # Nodes after a maturity on a weekend only wait for the last coupon: nothing accrues, and no default counts.
        reached = np.minimum(ends, maturity)
        periods = zip(period_dates, reached, strict=True)
        began = np.stack([dates[np.maximum(np.searchsorted(dates, end) - 1, 0)] for dates, end in periods])
        covered = (ends > starts) & (ends > first) & (ends <= maturity)
        is_inner = np.stack([np.isin(end, dates[1:-1]) for dates, end in zip(period_dates, ends, strict=True)])
        pays, rate = (ends > starts) & (is_inner | (ends == paid)), np.array([[cover.coupon / 360] for cover in items])
        currencies = np.array([cover.currency for cover in items], object)
        value_dates = np.stack([ends, middle], axis=1)
        log_value = Lookup.of(curves.each(curves.log_value, currencies.repeat(2 * size), value_dates.ravel()))
        return cls(
            owner,
            setup.row[owner],
            np.array(name),
            setup.drivers.positions(currencies),
            np.array([cover.notional for cover in items]),
            setup.years(setup.until(owner, ends[:, -1])),
            setup.years(reached),
            1.0 * covered,
            # The last period also accrues its final day.
            pays * rate * ((reached - began).astype(float) + (ends == paid)),
            covered * rate * (middle - began).astype(float),
            jax.tree.map(lambda rows: rows.reshape(*value_dates.shape, -1), log_value),
            np.minimum([np.searchsorted(end, simulated, "right") - 1 for end in ends], size - 1).T,
        )

    def market(self, names: Names, context: PricingContext) -> tuple[Array, Array, Array]:
        """Return each trade's loss in a default, its log survival, and today's value of its notional.

        The shapes are [trade], [trade, node, factor] and [trade, (node, middle), node].
        """
        references = take(names, self.name)
        terms = references.terms(context.market.references)
        value = jnp.exp(self.log_value.from_own(context.market.levels, context.copy(self.row)[:, None, None]))
        value *= (self.notional[:, None] * context.csa_discount(self.row[:, None], self.times))[:, None]
        return terms.loss, log_survival(references.threshold(terms, self.times), terms.loading), value


@pytree
class Layers:
    """CDS and tranches on pools of one size."""

    schedules: Schedules
    layer: Real[Array, "trade 2"]  # the attachment and the detachment

    def tables(self, names: Names, size: int, context: PricingContext) -> Float[Array, "date trade defaults factor"]:
        """Return today's value of what is still to come, which is rolled back over the nodes."""
        schedules, share = self.schedules, np.arange(size + 1) / size

        def trade_table(trade: tuple[Array, ...]) -> Array:
            loss, logs, value, (low, high), *by_node = trade
            lost = share_of_layer(share * loss, low, high)
            left = 1 - lost - share_of_layer(share * (1 - loss), 1 - high, 1 - low)

            @jax.checkpoint
            def step_back(later: Array, node: tuple[Array, ...]) -> tuple[Array, Array]:
                log_survival, (at_end, in_middle), covered, coupon, accrued = node
                so_far = in_middle * (covered * lost + accrued * left)
                at_node = later + so_far - at_end * coupon * left
                now = jnp.einsum("fnm,fm->fn", further_defaults(log_survival, size), at_node)
                return now - so_far, later

            nodes = jnp.diff(logs, axis=0, prepend=logs[:1]), value.T, *by_node
            return jax.lax.scan(step_back, jnp.zeros((len(FACTOR), size + 1)), nodes, reverse=True)[1]

        by_node = schedules.covered, schedules.coupon, schedules.accrued
        tables = jax.lax.map(trade_table, (*schedules.market(names, context), self.layer, *by_node))
        live = schedules.until > context.times[:, None]
        return tables[np.arange(len(schedules.row)), schedules.on_date].swapaxes(-1, -2) * live[..., None, None]


@pytree
class Contingents:
    """Contingent CDS: for each period, the chance of a default in it times an option on the swap at its end."""

    schedules: Schedules
    flows: Flows  # [trade, flow]

    def tables(self, names: Names, context: PricingContext) -> tuple[Array, Array]:
        """Return the values if the name is alive, and the scale [date, trade] of the short rate's nodes.

        The values are [date, trade, factor, node of the short rate].
        """
        schedules, times = self.schedules, context.times
        loss, logs, _ = schedules.market(names, context)
        seen = take(names, schedules.name)
        terms = seen.terms(context.market.references)
        so_far = log_survival(seen.threshold(terms, times[None]), terms.loading)
        variance = context.rate_variance(schedules.row, schedules.currency, schedules.times.T).T
        on_dates = context.variance_on_dates(schedules.row, schedules.currency)

        def trade_table(trade: tuple[Any, ...]) -> Array:
            flows, values, a, ends, covered, variance, logs, so_far, on_dates = trade
            move = flows.duration(context.reversion, ends[:, None]) * safe_sqrt(variance)[:, None]
            swap = exponential_sums(values * (flows.pay > ends[:, None]) * jnp.exp(-(move**2) / 2), move)
            payoff = cell_positive_part(swap)

            @jax.checkpoint
            def on_date(date: tuple[Array, ...]) -> Array:
                time, variance_now, alive = date
                rate, ones = node_spread(variance_now) * COARSE, jnp.ones_like(ends)
                wait = jnp.maximum(ends - time, 0)
                options = roll_back(payoff, a * ones, rate * ones[:, None], variance_now * ones, variance, wait)
                chances = -jnp.diff(jnp.exp(jnp.minimum(logs - alive, 0)), axis=0, prepend=1.0)
                return (chances * (covered * (ends > time))[:, None]).T @ options

            return jax.lax.map(on_date, (times, on_dates, so_far))

        swaps = self.flows, self.flows.values(context), context.reversion[schedules.currency]
        inputs = *swaps, schedules.times, schedules.covered, variance, logs, so_far, on_dates
        tables = jax.lax.map(trade_table, inputs).swapaxes(0, 1)
        at_risk = loss * schedules.notional * (schedules.until > times[:, None])
        return tables * at_risk[..., None, None], 1 / node_spread(on_dates.T)
