"""The trade behind each quote that a desk can deal on, and its value when the market moves."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.calibration._credit import CreditCurve
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._lookup import Lookup
from xvajax.numerics._roots import nan_unless
from xvajax.pipeline._plan import Plan
from xvajax.pipeline._resolve import Resolved


class Ticket(NamedTuple):
    """How a hedge is described. The first of `sides` gains when the quote rises."""

    instrument: str
    sides: tuple[str, str]
    currency: str
    maturity: np.datetime64


@pytree
class HedgeArrays:
    """What valuing hedges needs beyond the plan."""

    log_spot: Lookup  # [currency]
    option_currency: Array  # [FX option]: the currency that its premium is paid in
    credit: CreditCurve  # [counterparty]


@dataclass(frozen=True)
class HedgeInstruments:
    """A ticket for each hedgeable quote, by its position."""

    tickets: dict[int, Ticket]
    arrays: HedgeArrays

    @classmethod
    def of(cls, resolved: Resolved) -> Self:
        job, model, curves, rows = resolved.job, resolved.model, resolved.curves, resolved.quotes.rows
        tickets = {
            int(position): Ticket(one.description, one.sides, one.currency, pillar)
            for position, one, pillar in zip(curves.system.quote, curves.instruments, curves.pillars, strict=True)
        }
        for position, expiry in model.expiries.items():
            kind = "swaption straddle" if rows[position].kind == "swaption" else "FX straddle"
            tickets[position] = Ticket(kind, ("buy", "sell"), rows[position].parts[0][:3], expiry)
        for position, end in resolved.credit.pillars.items():
            # A bank cannot deal protection on itself.
            if rows[position].parts[0] != job.bank:
                tickets[position] = Ticket("CDS protection", ("buy", "sell"), job.currency, end)
        today = np.full(len(model.currencies), curves.curves.as_of)
        arrays = HedgeArrays(
            Lookup.of(curves.curves.each(curves.curves.log_spot, model.currencies, today)),
            model.system.fx_options.forwards.second,
            resolved.credit.curves,
        )
        return cls(tickets, arrays)


def market_quotes(plan: Plan) -> Array:
    """The positions of the quotes of the rate and FX instruments, in the order of `market_values`."""
    return jnp.concatenate([plan.curves.quote, plan.model.swaptions.quote, plan.model.fx_options.quote])


def levels_of(plan: Plan, quotes: Array) -> Array:
    """The curves' levels, or NaN."""
    levels, met = plan.curves.solve(quotes, jnp.ones_like(plan.curves.is_par_rate))
    return nan_unless(jnp.all(met), levels)


def market_values(
    plan: Plan, arrays: HedgeArrays, quotes: Array, levels: Array, dealt: Array, dealt_levels: Array
) -> Array:
    """The value in the job's currency of a notional of 1 of each rate and FX instrument, dealt at the quotes `dealt`.

    An option's premium, in its own currency, is taken off, so that each is worth nothing when it is dealt.
    """
    swaptions, options = plan.model.swaptions, plan.model.fx_options
    spot, dealt_spot = jnp.exp(arrays.log_spot(levels)), jnp.exp(arrays.log_spot(dealt_levels))
    values = [plan.curves.values(levels, dealt_levels, dealt)]
    if len(swaptions.quote):
        strike = swaptions.forward(dealt_levels)[0]
        premium = swaptions.straddles(dealt_levels, dealt[swaptions.quote], strike)
        values.append((swaptions.straddles(levels, quotes[swaptions.quote], strike) - premium) * spot[swaptions.currency])
    if len(options.quote):
        premium = options.straddles(dealt_levels, dealt[options.quote], dealt_levels)
        premium *= (spot / dealt_spot)[arrays.option_currency]
        values.append(options.straddles(levels, quotes[options.quote], dealt_levels) - premium)
    return jnp.concatenate(values)


def credit_per_quote(plan: Plan, arrays: HedgeArrays, quotes: Array, levels: Array) -> Array:
    """[quote]: what a notional of 1 of bought protection gains per unit of its quote; 0 for other quotes."""

    def one(curve: CreditCurve) -> Array:
        hazards, met = curve.solve(quotes[curve.quote], plan.contracts, levels)
        gain = curve.value_per_quote(hazards, quotes[curve.quote], plan.contracts, levels)
        return nan_unless(jnp.all(met), jnp.where(curve.used, gain, 0.0))

    return jnp.zeros_like(quotes).at[arrays.credit.quote[:, :-1]].add(jax.vmap(one)(arrays.credit))


@jax.jit
def unit_values(plan: Plan, arrays: HedgeArrays, quotes: Array, dealt: Array) -> Array:
    """[quote]: the value of a notional of 1 of each quote's instrument, on its first side."""
    levels, dealt_levels = jax.vmap(levels_of, (None, 0))(plan, jnp.stack([quotes, dealt]))
    credit = credit_per_quote(plan, arrays, quotes, levels) * (quotes - dealt)
    return credit.at[market_quotes(plan)].set(market_values(plan, arrays, quotes, levels, dealt, dealt_levels))
