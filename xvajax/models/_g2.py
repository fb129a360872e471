"""Two Gaussian factors for a currency's rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError
from xvajax.calibration import (
    FIT,
    FactorOptions,
    Fit,
    Model,
    ModelContext,
    ModelSpecification,
    Range,
    Report,
    Search,
    Tolerance,
    Values,
    of_kind,
)
from xvajax.market import Quote
from xvajax.models._hull_white import currency_unit
from xvajax.numerics import Array, pytree, static
from xvajax.simulation import Dynamics, Unit

_RANGES = {
    "mean_reversion": Range(-0.1, 1.0),
    "second_mean_reversion": Range(0.0, 5.0),
    "volatility": Range(0.0, 0.1),
    "second_volatility": Range(0.0, 0.1),
    "correlation": Range(-1.0, 1.0),
}
_GUESSES = dict(zip(_RANGES, (0.03, 0.5, 0.009, 0.008, -0.6), strict=True))


class G2(Model):
    """The short rate is θ(t) + x + y, where dx = −a·x dt + σ dW and dy = −b·y dt + η dZ.

    Each parameter is a constant, and is fitted to all of the currency's swaptions unless it is given. x is the slower
    factor, and the one that the currency's correlations are of.
    """

    has_factors: ClassVar[bool] = True
    type: Literal["g2"] = "g2"
    mean_reversion: Annotated[Any, _RANGES["mean_reversion"].validator("0.03")] = FIT
    second_mean_reversion: Annotated[Any, _RANGES["second_mean_reversion"].validator("0.5")] = FIT
    volatility: Annotated[Any, _RANGES["volatility"].validator("80bp")] = FIT
    second_volatility: Annotated[Any, _RANGES["second_volatility"].validator("80bp")] = FIT
    correlation: Annotated[Any, _RANGES["correlation"].validator("-0.7")] = FIT
    tolerance: Tolerance = 0.25

    def part(self, site: ModelContext) -> ModelSpecification:
        name, second, market = site.name, f"{site.name}:2", site.market
        for _, quote in (entry for entry in market.quotes.of("correlation") if set(entry[1].parts) == {name, second}):
            remedy = f"remove it, and see correlation in [{site.key}]"
            raise InputError(f"is a parameter of the model; {remedy}", quote.where)
        example = f"swaption/{market.conventions.home_index(name).name}/5Yx5Y"
        search = Search.of(site, self, _RANGES, of_kind(site.options, "swaptions"), example)
        a, b, sigma, eta, rho = (None if getattr(self, key) == FIT else getattr(self, key) for key in _RANGES)
        return ModelSpecification(
            [currency_unit(site), Unit(second, second, parent=name, is_factor=True)],
            {name: a, second: b},
            {name: sigma, second: eta},
            parameters={} if rho is None else {f"{name}/correlation": rho},
            fit=lambda drivers: _Fit(FactorOptions.of(site, drivers), search, f"{name}/correlation"),
        )


@pytree
class _Fit(Fit):
    stage: ClassVar[int] = 1
    options: FactorOptions
    search: Search
    name: str = static()

    def _with(self, dynamics: Dynamics, values: Values) -> Dynamics:
        factors, (a, b, sigma, eta, rho) = self.options.factor[:2], (values[key] for key in _RANGES)
        # Quoted correlations of the second factor are of its part that is independent of the first, so any ρ is valid.
        loadings = jnp.stack([rho, jnp.sqrt(1 + 1e-14 - rho**2)])
        mix = jnp.eye(len(dynamics.correlation)).at[factors[1], factors].set(loadings)
        return replace(
            dynamics.with_volatility((factors, 0), jnp.stack([sigma, eta])),
            reversion=jnp.asarray(dynamics.reversion).at[factors].set(jnp.stack([a, b])),
            correlation=mix @ dynamics.correlation @ mix.T,
            factors=mix if dynamics.factors is None else mix @ dynamics.factors,
        )

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        factors = self.options.factor[:2]
        known = *dynamics.reversion[factors], *dynamics.volatility[factors, 0], given.get(self.name, np.zeros(()))
        values, report = self.search.run(
            lambda values: self.options.errors(quotes, levels, self._with(dynamics, values)),
            dict(zip(_RANGES, known, strict=True)),
            _GUESSES,
        )
        return self._with(dynamics, values), report | {"parameters": {self.name: values["correlation"]}}

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        return self.options.implied(modelled, levels, dynamics)

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        return self.search.failure(report, rows)
