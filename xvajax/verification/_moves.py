"""The wide moves of each kind of quote that the jacobian is held against."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from xvajax.execution import Run
from xvajax.market import KINDS, OPTIONS, Quote, Quotes, curves_of

_RATE, _VOLATILITY, _PRICE, _OTHER = 1e-3, 0.05, 0.02, 0.05
# Prices out of 100 move by about as much as their rates do.
_OUT_OF_100 = {"future": 0.1, "future_1m": 0.1, "bond": 0.5}
_NIGHT = 1 / 360


class Move(NamedTuple):
    """A shift of every quote of one kind."""

    kind: str
    name: str
    shifts: Float[np.ndarray, " quote"]


def _width(quote: Quote, value: float, quotes: Quotes, values: np.ndarray) -> float:
    """Return how far a quote moves each way. That is at most half of the way to the end of its range."""
    kind = KINDS[quote.kind]
    if quote.kind in OPTIONS or quote.kind.endswith("_vol"):
        width = _VOLATILITY * value
    elif quote.kind in ("fx_points", "cds_upfront"):
        spot = quotes.spot_rate(quote.parts[0], values) if quote.kind == "fx_points" else 1.0
        width = _RATE * spot * getattr(quote.parts[1], "years", _NIGHT)
    else:
        width = _OUT_OF_100.get(quote.kind) or {"1bp": _RATE, "1%": _PRICE * value}.get(kind.unit, _OTHER)
    return min(width, (value - kind.low) / 2, (kind.high - value) / 2)


def moves_of(run: Run, kind: str, gradient: Float[np.ndarray, " quote"]) -> list[Move]:
    """Return the distinct moves of a kind. There are none if all of its quotes are at the ends of their range.

    In `parallel` every quote rises, and in `alternating` every other one along a curve falls. In `adverse` each goes
    the way that raises the figure whose `gradient` is given, so that no part of its risk offsets another.
    """
    quotes, widths = run.resolved.quotes, np.zeros(len(run.quotes))
    for position, quote in quotes.of(kind):
        widths[position] = _width(quote, run.quotes[position], quotes, run.quotes)
    curves = curves_of(quotes, run.quotes, run.resolved.job.as_of).values()
    along = dict.fromkeys([*(point.position for points in curves for point in points), *range(len(widths))])
    alternating = np.ones(len(widths))
    alternating[[position for position in along if widths[position]][1::2]] = -1
    moves: list[Move] = []
    for name, signs in (("parallel", 1), ("alternating", alternating), ("adverse", np.where(gradient < 0, -1, 1))):
        shifts = signs * widths
        if widths.any() and not any(np.array_equal(sign * shifts, move.shifts) for move in moves for sign in (1, -1)):
            moves.append(Move(kind, name, shifts))
    return moves
