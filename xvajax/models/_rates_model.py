"""A short rate whose volatility is a user's own function of the path, so that it is not Gaussian."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Int

from xvajax._errors import InputError
from xvajax._plug_ins import cause_of
from xvajax.calibration import Fit, ModelContext, ModelSpecification, Report, Values, within
from xvajax.market import Quote
from xvajax.models._hull_white import HullWhite
from xvajax.numerics import Array, Parametrised, pytree, safe_sqrt, static
from xvajax.simulation import Caplet, Drivers, Dynamics, Smile, Unit

# The further factor only drifts. It is moved through its draws, so it needs a volatility, which is too small to see.
NO_VOLATILITY = 1e-8
# The multiplier is tried at these times, in years.
_TIMES = np.array([0.0, 1.0, 5.0, 10.0, 30.0])


class RatesModel(HullWhite):
    """A currency's rates under Cheyette's model, in which the short rate is today's forward rate plus x, and

        dx = (y − a·x) dt + σ dW,    dy = (σ² − 2a·y) dt,    σ = volatility(t) · multiplier(t, x) · √v.

    A subclass has a `type`, its own settings as fields, and the method `multiplier`, which is written in JAX. The
    variance v is 1, unless it also has the method `next_variance`. Fields that hold decimals are parameters, such as
    `EUR/skew`.

    The mean reversion a, and volatility(t), have the keys of `hull-white`. A volatility that is not given is
    bootstrapped as if the multiplier were 1, so it must then be 1 where x is 0.
    """

    sections: ClassVar[tuple[str, ...]] = ("rates",)
    has_factors: ClassVar[bool] = True
    has_smile: ClassVar[bool] = True

    type: Any
    mean_reversion: Annotated[Any, within(0.001, 1, "0.03")]

    @abstractmethod
    def multiplier(self, time: jax.Array, move: jax.Array) -> ArrayLike:
        """Return what the volatility is multiplied by on each path.

        Args:
            time: years from today.
            move: x, the short rate less today's forward rate for that time, as a decimal on each path.
        """

    def next_variance(self, variance: jax.Array, years: jax.Array, normal: jax.Array) -> ArrayLike:
        """Return the variance v after a short step. It is 1 today, and by default it stays so.

        Args:
            variance: v on each path at the step's start.
            years: the step's length, which may be 0.
            normal: a standard normal on each path, which is independent of all else.
        """
        return variance

    def part(self, site: ModelContext) -> ModelSpecification:
        name, further, gaussian = site.name, smile_name(site.name), super().part(site)
        model = Parametrised.of(self.model_copy(update={"volatility": None}))
        is_stochastic = type(self).next_variance is not RatesModel.next_variance
        try:
            jax.eval_shape(_Multiplier(model).advance, (0.0, 0.0), np.zeros(3), np.ones(3), np.zeros((1, 3)))
        except Exception as error:
            problem = f"its multiplier or next_variance fails on arrays ({cause_of(error)}); correct it"
            raise InputError(problem, "job.toml", site.key) from error
        settings = {f"{name}/{key}": float(number) for key, number in model.numbers.items() if key != "mean_reversion"}

        def fit(drivers: Drivers) -> _Fit:
            return _Fit(model, drivers.positions([name])[0], name, further, self.volatility is None)

        return with_smile(gaussian, name, fit, settings, is_stochastic)


def with_smile(
    gaussian: ModelSpecification,
    currency: str,
    fit: Callable[[Drivers], Fit],
    parameters: Mapping[str, float],
    is_stochastic: bool,
    resets: tuple[int, ...] = (),
) -> ModelSpecification:
    """Return a currency's Hull-White model with a smile, whose `fit` sets the law under the name `smile_name`."""
    further = smile_name(currency)
    return replace(
        gaussian,
        units=[*gaussian.units, Unit(further, further, parent=currency, is_factor=True)],
        reversion={**gaussian.reversion, further: 2 * float(gaussian.reversion[currency] or 0)},
        volatility={**gaussian.volatility, further: NO_VOLATILITY},
        parameters=parameters,
        fit=fit,
        smile=Smile(further, currency, currency, int(is_stochastic), is_stochastic, resets),
    )


def smile_name(currency: str) -> str:
    """Return the name of a currency's smile, which is also that of its further factor."""
    return f"{currency} rates"


@pytree
class _Multiplier:
    model: Parametrised

    def by_substep(self, start: Array, length: Array) -> tuple[Array, Array]:
        return start, length

    def advance(self, inputs: tuple, move: Array, variance: Array, noise: Array | None) -> tuple[Array, Array]:
        model, (time, length) = self.model.record, inputs
        scale = jnp.broadcast_to(model.multiplier(time, move), move.shape) * safe_sqrt(variance)
        later = variance if noise is None else model.next_variance(variance, length, noise[0])
        return scale, jnp.broadcast_to(later, move.shape)

    def caplet_multiplier(self, caplet: Caplet) -> tuple[Array, float]:
        def local(time: Array, moves: Array) -> Array:
            return self.advance((time, 0 * time), moves, jnp.ones_like(moves), None)[0]

        return caplet.implied(jnp.vectorize(local, signature="(),(n)->(n)")), 0.5


@pytree
class _Fit(Fit):
    """Nothing is fitted: this checks the multiplier, and hands the job's parameters to the simulation."""

    stage: ClassVar[int] = 0
    model: Parametrised
    position: Int[Array, ""]  # of its currency
    currency: str = static()
    further: str = static()
    is_bootstrapped: bool = static()

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        named = {name: value for name, value in given.items() if name.startswith(f"{self.currency}/")}
        numbers = {name.partition("/")[2]: value for name, value in named.items()}
        model = self.model.with_numbers(numbers | {"mean_reversion": jnp.asarray(dynamics.reversion)[self.position]})
        law, moves = _Multiplier(model), jnp.array([0.0, -0.05, 0.05])
        tried = jax.vmap(lambda time: law.advance((time, 0 * time), moves, jnp.ones(3), None)[0])(_TIMES)
        is_finite, is_level = jnp.isfinite(tried).all(), jnp.all(jnp.abs(tried[:, 0] - 1) < 1e-6)
        report = {"met": is_finite & (is_level | (not self.is_bootstrapped)), "finite": is_finite, "parameters": named}
        return replace(dynamics, smiles=dynamics.smiles | {self.further: law}), report

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        problem = "its multiplier is not finite for every move from -5% to 5%; correct it"
        if report["finite"]:
            problem = "its multiplier must be 1 at a move of 0 for the bootstrap; correct it, or give a volatility"
        return InputError(problem, "job.toml", f"models.rates.{self.currency}")
