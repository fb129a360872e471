"""A commodity's futures curve, moved by a short-term factor that fades with maturity and by a long-term one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from pydantic import model_validator

from xvajax._errors import InputError
from xvajax.calibration import (
    FIT,
    HISTORY,
    Fit,
    HistoricalEstimate,
    History,
    Model,
    ModelContext,
    ModelSpecification,
    PriceOptions,
    Range,
    Report,
    Search,
    Tolerance,
    Values,
    within,
)
from xvajax.market import Quote
from xvajax.numerics import Array, pytree
from xvajax.simulation import Drivers, Dynamics, Unit

_RANGES = {"mean_reversion": Range(0.0, 5.0), "volatility": Range(0.0, 3.0), "long_volatility": Range(0.0, 2.0)}


class SchwartzSmith(Model):
    """dF(T)/F(T) = volatility(t) · e^(−mean_reversion · (T − t)) dW + long_volatility dZ.

    Without `volatility`, at-the-money options are bootstrapped. Parameters that are `fit` are constants that best match
    those options. With no `long_volatility` there is one factor.
    """

    type: Literal["schwartz-smith"] = "schwartz-smith"
    mean_reversion: Annotated[Any, within(*_RANGES["mean_reversion"], "0.8", FIT, HISTORY)]
    volatility: Annotated[Any, within(*_RANGES["volatility"], "35%", FIT, HISTORY, by_tenor=True)] | None = None
    long_volatility: Annotated[Any, within(*_RANGES["long_volatility"], "15%", FIT, HISTORY)] = 0.0
    tolerance: Tolerance = 0.25

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        if self.volatility is None and FIT in (self.mean_reversion, self.long_volatility):
            problem = "is bootstrapped, which meets the quotes whatever else is fitted, so no fit is the only one"
            raise InputError(f'{problem}; set it to "fit" or to a number', key="volatility")
        return self

    def part(self, site: ModelContext) -> ModelSpecification:
        short, long = site.driver, f"{site.driver}:long"
        search = Search.of(site, self, _RANGES, site.options, f"commodity_vol/{short}/1Y")
        reversion, volatility, lasting = (None if getattr(self, key) == FIT else getattr(self, key) for key in _RANGES)

        def fit(drivers: Drivers) -> _Fit:
            options = site.market.price_options(site.options, short, drivers)
            return _Fit(options, np.array([drivers.names.index(name) for name in (short, long)]), search)

        return ModelSpecification(
            [Unit(site.name, short, long, short[:3], fades=True)],
            {short: reversion},
            {short: volatility, long: lasting},
            {short: site.at_the_money() if self.volatility is None else []},
            fit=fit if search.free else None,
        )

    def estimate(self, site: ModelContext, history: History) -> HistoricalEstimate | None:
        if not (estimate := history.futures(site.driver, self.mean_reversion, 1 + bool(self.long_volatility))):
            return None
        moves = dict(zip((site.driver, f"{site.driver}:long"), estimate.moves, strict=False))
        return HistoricalEstimate(dict(zip(_RANGES, (estimate.reversion, *estimate.volatility), strict=False)), moves)


@pytree
class _Fit(Fit):
    stage: ClassVar[int] = 2
    options: PriceOptions
    driver: Int[Array, "2"]  # the short-term factor's, then the long-term one's
    search: Search

    def _with(self, dynamics: Dynamics, values: Values) -> Dynamics:
        reversion, *volatility = (values[key] for key in _RANGES)
        dynamics = dynamics.with_volatility((self.driver, 0), jnp.stack(volatility))
        return replace(dynamics, reversion=jnp.asarray(dynamics.reversion).at[self.driver[0]].set(reversion))

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        quoted = quotes[self.options.quote]
        values, report = self.search.run(
            lambda values: self.options.implied(self._with(dynamics, values)) / quoted - 1,
            dict(zip(_RANGES, (dynamics.reversion[self.driver[0]], *dynamics.volatility[self.driver, 0]), strict=True)),
            {"mean_reversion": 0.8, "volatility": 0.8 * quoted[0], "long_volatility": 0.6 * quoted[-1]},
        )
        return self._with(dynamics, values), report

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        return self.search.failure(report, rows)
