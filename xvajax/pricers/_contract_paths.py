"""One contract on a set of paths: its currencies' states on its events, and what its function gives there."""

from dataclasses import field, replace
from functools import partial, reduce
from operator import add
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics import Array, decay_integral, pytree, safe_divide, safe_sqrt
from xvajax.pricers._context import PricingContext
from xvajax.pricers._contract_arrays import Contracts, Shape
from xvajax.pricers._pricer import ByName
from xvajax.products import Seen, amounts
from xvajax.simulation import Draws, combine, state_covariance, transitions


@pytree
class Point:
    """What the future depends on, on dates or events."""

    model: Float[Array, "*date state path"]  # u of each of the contract's own currencies, and then z
    running: Float[Array, "*date running path"]  # the states to regress on, then each stochastic volatility
    anchor: Float[Array, "*date path"] | None  # ln of the level that the price is relative to

    def normaliser(self, shape: Shape) -> Array:
        """Return what fits are divided by, which is the first currency's growth up to a constant."""
        return jnp.exp(self.model[shape.currencies])

    def variables(self, shape: Shape) -> Array:
        """Return the variables of a regression: the short rates, and the log prices against the first currency.

        For a contract on an asset, the price itself is a variable too.
        """
        count = shape.currencies
        rates = self.model[np.array(shape.rates)]
        for position, weights in shape.carried:
            rates += np.array(weights, rates.dtype)[:, None] * self.model[position]
        prices = self.model[count + np.array(shape.spots, int)] - self.model[count]
        if self.anchor is not None:
            prices = jnp.concatenate([prices[:1] - self.anchor, prices])
        if shape.first == "rates":
            return jnp.concatenate([rates, prices])
        return jnp.concatenate([prices, rates, jnp.exp(prices[:1])][: 2 + (shape.first == "asset")])


@pytree
class Bonds:
    """Flows whose deflated value per unit of today's is exp(loading · states − offset)."""

    loading: Float[Array, "*date flow state"]
    offset: Float[Array, "*date flow 1"]

    @classmethod
    def of(cls, duration: Array, slot: Array, covariance: Array) -> Self:
        """Build the bonds from their β [..., flow, own currency] and the states' covariance [..., state, state]."""
        loading = jnp.concatenate(jnp.broadcast_arrays(-duration, jax.nn.one_hot(slot, duration.shape[-1])), axis=-1)
        return cls(loading, jnp.sum((loading @ covariance) * loading, axis=-1, keepdims=True) / 2)

    def __call__(self, model: Array) -> Array:
        return jnp.exp(_mixed(self.loading, model) - self.offset)


def _mixed(weights: Array, rows: Array) -> Array:
    """Return `weights @ rows`. Up to four rows are summed, since sums fuse with what follows and a product does not."""
    return reduce(add, (weights[:, n, None] * rows[n] for n in range(len(rows)))) if len(rows) <= 4 else weights @ rows


@pytree
class ContractMarket:
    """The market as each contract sees it, as [trade, ...].

    An event has the states of the end of its step, less the part of that step's shock which comes after it. Durations
    are measured from the step's end too, which keeps every bond an exact martingale.
    """

    shock: Float[Array, "*trade date state draw"]
    transition: Float[Array, "*trade date state state"]
    readings: dict[str, Any]  # a ratio's values [event, (above, below), flow] and bonds; or a variance by [event]
    paid: Float[Array, "*trade event paid"]  # today's value of a payment of 1 per unit of notional
    paid_bonds: Bonds
    call_bonds: Bonds | None  # [event, 1]: the first paid currency on the event itself, if a call's cash lingers
    pending_bonds: Bonds  # [date, slot × paid currency]
    # An `Adjustment` sets these: terms that replace the contract's own, today's value, and the market's.
    terms: dict[str, Float[Array, "*trade event"]] = field(default_factory=dict)
    value: Float[Array, "*trade replication"] | None = None
    quoted: Float[Array, "*trade 2"] | None = None  # that value, and 1 if there is one

    @classmethod
    def of(cls, contracts: Contracts, shape: Shape, context: PricingContext) -> Self:
        copy, kinds = context.copy(contracts.row), dict(shape.observed)
        # The flows that an exercise gives are the trade's own, and so are discounted as it is.
        without_csa = replace(context, collateral_rates=None)
        units = {
            name: ratio.flows.unit_values(context if kinds[name] == "underlying" else without_csa)
            for name, ratio in contracts.ratios.items()
        }
        paid = jnp.exp(contracts.log_paid.from_own(context.market.levels, copy[:, None, None]))
        discount = context.csa_discount(contracts.row[:, None], contracts.pay_time)
        paid *= (contracts.notional[:, None] * contracts.pays * discount)[..., None]
        return jax.vmap(partial(cls._of_trade, context, shape))(contracts, copy, units, paid)

    @classmethod
    def _of_trade(
        cls, context: PricingContext, shape: Shape, contract: Contracts, copy: Array, units: ByName, paid: Array
    ) -> Self:
        steps, currencies, times = context.market.steps, contract.currency, context.times[: len(contract.live)]
        a, lengths = context.reversion[currencies], jnp.diff(times, prepend=0.0)
        bonds = context.links.bonds[currencies][:, currencies] if context.links else jnp.eye(len(currencies))
        shocks = [part[copy, : len(times)][:, currencies] for part in (steps.rate_shock, steps.spot_shock)]
        shock = jnp.concatenate(shocks, axis=1)
        transition, end = transitions(a, bonds, lengths), times[contract.step]
        on_dates, after = state_covariance(transition, shock), safe_divide(end - contract.time, lengths[contract.step])
        on_events = on_dates[contract.step] - after[:, None, None] * (shock @ shock.swapaxes(1, 2))[contract.step]

        def durations(maturity: Array, at: Array) -> Array:
            return decay_integral(a, (maturity - at[:, None])[..., None])

        readings: dict[str, Any] = {}
        for name, ratio in contract.ratios.items():
            flows, in_bond = ratio.flows, bonds[ratio.slot]
            spread = 0.0 if flows.basis is None else (flows.basis[..., None] == currencies) & (currencies > 0)
            accrual = durations(flows.end, end) - durations(flows.start, end)
            growth = flows.power[..., None] * (in_bond + spread) * accrual
            values = jnp.stack([flows.amount, ratio.below], axis=1) * units[name][:, None]
            readings[name] = values, Bonds.of(in_bond * durations(flows.pay, end) - growth, ratio.slot, on_events)
        for name, signs in contract.pairs.items():
            variance = jnp.sum((signs @ shock[:, len(currencies) :]) ** 2, axis=-1)
            so_far = jnp.cumsum(variance)[contract.step] - after * variance[contract.step]
            readings[name] = jnp.diff(so_far, prepend=0.0)
        slots = jnp.tile(contract.paid_slot, contract.pending.shape[1])
        due, call_bonds = contract.pay_time, None
        if shape.lingers:
            due, slot = jnp.concatenate([due, contract.time]), contract.paid_slot[:1]
            call_bonds = Bonds.of(bonds[slot] * durations(contract.time[:, None], end), slot, on_events)
        waiting = durations(jnp.repeat(due[contract.pending], len(contract.paid_slot), axis=1), times)
        to_payment = bonds[contract.paid_slot] * durations(contract.pay_time[:, None], end)
        paid_bonds = Bonds.of(to_payment, contract.paid_slot, on_events)
        pending_bonds = Bonds.of(bonds[slots] * waiting, slots, on_dates)
        return cls(shock, transition, readings, paid, paid_bonds, call_bonds, pending_bonds)


@pytree
class ContractPaths:
    """One contract's paths. The running states of an event are those after it."""

    dates: Point
    events: Point
    amounts: Float[Array, "event 3 paid path"]  # (pay, called, fee) in each paid currency, per unit of notional
    values: Float[Array, "event 3 path"]  # of those three amounts, deflated


def walk(
    shape: Shape, contract: Contracts, market: ContractMarket, draws: Draws, smooth: bool, moved: Array | float = 0.0
) -> ContractPaths:
    """Run one contract along the paths of `draws`, and return its states and its flows.

    `contract` and `market` are one trade's rows of the arrays. `moved` [state, 1] is added to today's states.
    """
    assert draws.events is not None
    paths, dates = draws.paths, len(market.shock)
    # Each smile's variance, and its integral.
    smiles = jnp.zeros((0, 2, 0, paths)) if draws.smiles is None else draws.smiles

    def advance(state: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        return (_mixed(step[0], state) + combine(step[1], step[2]),) * 2

    start: Array = jnp.zeros((2 * shape.currencies, paths)) + moved
    _, states = jax.lax.scan(advance, start, (market.transition, market.shock, draws.step[:dates]))
    events = states[contract.step] - market.shock[contract.step] @ draws.events[contract.rest]
    row = jnp.where(contract.rest > 0, len(draws.step) + contract.rest, contract.step)
    realised = {name: jnp.diff(smiles[row, 1, n], axis=0, prepend=0.0) for name, n in shape.smiles}

    def kept(state: dict[str, jax.Array]) -> tuple[Array, Array | None]:
        running = jnp.stack([state[name] for name in shape.regress]) if shape.regress else jnp.zeros((0, paths))
        return running, jnp.log(state[shape.relative]) if shape.relative else None

    @jax.checkpoint
    def happen(state: ByName, event: ByName) -> tuple[ByName, tuple[Any, ...]]:
        seen = dict(event["terms"])
        for name, reading in event["readings"].items():
            if name in event["known"]:
                (known, is_known), (above, below) = event["known"][name], reading[0] @ reading[1](event["model"])
                reading = jnp.where(is_known, known, above / jnp.where(is_known, 1.0, below))
            else:
                reading = jnp.where(event["real"], reading, 1.0)
            seen[name] = jnp.broadcast_to(reading, (paths,))
        flows = shape.function(Seen(seen, smooth), dict(state))
        state = state | {name: jnp.broadcast_to(value, (paths,)) * 1.0 for name, value in flows.state.items()}
        event_amounts = amounts(flows, shape.paid_currencies, paths)
        prices = event["paid"][:, None] * event["bonds"](event["model"])
        if shape.exercised:
            event_amounts = jnp.zeros_like(event_amounts).at[0].set(jnp.tensordot(event["due"], event_amounts, 1))
        return state, (event_amounts, jnp.sum(event_amounts * prices, axis=1), kept(state))

    inputs = {
        "model": events,
        "real": contract.real,
        "due": contract.due,
        "terms": contract.terms | market.terms,
        "readings": market.readings | realised,
        "known": {name: (ratio.known, ratio.is_known) for name, ratio in contract.ratios.items()},
        "paid": market.paid,
        "bonds": market.paid_bonds,
    }
    first = {name: jnp.full(paths, value) for name, value in contract.state.items()}
    _, (flow_amounts, values, after) = jax.lax.scan(happen, first, inputs)
    on_dates = jax.tree.map(
        lambda initial, later: jnp.concatenate([initial[None], later])[contract.events_by], kept(first), after
    )

    def point(model: Array, rows: Array, running: Array, anchor: Array | None) -> Point:
        volatility = [safe_sqrt(smiles[rows, 0, n])[:, None] for n in shape.noisy]
        return Point(model, jnp.concatenate([running, *volatility], axis=1), anchor)

    return ContractPaths(point(states, np.arange(dates), *on_dates), point(events, row, *after), flow_amounts, values)
