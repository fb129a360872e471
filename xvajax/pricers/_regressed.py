"""Swaptions in a currency whose rates have several factors.

The right is a contract that pays the swap's value on exercise. After physical exercise the plain pricer has the swap.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from xvajax.conventions import days
from xvajax.numerics import Array, pad_rows, pytree, ragged, safe_divide, static
from xvajax.pricers._context import LEAST_OPTIONS, PricingContext, PricingSetup
from xvajax.pricers._contract_arrays import Item
from xvajax.pricers._contracts import ContractPricer
from xvajax.pricers._deltas import state_deltas
from xvajax.pricers._plain import PlainPricer
from xvajax.pricers._pricer import ByName, Deltas, OptionPricer, OptionView, PresentValues, Values
from xvajax.products import Bermudan, Contract, Flows, Observable, Options, Readings, Scripted, Seen
from xvajax.simulation import Block, Draws, Paths


def _exercise(seen: Seen, state: dict[str, Array]) -> Flows:
    return Flows(fee=seen["swap"])


def _right(option: Bermudan, flows: np.ndarray, entry: np.ndarray, paid: np.ndarray) -> Item:
    currency, dates = option.currencies[0], days(option.exercise)
    flow, exercise = ragged(entry + 1)
    above, unit = flows[flow], np.repeat(flows[:1], len(dates))
    above["owner"], unit["owner"] = exercise, np.arange(len(dates))
    for name, values in {"amount": 0.0, "index": "", "power": 0.0, "pay": paid, "convex": False}.items():
        unit[name] = values
    unit["uneven"].fill(())
    readings = Readings(np.full(len(dates), np.nan), np.append(above, unit), np.append(0.0 * flow, np.ones(len(dates))))
    contract = Contract(
        function=_exercise,
        dates=dates,
        paid=paid,
        observe={"swap": Observable("underlying", currency)},
        currency=(currency,),
        calls=dict.fromkeys(option.exercise, "holder"),
    )
    return Scripted(contract, float(option.held)), {"swap": readings}


@pytree
class RegressedPricer(OptionPricer):
    """The swaptions of one currency."""

    rights: ContractPricer
    swaps: PlainPricer
    physical: Float[Array, " option"]
    strike: Float[Array, " option"]
    direction: Real[Array, " option"]
    expiry: Float[Array, " option"]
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
        items = [
            _right(option, table.flows[number == n], table.entry[number == n], table.settled[n])
            for n, option in enumerate(swaptions)
        ]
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
        return cls(
            replace(rights, contracts=replace(contracts, pays=pays, is_pending=is_pending), shares=shares),
            PlainPricer.of(flows, setup.curves, setup.drivers, size),
            1.0 * physical,
            np.array([stream.rate for stream in fixed]),
            np.array([-np.sign(stream.notional) for stream in fixed]),
            setup.years(dates[1]),
            *pad_rows((number, table.entry, table.per_rate), size),
            setup.padding(name, len(swaptions), LEAST_OPTIONS),
        )

    def prepare(self, context: PricingContext) -> tuple[Any, ByName]:
        swaps, contracts = self.swaps.prepare(context), self.rights.contracts
        passed = jnp.sum(contracts.real & (contracts.time <= context.times[:, None, None]), axis=-1)[:, self.option]
        annuity = self.per_rate * self.swaps.flows.unit_values(context)
        swap_and_annuity = jnp.stack(jnp.broadcast_arrays(swaps["values"], annuity), axis=1)
        return self.rights.prepare(context), {
            "swaps": swaps,
            "delivered": swaps["values"] * (contracts.notional * self.physical)[self.option],
            "earlier": 1.0 * jnp.clip(passed - 1 - self.entry, 0, self.rights.shares - 1),
            "coming": swap_and_annuity * (self.entry >= passed)[:, None],
            "expiry": self.expiry - context.times[:, None],
        }

    def scaled(self, factor: Array) -> Self:
        return replace(self, rights=self.rights.scaled(factor))

    def today(self, prepared: tuple[Any, ByName]) -> PresentValues:
        return self.rights.today(prepared[0])

    def on_block(self, prepared: tuple[Any, ByName], draws: Draws, smooth: bool) -> ByName:
        *rights, called = self.rights.with_calls(prepared[0], draws, smooth)
        return prepared[1] | {"rights": rights, "called": called}

    def start(self, paths: int) -> Array:
        return self.swaps.start(paths)

    def _exercised(self, state: Array, prepared: ByName) -> Float[Array, "flow path"]:
        called = prepared["called"][self.option, prepared["earlier"].astype(int)]
        return prepared["delivered"][:, None] * called * jnp.exp(state)

    def value(self, state: Array, prepared: ByName, now: Paths, block: Block, rows: int) -> tuple[Array, Values]:
        state = self.swaps.advance(state, prepared["swaps"], block)
        swaps = jax.ops.segment_sum(self._exercised(state, prepared), self.swaps.flows.row, rows)
        return state, prepared["rights"][0] + swaps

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
