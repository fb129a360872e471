"""An exchange rate or an equity whose volatility is a user's own function of time, given or fitted to options."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from xvajax._errors import InputError
from xvajax._plug_ins import cause_of
from xvajax._records import Parsed
from xvajax.calibration import (
    FIT,
    Fit,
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
from xvajax.conventions import Tenor, years_between
from xvajax.market import Quote
from xvajax.models._lognormal import price_units
from xvajax.numerics import Array, Parametrised, pytree, safe_sqrt, static
from xvajax.simulation import Drivers, Dynamics

# The simulation holds a volatility constant up to each of these, and after the last.
_STEPS = tuple(Tenor(months) for months in (1, 3, 6, 12, 24, 36, 48, 60, 84, 120, 180, 240, 360))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True, kw_only=True)
class _Fitted(Parsed):
    limits: Range
    guess: float


def fitted(low: float, high: float, guess: float) -> Any:
    """Mark a field of a `VolatilityModel` that is either a number or the word `fit`.

    Write it as `short: Annotated[float, fitted(0, 1, guess=0.1)] = "fit"`.

    Args:
        low: the least that it may be.
        high: the most.
        guess: where a fit starts, between those two.
    """
    if not low < guess < high:
        raise InputError(f"the guess {guess:g} is not between {low:g} and {high:g}; correct one of them")
    return _Fitted(within(low, high, f"{guess:g}", FIT).func, limits=Range(low, high), guess=guess)


class VolatilityModel(Model):
    """An exchange rate or an equity that follows dS/S = … dt + volatility(t) dW, beside its currencies' own rates.

    A subclass has a `type`, its own settings as fields, and the method `volatility`, which is written in JAX. Fields
    that are marked as `fitted`, and that say `fit`, take the values that best match the at-the-money options: the sum
    of the squared errors in volatility, each relative to its quote, is least. No error may be above `tolerance`.
    Fields that hold decimals are parameters, such as `EURUSD/short`.

    The simulation uses the root mean square of the function over each of 13 periods, which end between 1M and 30Y.
    """

    sections: ClassVar[tuple[str, ...]] = ("fx", "equity")

    tolerance: Tolerance = 0.25

    @abstractmethod
    def volatility(self, times: jax.Array) -> ArrayLike:
        """Return the spot price's instantaneous volatility, a decimal of 0 or more, at an array of times in years."""

    def part(self, site: ModelContext) -> ModelSpecification:
        fields = type(self).model_fields.items()
        marks = {name: mark for name, field in fields for mark in field.metadata if isinstance(mark, _Fitted)}
        quoted, market = [option for option in site.options if len(option.quote.parts) == 2], site.market
        ranges, example = {name: mark.limits for name, mark in marks.items()}, f"{site.section}_vol/{site.driver}/1Y"
        search, model = Search.of(site, self, ranges, quoted, example), Parametrised.of(self)
        guesses: Values = {name: np.array(marks[name].guess, float) for name, _ in search.free}
        ends = np.array([years_between(market.curves.as_of, step.after(market.curves.as_of)) for step in _STEPS])
        times = ends[:, None] - np.diff(ends, prepend=0.0)[:, None] * (1 - _NODES) / 2
        try:
            jax.eval_shape(_volatilities, model.with_numbers(guesses), times)
        except Exception as error:
            problem = f"its volatility fails on an array of times ({cause_of(error)}); correct it"
            raise InputError(problem, "job.toml", site.key) from error

        def fit(drivers: Drivers) -> _Fit:
            options = market.price_options(quoted, site.driver, drivers) if search.free else None
            return _Fit(model, guesses, times, options, np.array(drivers.names.index(site.driver)), search, site.driver)

        given = {f"{site.driver}/{key}": float(number) for key, number in model.numbers.items() if key != "tolerance"}
        return ModelSpecification(price_units(site), parameters=given, fit=fit, steps={site.driver: _STEPS})


def _volatilities(model: Parametrised, times: Float[Array, "period node"]) -> Float[Array, " period"]:
    """Return the root mean square of the volatility over each period, or NaN if it is anywhere negative."""
    levels = jnp.broadcast_to(model.record.volatility(jnp.asarray(times)), times.shape)
    return jnp.where(jnp.all(levels >= 0, axis=1), safe_sqrt(levels**2 @ _WEIGHTS / 2), jnp.nan)


@pytree
class _Fit(Fit):
    # This comes before the bootstrap of other prices, which a cross may tie to this one.
    stage: ClassVar[int] = 1
    model: Parametrised
    guesses: Values
    times: Float[Array, "period node"]
    options: PriceOptions | None
    driver: Int[Array, ""]
    search: Search
    name: str = static()

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        def with_values(values: Values) -> Dynamics:
            volatility = _volatilities(self.model.with_numbers(values), self.times)
            return dynamics.with_volatility(np.s_[self.driver, : len(self.times)], volatility)

        def errors(values: Values) -> Array:
            assert self.options
            return self.options.implied(with_values(values)) / quotes[self.options.quote] - 1

        known = {key: given[f"{self.name}/{key}"] for key in self.model.numbers if key != "tolerance"}
        values, report = self.search.run(errors, known, self.guesses)
        dynamics = with_values(values)
        is_valid = jnp.isfinite(dynamics.volatility[self.driver]).all()
        parameters = {f"{self.name}/{key}": value for key, value in values.items()}
        return dynamics, report | {"met": report["met"] & is_valid, "valid": is_valid, "parameters": parameters}

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        if report["valid"]:
            return self.search.failure(report, rows)
        problem = "gives a volatility that is negative or not finite; check its settings"
        return InputError(problem, "job.toml", self.search.key)
