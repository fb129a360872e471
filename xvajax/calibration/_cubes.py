"""Takes a job's swaption and cap quotes to a cube for each index, inside the pure function."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from xvajax.calibration._arbitrage import Finding, Name, QuotedPrices, across_strikes, below_shift, out_of_reach
from xvajax.calibration._caplet_surface import CapletStripper, QuotedCap
from xvajax.calibration._cube_quotes import CubeKey, Option, SabrSettings, point_of
from xvajax.calibration._parts import MarketData, Report
from xvajax.calibration._strike_options import StrikeOptions, Strips
from xvajax.calibration._swaption_cube import CubeLayout
from xvajax.calibration._time_values import flat_volatility, log_time_value, rough_normal
from xvajax.conventions import years_between
from xvajax.market import RATE_SMILES, Quote
from xvajax.numerics import Array, pytree, static


def fit_swaptions(
    layout: CubeLayout, strips: Strips, strike: Array, volatility: Array, shift: Array | None
) -> tuple[list[Any], Report]:
    """Return the cubes of some quotes, each with its row of `strips`, and a report for `unfit_swaptions`."""
    forward, root, quoted = strips.forward[:, 0], jnp.sqrt(strips.expiry), volatility
    if shift is not None:
        wanted = log_time_value(forward, strike, volatility * root[:, 0], shift)
        guess = volatility * rough_normal(forward, strike, shift)
        volatility = flat_volatility(wanted, guess, strips.forward, strike, root, 0 * root, None)
    cubes, settled = layout.fit(volatility, forward[layout.quote[:, 0]])
    if not len(settled) and shift is None:
        return cubes, {"met": jnp.array(True)}
    prices = QuotedPrices.of(strips, strike, quoted, shift)
    low = below_shift(prices, np.nan if shift is None else shift)
    report: Report = {"prices": prices, "settled": settled, "low": low}
    report["below_sabr"] = below_shift(prices, layout.shift if layout.beta else np.nan)[layout.quote]
    return cubes, report | {"met": settled.all() & ~report["low"].any() & ~report["below_sabr"].any()}


def _below(report: Report) -> Iterator[Finding]:
    for number in np.flatnonzero(report["low"]).tolist():
        rate = min(report["prices"].strike[number], report["prices"].lowest[number])
        yield number, f"its strike or forward rate of {rate:.3%} has no lognormal volatility; give a larger shift"


def unfit_swaptions(layout: CubeLayout, report: Report) -> Iterator[Finding]:
    """Yield the quotes that a report of `fit_swaptions` does not meet."""
    if "low" not in report:
        return
    yield from _below(report)
    for number in np.asarray(layout.quote)[report["below_sabr"]].tolist():
        rate = min(report["prices"].strike[number], report["prices"].lowest[number])
        problem = f"its strike or forward rate of {rate:.3%} is not above minus SABR's shift of {layout.shift:.3%}"
        yield number, f"{problem}; give SABR a larger shift, or a beta of 0"
    for number in np.asarray(layout.quote)[~report["settled"], 1:2].ravel().tolist():
        yield number, "SABR's fit to its smile does not settle; check the quotes of that expiry and tenor"


def strip_caps(
    stripper: CapletStripper, terms: Strips, term: Array, strike: Array, volatility: Array, shift: Array | None
) -> tuple[list[Any], Report]:
    """Return the surfaces of some quotes, each with its row of `terms`, and a report for `unfit_caps`.

    A surface with no smile is kept even if a cap is out of its reach, since a job may have no need of it.
    """
    surfaces, misses = stripper.strip(volatility, terms.forward, terms.unit)
    is_met = jnp.all(misses == 0) if stripper.has_smile else ~jnp.isnan(misses).any()
    if not stripper.has_smile and shift is None:
        return surfaces, {"met": is_met, "misses": misses}
    prices = QuotedPrices.of(terms.rows(term), strike, volatility, shift)
    low = below_shift(prices, np.nan if shift is None else shift)
    return surfaces, {"met": is_met & ~low.any(), "misses": misses, "prices": prices, "low": low}


def unfit_caps(stripper: CapletStripper, report: Report, name: Name) -> Iterator[Finding]:
    """Yield the quotes that a report of `strip_caps` does not return, the shortest first."""
    yield from _below(report) if "low" in report else ()
    for number, miss, shorter in stripper.missed(report["misses"]):
        yield number, out_of_reach(report.get("prices"), number, shorter, miss, name)


@pytree
class _SwaptionCubes:
    """The swaption quotes of the indices that have the same settings. Either each has a smile, or none has."""

    quote: Int[Array, " quote"]
    layout: CubeLayout
    options: StrikeOptions | None  # if any forward rate is needed
    keys: tuple[CubeKey, ...] = static()

    @classmethod
    def of(cls, cubes: dict[CubeKey, list[Option]], as_of: np.datetime64, inputs: tuple, *sabr: float) -> Self:
        options = [option for cube in cubes.values() for option in cube]
        years = {day: float(years_between(as_of, day)) for day in {option.expiry for option in options}}

        def point(option: Option) -> tuple[float, float, float]:
            offset = option.quote.parts[2] if option.quote.kind in RATE_SMILES else 0.0
            return years[option.expiry], point_of(option)[1], offset

        return cls(
            np.array([option.position for option in options]),
            CubeLayout.of([list(map(point, cube)) for cube in cubes.values()], *sabr),
            StrikeOptions.of(cubes, inputs) if any(option.quote.kind != "swaption" for option in options) else None,
            tuple(cubes),
        )

    @property
    def has_smile(self) -> bool:
        return len(self.layout.quote) > 0

    def solve(self, quotes: Array, levels: Array) -> tuple[list[Any], Report]:
        if self.options is None:
            return self.layout.fit(quotes[self.quote], jnp.zeros(0))[0], {"met": jnp.array(True)}
        return fit_swaptions(self.layout, *self.options.strips(levels), quotes[self.quote], self.options.shift)

    def unfit(self, report: Report, name: Name) -> Iterator[Finding]:
        return unfit_swaptions(self.layout, report)


@pytree
class _CapletSurfaces:
    """The cap quotes of the indices that have caps by strike, or of those that have none."""

    stripper: CapletStripper
    options: StrikeOptions

    @classmethod
    def of(cls, cubes: dict[CubeKey, list[Option]], inputs: tuple) -> Self:
        options = StrikeOptions.of(cubes, inputs)
        strikes, shifts = np.where(options.is_offset, np.nan, options.level), options.shift
        rows = zip(options.term.tolist(), strikes, np.nan * strikes if shifts is None else shifts, strict=True)
        quoted = (QuotedCap(number, *row) for number, row in enumerate(rows))
        by_index = [[next(quoted) for _ in cube] for cube in cubes.values()]
        return cls(CapletStripper.of(by_index, np.asarray(options.terms.expiry)), options)

    @property
    def quote(self) -> Int[Array, " quote"]:
        return self.options.quote

    @property
    def keys(self) -> tuple[CubeKey, ...]:
        return tuple(key for key, _ in self.options.cubes)

    @property
    def has_smile(self) -> bool:
        return self.stripper.has_smile

    def solve(self, quotes: Array, levels: Array) -> tuple[list[Any], Report]:
        options, terms = self.options, self.options.of_terms(levels)
        strike = options.level + options.is_offset * terms.par[options.term]
        return strip_caps(self.stripper, terms, options.term, strike, quotes[self.quote], options.shift)

    def unfit(self, report: Report, name: Name) -> Iterator[Finding]:
        return unfit_caps(self.stripper, report, name)


@pytree
class CubeSystem:
    """The quotes of each simulated index's swaptions and caps, in groups that are solved side by side."""

    groups: dict[str, _SwaptionCubes | _CapletSurfaces]  # by the names of their reports

    @classmethod
    def of(cls, market: MarketData, currencies: Sequence[str], settings: Mapping[str, SabrSettings]) -> Self:
        grouped: dict[tuple[Any, ...], dict[CubeKey, list[Option]]] = defaultdict(dict)
        for (kind, index), cube in market.cubes.items():
            if index[:3] in currencies:
                sabr = settings.get(index[:3]) if cube.has_smile and kind == "swaptions" else None
                group = kind, cube.has_smile, *(sabr or SabrSettings()).terms
                grouped[group][kind, index] = cube.at_the_money + cube.smile
        inputs = currencies, market.quotes, market.curves, market.fixings, market.conventions
        groups: dict[str, _SwaptionCubes | _CapletSurfaces] = {}
        for number, ((kind, _, *terms), cubes) in enumerate(grouped.items()):
            groups[f"cubes/{number}"] = (
                _CapletSurfaces.of(cubes, inputs)
                if kind == "caps"
                else _SwaptionCubes.of(cubes, market.curves.as_of, inputs, *terms)
            )
        return cls(groups)

    def with_smiles(self) -> Self:
        """Return the system of only those cubes that have a smile."""
        return replace(self, groups={name: group for name, group in self.groups.items() if group.has_smile})

    @property
    def smiles(self) -> list[StrikeOptions]:
        """Return the quotes of the cubes that have a smile, with those at the money."""
        return [group.options for group in self.groups.values() if group.has_smile and group.options]

    def solve(self, quotes: Array, levels: Array) -> tuple[dict[CubeKey, Any], dict[str, Report]]:
        """Return the cubes, and a report on each group."""
        cubes, reports = dict[CubeKey, Any](), dict[str, Report]()
        for name, group in self.groups.items():
            solved, reports[name] = group.solve(quotes, levels)
            cubes |= dict(zip(group.keys, solved, strict=True))
        return cubes, reports

    def unfit(self, reports: Mapping[str, Report], rows: Sequence[Quote], *, met: bool) -> Iterator[Finding]:
        """Yield the position of each quote that its cube misses, and why, in the groups that are `met` or not."""
        for key, group in self.groups.items():
            if bool(reports[key]["met"]) == met:
                positions, report = np.asarray(group.quote).tolist(), jax.device_get(reports[key])
                yield from ((positions[n], why) for n, why in group.unfit(report, _names(rows, positions)))

    def arbitrages(self, reports: Mapping[str, Report], rows: Sequence[Quote]) -> Iterator[Finding]:
        """Yield the position of each quote that makes an arbitrage across strikes, and what that is."""
        for key, options in zip(self.with_smiles().groups, self.smiles, strict=True):
            positions, prices = np.asarray(options.quote).tolist(), jax.device_get(reports[key]["prices"])
            found = across_strikes(prices, np.asarray(options.term).tolist(), _names(rows, positions))
            yield from ((positions[n], what) for n, what in found)


def _names(rows: Sequence[Quote], positions: Sequence[int]) -> Name:
    return lambda number: rows[positions[number]].quote
