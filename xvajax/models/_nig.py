"""A commodity whose log price is a normal inverse Gaussian process, plus a loading on the factor that firms share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError
from xvajax.calibration import (
    FIT,
    Fit,
    Model,
    ModelContext,
    ModelSpecification,
    Range,
    Report,
    Search,
    Surface,
    Tolerance,
    Values,
    smile_of,
)
from xvajax.market import Quote
from xvajax.models._lognormal import price_units
from xvajax.models.credit._structural import NO_MEAN
from xvajax.numerics import Array, put_price, pytree, static
from xvajax.simulation import Drivers, Dynamics, Loaded, Nig, VolatilityShock, VolatilityStep, common_process

_RANGES = {"volatility": Range(0.005, 1.5), "skew": Range(-1.0, 1.0), "variance_rate": Range(0.001, 3.0)}
_TERMS, _WIDTH = 1024, 10


class NigPrice(Model):
    """A commodity whose log price is a normal inverse Gaussian process, plus a loading on the common factor.

    The keys are those of its own process. Each is fitted to all of the commodity's options unless it is given.
    """

    has_smile: ClassVar[bool] = True
    type: Literal["nig"] = "nig"
    volatility: Annotated[Any, _RANGES["volatility"].validator("20%")] = FIT
    skew: Annotated[Any, _RANGES["skew"].validator("-0.15")] = FIT
    variance_rate: Annotated[Any, _RANGES["variance_rate"].validator("0.8")] = FIT
    tolerance: Tolerance = 0.25

    def part(self, site: ModelContext) -> ModelSpecification:
        name, loading = site.driver, site.market.quotes.find("commodity_loading", site.driver)
        search = Search.of(site, self, _RANGES, site.options, f"commodity_smile/{name}/1Y/90%")

        def fit(drivers: Drivers) -> _Fit:
            surface = Surface.of(site, drivers) if site.options else None
            driver, position = np.array(drivers.names.index(name)), None if loading is None else np.array(loading)
            return _Fit(surface, search, driver, common_process(site.common), position, name)

        return ModelSpecification(
            price_units(site),
            bootstrap={name: site.at_the_money() if search.free else []},
            parameters={f"{name}/{key}": value for key in _RANGES if (value := getattr(self, key)) != FIT},
            fit=fit,
            smile=smile_of(site, noises=2),
        )


@pytree
class _NigReturns:
    process: Loaded

    def prices(self, surface: Surface, k: Array, gaussian: Float[Array, " expiry"]) -> Float[Array, " option"]:
        """Return the out-of-the-money prices, over the forward, at k = ln(strike / forward).

        `gaussian` is a further variance of the log forward.
        """

        def put(time: Array, variance: Array, k: Array) -> Array:
            def exponent(u: Array) -> Array:
                return time * self.process.exponent(u) - variance * u * (u + 1j) / 2

            return put_price(exponent, *self.process.span(time, _WIDTH), k, _TERMS)

        return jax.vmap(put)(surface.options.expiry, gaussian[surface.slice], k) - jnp.where(k < 0, 0.0, jnp.expm1(k))

    def by_substep(self, start: Array, end: Array) -> tuple[Array, Array]:
        return self.process.own.log_clocks(end - start), (end - start) * self.process.drift

    def first_state(self) -> Array:
        return jnp.zeros(())

    def advance(self, inputs: tuple, state: Array, moneyness: Array, shock: VolatilityShock) -> VolatilityStep:
        assert shock.noise is not None
        shared = 0.0 if shock.common is None else self.process.loading * shock.common
        return 0.0, state, self.process.own.move(inputs[0], shock.noise) + shared + inputs[1]


@pytree
class _Fit(Fit):
    stage: ClassVar[int] = 2
    surface: Surface | None
    search: Search
    driver: Int[Array, ""]
    common: Nig
    loading: Int[Array, ""] | None  # the position of its quote
    name: str = static()

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        values = {key: given.get(f"{self.name}/{key}", np.zeros(())) for key in _RANGES}
        loading = jnp.zeros(()) if self.loading is None else quotes[self.loading]

        def law(values: Values) -> _NigReturns:
            return _NigReturns(Loaded(Nig(**values), self.common, loading))

        if (surface := self.surface) and self.search.free:
            terms = surface, surface.quoted(quotes)[0], surface.variances(dynamics)[1]
            longest = quotes[surface.options.quote][surface.at_the_money[-1]]
            guesses = {"volatility": 0.7 * longest, "skew": -0.05, "variance_rate": 0.4}
            values, report = self.search.run(lambda x: surface.errors(quotes, law(x).prices(*terms)), values, guesses)
        else:
            usual = jnp.sqrt(Nig(**values).variance + loading**2 * self.common.variance)
            dynamics, report = dynamics.with_volatility((self.driver, 0), usual), {"met": jnp.array(True)}
        report |= {"fitted": report["met"], "met": report["met"] & jnp.isfinite(law(values).process.drift)}
        report["parameters"] = {f"{self.name}/{key}": value for key, value in values.items()}
        return replace(dynamics, smiles=dynamics.smiles | {self.name: law(values)}), report

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        if not (surface := self.surface):
            return modelled
        prices = dynamics.smiles[self.name].prices(surface, surface.quoted(quotes)[0], surface.variances(dynamics)[1])
        return surface.implied(modelled, quotes, prices)

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        if not report["fitted"]:
            return self.search.failure(report, rows)
        return InputError(NO_MEAN, "job.toml", self.search.key)
