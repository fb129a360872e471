"""Takes a job's swaption and cap quotes to a cube for each index, inside the pure function."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.calibration._caplet_surface import CapletStripper, QuotedCap
from xvajax.calibration._caps import Caps
from xvajax.calibration._cube_quotes import CubeKey, Option, SabrSettings, point_of
from xvajax.calibration._parts import MarketData, Report
from xvajax.calibration._swaption_cube import CubeLayout
from xvajax.calibration._swaptions import Swaptions
from xvajax.calibration._time_values import flat_volatility, log_time_value, rough_normal
from xvajax.conventions import years_between
from xvajax.market import RATE_SMILES
from xvajax.numerics import Array, pytree, static


def _terms(cubes: Sequence[Sequence[Option]]) -> tuple[list[int], np.ndarray]:
    """Return the position of one quote of each distinct swap or cap, and each quote's number among those."""
    first: dict[tuple, tuple[int, int]] = {}
    options = [(n, option) for n, cube in enumerate(cubes) for option in cube]
    numbers = [first.setdefault((n, point_of(option)), (len(first), option.position))[0] for n, option in options]
    return [position for _, position in first.values()], np.array(numbers, int)


def _strike(option: Option, at_the_money: float) -> float:
    return option.quote.parts[2] if option.quote.kind in RATE_SMILES else at_the_money


@pytree
class _SwaptionCubes:
    """The swaption quotes of the indices that have the same settings."""

    quote: Int[Array, " quote"]
    layout: CubeLayout
    swaps: Swaptions | None  # if any forward is needed
    term: Int[Array, " quote"]  # its swap
    offset: Float[Array, " quote"]
    shift: Float[Array, " quote"] | None
    keys: tuple[CubeKey, ...] = static()

    @classmethod
    def of(
        cls, cubes: dict[CubeKey, list[Option]], market: MarketData, inputs: tuple, sabr: tuple[float, float]
    ) -> Self:
        options, as_of = [option for cube in cubes.values() for option in cube], market.curves.as_of
        years = {day: float(years_between(as_of, day)) for day in {option.expiry for option in options}}
        points = [[(years[o.expiry], point_of(o)[1], _strike(o, 0.0)) for o in cube] for cube in cubes.values()]
        offset, shift = np.array([(_strike(option, 0.0), option.quote.lognormal_shift) for option in options]).T
        (positions, term), is_normal = _terms(list(cubes.values())), np.isnan(shift).all()
        return cls(
            np.array([option.position for option in options]),
            CubeLayout.of(points, *sabr),
            None if is_normal and not offset.any() else Swaptions.of(positions, *inputs),
            term,
            offset,
            None if is_normal else shift,
            tuple(cubes),
        )

    def solve(self, quotes: Array, levels: Array) -> tuple[list[Any], Report]:
        volatility = quotes[self.quote]
        if self.swaps is None:
            return self.layout.fit(volatility, jnp.zeros(0))[0], {"met": jnp.array(True)}
        forward, root = self.swaps.forward(levels)[0][self.term], jnp.sqrt(self.swaps.expiry)[self.term]
        strike = forward + self.offset
        if self.shift is not None:
            wanted = log_time_value(forward, strike, volatility * root, self.shift)
            guess, strips = volatility * rough_normal(forward, strike, self.shift), (forward[:, None], strike)
            volatility = flat_volatility(wanted, guess, *strips, root[:, None], 0 * root[:, None], None)
        cubes, settled = self.layout.fit(volatility, forward[self.layout.quote[:, 0]])
        return cubes, {"met": settled, "forward": forward, "normal": volatility}


@pytree
class _CapletSurfaces:
    """The cap quotes of the indices that have caps by strike, or of those that have none."""

    quote: Int[Array, " quote"]
    stripper: CapletStripper
    caps: Caps  # one of each term
    keys: tuple[CubeKey, ...] = static()

    @classmethod
    def of(cls, cubes: dict[CubeKey, list[Option]], inputs: tuple) -> Self:
        (positions, term), options = _terms(list(cubes.values())), [o for cube in cubes.values() for o in cube]
        caps, numbers = Caps.of(positions, *inputs), {option.position: n for n, option in enumerate(options)}

        def quoted(option: Option) -> QuotedCap:
            number = numbers[option.position]
            return QuotedCap(number, term[number], _strike(option, np.nan), option.quote.lognormal_shift)

        stripper = CapletStripper.of([list(map(quoted, cube)) for cube in cubes.values()], np.asarray(caps.expiry))
        return cls(np.array(list(numbers)), stripper, caps, tuple(cubes))

    def solve(self, quotes: Array, levels: Array) -> tuple[list[Any], Report]:
        surfaces, misses = self.stripper.strip(quotes[self.quote], *self.caps.periods(levels))
        return surfaces, {"met": misses == 0 if surfaces[0]._smiles else jnp.array(True), "misses": misses}


@pytree
class CubeSystem:
    """The quotes of each simulated index's swaptions and caps, in groups that are solved side by side."""

    groups: dict[str, _SwaptionCubes | _CapletSurfaces]

    @classmethod
    def of(cls, market: MarketData, currencies: Sequence[str], settings: Mapping[str, SabrSettings]) -> Self:
        grouped: dict[tuple[float, float] | bool, dict[CubeKey, list[Option]]] = defaultdict(dict)
        for (kind, index), cube in market.cubes.items():
            if index[:3] in currencies:
                sabr = settings.get(index[:3], SabrSettings()) if cube.has_smile else SabrSettings()
                group = cube.has_smile if kind == "caps" else (sabr.beta, sabr.shift * bool(sabr.beta))
                grouped[group][kind, index] = cube.at_the_money + cube.smile
        inputs = currencies, market.quotes, market.curves, market.fixings, market.conventions
        groups = (
            _CapletSurfaces.of(cubes, inputs)
            if isinstance(key, bool)
            else _SwaptionCubes.of(cubes, market, inputs, key)
            for key, cubes in grouped.items()
        )
        return cls({f"cubes/{number}": group for number, group in enumerate(groups)})

    def solve(self, quotes: Array, levels: Array) -> tuple[dict[CubeKey, Any], dict[str, Report]]:
        """Return the cubes, and a report on each group."""
        cubes, reports = {}, {}
        for name, group in self.groups.items():
            solved, reports[name] = group.solve(quotes, levels)
            cubes |= dict(zip(group.keys, solved, strict=True))
        return cubes, reports
