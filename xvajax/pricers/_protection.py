"""What credit derivatives are worth for each value of the common factor and each number of defaults so far."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.conventions import days, years_between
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
)
from xvajax.pricers._bermudan_grids import node_spread, roll_back
from xvajax.pricers._flows import Flows
from xvajax.pricers._pricer import PricingContext, PricingSetup
from xvajax.products import Protection, last_payment
from xvajax.simulation import FACTOR, Names, further_defaults, log_survival


@pytree
class Schedules:
    """The trades' periods, cut at the simulated dates, as [trade, node]. A node ends the span from the one before."""

    trade: Array
    row: Array
    name: Array  # [trade]: its place among the pool's names
    currency: Array
    notional: Array
    until: Array
    times: Array
    covered: Array  # whether a default in the span is paid for
    coupon: Array  # paid at the node, per unit outstanding
    accrued: Array  # paid on a default in the span
    log_value: Lookup  # [trade, (node, middle of its span), node]: of a unit of the currency
    on_date: Array  # [date, trade]: its node

    @classmethod
    def of(
        cls, items: Sequence[Protection], owner: np.ndarray, name: Sequence[int], setup: PricingSetup, cut: bool
    ) -> Self:
        """Lay out the trades' schedules. Without `cut`, the nodes are only today and the ends of the periods."""
        curves, as_of = setup.curves, setup.curves.as_of
        simulated = as_of + np.rint(setup.times * 365).astype("m8[D]")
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
        began = np.stack(
            [
                dates[np.maximum(np.searchsorted(dates, end) - 1, 0)]
                for dates, end in zip(period_dates, reached, strict=True)
            ]
        )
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
            years_between(as_of, setup.until(owner, ends[:, -1])),
            years_between(as_of, reached),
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
        references = jax.tree.map(lambda values: values[self.name], names)
        terms = references.terms(context.market.references)
        value = jnp.exp(self.log_value.from_own(context.market.levels, context.copy(self.row)[:, None, None]))
        value *= (self.notional[:, None] * context.csa_discount(self.row[:, None], self.times))[:, None]
        return terms.loss, log_survival(references.threshold(terms, self.times), terms.loading), value


@pytree
class Layers:
    """CDS and tranches on pools of one size."""

    schedules: Schedules
    layer: Array  # [trade, (attachment, detachment)]

    def tables(self, names: Names, size: int, context: PricingContext) -> Array:
        """Return today's value of what is still to come, as [date, trade, defaults, factor].

        It is rolled back over the nodes.
        """
        schedules, share = self.schedules, np.arange(size + 1) / size

        def trade_table(trade: tuple[Array, ...]) -> Array:
            loss, logs, value, (low, high), *by_node = trade
            lost = share_of_layer(share * loss, low, high)
            left = 1 - lost - share_of_layer(share * (1 - loss), 1 - high, 1 - low)

            @jax.checkpoint
            def step_back(later: Array, node: tuple[Array, ...]) -> tuple[Array, Array]:
                log_survival, (at_end, in_middle), covered, coupon, accrued = node
                so_far = in_middle * (covered * lost + accrued * left)
                now = jnp.einsum(
                    "fnm,fm->fn", further_defaults(log_survival, size), later + so_far - at_end * coupon * left
                )
                return now - so_far, later

            nodes = jnp.diff(logs, axis=0, prepend=logs[:1]), value.T, *by_node
            return jax.lax.scan(step_back, jnp.zeros((len(FACTOR), size + 1)), nodes, reverse=True)[1]

        tables = jax.lax.map(
            trade_table,
            (*schedules.market(names, context), self.layer, schedules.covered, schedules.coupon, schedules.accrued),
        )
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
        seen = jax.tree.map(lambda values: values[schedules.name], names)
        terms = seen.terms(context.market.references)
        so_far = log_survival(seen.threshold(terms, times[None]), terms.loading)
        variance = context.rate_variance(schedules.row, schedules.currency, schedules.times.T).T
        on_dates = context.market.steps.rate_variance[context.copy(schedules.row), :, schedules.currency]

        def trade_table(trade: tuple[Any, ...]) -> Array:
            flows, values, a, ends, covered, variance, logs, so_far, on_dates = trade
            move = flows.duration(context.reversion, ends[:, None]) * safe_sqrt(variance)[:, None]
            payoff = cell_positive_part(
                exponential_sums(values * (flows.pay > ends[:, None]) * jnp.exp(-(move**2) / 2), move)
            )

            @jax.checkpoint
            def on_date(date: tuple[Array, ...]) -> Array:
                time, variance_now, alive = date
                rate, ones = node_spread(variance_now) * COARSE, jnp.ones_like(ends)
                options = roll_back(
                    payoff, a * ones, rate * ones[:, None], variance_now * ones, variance, jnp.maximum(ends - time, 0)
                )
                chances = -jnp.diff(jnp.exp(jnp.minimum(logs - alive, 0)), axis=0, prepend=1.0)
                return (chances * (covered * (ends > time))[:, None]).T @ options

            return jax.lax.map(on_date, (times, on_dates, so_far))

        inputs = (
            self.flows,
            self.flows.values(context),
            context.reversion[schedules.currency],
            schedules.times,
            schedules.covered,
        )
        tables = jax.lax.map(trade_table, (*inputs, variance, logs, so_far, on_dates)).swapaxes(0, 1)
        return tables * (loss * schedules.notional * (schedules.until > times[:, None]))[
            ..., None, None
        ], 1 / node_spread(on_dates.T)
