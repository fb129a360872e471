"""What is simulated, the names of its Brownian motions, and the dates on which their volatilities change."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from xvajax.numerics import pad
from xvajax.simulation._gaussian import LONGEST_PIECE, Forward, Links, Quadrature


class Unit(NamedTuple):
    """A currency; or an asset or a further factor, which is simulated like one."""

    name: str
    rate: str = ""  # the driver of its short rate, if any
    spot: str = ""  # the driver of its value against its parent, if any
    parent: str = ""  # the currency that it is quoted against, is priced in, or belongs to
    is_factor: bool = False
    spread_of: str = ""  # for a factor that moves one index's growth, and no bond
    fades: bool = False  # as in `Links`; its bonds also move with its parent's
    # For a factor with no driver, which only a smile moves: the moves of its currency's others that are most like it.
    like: tuple[float, ...] = ()


class Smile(NamedTuple):
    """A pair, an asset or a short rate whose volatility depends on the path. That takes so many `noises` of its own.

    A price is of `first`, in `second`. For a short rate both are its currency, and `name` is its further factor.
    """

    name: str
    first: str
    second: str
    noises: int
    has_state: bool  # a variance that regressions must know
    resets: tuple[int, ...] = ()  # the days from today on which its volatility is set anew; by default, every substep
    of_forwards: bool = False  # whether it is the market model's, whose forward rates each have a volatility

    @property
    def is_of_rates(self) -> bool:
        return self.first == self.second


@dataclass(frozen=True)
class Drivers:
    """The Brownian motions: one for each of `currencies`, the job's first; then one for each of the linking `pairs`."""

    currencies: list[str]  # with the assets and the further factors last
    units: dict[str, Unit]  # all of the job's
    fx_signs: Float[np.ndarray, "currency pair"]  # the log value of a currency as a sum of the pairs' log rates
    steps: list[Float[np.ndarray, " _step"]]  # for each of the job's drivers, the times at which its volatility changes
    smiles: list[Smile]
    own: Int[np.ndarray, " driver"] | None = None  # these drivers' positions among the job's, if some are left out

    @classmethod
    def of(cls, units: Sequence[Unit], steps: list[np.ndarray], smiles: list[Smile]) -> Self:
        by_name, signs = {unit.name: unit for unit in units}, np.zeros((len(units), len(units) - 1))
        for row, unit in enumerate(units):
            while unit.parent:
                inverse = unit.spot == unit.parent + unit.name
                signs[row, units.index(unit) - 1] = 0 if unit.is_factor else -1 if inverse else 1
                unit = by_name[unit.parent]
        return cls(list(by_name), by_name, signs, steps, smiles)

    def only(self, currencies: Collection[str]) -> Self:
        """Return the job's drivers with only some of its currencies. The pairs all stay, since they may link those."""
        kept = np.flatnonzero([name in currencies for name in self.currencies])
        if len(kept) == len(self.currencies):
            return self
        positions = np.concatenate([kept, np.arange(len(self.currencies), len(self.names))])
        return replace(self, currencies=[self.currencies[n] for n in kept], fx_signs=self.fx_signs[kept], own=positions)

    def with_steps(self, times: np.ndarray) -> Self:
        """Return the drivers with room for every volatility to change at these times too, in years."""
        return replace(self, steps=[np.union1d(steps, times) for steps in self.steps])

    def segments_of(self, finer: Self) -> Int[np.ndarray, "driver _segment"]:
        """Return the segment of each volatility here that holds in each of those of the `finer` drivers."""
        pairs = zip(self.steps, finer.bounds[:, :-1], strict=True)
        return np.array([np.searchsorted(steps, starts, "right") for steps, starts in pairs])

    @property
    def pairs(self) -> list[str]:
        return [unit.spot for unit in self.units.values()][1:]

    @property
    def names(self) -> list[str]:
        """Return the drivers' names. A driver that moves nothing has an empty name."""
        return [self.units[name].rate for name in self.currencies] + self.pairs

    @property
    def money(self) -> list[str]:
        """Return those of `currencies` that are true currencies, and not assets or further factors."""
        return [name for name in self.currencies if self.units[name].rate == name and not self.units[name].is_factor]

    @property
    def priced(self) -> list[str]:
        """Return, for each of `currencies`, the name by which the curves know its value."""
        return [self.units[name].parent if self.units[name].is_factor else name for name in self.currencies]

    @property
    def bounds(self) -> Float[np.ndarray, "driver edge"]:
        """Return the times in years between which each volatility holds."""
        size = 2 + max(map(len, self.steps))
        bounds = np.stack([pad(np.concatenate([[0.0], times]), size, 1e3) for times in self.steps])
        return bounds if self.own is None else bounds[self.own]

    @property
    def rate_smiles(self) -> dict[str, str]:
        """Return the further factor of each currency whose rates have a smile."""
        return {smile.first: smile.name for smile in self.smiles if smile.is_of_rates}

    @property
    def idle(self) -> tuple[int, ...]:
        """Return the positions of the market model's drivers that move nothing, and so need no random numbers."""
        units, currencies = list(self.units.values()), {smile.first for smile in self.smiles if smile.of_forwards}
        further = [n for n, unit in enumerate(units) if unit.is_factor and unit.parent in currencies]
        return *(n for n in further if not units[n].rate), *(len(units) - 1 + n for n in further)

    def factors(self, name: str) -> list[str]:
        """Return the names of the units whose short rates move a currency's or an asset's bonds."""
        unit = self.units[name]
        if unit.is_factor:
            return self.factors(unit.parent)
        children = (child for child in self.units.values() if child.parent == name)
        further = [child.name for child in children if child.is_factor and not child.spread_of]
        return [name, *further, *(self.factors(unit.parent) if unit.fades else ())]

    @cached_property
    def bases(self) -> dict[str, str]:
        """Return the name of the factor of each index that has a moving spread, by index."""
        return {unit.spread_of: unit.name for unit in self.units.values() if unit.spread_of}

    def with_factors(self, names: Iterable[str]) -> list[str]:
        """Return the given currencies and assets, followed by all else that their flows can depend on."""
        needed = list(dict.fromkeys(names))
        needed += [factor for name in needed for factor in self.factors(name)]
        spreads = [name for name in self.bases.values() if self.units[name].parent in needed]
        return list(dict.fromkeys(needed + spreads))

    @cached_property
    def links(self) -> Links | None:
        """Return the short rates that each bond depends on, or `None` if each depends on its own alone."""
        if not any(unit.is_factor or unit.fades for unit in self.units.values()):
            return None
        width = max(len(self.factors(name)) for name in self.units)
        place = {n: p for p, n in enumerate(self.currencies)}
        # A batch may be filled up with a unit that it does not use, and so lack what that one depends on.
        rows = [[place[factor] for factor in self.factors(name) if factor in place] or [place[name]] for name in place]
        return Links(
            np.array([pad(np.array(row), width, row[0]) for row in rows]),
            np.array([pad(np.ones(len(row)), width) for row in rows]),
            np.array([place.get(owner, n) for n, owner in enumerate(self.priced)]),
            np.array([self.units[name].fades for name in self.currencies]),
        )

    def positions(self, currencies: Sequence[str] | np.ndarray) -> np.ndarray:
        """Return each currency's position among the simulated ones, or 0 for an empty name."""
        codes, names = pd.factorize(np.asarray(currencies, dtype=object))
        return np.array([self.currencies.index(name) if name in self.currencies else 0 for name in names], int)[codes]

    def bonds(self, currencies: Sequence[str] | np.ndarray, delivery: np.ndarray) -> Forward:
        """Return zero-coupon bonds as forwards, without nodes. Only differences between them mean anything."""
        long = np.array([np.isin(self.currencies, self.factors(name)) for name in self.currencies], float)
        positions, fades = self.positions(currencies), self.links and np.tile(self.links.fades, (len(delivery), 1))
        return Forward(long[positions], self.fx_signs[positions], delivery, None, fades)  # type: ignore[arg-type]

    def nodes(self, starts: np.ndarray, ends: np.ndarray, padded: Callable[[int], int] = int) -> Quadrature:
        """Return nodes over intervals, with room for every cut, `padded`, so that the shape seldom changes."""
        pieces = len(np.unique(np.concatenate(self.steps))) + int(ends.max(initial=0) / LONGEST_PIECE) + 2
        nodes = Quadrature.over(starts, ends, self.steps, padded(pieces))
        return nodes if self.own is None else replace(nodes, segment=nodes.segment[..., self.own])

    def forwards(
        self,
        sides: Sequence[Sequence[str]],
        expiry: np.ndarray,
        delivery: np.ndarray,
        padded: Callable[[int], int] = int,
    ) -> Forward:
        """Return the forward price of each of `sides[0]`, in units of the matching one of `sides[1]`."""
        first, second = (self.bonds(side, delivery) for side in sides)
        nodes = self.nodes(0 * expiry, expiry, padded)
        return replace(first, long=first.long - second.long, spot=first.spot - second.spot, nodes=nodes)

    def step_nodes(self, times: np.ndarray) -> Quadrature:
        """Return nodes over the steps that end at `times`, with room for each driver's volatility to change in one."""
        return Quadrature.over(np.concatenate([[0.0], times[:-1]]), times, self.steps, len(self.steps) + 2)
