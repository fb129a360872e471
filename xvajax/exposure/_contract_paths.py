"""One contract on a set of paths: its currencies' states on its events, and what its function gives there."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from xvajax.exposure._contract_arrays import Contracts, Shape
from xvajax.exposure._valuer import Context
from xvajax.models._states import Draws, combine, decays
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import decay_integral, safe_divide
from xvajax.products._contracts import Seen
from xvajax.products._payoff import amounts


@pytree
class Point:
    """The states [..., own currency, path] on dates or events: as `Paths.rate`, and the log of `Paths.growth`."""

    rate: Array
    log_growth: Array

    def bonds(self, slot: Array, beta: Array, variance: Array) -> Array:
        """[flow, path]: the deflated value, per unit of today's, of flows with these currencies and durations."""
        return jnp.exp(
            self.log_growth[slot] - beta[:, None] * self.rate[slot] - (beta**2 * variance[slot])[:, None] / 2
        )

    def variables(self, fx_first: bool) -> Array:
        """What the future depends on: the short rates, and the log FX rates against the first currency."""
        parts = self.rate, self.log_growth[1:] - self.log_growth[0]
        return jnp.concatenate(parts[::-1] if fx_first else parts)


@pytree
class ContractMarket:
    """The market as each contract sees it, as [trade, ...].

    An event has the states of the end of its step, less the part of that step's shock which comes after it. Durations
    are measured from the step's end too, which keeps every bond an exact martingale.
    """

    shock: Array  # [date, (Δu, Δz), own currency, draw]
    decay: Array  # [date, (e^(−aΔ), B(Δ)), own currency]
    moments: Array  # [date, (Var u, Var z, Cov), own currency]
    event_moments: Array  # [event, ...]
    readings: dict[str, Any]  # a ratio's (above, below, duration) by [event, flow]; or a variance by [event]
    paid: Array  # [event, paid currency]: today's value of the payment of 1 per unit of notional
    paid_duration: Array
    pending_duration: Array  # [date, slot, paid currency]

    @classmethod
    def of(cls, contracts: Contracts, context: Context) -> Self:
        dates, trade = contracts.live.shape[1], jnp.arange(len(contracts.row))[:, None]
        steps, times, copy, a = (
            context.market.steps,
            context.times,
            context.copy(contracts.row)[:, None],
            context.reversion,
        )

        def own(*arrays: Array) -> Array:
            return jnp.moveaxis(jnp.stack([one[copy, :dates, contracts.currency] for one in arrays], axis=1), 3, 1)

        shock, moments = (
            own(steps.rate_shock, steps.spot_shock),
            own(steps.rate_variance, steps.spot_variance, steps.covariance),
        )
        end, length = times[contracts.step], jnp.diff(times, prepend=0.0)[contracts.step]
        after = safe_divide(end - contracts.time, length)
        rate, spot = shock[:, :, 0], shock[:, :, 1]
        added = jnp.stack([jnp.sum(x * y, axis=-1) for x, y in ((rate, rate), (spot, spot), (rate, spot))], axis=2)
        readings: dict[str, Any] = {}
        for name, ratio in contracts.ratios.items():
            unit = ratio.flows.unit_values(replace(context, collateral_rates=None))
            readings[name] = ratio.flows.amount * unit, ratio.below * unit, ratio.flows.duration(a, end[..., None])
        for name, signs in contracts.pairs.items():
            variance = jnp.sum(jnp.einsum("tc,tjcd->tjd", signs, spot) ** 2, axis=-1)
            by_event = jnp.cumsum(variance, axis=1)[trade, contracts.step] - after * variance[trade, contracts.step]
            readings[name] = jnp.where(contracts.real, jnp.diff(by_event, axis=1, prepend=0.0), 1.0)
        paid = jnp.exp(contracts.log_paid.from_own(context.market.levels, copy[..., None]))
        paid *= (
            contracts.notional[:, None]
            * contracts.pays
            * context.csa_discount(contracts.row[:, None], contracts.pay_time)
        )[..., None]
        paid_reversion = a[contracts.currency[trade, contracts.paid_slot]]
        waiting = contracts.pay_time[trade[..., None], contracts.pending] - times[:dates, None]
        return cls(
            shock,
            jnp.stack(decays(a, times[:dates]), axis=1)[:, :, contracts.currency, 0].transpose(2, 0, 1, 3),
            moments,
            moments[trade, contracts.step] - after[..., None, None] * added[trade, contracts.step],
            readings,
            paid,
            decay_integral(paid_reversion[:, None], (contracts.pay_time - end)[..., None]),
            decay_integral(paid_reversion[:, None, None], waiting[..., None]),
        )


@pytree
class Walked:
    """One contract's paths."""

    dates: Point
    events: Point
    amounts: Array  # [event, (pay, called, fee), paid currency, path], per unit of notional
    values: Array  # [event, (pay, called, fee), path], deflated
    states: Array  # [event + 1, state, path]: those to regress on, before each event and after the last


def _point(states: Array, moments: Array) -> Point:
    return Point(states[:, 0] - moments[:, 2, :, None], states[:, 1] - moments[:, 1, :, None] / 2)


def walk(
    shape: Shape, contract: Contracts, market: ContractMarket, draws: Draws, smooth: bool, moved: Array = 0.0
) -> Walked:
    """For one trade's rows of the contracts and of their market.

    `moved` [(u, z), own currency, 1] moves today's states.
    """
    paths = draws.paths

    def advance(state: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        shock, decay, normals = step
        state = jnp.stack([decay[0, :, None] * state[0], state[1] - decay[1, :, None] * state[0]]) + combine(
            shock, normals
        )
        return state, state

    start = jnp.zeros((2, shape.currencies, paths)) + moved
    _, states = jax.lax.scan(advance, start, (market.shock, market.decay, draws.step[: len(market.shock)]))
    still_to_come = jnp.einsum("escd,edp->escp", market.shock[contract.step], draws.events[contract.rest])
    events = _point(states[contract.step] - still_to_come, market.event_moments)

    def regressed(state: dict[str, Array]) -> Array:
        return jnp.stack([state[name] for name in shape.regress]) if shape.regress else jnp.zeros((0, paths))

    @jax.checkpoint
    def happen(state: dict[str, Array], event: dict[str, Any]) -> tuple[dict[str, Array], tuple[Array, ...]]:
        point, variance, seen = event["point"], event["moments"][0], dict(event["terms"])
        for name, reading in event["readings"].items():
            if name in event["ratios"]:
                known, is_known, slot = event["ratios"][name]
                above, below = jnp.stack(reading[:2]) @ point.bonds(slot, reading[2], variance)
                reading = jnp.where(is_known, known, above / jnp.where(is_known, 1.0, below))
            seen[name] = jnp.broadcast_to(reading, (paths,))
        flows = shape.function(Seen(seen, smooth), dict(state))
        state = state | {name: jnp.broadcast_to(value, (paths,)) * 1.0 for name, value in flows.state.items()}
        found = amounts(flows, shape.paid_currencies, paths)
        prices = event["paid"][:, None] * point.bonds(contract.paid_slot, event["duration"], variance)
        return state, (found, jnp.sum(found * prices, axis=1), regressed(state))

    inputs = {
        "point": events,
        "moments": market.event_moments,
        "terms": contract.terms,
        "readings": market.readings,
        "ratios": {name: (one.known, one.is_known, one.slot) for name, one in contract.ratios.items()},
        "paid": market.paid,
        "duration": market.paid_duration,
    }
    first = {name: jnp.full(paths, value) for name, value in contract.state.items()}
    _, (found, values, running) = jax.lax.scan(happen, first, inputs)
    return Walked(
        _point(states, market.moments), events, found, values, jnp.concatenate([regressed(first)[None], running])
    )
