"""Swaptions in a currency whose rates have several factors.

The right is a contract that pays the swap's value on exercise. After physical exercise the plain pricer has the swap.
A European one that has a cube pays the value of the swap on its own rate, which is found on the training paths.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real
from scipy.special import ndtri

from xvajax.conventions import days
from xvajax.numerics import Array, pad_rows, positive_part, pytree, ragged, safe_divide, static, take
from xvajax.pricers._context import LEAST_OPTIONS, PricingContext, PricingSetup
from xvajax.pricers._contract_arrays import Item
from xvajax.pricers._contract_paths import ContractMarket, walk
from xvajax.pricers._contracts import ContractPricer
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._europeans import Europeans, quoted_swaptions
from xvajax.pricers._plain import PlainPricer
from xvajax.pricers._pricer import ByName, Deltas, MarketValues, OptionPricer, OptionView, PresentValues, Values
from xvajax.pricers._quoted import QuotedOptions
from xvajax.products import Contract, Flows, Observable, Options, Readings, Scripted, Seen, Underlyings
from xvajax.simulation import Block, Draws, Paths

# An option's own rate is fitted at a strike that at least this many training paths end beyond.
_LEAST_PATHS = 32
# The contracts' market and fits; the inputs by date; any terms of the options' own rates; and their market values,
# above 1 for each that is met.
Prepared = tuple[Any, ByName, dict[str, Array], Array | None]


def _exercise(seen: Seen, state: dict[str, Array]) -> Flows:
    return Flows(fee=seen["swap"])


def _exercise_at_market(seen: Seen, state: dict[str, Array]) -> Flows:
    """Pay the option on its own rate. If the true swap is delivered, it is that which decides the exercise."""
    own = seen["scale"] * seen["swap"] + seen["shift"] * seen["annuity"]
    fee = jnp.where(seen["physical"] > 0, seen["swap"], own)
    return Flows(positive_part(own) - positive_part(fee), fee=fee)


def _swap_and_annuity(seen: Seen, state: dict[str, Array]) -> Flows:
    return Flows(seen["swap"], fee=seen["annuity"])


def _on_exercise(flows: np.ndarray, exercise: np.ndarray, unit: np.ndarray) -> Readings:
    """Return the value of the `flows` that each `exercise` gives, over that of the `unit` which it pays."""
    flows["owner"], ones = exercise, np.ones(len(unit))
    return Readings(np.nan * ones, np.append(flows, unit), np.append(0.0 * exercise, ones))


def _right(table: Underlyings, number: int, at_market: bool) -> Item:
    option, paid, is_own = table.options[number], table.settled[number], table.flows["owner"] == number
    currency, dates, flows = option.currencies[0], days(option.exercise), table.flows[is_own]
    (flow, exercise), unit = ragged(table.entry[is_own] + 1), np.repeat(flows[:1], len(dates))
    unit["owner"] = np.arange(len(dates))
    for name, values in {"amount": 0.0, "index": "", "power": 0.0, "pay": paid, "convex": False}.items():
        unit[name] = values
    unit["uneven"].fill(())
    readings, terms = {"swap": _on_exercise(flows[flow], exercise, unit)}, {}
    if at_market:
        flows["amount"] = table.per_rate[is_own] * (len(dates) == 1)
        fixed_leg = flows[flows["amount"] != 0]
        readings["annuity"] = _on_exercise(fixed_leg, np.zeros(len(fixed_leg), int), unit)
        terms = {"scale": 1.0, "shift": 0.0, "physical": float(option.physical)}
    contract = Contract(
        function=_exercise_at_market if at_market else _exercise,
        dates=dates,
        paid=paid,
        observe=dict.fromkeys(readings, Observable("underlying", currency)),
        currency=(currency,),
        terms={name: np.full(len(dates), value) for name, value in terms.items()},
        calls=dict.fromkeys(option.exercise, "holder"),
    )
    return Scripted(contract, float(option.held)), readings


@pytree
class RegressedPricer(OptionPricer):
    """The swaptions of one currency."""

    rights: ContractPricer
    swaps: PlainPricer
    physical: Float[Array, " option"]
    strike: Float[Array, " option"]
    direction: Real[Array, " option"]
    expiry: Float[Array, " option"]
    until: Float[Array, " option"]  # when the right, or its cash, leaves the value
    quoted: QuotedOptions | None
    europeans: Int[Array, " european"]  # the positions of those that are brought to the market
    option: Int[Array, " flow"]
    entry: Int[Array, " flow"]  # the last exercise that gives the flow
    per_rate: Float[Array, " flow"]  # what 1 more of the fixed rate adds to its amount
    size: int = static()  # of SA-CCR's rows
    jumps: bool = static(default=True)
    needs_whole_paths: ClassVar[bool] = True

    @classmethod
    def of(cls, options: Options, setup: PricingSetup) -> dict[str, Self]:
        names = np.array([swaption.name for swaption in options.items.options])
        return {str(name): cls._of(name, np.flatnonzero(names == name), options, setup) for name in np.unique(names)}

    @classmethod
    def _of(cls, name: str, members: np.ndarray, options: Options, setup: PricingSetup) -> Self:
        table, owner = options.items.only(members), options.owner[members]
        swaptions, number = table.options, table.flows["owner"]
        physical = np.array([swaption.physical for swaption in swaptions])
        quoted = quoted_swaptions(table, owner, setup, len(swaptions))
        europeans = np.flatnonzero(quoted.is_quoted & quoted.at_market if quoted else [])
        items = [_right(table, n, bool(len(europeans))) for n in range(len(swaptions))]
        dates = options.last_payment[members], options.last_event[members]
        (rights,) = ContractPricer.of(Options(items, owner, *dates, options.needs, options.sure), setup).values()
        # A physical exercise pays nothing, so it counts even today, and nothing of it waits to be paid.
        contracts = rights.contracts
        pays = contracts.pays | contracts.real & physical[:, None]
        is_pending = contracts.is_pending * ~physical[:, None, None]
        flows, size = table.flows.copy(), setup.padding(f"{name} flows", len(number), 4)
        flows["owner"] = owner[number]
        flows = setup.owned(flows)
        shares = 1 + int(table.later_exercises(setup.last_date_before(flows["until"])).max())
        fixed = [next(stream for stream in swaption.streams if stream.style.index is None) for swaption in swaptions]
        until = setup.until(owner, dates[0])
        return cls(
            replace(rights, contracts=replace(contracts, pays=pays, is_pending=is_pending), shares=shares),
            PlainPricer.of(flows, setup.curves, setup.drivers, size),
            1.0 * physical,
            np.array([stream.rate for stream in fixed]),
            np.array([-np.sign(stream.notional) for stream in fixed]),
            setup.years(dates[1]),
            setup.years(np.where(physical, np.minimum(until, dates[1]), until)),
            quoted,
            europeans,
            *pad_rows((number, table.entry, table.per_rate), size),
            setup.padding(name, len(swaptions), LEAST_OPTIONS),
        )

    def _own_rates(self, context: PricingContext, europeans: Europeans) -> tuple[dict[str, Array], Array]:
        """Return the terms [option, event] that put each European on its own rate, and whether its price is met."""
        contracts, training = take(jax.tree.map(jnp.asarray, self.rights.contracts), self.europeans), context.training
        assert training
        contracts = replace(contracts, notional=jnp.ones_like(contracts.notional), pays=contracts.real)
        shape = self.rights.shape._replace(function=_swap_and_annuity)

        @jax.checkpoint
        def at_expiry(trade: tuple[Any, ContractMarket]) -> tuple[Array, Array]:
            values = walk(shape, *trade, training, False).values[0]
            return values[0], values[2]

        swap, annuity = jax.lax.map(at_expiry, (contracts, ContractMarket.of(contracts, shape, context)))
        weights, reach = np.full(training.paths, 1 / training.paths), -ndtri(min(_LEAST_PATHS / training.paths, 0.3))
        scale, shift, met = take(europeans, self.europeans).own_swap(swap, annuity, weights, positive_part, reach)
        given, found = self.rights.contracts.terms, {"scale": scale, "shift": shift}
        terms: dict[str, Array] = {
            name: jnp.asarray(given[name]).at[self.europeans].set(found[name][:, None]) for name in found
        }
        return terms, jnp.ones(len(self.strike), bool).at[self.europeans].set(met)

    def _rights(self, terms: dict[str, Array]) -> ContractPricer:
        return replace(self.rights, contracts=replace(self.rights.contracts, terms=self.rights.contracts.terms | terms))

    def prepare(self, context: PricingContext) -> Prepared:
        swaps, contracts, times = self.swaps.prepare(context), self.rights.contracts, context.times[:, None]
        passed = jnp.sum(contracts.real & (contracts.time <= times[..., None]), axis=-1)[:, self.option]
        units, terms, market = self.swaps.flows.unit_values(context), dict[str, Array](), None
        if self.quoted:
            amounts = self.swaps.flows.amount, self.swaps.flows.amount * (self.per_rate != 0), self.per_rate
            sums = (jax.ops.segment_sum(amount * units, self.option, len(self.strike)) for amount in amounts)
            europeans = Europeans.of(self.quoted, context, *sums)
            met: Array = jnp.ones(len(self.strike), bool)
            if len(self.europeans):
                terms, met = self._own_rates(context, europeans)
            notional = contracts.notional * contracts.pays[:, 0]
            market = jnp.stack([notional * europeans.value, met | (notional == 0)])
        rights = self._rights(terms).prepare(context)
        swap_and_annuity = jnp.stack(jnp.broadcast_arrays(swaps["values"], self.per_rate * units), axis=1)
        by_date = {
            "swaps": swaps,
            "delivered": swaps["values"] * (contracts.notional * self.physical)[self.option],
            "earlier": 1.0 * jnp.clip(passed - 1 - self.entry, 0, self.rights.shares - 1),
            "coming": swap_and_annuity * (self.entry >= passed)[:, None],
            "expiry": self.expiry - times,
        }
        if self.quoted and market is not None and terms:
            # What the regression still misses is held as cash, whose discounted value is the same on every path.
            rest = self.quoted.is_quoted * (market[0] - self.rights.today(rights).value) * (self.until > times)
            by_date["rest"] = jax.ops.segment_sum(rest.T, contracts.row, self.rights.rows).T
        return rights, by_date, terms, market

    def scaled(self, factor: Array) -> Self:
        return replace(self, rights=self.rights.scaled(factor))

    def today(self, prepared: Prepared) -> PresentValues:
        values, (terms, prices) = self.rights.today(prepared[0]), prepared[2:]
        if not self.quoted or prices is None:
            return values
        market = MarketValues(prices[0], self.quoted.is_quoted, prices[1] > 0)
        if not terms:
            return replace(values, market=market)
        assert values.error is not None
        value = jnp.where(market.is_quoted & market.met, market.value, values.value)
        return PresentValues(values.trade, value, values.error * ~market.is_quoted, market)

    def on_block(self, prepared: Prepared, draws: Draws, smooth: bool) -> ByName:
        *rights, called = self._rights(prepared[2]).with_calls(prepared[0], draws, smooth)
        return prepared[1] | {"rights": rights, "called": called}

    def start(self, paths: int) -> Array:
        return self.swaps.start(paths)

    def _exercised(self, state: Array, prepared: ByName) -> Float[Array, "flow path"]:
        called = prepared["called"][self.option, prepared["earlier"].astype(int)]
        return prepared["delivered"][:, None] * called * jnp.exp(state)

    def value(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[Array, Values]:
        state = self.swaps.advance(state, prepared["swaps"], block)
        swaps = jax.ops.segment_sum(self._exercised(state, prepared), self.swaps.flows.row, rows)
        return state, prepared["rights"][0] + swaps + (prepared["rest"][:, None] if "rest" in prepared else 0)

    def deltas(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> Deltas:
        loadings, values = prepared["swaps"]["deltas"], self._exercised(state, prepared)
        return prepared["rights"][1] + state_deltas(loadings, values, self.swaps.flows.row, rows, False)

    def view(self, state: Array, prepared: ByName, now: Paths) -> OptionView:
        value, annuity = (
            jax.ops.segment_sum(amounts[:, None] * jnp.exp(state), self.option, len(self.strike))
            for amounts in prepared["coming"]
        )
        called, expiry = prepared["called"][:, 0], prepared["expiry"]
        unexercised, forward = (1 - called) * (expiry > 0)[:, None], self.strike[:, None] - safe_divide(value, annuity)
        view = OptionView(forward, self.strike, self.direction, expiry, unexercised, called * self.physical[:, None])
        spare = self.size - len(self.strike)
        return jax.tree.map(lambda column: jnp.pad(column, [(0, spare)] + [(0, 0)] * (column.ndim - 1)), view)
