"""Lays out the shifted markets that SA-CVA is projected from, and how each later factor is made of them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from xvajax.calibration import ReferencePlan
from xvajax.capital import (
    LEVEL_YEARS,
    RATE_TENORS,
    VEGA_STARTS,
    Ageing,
    Factor,
    curve_weights,
    price_weights,
    vega_weights,
)
from xvajax.market import Quotes
from xvajax.numerics import Array
from xvajax.pipeline import MovedQuotes, QuoteShifts, Shift, Shifts
from xvajax.resolve._risk_factors import Move, RiskFactors
from xvajax.simulation import Drivers

# A wider shift has a bias, and a narrower one takes so few paths across a kink that its derivative is noisy.
_SPREAD_SHIFT, _PRICE_SHIFT, _VOLATILITY_SHIFT = 5e-4, 5e-3, 2e-2
PAR_RATES = ("ois", "swap", "deposit")
_OWN_SPREAD = Factor("counterparty", "delta", "all")


class Shifted(NamedTuple):
    """A shift of a factor; or of the `level` of that factor's curve; or of a volatility from a `start` in years."""

    factor: Factor
    level: bool = False
    start: float = 0.0

    @property
    def is_relative(self) -> bool:
        return self.factor.measure == "vega" or self.factor.risk_class in ("fx", "equity", "commodity")

    @property
    def size(self) -> float:
        """Return the size of the shift, which is of the logarithm if it is relative."""
        if self.factor.measure == "vega":
            return _VOLATILITY_SHIFT
        if self.is_relative:
            return _PRICE_SHIFT
        # Neighbouring tenors are shifted in opposite directions, so that their biases offset each other.
        return -_SPREAD_SHIFT if self.factor.factor in list(RATE_TENORS)[1::2] else _SPREAD_SHIFT

    @property
    def name(self) -> str:
        words = [word for word in self.factor[:4] if word != "all" and not (self.level and word in RATE_TENORS)]
        return " ".join(words + ["level"] * self.level + [f"from {self.start:g}Y"] * bool(self.start))


def vega_starts(horizon: float) -> np.ndarray:
    """Return the times in years from which volatilities are shifted, for a grid that ends at the `horizon`."""
    return np.array([start for start in VEGA_STARTS if start <= 0.9 * horizon])


@dataclass(frozen=True)
class ShiftLayout:
    """The shifts that a job's exposures are simulated under. A currency that is not simulated has none."""

    risk: RiskFactors
    quotes: Quotes
    drivers: Drivers  # as the paths have them
    references: ReferencePlan | None
    times: Float[np.ndarray, " grid"]  # in years

    @cached_property
    def _moves(self) -> dict[Factor, list[Move]]:
        moves = defaultdict[Factor, list[Move]](list)
        for move in self.risk.moves:
            moves[move.factor] += [move] * bool(move.size)
        return moves

    @cached_property
    def _curves(self) -> list[list[Factor]]:
        curves = (curve for curve in self.risk.curves if curve[0].bucket in self.drivers.currencies)
        return [[factor for factor in curve if self._moves[factor]] for curve in curves]

    @cached_property
    def _prices(self) -> list[Factor]:
        deltas = (factor for factor in self.risk.factors if factor.measure == "delta" and factor.risk_class != "rates")
        return [factor for factor in deltas if factor.risk_class != "fx" or factor.bucket in self.drivers.currencies]

    @cached_property
    def _vegas(self) -> dict[Factor, list[Shifted]]:
        vegas = (factor for factor in self.risk.factors if factor.measure == "vega")
        return {vega: [Shifted(vega, start=start) for start in vega_starts(self.times[-1]).tolist()] for vega in vegas}

    @cached_property
    def _positions(self) -> dict[Shifted, int]:
        shifts = [shift for curve in self._curves for shift in _of_curve(curve)]
        shifts += [*map(Shifted, self._prices), *(shift for vega in self._vegas.values() for shift in vega)]
        # A counterparty with a loading on the credit factor has an exposure that depends on its own spreads.
        if self.references and set(self.references.names) - set(self.references.sizes):
            shifts.append(Shifted(_OWN_SPREAD))
        return {shift: position for position, shift in enumerate(shifts)}

    @property
    def own_spread(self) -> Array | None:
        """Return the position of the shift of the counterparties' own spreads, if there is one."""
        position = self._positions.get(Shifted(_OWN_SPREAD))
        return None if position is None else np.array(position)

    @cached_property
    def moved(self) -> MovedQuotes:
        positions = np.unique([move.position for move in self.risk.moves])
        years = np.maximum([self.risk.years.get(position, 0.0) for position in positions], LEVEL_YEARS)
        return MovedQuotes(positions, years, np.array([self.quotes.rows[n].kind in PAR_RATES for n in positions]))

    def of_quotes(self, shifts: Sequence[Shifted], sizes: Float[np.ndarray, " shift"]) -> QuoteShifts:
        """Return the quotes' moves under some shifts."""
        positions, curves = np.asarray(self.moved.position), {tenor: curve for curve in self._curves for tenor in curve}
        moves, level = np.zeros((2, len(shifts), len(positions)))
        for row, shift in enumerate(shifts):
            for factor in curves[shift.factor] if shift.level else [shift.factor]:
                for _, position, size in self._moves[factor]:
                    (level if shift.level else moves)[row, np.searchsorted(positions, position)] += size * sizes[row]
        # A forward rate does not feel the curve's level.
        from_today = np.array([self.quotes.rows[n].kind in (*PAR_RATES, "inflation") for n in positions])
        relative = self.risk.relative[positions]
        return QuoteShifts(moves * ~relative, moves * relative, level * from_today)

    @cached_property
    def shifts(self) -> Shifts:
        shifts, drivers = [Shifted(_OWN_SPREAD), *self._positions], range(len(self.drivers.names))
        # The first market has no shift, so any factor will do for it.
        sizes = np.array([0.0, *(shift.size for shift in shifts[1:])])
        names = self.references.names if self.references else []

        def where_moved(factors: Sequence[Factor | None]) -> np.ndarray:
            moved = [[factor == shift.factor for factor in factors] for shift in shifts]
            return sizes[:, None] * np.reshape(moved, (len(shifts), len(factors)))

        markets = Shift(
            self.of_quotes(shifts, sizes),
            np.exp(where_moved([self.risk.vegas.get(number) for number in drivers])),
            np.array([1.0 * (self.drivers.bounds[:, :-1] >= shift.start) for shift in shifts]),
            where_moved([self.risk.references.get(name, _OWN_SPREAD) for name in names]),
        )
        # The rules divide by the share that a price or a volatility has grown by.
        grown = np.array([np.expm1(shift.size) if shift.is_relative else shift.size for shift in shifts[1:]])
        return Shifts(self.moved, markets, grown, tuple(shift.name for shift in shifts[1:]))

    def ageing(self, margined: Bool[np.ndarray, " set"]) -> list[Ageing]:
        """Return each factor's weights on the shifts, for netting sets that are each `margined` or not."""
        factors, every = {factor: number for number, factor in enumerate(self.risk.factors)}, np.ones(1)

        def placed(weights: Array, items: Sequence[tuple[list[Shifted], list[Factor]]], sets: Array) -> Ageing:
            shifts = [[self._positions[shift] for shift in item[0]] for item in items]
            return Ageing(weights, np.array(shifts), np.array([[factors[f] for f in item[1]] for item in items]), sets)

        ageing = []
        for curve, weights in zip(self._curves, self._curve_weights, strict=True):
            ageing.append(placed(weights, [(_of_curve(curve), curve)], every))
        if self._prices:
            ageing.append(placed(price_weights(self.times), [([Shifted(f)], [f]) for f in self._prices], every))
        for kind in np.unique(margined):
            weights = vega_weights(self.times, vega_starts(self.times[-1]), margined=kind)
            ageing.append(placed(weights, [(vega, [f]) for f, vega in self._vegas.items()], 1.0 * (margined == kind)))
        return ageing

    @cached_property
    def _curve_weights(self) -> list[np.ndarray]:
        weights = []
        for curve in self._curves:
            sizes = [{self.risk.years[n]: abs(size) for _, n, size in self._moves[factor]} for factor in curve]
            pillars = np.array(sorted({years for by_years in sizes for years in by_years if years > 0}))
            moves = np.array([[by_years.get(years, 0.0) for by_years in sizes] for years in pillars])
            weights.append(curve_weights(self.times, pillars, moves / moves.sum(axis=1, keepdims=True)))
        return weights


def _of_curve(curve: list[Factor]) -> list[Shifted]:
    return [*map(Shifted, curve), Shifted(curve[0], level=True)]
