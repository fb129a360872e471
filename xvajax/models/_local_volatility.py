"""Dupire's local volatility, on a surface that passes through every quote."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax._errors import InputError
from xvajax.calibration import Fit, ModelContext, ModelSpecification, Report, Surface, Values, smile_of
from xvajax.market import Quote
from xvajax.models._lognormal import Spot, price_units
from xvajax.numerics import Array, by_owner, pytree, read_table, safe_sqrt, static
from xvajax.simulation import Drivers, Dynamics, VolatilityShock, VolatilityStep

# In standard deviations at the money: where local volatility is tabulated, and how soon a wing levels off.
_NODES, _WING = np.linspace(-6, 6, 121), 2.0
# Beyond the quotes, local volatility is kept within these multiples of that at the money.
_LEAST, _MOST = 0.05, 6.0
_CHECKS = np.linspace(0, 1, 61)


class LocalVolatility(Spot):
    """The spot's volatility is a function of time and of its level, such that each quoted option is repriced."""

    has_smile: ClassVar[bool] = True
    type: Literal["local-vol"] = "local-vol"

    def part(self, site: ModelContext) -> ModelSpecification:
        central, smiles = site.at_the_money(), {option.expiry for option in site.options if len(option.quote.parts) > 2}
        for quote in (option.quote for option in central if smiles and option.expiry not in smiles):
            remedy = f"add quotes such as {site.section}_smile/{site.driver}/{quote.parts[1]}/90%, or remove it"
            raise InputError(f"has no smile, as other expiries do; {remedy}", quote.where)
        smile = smile_of(site, noises=0)
        return ModelSpecification(
            price_units(site), bootstrap={site.driver: central}, fit=lambda drivers: _Fit.of(site, drivers), smile=smile
        )


@pytree
class _Slice:
    """One expiry's total variance w. ln w is a natural cubic spline in k = ln(strike / forward), with level wings."""

    knots: Float[Array, " knot"]  # rising, and going on in steps of 1 after the last quote
    logs: Float[Array, " knot"]  # ln w at each
    bends: Float[Array, " knot"]  # its second derivative
    last: Float[Array, ""]  # the last quote's k
    deviation: Float[Array, ""]  # at the money

    @classmethod
    def of(cls, moneyness: Array, variance: Array, real: Array, deviation: Array) -> Self:
        last = jnp.max(jnp.where(real, moneyness, -jnp.inf))
        knots = jnp.where(real, moneyness, last + jnp.cumsum(~real))
        order = jnp.argsort(knots)
        knots, logs = knots[order], jnp.log(variance)[order]
        width, inner, eye = jnp.diff(knots), jnp.append(False, real[2:])[: len(knots) - 1], np.eye(len(knots))
        before, inner = jnp.append(1.0, width[:-1])[:, None], inner[:, None]
        after = width[:, None]
        rows = (before * np.roll(eye, 1, 0)[:-1] + 2 * (before + after) * eye[:-1] + after * eye[1:]) / 6
        jumps = jnp.diff(jnp.diff(logs) / width, prepend=0.0) * inner[:, 0]
        bends = jnp.linalg.solve(jnp.vstack([jnp.where(inner, rows, eye[:-1]), eye[-1]]), jnp.append(jumps, 0.0))
        return cls(knots, logs, bends, last, deviation)

    def variance(self, k: Float[Array, " point"]) -> Float[Array, "3 point"]:
        """Return the total variance w and its first two derivatives to k."""
        inside = jnp.where(k < self.knots[0], self.knots[0], jnp.where(k > self.last, self.last, k))
        left = jnp.maximum(jnp.sum((self.knots <= inside[:, None]) & (self.knots < self.last), axis=1) - 1, 0)
        (low, high), (first, second), (low_bend, high_bend) = (
            jnp.stack([v[left], v[left + 1]]) for v in (self.knots, self.logs, self.bends)
        )
        width = high - low
        b = (inside - low) / width
        curved = width**2 / 6 * (((1 - b) ** 3 - (1 - b)) * low_bend + (b**3 - b) * high_bend)
        level = first + b * (second - first) + curved
        slope = (second - first) / width + width / 6 * ((1 - 3 * (1 - b) ** 2) * low_bend + (3 * b**2 - 1) * high_bend)
        reach, slope = _WING * self.deviation, slope * (self.last > self.knots[0])
        wing = jnp.tanh((k - inside) / reach)
        bend = low_bend + b * (high_bend - low_bend) - 2 * slope * wing * (1 - wing**2) / reach
        w, slope = jnp.exp(level + slope * reach * wing), slope * (1 - wing**2)
        return jnp.stack([w, w * slope, w * (bend + slope**2)])


def _density(k: Array, w: Array, slope: Array, bend: Array) -> Array:
    """Return the density of the price at k, over that of a flat smile at the same volatility."""
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2


@pytree
class _DupireVolatility:
    """Total variance is linear in time between expiries. After the last, local volatility keeps its shape."""

    slices: _Slice
    expiry: Float[Array, " expiry"]
    rates: Float[Array, "3 expiry"]  # `Surface.variances` for each year since the expiry before

    def by_substep(self, start: Array, end: Array) -> tuple[Array, Array]:
        def table(time: Array) -> tuple[Array, Array]:
            at = jnp.minimum(time, self.expiry[-1])
            later = jnp.searchsorted(self.expiry, at)
            earlier, since = jnp.maximum(later - 1, 0), jnp.append(0.0, self.expiry)[later]
            length = self.expiry[later] - since
            share, central = (at - since) / length, jnp.append(0.0, self.slices.deviation**2)
            deviation = jnp.sqrt(central[later] + share * (central[later + 1] - central[later]) + 1e-16)
            k = deviation * _NODES
            pair = jax.tree.map(lambda rows: rows[jnp.stack([earlier, later])], self.slices)
            before, after = jax.vmap(_Slice.variance, (0, None))(pair, k)
            growth = after - before * (later > 0)
            dupire = growth[0] / length / jnp.maximum(_density(k, *(after - (1 - share) * growth)), 0.02)
            # Dupire's variance is σ² + σ·c + that of the short rates, with c their covariance with the spot's driver.
            of_spot, of_rates, between = self.rates[:, later]
            usual = jnp.sqrt(of_spot + 1e-16)
            half = between / usual / 2
            local = jnp.clip(safe_sqrt(half**2 + dupire - of_rates) - half, _LEAST * usual, _MOST * usual)
            return local**2, jnp.sqrt(at / time) / deviation

        return jax.vmap(table)((start + end) / 2)

    def first_state(self) -> Array:
        return jnp.zeros(())

    def advance(self, inputs: tuple, state: Array, moneyness: Array, shock: VolatilityShock) -> VolatilityStep:
        table, scale = inputs
        return read_table(table, (moneyness * scale - _NODES[0]) / (_NODES[1] - _NODES[0])), state, 0.0


@pytree
class _Fit(Fit):
    stage: ClassVar[int] = 2
    surface: Surface
    option: Int[Array, "expiry place"]
    real: Bool[Array, "expiry place"]  # and not padding
    name: str = static()

    @classmethod
    def of(cls, site: ModelContext, drivers: Drivers) -> Self:
        surface = Surface.of(site, drivers)
        columns = np.arange(len(surface.slice)), np.ones(len(surface.slice), bool)
        by_expiry = by_owner(columns, np.asarray(surface.slice), len(surface.expiries))
        option, real = (np.pad(column, ((0, 0), (0, 1))) for column in by_expiry)
        return cls(surface, option, real, site.driver)

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        options, expiry = self.surface.options, self.surface.expiries
        k, variance = options.moneyness(quotes[options.quote]), quotes[options.quote] ** 2 * options.expiry
        deviation = jnp.sqrt(variance[self.surface.at_the_money])
        slices = jax.vmap(_Slice.of)(k[self.option], variance[self.option], self.real, deviation)
        rates = jnp.diff(jnp.stack(self.surface.variances(dynamics)), prepend=0.0) / jnp.diff(expiry, prepend=0.0)
        law = _DupireVolatility(slices, expiry, rates)
        report = self._arbitrage(jax.lax.stop_gradient(slices))
        return replace(dynamics, smiles=dynamics.smiles | {self.name: law}), report | {"moneyness": k}

    def _arbitrage(self, slices: _Slice) -> Report:
        """Check the density, and the variance gained since the expiry before, for arbitrage.

        Both are tested at points [expiry, point] between each expiry's outer quotes, and must be above 0.
        """
        low, high = slices.knots[:, :1], slices.last[:, None]
        points, earlier = low + (high - low) * _CHECKS, jax.tree.map(lambda rows: jnp.roll(rows, 1, axis=0), slices)
        current, before = (jax.vmap(_Slice.variance, out_axes=1)(smiles, points) for smiles in (slices, earlier))
        shared = (points >= earlier.knots[:, :1]) & (points <= earlier.last[:, None])
        shared &= (np.arange(len(low)) > 0)[:, None]
        tests = jnp.stack([_density(points, *current), jnp.where(shared, current[0] / before[0] - 1, 1.0)])
        return {"met": jnp.all(tests > 0), "tests": tests, "points": points}

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        return jnp.asarray(modelled).at[self.surface.options.quote].set(quotes[self.surface.options.quote])

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        tests, surface = np.nan_to_num(report["tests"], nan=-1e9), jax.device_get(self.surface)
        calendar = int(tests[0].min() > 0)
        expiry, point = np.unravel_index(np.argmin(tests[calendar]), tests.shape[1:])
        k = report["points"][expiry, point]

        def nearest(expiry: int, count: int) -> list[int]:
            at_expiry = np.flatnonzero(surface.slice == expiry)
            closest = np.argsort(np.abs(report["moneyness"][at_expiry] - k))[:count]
            return surface.options.quote[at_expiry[closest]].tolist()

        first, *others = nearest(int(expiry), 1) + nearest(int(expiry) - 1, 1) if calendar else nearest(int(expiry), 3)
        kind = "calendar spread has a negative price" if calendar else "butterfly has a negative price"
        names = " and ".join(rows[n].quote for n in others)
        problem = f"{quotes[first]:g} allows arbitrage with {names}: near {np.exp(k):.0%} of the forward, a {kind}"
        return InputError(f"{problem}; check them", rows[first].where)
