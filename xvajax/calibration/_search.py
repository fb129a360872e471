"""The best fit of some named parameters to volatility quotes, and the reason if there is none."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError, counted
from xvajax.calibration._parts import ModelContext, Option, Report, Values, within
from xvajax.market import Quote
from xvajax.numerics import Array, best_fit, pytree, static

Tolerance = Annotated[float, within(1e-9, 1, "10%")]
# A direction in which the errors move by less than this share of the most that they can is not settled by the quotes.
_FLAT = 1e-6
_Guesses = Mapping[str, Array | float]


class Range(NamedTuple):
    """Where a parameter may lie."""

    low: float
    high: float

    def validator(self, example: str) -> Any:
        """Return the parser of the parameter's field, where `fit` is the same as leaving it out."""
        return within(*self, example, "fit")

    def of(self, x: Array) -> Array:
        return self.low + (self.high - self.low) * jax.nn.sigmoid(x)

    def inverse(self, value: Array | float) -> Array:
        return jax.scipy.special.logit(jnp.clip((value - self.low) / (self.high - self.low), 1e-4, 1 - 1e-4))


@pytree
class Search:
    """A search for the parameters that minimise the squared errors in volatility, each relative to its quote."""

    quote: Int[Array, " option"]
    tolerance: Float[Array, ""]  # of the largest error
    free: tuple[tuple[str, Range], ...] = static()
    key: str = static()

    @classmethod
    def of(cls, site: ModelContext, model: Any, ranges: dict[str, Range], options: list[Option], example: str) -> Self:
        """Set up the search for those parameters of a model that are `fit`, against some `options`."""
        free = tuple((name, limits) for name, limits in ranges.items() if getattr(model, name) == "fit")
        if len(options) < len(free):
            names = ", ".join(name for name, _ in free)
            problem = f"has {counted(len(options), 'quote')} to fit {names} to, so no fit is the only one"
            raise InputError(f"{problem}; add quotes such as {example}, or give some of those", "job.toml", site.key)
        positions = np.array([option.position for option in options], int)
        return cls(positions, np.array(model.tolerance), free, site.key)

    def run(self, errors: Callable[[Values], Array], values: Values, guesses: _Guesses) -> tuple[Values, Report]:
        """Return `values` with the free parameters replaced by their best fit, and a report on that fit."""
        if not self.free:
            return values, {"met": jnp.array(True)}

        def at(x: Array) -> Values:
            return values | {name: limits.of(x[n]) for n, (name, limits) in enumerate(self.free)}

        guess = jnp.stack([limits.inverse(guesses[name]) for name, limits in self.free])
        best, settled, slopes, misses = best_fit(lambda x: errors(at(x)), guess)
        sizes, directions = jnp.linalg.eigh(slopes.T @ slopes)
        unique = sizes[0] > _FLAT**2 * sizes[-1]
        met = settled & unique & (jnp.abs(misses).max() <= self.tolerance)
        fitted = jnp.stack([at(best)[name] for name, _ in self.free])
        return at(best), {"met": met, "unique": unique, "flat": directions[:, 0], "misses": misses, "found": fitted}

    def failure(self, report: Report, rows: Sequence[Quote]) -> InputError:
        """Return an error that names the quotes that are missed by most, and the parameter that they settle least."""
        misses, loose = np.nan_to_num(report["misses"], posinf=0.0), int(np.argmax(np.abs(report["flat"])))
        worst = [(rows[np.asarray(self.quote)[n]], misses[n]) for n in np.argsort(-np.abs(misses), kind="stable")[:3]]
        listed = ", ".join(f"{row.quote} by {miss:+.1%}" for row, miss in worst)
        name, value = self.free[loose][0], float(report["found"][loose])
        if np.abs(misses).max() > self.tolerance:
            problem = f"its best fit is past the tolerance of {float(self.tolerance):.3g}"
            remedy = "check those quotes, or raise the tolerance"
        else:
            problem = "its fit does not settle" if report["unique"] else "its fit is not unique"
            problem, remedy = f"{problem}: the quotes say little of {name}, near {value:.3g}", f"give {name} a number"
        return InputError(f"{problem}. It misses {listed}; {remedy}", worst[0][0].where, self.key)
