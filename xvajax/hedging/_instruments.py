"""The trade behind each quote that a desk can deal on, and its value when the market moves."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError
from xvajax.calibration._caps import Caps
from xvajax.calibration._curves import CurveSystem
from xvajax.calibration._fx_options import FxOptions
from xvajax.calibration._swaptions import Swaptions
from xvajax.market._quote_ids import usual_id
from xvajax.market._quotes import OPTIONS
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._lookup import Lookup
from xvajax.numerics._roots import nan_unless
from xvajax.pipeline._market import by_quote, credit
from xvajax.pipeline._plan import CreditPlan
from xvajax.pipeline._resolve import Resolved

_STRADDLES = {"swaptions": "swaption straddle", "caps": "cap and floor", "fx_options": "FX straddle"}


class Ticket(NamedTuple):
    """How a hedge is described. The first of `sides` gains when the quote rises."""

    instrument: str
    sides: tuple[str, str]
    currency: str
    maturity: np.datetime64


@pytree
class MarketHedges:
    """The rate and FX instruments."""

    quote: Array
    curves: CurveSystem
    rate_options: list[Swaptions | Caps]
    fx_options: FxOptions | None
    log_spot: Lookup  # [currency]
    premium_currency: Array  # [FX option]

    def values(self, quotes: Array, levels: Array, dealt: Array, dealt_levels: Array) -> Array:
        """The value in the job's currency of a notional of 1 of each, dealt at the quotes `dealt`.

        An option's premium, in its own currency, is taken off, so that each is worth nothing when it is dealt.
        """
        options = self.fx_options
        spot, dealt_spot = jnp.exp(self.log_spot(levels)), jnp.exp(self.log_spot(dealt_levels))
        values = [self.curves.values(levels, dealt_levels, dealt)]
        for one in self.rate_options:
            strike = one.forward(dealt_levels)[0]
            gain = one.straddles(levels, quotes[one.quote], strike) - one.straddles(
                dealt_levels, dealt[one.quote], strike
            )
            values.append(gain * spot[one.currency])
        if options:
            premium = options.straddles(dealt_levels, dealt[options.quote], dealt_levels)
            premium *= (spot / dealt_spot)[self.premium_currency]
            values.append(options.straddles(levels, quotes[options.quote], dealt_levels) - premium)
        return jnp.concatenate(values)


@dataclass(frozen=True)
class HedgeInstruments:
    """A ticket for each hedgeable quote, by its position."""

    tickets: dict[int, Ticket]
    market: MarketHedges
    names: CreditPlan
    positions: dict[str, int]

    @classmethod
    def of(cls, resolved: Resolved) -> Self:
        job, model, curves, rows = resolved.job, resolved.model, resolved.curves, resolved.quotes.rows
        tickets = {
            int(position): Ticket(one.description, one.sides, one.currency, pillar)
            for position, one, pillar in zip(curves.system.quote, curves.instruments, curves.pillars, strict=True)
        }
        for position, expiry in model.expiries.items():
            kind = _STRADDLES[OPTIONS[rows[position].kind]]
            tickets[position] = Ticket(kind, ("buy", "sell"), rows[position].parts[0][:3], expiry)
        for position, end in resolved.credit.pillars.items():
            # A bank cannot deal protection on itself.
            if (name := rows[position].parts[0]) != job.bank:
                tickets[position] = Ticket(
                    "index " * (name in job.credit.indices) + "CDS protection", ("buy", "sell"), job.currency, end
                )
        currencies, rate_options = model.drivers.currencies, list(model.system.rate_options.values())
        options = next((one for one in model.system.options.values() if isinstance(one, FxOptions)), None)
        fx_quotes = options.quote if options else np.zeros(0, int)
        market = MarketHedges(
            np.concatenate([curves.system.quote, *(one.quote for one in rate_options), fx_quotes]),
            curves.system,
            rate_options,
            options,
            Lookup.of(
                curves.curves.each(curves.curves.log_spot, currencies, np.full(len(currencies), curves.curves.as_of))
            ),
            model.drivers.positions([rows[position].parts[0][3:] for position in fx_quotes]),
        )
        every = jax.tree.map(lambda rows: rows[:, None], resolved.credit.curves)
        names = CreditPlan(np.zeros(1), resolved.credit.contracts, every, resolved.credit.proxies)
        return cls(tickets, market, names, {quote.quote: position for position, quote in enumerate(rows)})

    def signed(self, hedges: Iterable[tuple[str, str, float, str]]) -> np.ndarray:
        """[quote]: the notional on the first side, from each hedge's quote, side, notional and place."""
        notionals = np.zeros(len(self.positions))
        for quote, side, notional, where in hedges:
            ticket = self.tickets.get(self.positions.get(quote := usual_id(quote), -1))
            if ticket is None or side not in ticket.sides:
                remedy = f"use {' or '.join(ticket.sides)}" if ticket else "the job has no hedge instrument for it"
                raise InputError(f"cannot {side} {quote}; {remedy}", where)
            notionals[self.positions[quote]] += notional if side == ticket.sides[0] else -notional
        return notionals


@jax.jit
def unit_values(hedges: MarketHedges, names: CreditPlan, quotes: Array, dealt: Array) -> Array:
    """[quote]: the value of a notional of 1 of each quote's instrument, on its first side."""
    active = jnp.ones_like(hedges.curves.is_par_rate)
    levels, met = jax.vmap(lambda one: hedges.curves.solve(one, active))(jnp.stack([quotes, dealt]))
    _, fit = credit.function((levels[:1], names.own_quotes(quotes)), names)
    values = by_quote(names, jnp.zeros_like(quotes), fit.value_per_quote) * (quotes - dealt)
    values = values.at[hedges.quote].set(hedges.values(quotes, levels[0], dealt, levels[1]))
    return nan_unless(jnp.all(met) & jnp.all(fit.met), values)
