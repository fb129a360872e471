"""What local and local-stochastic volatility share: their keys, and a fit that must return every quote."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from pydantic import Field

from xvajax._errors import InputError
from xvajax.calibration import Fit, ModelContext, ModelSpecification, Report, Surface, Tolerance, Values, smile_of
from xvajax.conventions import years_between
from xvajax.market import Quote
from xvajax.models._dupire import DupireSurface, arbitrage_error
from xvajax.models._leverage import Leverage, VarianceFactor
from xvajax.models._lognormal import Spot, price_units
from xvajax.models._particle_fit import GROUP, fitted_tables, option_prices
from xvajax.models._particles import ParticleDraws, ParticleRates
from xvajax.models._stochastic_variance import correlation_error, most_correlation, rate_drivers
from xvajax.numerics import Array, by_owner, pad, pytree, size_class, sparing_zero_rows, static
from xvajax.simulation import Drivers, Dynamics, substep_dates

_Factor = Callable[..., VarianceFactor]
ParticleCount = Annotated[int, Field(ge=256, le=2**17)]
# The leverage is kept for so many periods between two expiries, and a repricing has so many blocks of Sobol points.
_PERIODS, _BLOCKS = 6, 8
# A repricing spreads its particles this much wider than the model does, so that some reach far strikes.
_WIDENING = 1.7


class Leveraged(Spot):
    """A model whose leverage is fitted to each quoted option."""

    has_smile: ClassVar[bool] = True
    particles: ParticleCount
    tolerance: Tolerance = 0.025

    def _part(self, site: ModelContext, factor: _Factor | None, **given: float) -> ModelSpecification:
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
    factor: _Factor | None = static()
    keys: tuple[str, ...] = static()  # of that factor's parameters
    name: str = static()
    key: str = static()

    @classmethod
    def of(
        cls, site: ModelContext, drivers: Drivers, model: Leveraged, factor: _Factor | None, keys: tuple[str, ...]
    ) -> Self:
        surface, as_of = Surface.of(site, drivers), site.market.curves.as_of
        columns = np.arange(len(surface.slice)), np.ones(len(surface.slice), bool)
        option, real = by_owner(columns, np.asarray(surface.slice), len(surface.expiries))
        ends = np.array([as_of, *(option.expiry for option in site.at_the_money())])
        dates = np.union1d(ends, substep_dates([smile_of(site, noises=0)], ends, ends[-1], ends[-1]))
        times = years_between(as_of, pad(dates, 1 + GROUP * size_class(-(-len(dates[1:]) // GROUP)), dates[-1]))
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
        factor, rates = self.factor(*parameters.values()) if self.factor else None, self._rates(dynamics)
        dupire, k = DupireSurface.of(self.surface, quotes, self.option, self.real), self.surface.quoted(quotes)[0]
        fixed = self.times, self.edges, self.draws
        local, log_mean = sparing_zero_rows(fitted_tables, (dupire, rates, factor), fixed)
        law = Leverage(self.edges, local, log_mean, dupire.expiry, dupire.slices.deviation, factor, jnp.zeros(len(k)))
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

    def _misses(self, law: Leverage, rates: ParticleRates, quotes: Array) -> Float[Array, " option"]:
        """Return the law's volatility of each option less its quote, on draws that the law was not fitted to.

        An option that has no value has the volatility 0.
        """
        k, deviation = self.surface.quoted(quotes)
        expiries = self.fresh, self.steps, k[self.option], deviation[self.option]
        prices = option_prices(law, rates, jnp.asarray(self.times), expiries)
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
        problem = f"its fit is past the tolerance of {float(self.tolerance):.3g}. In volatility points it misses"
        remedy = "lower vol_of_vol, " * bool(self.factor) + "or raise particles or the tolerance"
        where = rows[positions[missed[0]]].where
        return InputError(f"{problem} {listed}; check those quotes, {remedy}", where, self.key)
