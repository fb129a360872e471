"""Trades as the capital rules see them: notionals in hedging sets, through time."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xvajax._errors import InputError
from xvajax.conventions._tenors import days, years_between
from xvajax.products._flows import notionals
from xvajax.products._pieces import Payment, Piece, Stream

# Markets write the earlier of two currencies first, and an option's supervisory delta depends on the order.
_PRECEDENCE = ("EUR", "GBP", "AUD", "NZD", "USD", "CAD", "CHF")


def market_order(currencies: Iterable[str]) -> list[str]:
    """Currencies in the order in which FX pairs are written."""
    return sorted(currencies, key=lambda name: ((*_PRECEDENCE, name).index(name), name == "JPY", name))


class RatePosition(NamedTuple):
    """A leg that carries rate risk. `notional` is [date], positive if the value rises with rates."""

    netting_set: int
    currency: str
    basis: tuple[str, ...]  # the two indices of a basis swap
    notional: np.ndarray
    start: float
    end: float
    maturity: float


class FxPosition(NamedTuple):
    """A trade in two currencies. Each leg that may set its size has a currency, and a notional [date].

    Notionals are positive if the trade is long the pair's first currency.
    """

    netting_set: int
    pair: str
    legs: list[tuple[str, np.ndarray]]
    maturity: float


@dataclass
class Positions:
    """The linear trades of a book, seen from each of `times`."""

    as_of: np.datetime64
    times: np.ndarray
    base: str
    rates: list[RatePosition] = field(default_factory=list)
    fx: list[FxPosition] = field(default_factory=list)

    def add(self, netting_set: int, pieces: Sequence[Piece], where: str) -> None:
        """Classify one trade. One in two currencies is an FX trade, whatever its coupons."""
        legs = [piece for piece in pieces if isinstance(piece, Stream | Payment) and _end(piece) > self.as_of]
        currencies = market_order({_currency(leg) for leg in legs})
        if len(currencies) > 2:
            raise InputError("capital is not supported for a trade in three or more currencies; split it", where)
        if len(currencies) == 2:
            self._add_fx(netting_set, currencies, legs)
        else:
            self._add_rates(netting_set, [leg for leg in legs if isinstance(leg, Stream)])

    def _add_rates(self, netting_set: int, streams: list[Stream]) -> None:
        floating = [(stream.style.index.name, stream) for stream in streams if stream.style.index]
        indices = tuple(sorted({name for name, _ in floating}))
        basis = indices if len(indices) > 1 and len(floating) == len(streams) else ()
        risky = [stream for name, stream in floating if not basis or name == basis[0]]
        for stream in risky or streams:
            start, end = self._time(stream.start), self._time(stream.end)
            maturity = start if stream.style.in_advance else end
            notional = self._remaining(stream) * (1 if risky else -1) * (maturity > self.times)
            self.rates.append(RatePosition(netting_set, stream.style.currency, basis, notional, start, end, maturity))

    def _add_fx(self, netting_set: int, currencies: list[str], legs: list[Stream | Payment]) -> None:
        sides: dict[str, dict[str, np.ndarray]] = {name: defaultdict(lambda: 0 * self.times) for name in currencies}
        maturity = 0.0
        for leg in legs:
            end = self._time(_end(leg))
            if isinstance(leg, Payment):
                measure, amount = leg.currency, leg.amount
            elif leg.style.reset:
                measure, amount = leg.style.reset.name[:3], leg.reset_notional
            else:
                measure, amount = leg.style.currency, self._remaining(leg)
            if isinstance(leg, Stream):
                # Legs that follow one another are one amortising notional, so each counts for its share of the time.
                side = [other for other in legs if isinstance(other, Stream) and _currency(other) == _currency(leg)]
                whole = self._left(min(other.start for other in side), max(other.end for other in side))
                amount = amount * self._left(leg.start, leg.end) / np.maximum(whole, 1e-9)
            sides[_currency(leg)][measure] += (
                amount * (end > self.times) * (1 if _currency(leg) == currencies[0] else -1)
            )
            maturity = max(maturity, end)
        foreign = [leg for name in currencies if name != self.base for leg in sides[name].items()]
        self.fx.append(FxPosition(netting_set, "".join(currencies), foreign, maturity))

    def _time(self, date: object) -> float:
        return float(years_between(self.as_of, date))

    def _left(self, start: dt.date, end: dt.date) -> np.ndarray:
        return np.maximum(self._time(end) - np.maximum(self._time(start), self.times), 0)

    def _remaining(self, stream: Stream) -> Any:
        """The time-weighted average of the notional that remains."""
        if not stream.amortisation:
            return stream.notional
        leg, start, end = stream.style.schedule.periods(days([stream.start]), days([stream.end]))
        since = np.maximum(years_between(self.as_of, start), self.times[:, None])
        left = np.maximum(years_between(self.as_of, end) - since, 0)
        return left @ notionals([stream], leg, start) / np.maximum(left.sum(axis=1), 1e-9)


def _end(leg: Stream | Payment) -> dt.date:
    return leg.end if isinstance(leg, Stream) else leg.date


def _currency(leg: Stream | Payment) -> str:
    return leg.style.currency if isinstance(leg, Stream) else leg.currency
