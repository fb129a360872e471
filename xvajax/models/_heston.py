"""Heston's stochastic volatility, beside Gaussian short rates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Annotated, Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError
from xvajax.calibration import (
    FIT,
    Fit,
    ModelContext,
    ModelSpecification,
    Range,
    Report,
    Search,
    Surface,
    Tolerance,
    Values,
    out_of_the_money,
    smile_of,
)
from xvajax.market import Quote
from xvajax.models._lognormal import Spot, price_units
from xvajax.models._stochastic_variance import correlation_error, most_correlation, rate_drivers, variance_shock
from xvajax.numerics import Array, decay_integral, pytree, safe_divide, safe_sqrt, static
from xvajax.simulation import Drivers, Dynamics, VolatilityShock, VolatilityStep

_RANGES = {
    "initial_volatility": Range(0.001, 2.0),
    "long_volatility": Range(0.001, 2.0),
    "mean_reversion": Range(0.001, 20.0),
    "vol_of_vol": Range(0.0, 5.0),
    "correlation": Range(-0.999, 0.999),
}
_REACH = 120


@cache
def _frequencies() -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, over the standard deviation at the money, and their weights in an integral.

    They are dense near 0, and reach far for a variance that nears 0.
    """
    roots, weights = np.polynomial.legendre.leggauss(160)
    return _REACH * ((1 + roots) / 2) ** 2, _REACH * weights * (1 + roots) / 2


class Heston(Spot):
    """The spot's variance follows dv = mean_reversion · (long_volatility² − v) dt + vol_of_vol · √v dZ.

    Z has the `correlation` with the spot's driver, and none with short rates. Each parameter is fitted to all of the
    price's options unless it is given.
    """

    has_smile: ClassVar[bool] = True
    type: Literal["heston"] = "heston"
    initial_volatility: Annotated[Any, _RANGES["initial_volatility"].validator("20%")] = FIT
    long_volatility: Annotated[Any, _RANGES["long_volatility"].validator("20%")] = FIT
    mean_reversion: Annotated[Any, _RANGES["mean_reversion"].validator("1.5")] = FIT
    vol_of_vol: Annotated[Any, _RANGES["vol_of_vol"].validator("50%")] = FIT
    correlation: Annotated[Any, _RANGES["correlation"].validator("-0.6")] = FIT
    tolerance: Tolerance = 0.25

    def part(self, site: ModelContext) -> ModelSpecification:
        name, example = site.driver, f"{site.section}_smile/{site.driver}/1Y/90%"
        search = Search.of(site, self, _RANGES, site.options, example)

        def fit(drivers: Drivers) -> _Fit:
            surface = Surface.of(site, drivers) if site.options else None
            return _Fit(surface, search, np.array(drivers.names.index(name)), rate_drivers(drivers), name)

        return ModelSpecification(
            price_units(site),
            bootstrap={name: site.at_the_money() if search.free else []},
            parameters={f"{name}/{key}": value for key in _RANGES if (value := getattr(self, key)) != FIT},
            fit=fit,
            smile=smile_of(site, noises=1, has_state=True),
        )


@pytree
class _HestonVariance:
    initial_volatility: Float[Array, ""]
    long_volatility: Float[Array, ""]
    mean_reversion: Float[Array, ""]
    vol_of_vol: Float[Array, ""]
    correlation: Float[Array, ""]

    def prices(self, expiry: Array, deviation: Array, gaussian: Array, slice: Array, k: Array) -> Array:
        """Return the out-of-the-money prices [option], over the forward, at k = ln(strike / forward).

        They come from Lewis's integral of the difference from Black's model with a `deviation` [expiry]. `gaussian`
        [expiry] is a further variance of the log forward, and `slice` is the number of each option's expiry. The form
        in e^(−dT) never crosses the logarithm's cut.
        """
        kappa, xi, time = self.mean_reversion, jnp.maximum(self.vol_of_vol, 1e-6), expiry[:, None]
        nodes, weights = _frequencies()
        u = nodes / deviation[:, None]
        square, beta = u**2 + 0.25, kappa - self.correlation * xi * (0.5 + 1j * u)
        d = jnp.sqrt(beta**2 + xi**2 * square)
        root, spent = -square / (beta + d), -jnp.expm1(-d * time) / d
        shift = xi**2 * root * spent / 2
        level = kappa * self.long_volatility**2 * (root * time - 2 * jnp.log1p(shift) / xi**2)
        exponent = level - square / 2 * (self.initial_volatility**2 * spent / (1 + shift) + gaussian[:, None])
        gap = (jnp.exp(-(deviation[:, None] ** 2) * square / 2) - jnp.exp(exponent)) * weights / square
        phase, gap = u[slice] * k[:, None], gap[slice]
        integral = jnp.sum(gap.real * jnp.cos(phase) + gap.imag * jnp.sin(phase), axis=1) / deviation[slice]
        return out_of_the_money(k, deviation[slice])[0] + jnp.exp(k / 2) / np.pi * integral

    def by_substep(self, start: Array, end: Array) -> tuple[Array, Array]:
        return decay_integral(self.mean_reversion, end - start), end - start

    def first_state(self) -> Array:
        return self.initial_volatility**2

    def advance(self, inputs: tuple, state: Array, moneyness: Array, shock: VolatilityShock) -> VolatilityStep:
        """Return the mean variance over a substep, the variance at its end, and no further move of the log price.

        The next variance is lognormal, with the exact mean, variance and covariance with the spot. Unlike the usual
        schemes it is smooth in the parameters, even near a variance of 0.
        """
        (span, length), kappa, level = inputs, self.mean_reversion, self.long_volatility**2
        mean = state + (level - state) * kappa * span
        ratio = self.vol_of_vol**2 * span * (state * (1 - kappa * span) + level * kappa * span / 2) / mean**2
        log_variance = jnp.log1p(ratio)
        lost = jnp.where(ratio > 1e-12, safe_sqrt(safe_divide(ratio, log_variance)), 1.0)
        normal = variance_shock(self.correlation * lost, shock)
        later = mean * jnp.exp(safe_sqrt(log_variance) * normal - log_variance / 2)
        return level + (state - level) * safe_divide(span, length), later, 0.0


def _pricer(surface: Surface, quotes: Array, dynamics: Dynamics) -> Callable[[_HestonVariance], Array]:
    """Return the function from a law to the prices of the quoted options."""
    (k, deviation), (_, rates, between) = surface.quoted(quotes), surface.variances(dynamics)
    central = jax.lax.stop_gradient(deviation[surface.at_the_money])
    return lambda law: law.prices(surface.expiries, central, rates + between, surface.slice, k)


@pytree
class _Fit(Fit):
    stage: ClassVar[int] = 2
    surface: Surface | None
    search: Search
    driver: Int[Array, ""]
    moving: Int[Array, " rate"]  # the drivers of short rates
    name: str = static()

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        values = {key: given.get(f"{self.name}/{key}", np.zeros(())) for key in _RANGES}
        if (surface := self.surface) and self.search.free:
            prices, central = _pricer(surface, quotes, dynamics), quotes[surface.options.quote][surface.at_the_money]
            guesses = dict(zip(_RANGES, (central[0], central[-1], 1.5, 2 * central[0], -0.3), strict=True))
            values, report = self.search.run(
                lambda x: surface.errors(quotes, prices(_HestonVariance(**x))), values, guesses
            )
        else:
            usual = jnp.sqrt((values["initial_volatility"] ** 2 + values["long_volatility"] ** 2) / 2)
            dynamics, report = dynamics.with_volatility((self.driver, 0), usual), {"met": jnp.array(True)}
        most = most_correlation(dynamics, self.driver, self.moving)
        is_possible = jnp.abs(values["correlation"]) <= most
        report |= {"fitted": report["met"], "most": most, "met": report["met"] & is_possible}
        report["parameters"] = {f"{self.name}/{key}": value for key, value in values.items()}
        return replace(dynamics, smiles=dynamics.smiles | {self.name: _HestonVariance(**values)}), report

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        if not self.surface:
            return modelled
        prices = _pricer(self.surface, quotes, dynamics)(dynamics.smiles[self.name])
        return self.surface.implied(modelled, quotes, prices)

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        if not report["fitted"]:
            return self.search.failure(report, rows)
        return correlation_error(report, self.name, self.search.key)
