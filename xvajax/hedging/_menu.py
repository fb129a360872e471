"""The instruments that a desk may deal in, with those that it holds."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Int
from scipy import sparse

from xvajax._errors import InputError, choices, located
from xvajax.execution import Run, finite
from xvajax.hedging._covariance import moves_of_covariance, moves_of_history, past_quotes
from xvajax.hedging._cover import covers
from xvajax.hedging._instruments import HedgeInstruments, unit_values
from xvajax.hedging._notionals import UnitRisk
from xvajax.hedging._trades import HedgeTrades
from xvajax.hedging._usual_market import UsualMarket
from xvajax.job import HedgeInstrument, HeldHedge, booked_hedges
from xvajax.numerics import Array
from xvajax.products import Cds, Trade
from xvajax.resolve import Resolved, as_held

# A bid-offer of more shifts than this has most likely lost its unit.
_WIDEST = 500
# The least that is dealt of an instrument that is counted in money, and of FX spot.
_LOT, _FX_LOT = 100_000.0, 10_000.0
_ON_PRICES = ("equity", "dividend", "commodity")


class Menu:
    """The instruments that may be dealt, and the hedges that are held.

    A *position* has a notional for each of the job's quotes, and then for each of the hedge trades. A table that is
    `None` is the job's own. Unless instruments are `offered`, the menu `is_short`: only the few that help most are
    dealt. If the job has none either, they are the liquid ones, at their usual bid-offers and lots.
    """

    def __init__(
        self,
        resolved: Resolved,
        instruments: HedgeInstruments,
        quotes: np.ndarray,
        offered: Sequence[HedgeInstrument] | None = None,
        trades: Sequence[Trade] | None = None,
        held: Sequence[HeldHedge] | None = None,
    ) -> None:
        job, self.is_short = resolved.job, offered is None
        offered = job.hedge_instruments if offered is None else offered
        self.resolved, self.instruments, self.quotes = resolved, instruments, quotes
        self.count, self.is_usual = len(quotes), not offered
        self.booked = booked_hedges(job, trades, offered)
        booked = {trade.trade for trade in self.booked}
        in_use = booked | {row.trade for row in offered}
        self.rows = [row for row in (job.hedge_trades if trades is None else trades) if row.trade in in_use]
        self.trades = HedgeTrades.of(job, self.rows, quotes) if self.rows else None
        self.firsts = self.trades.trades if self.trades else []
        self._notionals = np.array([trade.notional for trade in self.firsts])
        self.terms = self._offered(offered) if offered else self._liquid()
        self.chosen = np.array(list(self.terms), int)
        is_held = [trade.trade in booked for trade in self.firsts]
        self.held = np.append(instruments.net(job.held_hedges if held is None else held), self._notionals * is_held)

    @cached_property
    def usual(self) -> UsualMarket:
        """The built-in model of the market."""
        return UsualMarket(self.resolved.job, self.resolved.quotes, self.quotes, self.instruments.tickets)

    @cached_property
    def moves(self) -> sparse.csr_array:
        """Independent moves [factor, quote] whose squares add up to the covariance that the job asks for."""
        job, quotes = self.resolved.job, self.resolved.quotes
        source = job.hedging.moves or ("covariance" if job.hedge_covariance else "built-in")
        if source == "history":
            known = (row for row in job.history if row.date <= job.as_of and row.quote in quotes.by_id)
            return moves_of_history(quotes, past_quotes(quotes, known, "history"), self.quotes)
        if source == "covariance":
            return moves_of_covariance(quotes, job.hedge_covariance, self.quotes, "hedge_covariance")
        return self.usual.moves()

    def _liquid(self) -> dict[int, HedgeInstrument]:
        positions, rows = self.usual.liquid(), self.resolved.quotes.rows

        def lot(kind: str) -> float:
            return 1.0 if kind.startswith(_ON_PRICES) else _FX_LOT if kind == "fx" else _LOT

        return {
            n: HedgeInstrument.model_construct(quote=rows[n].quote, bid_offer=bid_offer, lot=lot(rows[n].kind))
            for n, bid_offer in zip(positions, self.usual.bid_offers(np.array(positions, int)), strict=True)
        }

    def _offered(self, rows: Sequence[HedgeInstrument]) -> dict[int, HedgeInstrument]:
        terms: dict[int, HedgeInstrument] = {}
        for row in rows:
            with located(row.where):
                for position in self._positions(row):
                    if terms.setdefault(position, row) is not row:
                        name = self.describe(position, 1)[position >= self.count]
                        raise InputError(f"names {name} again, after {terms[position].where}; keep one")
                    self._check_bid_offer(row, position)
        return terms

    def _positions(self, row: HedgeInstrument) -> list[int]:
        if row.trade:
            if row.trade not in (names := [trade.trade for trade in self.firsts]):
                raise InputError(f"{row.trade!r} is not in trades; {choices(row.trade, names)}")
            return [self.count + names.index(row.trade)]
        positions = self.resolved.quotes.matching(row.quote or "").tolist()
        if dealable := [n for n in positions if n in self.instruments.tickets]:
            return dealable
        raise InputError(f"{row.quote} cannot be dealt in this job; remove it, or list an index under credit.indices")

    def _check_bid_offer(self, row: HedgeInstrument, position: int) -> None:
        if not row.bid_offer:
            return
        shift, unit = self.resolved.quotes.rows[position].shift(self.quotes[position])
        if row.bid_offer > _WIDEST * shift:
            problem = f"{row.bid_offer:g} is over {_WIDEST} times {unit}"
            raise InputError(f"{problem}; add its unit, as in 0.2bp", key="bid_offer")

    def against_limits(self, held: Float[np.ndarray, " position"]) -> Float[np.ndarray, " instrument"]:
        """Return how much of each instrument the position `held` has, with what the booked tickets stand for."""
        limited = self.booked and any(row.limit is not None for row in self.terms.values())
        booked = as_held(self.resolved.job, self.booked, lenient=True) if limited else ()
        return (held + np.pad(self.instruments.net(booked), (0, len(self.firsts))))[self.chosen]

    def column(self, name: str, otherwise: float) -> Float[np.ndarray, " instrument"]:
        """Return a column of the instruments' table, with `otherwise` where it is empty."""
        cells = (getattr(row, name) for row in self.terms.values())
        return np.array([otherwise if cell is None else cell for cell in cells], float)

    def protection_to_sell(self, held: Float[np.ndarray, " position"]) -> tuple[np.ndarray, np.ndarray]:
        """Return which instruments are protection on a counterparty, and how much of each the position `held` has.

        The first array is 1 where the first side buys protection, −1 where it sells, and otherwise 0. Protection that
        is held and is not on offer counts for the name's instrument that ends nearest to it.
        """
        tickets = self.instruments.tickets
        signs, by_name = np.zeros(len(held)), defaultdict[str, dict[int, np.datetime64]](dict)
        for n, (name, sign) in covers(self.resolved, self.firsts).items():
            if n >= self.count and isinstance(trade := self.firsts[n - self.count], Cds):
                signs[n], by_name[name][n] = sign, np.datetime64(trade.end)
            elif n in tickets:
                signs[n], by_name[name][n] = sign, tickets[n].maturity
        owned = np.zeros(len(held))
        for ends in by_name.values():
            offered = [n for n in ends if n in self.terms]
            for n in (n for n in ends if held[n] and offered):
                distances = [(abs(ends[other] - ends[n]), other != n) for other in offered]
                owned[offered[distances.index(min(distances))]] += signs[n] * held[n]
            # What is short in one tenor leaves less to sell in the others.
            bought, net = np.maximum(owned[offered], 0), max(owned[offered].sum(), 0)
            owned[offered] = bought * (net / (bought.sum() or 1))
        return signs[self.chosen], owned[self.chosen]

    def values(self, quotes: Array, dealt: Array) -> Float[Array, " position"]:
        """Return what a notional of 1 has gained since the quotes it was `dealt` at. This is pure."""
        return self._gains()(quotes, dealt)

    def _gains(self) -> Partial:
        """Return `values` as a pytree, so that menus of one shape share a compiled program."""
        trades = self.trades.values if self.trades else None
        return Partial(_gains, self.instruments.market, self.instruments.names, trades, self._notionals)

    def risk(self, run: Run, unit: UnitRisk, positions: Int[np.ndarray, " position"]) -> sparse.csr_array:
        """Return the gradient [position, quote] of a notional of 1 at each of the `positions`."""
        # Each CDS has risk to its own quote alone, and a bank has thousands of them.
        parts = [sparse.diags_array(unit.to_own_quote), sparse.csr_array(unit.market), unit.on_cubes]
        rows = np.arange(len(self.held))
        rows[self.count :] += len(self.instruments.market.quote)
        rows[self.instruments.market.quote] = self.count + np.arange(len(self.instruments.market.quote))
        if self.trades:
            parts.append(sparse.csr_array(finite(_slopes(self.trades.values, run.quotes)) / self._notionals[:, None]))
        return sparse.vstack(parts, format="csr")[rows[positions]]

    def curvature(self, quotes: np.ndarray, moves: np.ndarray) -> Float[Array, "move move position"]:
        """Return the second derivatives of a notional of 1 along some moves."""
        return finite(_curvature(self._gains(), quotes, moves)).T

    def describe(self, position: int, notional: float) -> tuple[str, str, str, str, str]:
        """Return the quote, trade, side, currency and instrument of a deal with a signed notional."""
        if position < self.count:
            ticket = self.instruments.tickets[position]
            side = ticket.sides[int(notional < 0)]
            return self.resolved.quotes.rows[position].quote, "", side, ticket.currency, ticket.instrument
        trade = self.firsts[position - self.count]
        names = (getattr(trade, key, None) for key in ("pair", "currency", "index"))
        return "", trade.trade, getattr(trade, "side", ""), next(filter(None, names), "")[:3], trade.type


@jax.jit
def _slopes(values: Any, quotes: Array) -> Array:
    return jax.jacrev(values)(quotes)


def _gains(market: Any, names: Any, trades: Any, notionals: Array, quotes: Array, dealt: Array) -> Array:
    gains = unit_values(market, names, quotes, dealt)
    return jnp.append(gains, (trades(quotes) - trades(dealt)) / notionals) if trades else gains


@jax.jit
def _curvature(gains: Partial, quotes: Array, moves: Array) -> Array:
    return jax.jacfwd(jax.jacfwd(lambda sizes: gains(quotes + sizes @ moves, quotes)))(jnp.zeros(len(moves)))
