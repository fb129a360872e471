"""European and Bermudan swaptions, rolled back on a grid of their currency's short rate.

A value is `growth` × f(ξ), where ξ is the short-rate state in standard deviations. The roll-back gives f on every date
while the option is unexercised, and the ξ beyond which each exercise is made. After it, the underlying is on the fast
path. A European swaption that has a cube is an option on the swap at its own rate.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from xvajax._errors import InputError
from xvajax.conventions import days
from xvajax.numerics import (
    COARSE,
    FINE,
    REACH,
    Array,
    Grouping,
    by_owner,
    cell_positive_part,
    decay_integral,
    expectation,
    exponential_sums,
    pad,
    positive_length,
    pytree,
    safe_divide,
    safe_sqrt,
    static,
)
from xvajax.pricers._cash_settlements import CashSettlements
from xvajax.pricers._collapsed import CollapsedPricer, collapses
from xvajax.pricers._context import LEAST_OPTIONS, PricingContext, PricingSetup
from xvajax.pricers._europeans import Europeans, quoted_swaptions
from xvajax.pricers._flows import Flows, bridge, net
from xvajax.pricers._pricer import MarketValues, PresentValues, SizedOptions
from xvajax.pricers._quoted import QuotedOptions
from xvajax.products import Options, Underlyings
from xvajax.simulation import rate_draws

_CHANCES = np.exp(-(FINE**2) / 2) / np.exp(-(FINE**2) / 2).sum()


def node_spread(variance: Array) -> Array:
    """Return the short rate's standard deviation, with a floor so that today's nodes are apart and give a slope.

    Nodes stay where they are when a quote moves, so that paths can read them off with shared weights.
    """
    return jnp.sqrt(jnp.maximum(jax.lax.stop_gradient(variance), 1e-8))


def roll_back(values: Array, a: Array, rate: Array, variance: Array, later_variance: Array, length: Array) -> Array:
    """Return f at each short `rate` [option, node], from its `values` on the fine nodes of a later date.

    The other arguments are [option]: the mean reversion `a`, the short rate's variance on each of the two dates, and
    the `length` of time between them, in years.
    """
    bond, decay = decay_integral(a, length)[:, None], jnp.exp(-a * length)
    mean = (rate + bond * variance[:, None]) * safe_divide(decay, safe_sqrt(later_variance))[:, None]
    price = jnp.exp(-bond * rate - bond**2 * variance[:, None] / 2)
    return price * expectation(values, mean, 1 - safe_divide(decay**2 * variance, later_variance))


@pytree
class Bermudans(SizedOptions):
    """A batch's swaptions. Exercises are padded by repeating the last.

    The underlying has a block of rows, one for each option, with all its flows. A coupon that only an earlier exercise
    gives may still be unpaid, and then there are more blocks: the last has the flows that the latest exercise gives,
    the one before it those of the exercise before, and so on.
    """

    currency: Int[Array, " option"]
    direction: Real[Array, " option"]  # 1 if it is exercised when rates are high
    strike: Float[Array, " option"]
    physical: Float[Array, " option"]
    paid_at_once: Bool[Array, " option"]  # whether an exercise on its first date would be settled in cash today
    until: Float[Array, " option"]  # when the unexercised option leaves the value
    exercise: Float[Array, "option exercise"]  # times
    count: Int[Array, " option"]  # of its exercises
    flows: Flows  # [option, flow]
    entry: Int[Array, "option flow"]  # the last exercise that gives the flow
    per_rate: Float[Array, "option flow"]  # what 1 more of the fixed rate adds to its amount
    deciding: Int[Array, "date turn slot"]  # the options with an exercise in the step to each date, or −1
    decided: Int[Array, "date turn slot"]  # the number of that exercise
    quoted: QuotedOptions | None
    underlying: CollapsedPricer | None
    underlying_rows: int = static()
    jumps: bool = static(default=True)

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Any]:
        pricers: dict[str, Any] = {"bermudans": cls._of("bermudans", options.items, options.owner, setup)}
        members = CashSettlements.needed(options.items, options.owner, setup)
        if setup.padding.lasts:
            # Whether a simulated date falls between an exercise and its payment changes from day to day.
            members = np.flatnonzero([not option.physical for option in options.items.options])
        if len(members):
            table, owner = options.items.only(members), options.owner[members]
            grids = Bermudans._of("cash settlements", table, owner, setup)
            pricers["cash settlements"] = CashSettlements.of(grids, table, owner, setup)
        return pricers

    @classmethod
    def _of(cls, name: str, table: Underlyings, owner: np.ndarray, setup: PricingSetup) -> Self:
        times, as_of, swaptions = setup.times, setup.curves.as_of, table.options
        size = setup.padding(name, len(swaptions), LEAST_OPTIONS)
        count = np.array([len(swaption.exercise) for swaption in swaptions])
        most = setup.padding(f"{name} exercises", int(count.max()), spare=False)
        dates = np.array([pad(days(swaption.exercise), most, swaption.exercise[-1]) for swaption in swaptions])
        exercise, flows = setup.years(dates), table.flows.copy()
        option, flows["owner"] = table.flows["owner"], owner[table.flows["owner"]]
        flows = setup.owned(flows)
        physical = np.array([swaption.physical for swaption in swaptions])
        for trade in owner[option[physical[option] & ~collapses(flows)]]:
            raise InputError(
                "exercise into a coupon that compounds for over 400 days is not supported", setup.places[trade]
            )

        step = np.where(np.arange(exercise.shape[1]) < count[:, None], np.searchsorted(times, exercise), -1)
        before = np.sum((step[:, :, None] == step[:, None]) & np.tri(step.shape[1], k=-1, dtype=bool), axis=-1)
        (which, number), turns = np.nonzero(step >= 0), 1 + before[step >= 0].max()
        by_turn = by_owner((which + 1, number), (step * turns + before)[which, number], len(times) * turns)
        deciding, decided = (slots.reshape(len(times), turns, -1) for slots in by_turn)

        swaps = flows.copy()
        swaps["owner"], kept = option, physical[option]
        outlived = table.later_exercises(setup.last_date_before(flows["until"]))[kept]
        blocks = setup.padding("bermudan blocks", 1 + int(outlived.max()), spare=False) if kept.any() else 1
        parts = [swaps[kept]]
        for block in range(1, blocks):
            part, ending = swaps.copy(), table.entry + blocks - block
            ended = np.minimum(part["until"], dates[option, np.minimum(ending, count[option] - 1)])
            part["until"], part["owner"] = np.where(ending < count[option], ended, part["until"]), option + block * size
            parts.append(part[kept])
        # With an exercise today, the latest flows of the exercise before it are never there.
        underlying = np.concatenate(parts)
        underlying = underlying[underlying["until"] > as_of]

        def column(values: Any) -> np.ndarray:
            return pad(np.array(values), size)

        columns = by_owner((Flows.of(flows, setup.curves, setup.drivers), table.entry, table.per_rate), option, size)
        width = setup.padding(f"{name} width", columns[1].shape[1], spare=False)
        by_option, entry, per_rate = jax.tree.map(lambda values: pad(values, width, axis=1), columns)
        fixed = [next(stream for stream in swaption.streams if stream.style.index is None) for swaption in swaptions]
        return cls(
            trade=column(owner),
            row=column(setup.row[owner]),
            currency=column(setup.drivers.positions([stream.style.currency for stream in fixed])),
            notional=column([float(swaption.held) for swaption in swaptions]),
            direction=column([-np.sign(stream.notional) for stream in fixed]),
            strike=column([stream.rate for stream in fixed]),
            physical=column(physical * 1.0),
            paid_at_once=column(~physical & (days([paid[0] for paid in table.settled]) <= as_of)),
            until=column(setup.years(setup.until(owner, dates[:, -1]))),
            exercise=column(exercise),
            count=column(count),
            flows=by_option,
            entry=entry,
            per_rate=per_rate,
            deciding=deciding - 1,
            decided=decided,
            quoted=quoted_swaptions(table, owner, setup, size),
            underlying=setup.collapse(f"{name} underlying", net(underlying)[0]) if len(underlying) else None,
            underlying_rows=len(parts) * size,
        )

    def _at_exercise(self, context: PricingContext, variance: Array) -> tuple[Array, Array, Array]:
        """Return the underlying on the fine nodes, its par rate, and that rate's slope to the short rate.

        Each has the leading axes [exercise, option].
        """
        values = self.flows.values(context)
        annuities = replace(self.flows, amount=self.per_rate).values(context)

        @jax.checkpoint
        def on_exercise(exercise: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, time, variance = exercise
            given = (self.entry >= number) & (number < self.count[:, None])
            beta = self.flows.duration(context.reversion, time[:, None])
            move = beta * safe_sqrt(variance)[:, None]
            on_nodes = exponential_sums(values * given * jnp.exp(-(move**2) / 2), move)
            value, annuity, risk = (jnp.sum(amounts * given, axis=1) for amounts in (values, annuities, values * beta))
            return on_nodes, self.strike - safe_divide(value, annuity), safe_divide(risk, annuity)

        return jax.lax.map(on_exercise, (jnp.arange(len(variance)), self.exercise.T, variance))

    def _at_market(self, context: PricingContext, variance: Array, underlying: Array) -> tuple[Array, Array | None]:
        """Return the `underlying` with each European's swap on its own rate.

        It is followed by the market's prices, and by 1 for each that is met, as [2, option].
        """
        if not self.quoted:
            return underlying, None
        values, annuities = self.flows.values(context), replace(self.flows, amount=self.per_rate).values(context)
        sums = (jnp.sum(amounts, axis=1) for amounts in (values, values * (self.per_rate != 0), annuities))
        europeans = Europeans.of(self.quoted, context, *sums)
        met: Array = jnp.ones(len(self.row), bool)
        if self.quoted.at_market:
            move = self.flows.duration(context.reversion, self.exercise[:, :1]) * safe_sqrt(variance[0])[:, None]
            annuity = exponential_sums(annuities * jnp.exp(-(move**2) / 2), move)
            scale, shift, met = europeans.own_swap(underlying[0], annuity, _CHANCES, cell_positive_part)
            underlying = jnp.asarray(underlying).at[0].set(scale[:, None] * underlying[0] + shift[:, None] * annuity)
        return underlying, jax.lax.stop_gradient(jnp.stack([europeans.value, met]))

    def _best(self, context: PricingContext, variance: Array, underlying: Array) -> tuple[Array, Array]:
        """Return the option's value on the fine nodes, and the ξ beyond which it is exercised.

        Both have the leading axes [exercise, option].
        """
        a, exercise = context.reversion[self.currency], self.exercise.T

        def step_back(later: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[Any, Any]:
            value, time, variance_now = now
            rate = safe_sqrt(variance_now)[:, None] * FINE
            waiting = roll_back(later[0], a, rate, variance_now, later[2], later[1] - time)
            best = waiting + cell_positive_part(value - waiting)
            return (best, time, variance_now), (best, REACH - positive_length(value - waiting))

        after_last = 0 * underlying[0], exercise[-1], variance[-1]
        return jax.lax.scan(jax.checkpoint(step_back), after_last, (underlying, exercise, variance), reverse=True)[1]

    def exercises(self, context: PricingContext) -> tuple[Array, Array, tuple[Array, ...]]:
        """Return the underlying on the fine nodes, the exercise boundary, and the result of `_decisions`.

        The first two have the leading axes [exercise, option].
        """
        variance = context.rate_variance(self.row, self.currency, self.exercise.T)
        underlying = self._at_market(context, variance, self._at_exercise(context, variance)[0])[0]
        boundary = self._best(context, variance, underlying)[1]
        return underlying, boundary, self._decisions(context, variance, boundary)

    def prepare(self, context: PricingContext) -> dict[str, Any]:
        a, times, exercise = context.reversion[self.currency], context.times, self.exercise.T
        option, variance = jnp.arange(len(self.row)), context.rate_variance(self.row, self.currency, exercise)
        underlying, par_rate, slope = self._at_exercise(context, variance)
        own, market = self._at_market(context, variance, underlying)
        best, boundary = self._best(context, variance, own)
        if self.quoted:
            # It is the true swap that is delivered, so that is what must be in the money.
            delivers = self.quoted.is_quoted & (self.physical > 0) & (np.arange(len(own)) == 0)[:, None]
            boundary = jnp.where(delivers, REACH - positive_length(underlying[0]), boundary)
        on_dates = context.variance_on_dates(self.row, self.currency).T
        coming = jnp.minimum(jnp.sum(exercise <= times[:, None, None], axis=1), len(exercise) - 1), option
        wait = jnp.maximum(exercise[coming] - times[:, None], 0)

        @jax.checkpoint
        def table(date: tuple[Array, ...]) -> Array:
            return roll_back(date[0], a, node_spread(date[1])[:, None] * COARSE, *date[1:])

        # As a product, since the reverse pass of `best[coming]` would take one date and one option at a time.
        at_coming = jnp.einsum("doe,eon->don", jax.nn.one_hot(coming[0], len(exercise), dtype=best.dtype), best)
        tables = jax.lax.map(table, (at_coming, on_dates, variance[coming], wait))
        first = roll_back(best[0], a, 0 * a[:, None], 0 * a, variance[0], exercise[0])[:, 0]
        # Cash that is settled today has no value.
        first *= ~self.paid_at_once | (boundary[0] > 0)
        sets = context.rows.of(jnp.tile(self.row, self.underlying_rows // len(self.row)))
        inner = replace(context, rows=Grouping(sets, self.underlying_rows, context.rows.groups))
        is_alive = (exercise[-1] > times[:, None]) & (self.until > times[:, None])
        return {
            "tables": tables * (self.notional * is_alive)[..., None],
            "scale": 1 / node_spread(context.market.steps.rate_variance[0]),
            "decisions": self._decisions(context, variance, boundary),
            "underlying": self.underlying.prepare(inner) if self.underlying else None,
            "view": (par_rate[coming], slope[coming] * jnp.exp(-a * wait), exercise[-1] - times[:, None]),
            "today": jnp.broadcast_to(self.notional * first, on_dates.shape),
            "market": None if market is None else jnp.broadcast_to(market, (len(times), *market.shape)),
        }

    def _decisions(self, context: PricingContext, variance: Array, boundary: Array) -> tuple[Array, ...]:
        """Return how far beyond its boundary each exercise is, as a linear function of the date's state and draws.

        The coefficient of the short rate comes first, then those of the draws and a constant. Both have the leading
        axes [date, turn, slot].
        """
        option, date = jnp.maximum(self.deciding, 0), np.arange(len(context.times))[:, None, None]
        which, earlier_date = (self.decided, option), np.maximum(date - 1, 0)
        time, before, after = self.exercise.T[which], context.times[earlier_date], context.times[date]
        share, noise = bridge(before, after, time, time)
        scale = self.direction[option] * safe_divide(1.0, safe_sqrt(variance[which]))
        on_rate = scale * jnp.exp(context.reversion[self.currency[option]] * (after - time) * (self.deciding >= 0))
        shock = context.rate_shock(self.row, self.currency)
        shock = shock[date, option, : rate_draws(shock.shape[-1])] * on_rate[..., None]
        covariance = context.market.steps.covariance[context.copy(self.row), :, self.currency].T
        earlier, later = covariance[earlier_date, option], covariance[date, option]
        constant = on_rate * later - scale * (earlier + share * (later - earlier)) - boundary[which]
        loadings = [(share - 1)[..., None] * shock, noise[..., None] * shock, constant[..., None]]
        return on_rate[..., None], jnp.concatenate(loadings, axis=-1)

    def today(self, prepared: dict[str, Any]) -> PresentValues:
        market = None
        if self.quoted:
            price, met = prepared["market"][0]
            is_met = (met > 0) | (self.notional == 0)
            market = MarketValues(self.notional * ~self.paid_at_once * price, self.quoted.is_quoted, is_met)
        return PresentValues(self.trade, prepared["today"][0], market=market)
