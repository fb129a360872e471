"""A surface of total variance that passes through every quote, and Dupire's variance on it."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax.calibration import Report, Surface
from xvajax.market import Quote
from xvajax.numerics import Array, pytree

# In standard deviations at the money: where local variance is tabulated, and how soon a wing levels off.
NODES, _WING = np.linspace(-6, 6, 121), 2.0
_CHECKS = np.linspace(0, 1, 61)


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


def deviation_at(expiry: Float[Array, " expiry"], deviation: Float[Array, " expiry"], time: Array) -> Array:
    """Return volatility × √time at the money, from its values at the expiries. After the last, volatility is level."""
    variance = jnp.interp(time, jnp.append(0.0, expiry), jnp.append(0.0, deviation**2))
    return jnp.sqrt(variance * jnp.maximum(time / expiry[-1], 1) + 1e-16)


@pytree
class DupireSurface:
    """Total variance by ln(strike / forward), which is linear in time between expiries."""

    slices: _Slice
    expiry: Float[Array, " expiry"]

    @classmethod
    def of(cls, surface: Surface, quotes: Array, option: Array, real: Array) -> Self:
        """Interpolate the quotes. `option` [expiry, place] has each expiry's options, wherever it is `real`."""
        k, deviation = surface.quoted(quotes)
        # A slice needs a knot after its last quote.
        option, real = (jnp.pad(places, ((0, 0), (0, 1))) for places in (option, real))
        slices = jax.vmap(_Slice.of)(k[option], deviation[option] ** 2, real, deviation[surface.at_the_money])
        return cls(slices, surface.expiries)

    def at(self, time: Float[Array, ""]) -> tuple[Array, Array, Array]:
        """Return the deviation at the money; and at the `NODES`, Dupire's yearly variance and the log price's density.

        That variance is the local one if rates do not move. The density is in the forward measure, up to a factor.
        """
        later = jnp.minimum(jnp.searchsorted(self.expiry, time), len(self.expiry) - 1)
        earlier, since = jnp.maximum(later - 1, 0), jnp.append(0.0, self.expiry)[later]
        length, deviation = self.expiry[later] - since, deviation_at(self.expiry, self.slices.deviation, time)
        k, pair = deviation * NODES, jax.tree.map(lambda rows: rows[jnp.stack([earlier, later])], self.slices)
        before, after = jax.vmap(_Slice.variance, (0, None))(pair, k)
        growth = after - before * (later > 0)
        w, slope, bend = after - (self.expiry[later] - time) / length * growth
        relative = jnp.maximum(_density(k, w, slope, bend), 0.02)
        flat = jnp.exp(-jnp.minimum((k + w / 2) ** 2 / (2 * w), 60)) * deviation / jnp.sqrt(w)
        return deviation, growth[0] / length / relative, flat * relative

    def arbitrage(self) -> Report:
        """Check the density, and the variance gained since the expiry before, for arbitrage.

        Both are tested at points [expiry, point] between each expiry's outer quotes, and must be above 0.
        """
        slices = jax.lax.stop_gradient(self.slices)
        low, high = slices.knots[:, :1], slices.last[:, None]
        points, earlier = low + (high - low) * _CHECKS, jax.tree.map(lambda rows: jnp.roll(rows, 1, axis=0), slices)
        current, before = (jax.vmap(_Slice.variance, out_axes=1)(smiles, points) for smiles in (slices, earlier))
        shared = (points >= earlier.knots[:, :1]) & (points <= earlier.last[:, None])
        shared &= (np.arange(len(low)) > 0)[:, None]
        tests = jnp.stack([_density(points, *current), jnp.where(shared, current[0] / before[0] - 1, 1.0)])
        return {"met": jnp.all(tests > 0), "tests": tests, "points": points}


def arbitrage_error(surface: Surface, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
    """Return the error that names the quotes nearest to the worst arbitrage in a `DupireSurface.arbitrage` report."""
    tests, surface = np.nan_to_num(report["tests"], nan=-1e9), jax.device_get(surface)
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
