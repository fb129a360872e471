"""A commodity whose log price is a normal inverse Gaussian process, plus a loading on the factor that firms share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError
from xvajax.calibration import (
    FIT,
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
from xvajax.simulation import Drivers, Dynamics, Loaded, Nig, VolatilityShock, common_process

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
        search = Search.of(
            site, self, _RANGES, [option.position for option in site.options], f"commodity_smile/{name}/1Y/90%"
        )

        def fit(drivers: Drivers) -> _Fit:
            surface = Surface.of(site, drivers) if site.options else None
            position = None if loading is None else np.array(loading)
            return _Fit(
                surface, search, np.array(drivers.names.index(name)), common_process(site.common), position, name
            )

        return ModelSpecification(
            price_units(site),
            bootstrap={name: site.at_the_money() if search.free else []},
            parameters={f"{name}/{key}": value for key in _RANGES if (value := getattr(self, key)) != FIT},
            fit=fit,
            smile=smile_of(site, noises=2),
        )


@pytree
class _Law:
    process: Loaded

    def prices(self, surface: Surface, k: Array, gaussian: Array) -> Array:
        """Return the out-of-the-money prices [option], over the forward, at k = ln(strike / forward).

        `gaussian` [expiry] is a further variance of the log forward.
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

    def advance(
        self, inputs: tuple[Array, Array], state: Array, moneyness: Array, shock: VolatilityShock
    ) -> tuple[Array, ...]:
        shared = 0.0 if shock.common is None else self.process.loading * shock.common
        return 0.0, state, self.process.own.move(inputs[0], shock.noise) + shared + inputs[1]


@pytree
class _Fit:
    stage: ClassVar[int] = 2

    surface: Surface | None
    search: Search
    driver: Array
    common: Nig
    loading: Array | None  # the position of its quote
    name: str = static()

    def solve(
        self, quotes: Array, levels: Array, dynamics: Dynamics, given: Mapping[str, Array]
    ) -> tuple[Dynamics, Report]:
        values, report = {key: given.get(f"{self.name}/{key}", 0.0) for key in _RANGES}, Report(met=jnp.array(True))
        loading = jnp.zeros(()) if self.loading is None else quotes[self.loading]

        def law(values: Values) -> _Law:
            return _Law(Loaded(Nig(**values), self.common, loading))

        if (surface := self.surface) and self.search.free:
            terms = surface, surface.quoted(quotes)[0], surface.variances(dynamics)[1]
            guesses = dict(
                zip(_RANGES, (0.7 * quotes[surface.options.quote][surface.at_the_money[-1]], -0.05, 0.4), strict=True)
            )
            values, report = self.search.run(
                lambda trial: surface.errors(quotes, law(trial).prices(*terms)), values, guesses
            )
        else:
            usual = jnp.sqrt(Nig(**values).variance + loading**2 * self.common.variance)
            dynamics = replace(dynamics, volatility=jnp.asarray(dynamics.volatility).at[self.driver, 0].set(usual))
        report |= {"fitted": report["met"], "met": report["met"] & jnp.isfinite(law(values).process.drift)}
        report["parameters"] = {f"{self.name}/{key}": value for key, value in values.items()}
        return replace(dynamics, smiles=dynamics.smiles | {self.name: law(values)}), report

    def implied(self, found: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        if not (surface := self.surface):
            return found
        prices = dynamics.smiles[self.name].prices(surface, surface.quoted(quotes)[0], surface.variances(dynamics)[1])
        return surface.implied(found, quotes, prices)

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        if not report["fitted"]:
            return self.search.failure(report, rows)
        return InputError(NO_MEAN, "job.toml", self.search.key)
