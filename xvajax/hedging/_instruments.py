"""The trade behind each quote that a desk can deal on, and its value when the market moves."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax.calibration import sides_of
from xvajax.conventions import CLASSES
from xvajax.job import HeldHedge
from xvajax.market import OPTIONS, RATE_SMILES, usual_id
from xvajax.numerics import Array, nan_unless
from xvajax.pipeline import CreditPlan, by_quote, credit, every_name
from xvajax.resolve import ASSET_INSTRUMENTS, MarketHedges, Resolved, dealt_in

_STRADDLES = {"swaptions": "swaption straddle", "caps": "cap and floor"}

_BONDS = {"bond": ("bond", ("buy", "sell")), "asset_swap": ("asset swap", ("sell", "buy"))}


class Ticket(NamedTuple):
    """How a hedge is described. The first of `sides` gains when the quote rises."""

    instrument: str
    sides: tuple[str, str]
    currency: str
    maturity: np.datetime64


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
        of_curves = zip(curves.system.quote, curves.instruments, curves.pillars, strict=True)
        tickets = {int(n): Ticket(deal.description, deal.sides, deal.currency, end) for n, deal, end in of_curves}
        portfolio = resolved.portfolio
        for position, expiry in model.expiries.items():
            quote, family = rows[position], rows[position].kind.partition("_")[0]
            currency = dealt_in(sides_of(quote)[0], portfolio)[0] if family in CLASSES else quote.parts[0][:3]
            kind = _STRADDLES.get(OPTIONS[quote.kind], f"{family.replace('fx', 'FX')} straddle")
            if quote.kind in RATE_SMILES:
                kind = "cap" if family == "cap" else "payer swaption" if quote.parts[2] > 0 else "receiver swaption"
            tickets[position] = Ticket(kind, ("buy", "sell"), currency, expiry)
        by_asset = curves.curves.assets.pillars
        pillars = [(name, pillar) for name in model.drivers.currencies for pillar in by_asset.get(name, ())]
        for name, pillar in pillars:
            counted_in = dealt_in(name, portfolio)[0]
            tickets[pillar.position] = Ticket(*ASSET_INSTRUMENTS[pillar.kind], counted_in, pillar.date)
        for position, end in resolved.credit.pillars.items():
            # A bank cannot deal protection on itself.
            if (name := rows[position].parts[0]) != job.bank:
                usual = "index " * (name in job.credit.indices) + "CDS protection", ("buy", "sell")
                tickets[position] = Ticket(*_BONDS.get(rows[position].kind, usual), job.currency, end)
        market = MarketHedges.of(curves, model, portfolio, resolved.quotes)
        names = every_name(resolved.credit)
        return cls(tickets, market, names, {quote.quote: position for position, quote in enumerate(rows)})

    def signed(self, hedges: Iterable[tuple[str, str, float, str]]) -> Float[np.ndarray, " quote"]:
        """Return the net notional on the first side, from each hedge's quote, side, notional and place."""
        notionals = np.zeros(len(self.positions))
        for quote, side, notional, where in hedges:
            ticket = self.tickets.get(self.positions.get(quote := usual_id(quote), -1))
            if ticket is None or side not in ticket.sides:
                remedy = f"use {' or '.join(ticket.sides)}" if ticket else "the job has no hedge instrument for it"
                raise InputError(f"cannot {side} {quote}; {remedy}", where)
            notionals[self.positions[quote]] += notional if side == ticket.sides[0] else -notional
        return notionals

    def net(self, hedges: Iterable[HeldHedge]) -> Float[np.ndarray, " quote"]:
        """Return the net notional of some held hedges on each instrument's first side."""
        return self.signed((hedge.quote, hedge.side, hedge.notional, hedge.where) for hedge in hedges)


@jax.jit
def unit_values(hedges: MarketHedges, names: CreditPlan, quotes: Array, dealt: Array) -> Float[jax.Array, " quote"]:
    """Return the value of a notional of 1 of each quote's instrument, on its first side, dealt at `dealt`."""
    active = jnp.ones_like(hedges.curves.is_par_rate)
    levels, met = jax.vmap(lambda market: hedges.curves.solve(market, active))(jnp.stack([quotes, dealt]))
    _, fit = credit.function((levels[:1], names.own_quotes(quotes)), names)
    values = by_quote(names, jnp.zeros_like(quotes), fit.value_per_quote) * (quotes - dealt)
    values = jnp.asarray(values).at[hedges.quote].set(hedges.values(quotes, levels[0], dealt, levels[1]))
    return nan_unless(jnp.all(met) & jnp.all(fit.met), values)
