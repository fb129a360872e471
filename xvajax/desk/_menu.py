"""The instruments that a desk may deal in, with those that it holds."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from pydantic import Field, model_validator

from xvajax._errors import InputError, choices, located
from xvajax._records import Name, Number, Positive, Record, Share
from xvajax.desk._inputs import matching, place, table
from xvajax.engine import Engine, calculator_of
from xvajax.execution import Run, finite
from xvajax.hedging import HedgeTrades, unit_values
from xvajax.job import HeldHedge
from xvajax.market import QuoteId, is_written_in
from xvajax.numerics import Array
from xvajax.products import NotNegative, Trade

# A bid-offer of more shifts than this has most likely lost its unit.
_WIDEST = 500


class Instrument(Record):
    """A `quote`'s own instrument, or a `trade` that may be dealt in any size on its own side.

    Dealing costs half the `bid_offer` of the quote, and the share `cost` of the notional. `limit` bounds the position.
    """

    quote: QuoteId | None = None
    trade: Name | None = None
    bid_offer: Annotated[Number, Field(ge=0)] | None = None
    cost: Share = 0.0
    limit: NotNegative | None = None
    lot: Positive | None = None

    @classmethod
    def _is_rate(cls, column: str, cells: Mapping[str, Any], unit: str) -> bool:
        return column == "cost" or (column == "bid_offer" and is_written_in(cells.get("quote"), unit))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.quote is None) == (self.trade is None):
            raise InputError("needs either a quote or a trade; give exactly one")
        if self.trade and self.bid_offer is not None:
            raise InputError("applies to a quote only; give the trade a cost", key="bid_offer")
        return self


class _Held(HeldHedge):
    """A row of tickets or of hedges, whose other columns only describe it."""

    currency: Any = None
    instrument: Any = None
    cost: Any = None
    level: Any = None
    maturity: Any = None
    trade: Any = None

    @model_validator(mode="before")
    @classmethod
    def _check_quote(cls, cells: dict[str, Any]) -> dict[str, Any]:
        if cells.get("trade"):
            raise InputError("is held by listing it in trades, at its own notional; move it there", key="trade")
        return cells


class Menu:
    """The instruments that may be dealt, and the hedges that are held.

    A *position* has a notional for each of the job's quotes, and then for each of the hedge trades.
    """

    def __init__(self, engine: Engine, quotes: np.ndarray, instruments: Any, trades: Any, held: Any) -> None:
        kind: Any = Trade
        self.engine, self.count, self.rows = engine, len(quotes), table("trades", kind, trades, engine.job.input)
        self._calculator = calculator_of(engine)
        self._calculator.review.examine(self.rows)
        self.trades = HedgeTrades.of(engine.job, self.rows, quotes) if self.rows else None
        self.firsts = self.trades.trades if self.trades else []
        self._notionals = np.array([trade.notional for trade in self.firsts])
        if isinstance(instruments, list | tuple):
            instruments = [{"quote": row} if isinstance(row, str) else row for row in instruments]
        self.terms: dict[int, Instrument] = {}
        for row in table("instruments", Instrument, instruments, engine.job.input):
            with located(place(row, "instruments")):
                for position in self._positions(row):
                    if self.terms.setdefault(position, row) is not row:
                        name = self.describe(position, 1)[position >= self.count]
                        earlier = place(self.terms[position], "instruments")
                        raise InputError(f"names {name} again, after {earlier}; keep one")
                    self._check_bid_offer(row, position, quotes)
        if not self.terms:
            raise InputError("has no rows; name the quotes or trades to hedge with", "instruments")
        self.chosen = np.array(list(self.terms))
        hedges = engine.job.held_hedges if held is None else table("held", _Held, held, engine.job.input)
        signed = self._calculator.instruments.net(hedges)
        # A trade that is not offered is held.
        self.held = np.append(signed, self._notionals * ~np.isin(self.count + np.arange(len(self.firsts)), self.chosen))

    def _positions(self, row: Instrument) -> list[int]:
        if row.trade:
            if row.trade not in (names := [trade.trade for trade in self.firsts]):
                raise InputError(f"{row.trade!r} is not in trades; {choices(row.trade, names)}")
            return [self.count + names.index(row.trade)]
        positions = matching(self.engine, row.quote or "").tolist()
        if dealable := [n for n in positions if n in self._calculator.instruments.tickets]:
            return dealable
        raise InputError(f"{row.quote} cannot be dealt in this job; remove it, or list an index under credit.indices")

    def _check_bid_offer(self, row: Instrument, position: int, quotes: np.ndarray) -> None:
        if not row.bid_offer:
            return
        shift, unit = self.engine.job.quotes[position].shift(quotes[position])
        if row.bid_offer > _WIDEST * shift:
            problem = f"{row.bid_offer:g} is over {_WIDEST} times {unit}"
            raise InputError(f"{problem}; add its unit, as in 0.2bp", key="bid_offer")

    def column(self, name: str, otherwise: float) -> Float[np.ndarray, " instrument"]:
        """Return a column of the instruments' table, with `otherwise` where it is empty."""
        return np.array([otherwise if (value := getattr(row, name)) is None else value for row in self.terms.values()])

    def values(self, quotes: Array, dealt: Array) -> Float[Array, " position"]:
        """Return what a notional of 1 has gained since the quotes it was `dealt` at. This is pure."""
        instruments = self._calculator.instruments
        gains = unit_values(instruments.market, instruments.names, quotes, dealt)
        if not self.trades:
            return gains
        return jnp.append(gains, (self.trades.values(quotes) - self.trades.values(dealt)) / self._notionals)

    def risk(self, run: Run, positions: Int[np.ndarray, " position"]) -> Float[np.ndarray, "position quote"]:
        """Return the gradient of a notional of 1 at each of the `positions`."""
        unit = run.once(self._calculator.unit_risk)
        dealable = self._calculator.instruments.market.quote.tolist()
        rows = dict(zip(dealable, unit.market, strict=True))
        if self.trades:
            slopes = finite(_slopes(self.trades.values, run.quotes)) / self._notionals[:, None]
            rows |= dict(enumerate(slopes, self.count))
        quotes = np.arange(self.count)
        return np.array([rows[n] if n in rows else unit.to_own_quote * (quotes == n) for n in positions.tolist()])

    def curvature(self, quotes: np.ndarray, moves: np.ndarray) -> Float[Array, "move move position"]:
        """Return the second derivatives of a notional of 1 along some moves."""
        second = jax.jit(jax.jacfwd(jax.jacfwd(lambda sizes: self.values(quotes + sizes @ moves, quotes))))
        return finite(second(np.zeros(len(moves)))).T

    def describe(self, position: int, notional: float) -> tuple[str, str, str, str, str]:
        """Return the quote, trade, side, currency and instrument of a deal with a signed notional."""
        if position < self.count:
            ticket = self._calculator.instruments.tickets[position]
            side = ticket.sides[int(notional < 0)]
            return self.engine.quote_ids[position], "", side, ticket.currency, ticket.instrument
        trade = self.firsts[position - self.count]
        names = (getattr(trade, key, None) for key in ("pair", "currency", "index"))
        return "", trade.trade, getattr(trade, "side", ""), next(filter(None, names), "")[:3], trade.type


@jax.jit
def _slopes(values: Any, quotes: Array) -> Array:
    return jax.jacrev(values)(quotes)
