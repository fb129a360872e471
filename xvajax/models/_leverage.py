"""A price's volatility as a function of time and of its level, times any stochastic factor; and its fit by particles.

With k = ln(spot / today's forward), the yearly variance is L²(t, k) · v. Every option has the surface's price if

    L²(t, k) · E[v | k] = Dupire's variance − 2 · E[(r − f − e^(x − k) · (r' − f')) · 1(x > k)] / p(k),

in the forward measure to t. There x is the path's own k and p its density; r and f are the short rate and today's
forward rate of the currency that the price is in; and r' and f' are those of what is priced.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from pydantic import Field

from xvajax._errors import InputError
from xvajax.calibration import Fit, ModelContext, ModelSpecification, Report, Surface, Tolerance, Values, smile_of
from xvajax.conventions import years_between
from xvajax.market import Quote
from xvajax.models._dupire import NODES, DupireSurface, arbitrage_error, deviation_at
from xvajax.models._lognormal import Spot, price_units
from xvajax.models._particles import ParticleDraws, ParticleRates, Particles
from xvajax.models._stochastic_variance import correlation_error, most_correlation, rate_drivers
from xvajax.numerics import (
    Array,
    by_owner,
    once,
    pad,
    pytree,
    read_table,
    safe_divide,
    size_class,
    sparing_zero_rows,
    static,
)
from xvajax.simulation import Drivers, Dynamics, VolatilityShock, VolatilityStep, substep_dates

ParticleCount = Annotated[int, Field(ge=256, le=2**17)]
# Local volatility is kept within these multiples of the forward volatility at the money.
_LEAST, _MOST = 0.05, 6.0
# The leverage is kept for so many periods between two expiries, and a repricing has so many blocks of Sobol points.
_PERIODS, _BLOCKS = 6, 8
# One regression serves so many substeps.
_GROUP = 4
_WIDENING = 1.7
# The cubic splines' knots, in standard deviations at the money. Beyond the second from each end, regressions are level.
_KNOTS = np.linspace(-5.25, 5.25, 15)
_BENDS = np.diff(np.eye(len(_KNOTS)), 2, axis=0)
# Keeps a regression straight where particles are few. It has the weight of about one of them.
_PENALTY = _BENDS.T @ _BENDS + 1e-2 * np.eye(len(_KNOTS))
# Integrates upwards from each node what has the integral 0 over them all. Below the money that is less the lower tail.
_TAILS = np.triu(np.ones((len(NODES),) * 2)) - np.eye(len(NODES)) / 2 - (NODES < 0)[:, None]


class VarianceFactor(Protocol):
    """The law of v, which starts at 1. It is a pytree of its parameters, one of which is its `correlation`."""

    correlation: Array

    def later(self, start: Array, end: Array, now: Array, shock: VolatilityShock) -> Array:
        """Return v at the `end` of a substep, from its value `now` at the `start`."""


class Leveraged(Spot):
    """A model whose leverage is fitted to each quoted option."""

    has_smile: ClassVar[bool] = True
    particles: ParticleCount
    tolerance: Tolerance = 0.025

    def _part(self, site: ModelContext, factor: Callable[..., VarianceFactor] | None, **given: float) -> Any:
        """Return the model's `part`, with a stochastic `factor` of the `given` parameters, or with none."""
        central, smiles = site.at_the_money(), {option.expiry for option in site.options if len(option.quote.parts) > 2}
        for quote in (option.quote for option in central if smiles and option.expiry not in smiles):
            remedy = f"add quotes such as {site.section}_smile/{site.driver}/{quote.parts[1]}/90%, or remove it"
            raise InputError(f"has no smile, as other expiries do; {remedy}", quote.where)
        return ModelSpecification(
            price_units(site),
            bootstrap={site.driver: central},
            parameters={f"{site.driver}/{key}": value for key, value in given.items()},
            fit=lambda drivers: _Fit.of(site, drivers, self, factor, tuple(given)),
            smile=smile_of(site, noises=int(bool(factor)), has_state=bool(factor)),
        )


def _splines(place: Array) -> Float[Array, "knot place"]:
    """Return the cubic B-splines at some places, in standard deviations at the money."""
    away = jnp.abs(jnp.clip(place, _KNOTS[1], _KNOTS[-2]) - _KNOTS[:, None]) / (_KNOTS[1] - _KNOTS[0])
    return (jnp.maximum(2 - away, 0) ** 3 - 4 * jnp.maximum(1 - away, 0) ** 3) / 6


def _read(table: Array, place: Array) -> Array:
    return read_table(table, (place - NODES[0]) / (NODES[1] - NODES[0]))


def _for_step(local: Array, log_mean: Array, start: Array, end: Array) -> Float[Array, " node"]:
    """Return L² for a step that holds it at its start, from the `local` variance and the splines of ln E[v | k].

    Two terms remove the first-order error of Euler's scheme. A path at k has on average come straight from 0, so half a
    step later it is further out, and the local variance is read there. That overstates how far the paths spread, so
    some of the variance's curvature is taken off.
    """
    onward = safe_divide(end - start, 2 * jnp.maximum(start, end - start))
    further, below, above = _read(local, jnp.stack([NODES * (1 + onward), NODES - 1, NODES + 1]))
    return further * (2 * local / (below + above)) ** onward * jnp.exp(-log_mean @ _splines(NODES))


def _averaged(rows: Array, edges: Array, start: Array, end: Array) -> Array:
    """Return the mean from each `start` to its `end` of `rows`, each of which holds between two `edges`.

    The last row holds for ever. An interval of no length, which is padding, has the row that follows it.
    """
    end = jnp.maximum(end, start + 1e-6)
    overlap = jnp.diff(jnp.clip(jnp.append(edges[:-1], jnp.inf), start[:, None], end[:, None]))
    return overlap / (end - start)[:, None] @ rows


@pytree
class _Leverage:
    """The fitted law, in standard deviations at the money. After the last expiry it keeps its shape in those."""

    edges: Float[Array, " edge"]  # of the periods
    local: Float[Array, "period node"]  # L² · E[v | k]
    log_mean: Float[Array, "period knot"]  # ln E[v | k]
    expiry: Float[Array, " expiry"]
    deviation: Float[Array, " expiry"]
    factor: Any
    misses: Float[Array, " option"]  # its volatility of each quoted option, less the quote

    def by_substep(self, start: Array, end: Array) -> tuple[Array, ...]:
        means = (_averaged(rows, self.edges, start, end) for rows in (self.local, self.log_mean))
        scale = 1 / deviation_at(self.expiry, self.deviation, (start + end) / 2)
        return jax.vmap(_for_step)(*means, start, end), scale, start, end

    def first_state(self) -> Array:
        return jnp.ones(())

    def advance(self, inputs: tuple, state: Array, moneyness: Array, shock: VolatilityShock) -> VolatilityStep:
        return _advance(self.factor, inputs, state, moneyness, shock)


def _advance(factor: Any, inputs: tuple, state: Array, moneyness: Array, shock: VolatilityShock) -> VolatilityStep:
    table, scale, start, end = inputs
    variance = _read(table, moneyness * scale)
    return (variance * state, factor.later(start, end, state, shock), 0.0) if factor else (variance, state, 0.0)


def _stepped(model: tuple[ParticleRates, Any], draws: ParticleDraws, step: Array, inputs: tuple, now: tuple) -> tuple:
    """Take the particles and their v through one substep, just as the job's paths take it."""
    (rates, factor), (particles, state), normals = model, now, draws.normals(step)
    own, inputs = 1 + len(rates.sign), once(inputs)
    shock = VolatilityShock(normals[0], normals[own:] if factor else None, None, rates.factor[-1, -1])
    variance, state = once(_advance(factor, inputs, state, particles.moneyness, shock)[:2])
    return particles.moved(rates, step, inputs[3] - inputs[2], variance, normals), state


def _rates_term(deviation: Array, density: Array, rates: Float[Array, "2 node"]) -> Float[Array, " node"]:
    """Return what moving rates take off Dupire's variance, from E[r | k] and E[r' | k].

    The particles give only those smooth means. The density is the surface's own, so the wings add no noise.
    """
    densities = density * jnp.stack([jnp.ones(len(NODES)), jnp.exp(deviation * NODES)])
    centred = rates - jnp.sum(rates * densities, axis=1, keepdims=True) / densities.sum(axis=1, keepdims=True)
    paid, earned = (centred * densities) @ _TAILS.T / densities
    return 2 * deviation * (NODES[1] - NODES[0]) * (paid - earned)


@jax.jit
def _fitted(inputs: tuple, fixed: tuple[Array, Array, ParticleDraws]) -> tuple[Array, Array]:
    """Return `_Leverage.local` and `log_mean`, from particles that each step moves with the leverage that they give."""
    (dupire, rates, factor), (times, edges, draws) = inputs, fixed
    penalty, on_nodes = _PENALTY / len(draws.weight), _splines(NODES)

    def regressed(particles: Particles, state: Array, log_mean: Array, deviation: Array) -> tuple[Array, Array]:
        """Return the splines of ln E[v | k], and both short rates' means at the nodes."""
        splines = _splines(particles.moneyness / deviation)
        seen = [jnp.sum((rates.sign * side > 0)[:, None] * particles.rates, axis=0) for side in (-1, 1)]
        seen += [state * jnp.exp(-log_mean @ splines) - 1] if factor else []
        moments = (splines * particles.weight) @ jnp.vstack([splines, *seen]).T
        gram, wanted = moments[:, : len(_KNOTS)] + penalty, moments[:, len(_KNOTS) :]
        found = jnp.linalg.solve(gram, wanted.at[:, 2].add(-penalty @ log_mean) if factor else wanted).T
        # One Newton step on from the last regression, towards E[spline · (v / mean − 1)] = 0. The mean stays above 0.
        return log_mean + jnp.tanh(found[2]) if factor else log_mean, found[:2] @ on_nodes

    def step(now: tuple, row: tuple) -> tuple[tuple, None]:
        return _stepped((rates, factor), draws, *row, now), None

    @jax.checkpoint
    def advance(carried: tuple, group: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (now, log_mean), (steps, start, end, deviation, variance, density) = carried, group
        log_mean, means = regressed(*now, log_mean, deviation[0])
        # The covariance of rates with the price grows about in step with the time since today.
        since = jnp.minimum(safe_divide(start + end, 2 * start[0]), 2)[:, None]
        local = variance - since * jax.vmap(_rates_term, (0, 0, None))(deviation, density, means)
        central = variance[:, len(NODES) // 2, None]
        local = jnp.clip(local, _LEAST**2 * central, _MOST**2 * central)
        tables = jax.vmap(_for_step, (0, None, 0, 0))(local, log_mean, start, end)
        return (jax.lax.scan(step, now, (steps, (tables, 1 / deviation, start, end)))[0], log_mean), (local, log_mean)

    start, end = times[:-1], times[1:]
    first = (Particles.today(draws, rates), jnp.ones(len(draws.weight))), jnp.zeros(len(_KNOTS))
    by_step = jnp.arange(len(start)), start, end, *jax.vmap(dupire.at)((start + end) / 2)
    groups = tuple(rows.reshape(-1, _GROUP, *rows.shape[1:]) for rows in by_step)
    local, log_mean = jax.lax.scan(advance, first, groups)[1]
    periods = edges[:-1], edges[1:]
    return _averaged(local.reshape(len(start), -1), times, *periods), _averaged(log_mean, times[::_GROUP], *periods)


def _hedge(moneyness: Array, gains: Array, k: Array, deviation: Array) -> Float[Array, "option particle"]:
    """Return what the delta and gamma of each out-of-the-money option make of a step's `Particles.gains`.

    Any greeks leave the mean gain at 0. So these are near to Black's and cheaper, in single precision.
    """
    side = jnp.where(k < 0, -1.0, 1.0)
    columns = (rows[:, None] for rows in (side, k, side / deviation, side * deviation / 2))
    moneyness, gains, side, k, scale, half = once([x.astype("f4") for x in (moneyness, gains, *columns)])
    d = (moneyness - k) * scale + half
    delta = 1 / (1 + jnp.exp(-d * (1.6 + 0.07 * d**2)))
    return side * delta * (gains[0] + (1 - delta) * (1.6 + 0.21 * d**2) * scale * gains[1] / 2)


@pytree
class _Fit(Fit):
    stage: ClassVar[int] = 2
    surface: Surface
    option: Int[Array, "expiry place"]
    real: Bool[Array, "expiry place"]  # and not padding
    times: Float[Array, " time"]  # today, and the ends of the substeps
    edges: Float[Array, " edge"]  # of the periods
    steps: Int[Array, " expiry"]  # how many substeps it takes to reach each
    draws: ParticleDraws
    fresh: ParticleDraws  # other draws for each expiry, stacked, on which its options are repriced
    drivers: Int[Array, " driver"]  # of the short rates that the price drifts at, and then its own
    segment: Int[Array, "step rate"]  # of each of those rates' volatilities
    moving: Int[Array, " _moving"]  # the drivers of all short rates
    tolerance: Float[Array, ""]
    factor: Callable[..., VarianceFactor] | None = static()
    keys: tuple[str, ...] = static()  # of that factor's parameters
    name: str = static()
    key: str = static()

    @classmethod
    def of(cls, site: ModelContext, drivers: Drivers, model: Leveraged, factor: Any, keys: tuple[str, ...]) -> Self:
        surface, as_of = Surface.of(site, drivers), site.market.curves.as_of
        columns = np.arange(len(surface.slice)), np.ones(len(surface.slice), bool)
        option, real = by_owner(columns, np.asarray(surface.slice), len(surface.expiries))
        ends = np.array([as_of, *(option.expiry for option in site.at_the_money())])
        dates = np.union1d(ends, substep_dates([smile_of(site, noises=0)], ends, ends[-1], ends[-1]))
        times = years_between(as_of, pad(dates, 1 + _GROUP * size_class(-(-len(dates[1:]) // _GROUP)), dates[-1]))
        steps, moving = np.searchsorted(dates, ends), rate_drivers(drivers)
        edges = np.rint(np.interp(np.arange(_PERIODS * len(steps[1:]) + 1), _PERIODS * np.arange(len(steps)), steps))
        rates = moving[np.asarray(surface.options.forwards.long)[0, moving] != 0]
        lengths, shape = np.diff(times), (1 + len(rates) + bool(factor), model.particles)
        blocks = np.rint(np.linspace(0, steps[1:], _BLOCKS + 1, axis=1)).astype(int)
        fresh = [ParticleDraws.of(lengths, own, shape, 1 + n, _WIDENING) for n, own in enumerate(blocks)]
        return cls(
            surface,
            option,
            real,
            times,
            times[edges.astype(int)],
            steps[1:],
            ParticleDraws.of(lengths, edges.astype(int), shape, 0, 1.0),
            jax.tree.map(lambda *rows: np.stack(rows), *fresh),
            np.append(rates, drivers.names.index(site.driver)),
            np.stack([np.searchsorted(drivers.steps[n], times[:-1] + lengths / 2) for n in rates], axis=1),
            moving,
            np.array(model.tolerance),
            factor,
            keys,
            site.driver,
            site.key,
        )

    def _rates(self, dynamics: Dynamics) -> ParticleRates:
        rates, eye = self.drivers[:-1], np.eye(len(self.drivers))
        correlation = dynamics.correlation[self.drivers][:, self.drivers]
        return ParticleRates(
            jnp.asarray(self.surface.options.forwards.long)[0, rates],
            jnp.asarray(dynamics.reversion)[rates],
            jnp.asarray(dynamics.volatility)[rates, self.segment],
            correlation[-1, :-1],
            jnp.linalg.cholesky(correlation + 1e-12 * (eye - correlation)),
        )

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        parameters = {f"{self.name}/{key}": jnp.asarray(given[f"{self.name}/{key}"]) for key in self.keys}
        factor, rates = self.factor and self.factor(*parameters.values()), self._rates(dynamics)
        dupire, k = DupireSurface.of(self.surface, quotes, self.option, self.real), self.surface.quoted(quotes)[0]
        tables = sparing_zero_rows(_fitted, (dupire, rates, factor), (self.times, self.edges, self.draws))
        law = _Leverage(self.edges, *tables, dupire.expiry, dupire.slices.deviation, factor, jnp.zeros(len(k)))
        misses = self._misses(*jax.lax.stop_gradient((law, rates, quotes)))
        law, report = replace(law, misses=misses), dupire.arbitrage()
        is_near = jnp.abs(misses) <= self.tolerance * quotes[self.surface.options.quote]
        most = most_correlation(dynamics, self.drivers[-1], self.moving)
        is_possible = jnp.abs(factor.correlation) <= most if factor else jnp.array(True)
        report |= {
            "met": report["met"] & is_possible & jnp.all(is_near),
            "free of arbitrage": report["met"],
            "possible": is_possible,
            "most": most,
            "moneyness": k,
            "misses": misses,
            "parameters": parameters,
        }
        return replace(dynamics, smiles=dynamics.smiles | {self.name: law}), report

    def _misses(self, law: _Leverage, rates: ParticleRates, quotes: Array) -> Float[Array, " option"]:
        """Return the law's volatility of each option less its quote, on draws that the law was not fitted to.

        The gain on a hedge of delta and gamma is a control variate. An option with no value has the volatility 0.
        """
        times, (k, deviation) = jnp.asarray(self.times), self.surface.quoted(quotes)
        inputs = law.by_substep(times[:-1], times[1:])

        def at_expiry(expiry: tuple[ParticleDraws, Array, Array, Array]) -> Array:
            draws, steps, k, deviation = expiry

            def advance(step: Array, carried: tuple) -> tuple:
                (particles, state, hedge), now = carried, tuple(rows[step] for rows in inputs)
                later, state = _stepped((rates, law.factor), draws, step, now, (particles, state))
                left = deviation * jnp.sqrt(1 - times[step] / times[steps])
                return later, state, hedge + _hedge(particles.moneyness, later.gains, k, left)

            first = (
                Particles.today(draws, rates),
                jnp.ones(len(draws.weight)),
                jnp.zeros((len(k), len(draws.weight)), "f4"),
            )
            particles, _, hedge = jax.lax.fori_loop(0, steps, advance, first)
            payoff = jnp.maximum(jnp.where(k < 0, -1.0, 1.0)[:, None] * (particles.price - jnp.exp(k)[:, None]), 0)
            return payoff @ particles.weight - hedge.astype(float).sum(axis=1)

        prices = jax.lax.map(at_expiry, (self.fresh, self.steps, k[self.option], deviation[self.option]))
        prices = jnp.zeros(len(k)).at[self.option].add(prices * self.real)
        return (jnp.nan_to_num(self.surface.implied(quotes, quotes, prices)) - quotes)[self.surface.options.quote]

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        positions = self.surface.options.quote
        return jnp.asarray(modelled).at[positions].set(quotes[positions] + dynamics.smiles[self.name].misses)

    def tolerances(self) -> dict[int, float]:
        return dict.fromkeys(np.asarray(self.surface.options.quote).tolist(), float(self.tolerance))

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        if not report["free of arbitrage"]:
            return arbitrage_error(self.surface, report, quotes, rows)
        if not report["possible"]:
            return correlation_error(report, self.name, self.key)
        positions, misses = np.asarray(self.surface.options.quote), report["misses"]
        shares = np.abs(misses) / quotes[positions]
        missed = np.argsort(-shares, kind="stable")[: max(np.sum(shares > self.tolerance), 1)]
        listed = ", ".join(f"{rows[positions[n]].quote} by {100 * misses[n]:+.2f}" for n in missed)
        problem = (
            f"its fit is past the tolerance of {float(self.tolerance):.3g}. In volatility points it misses {listed}"
        )
        remedy = (
            "check those quotes, " + "lower vol_of_vol, " * bool(self.factor) + "or raise particles or the tolerance"
        )
        return InputError(f"{problem}; {remedy}", rows[positions[missed[0]]].where, self.key)
