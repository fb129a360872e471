"""Default intensities that are correlated with the market: a process y, plus the shift that reprices the CDS."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from jaxtyping import Float
from pydantic import Field, model_validator

from xvajax._errors import InputError
from xvajax._plug_ins import cause_of
from xvajax._records import Number, Rate
from xvajax.models.credit._laws import DefaultModel, DefaultProcess, DefaultStep
from xvajax.numerics import Array, Parametrised, decay_integral, pytree, safe_divide, safe_sqrt

_Level = Annotated[Rate, Field(ge=0)]
# A number in a model's `law`, and a column [set, 1] once the laws of a batch's netting sets are stacked.
_Parameter: TypeAlias = Float[Array, "..."] | float


def _advanced(state: tuple[Array, Array], later: Array, now: DefaultStep) -> tuple[Any, Array, Array]:
    """Return what `advance` does, from the `state` of y and its integral, and y at the end of the step.

    The shift is whatever gives the survivors' intensity the market's hazard rate as its mean.
    """
    integral = state[1] + (state[0] + later) * now.length / 2
    alive = jnp.exp(-integral)
    density = alive * (1 + safe_divide(later - now.mean(alive * later) / now.mean(alive), now.rate))
    return (later, integral), density, alive


class IntensityModel(DefaultModel):
    """A default intensity y(t) + shift(t), where y follows a user's own process and the shift reprices the name's CDS.

    A subclass has a `type`, its own settings as fields, and the two methods, which are written in JAX. Quotes such as
    `credit_correlation/ACME/EUR` tie its shocks to the market's. Fields that hold decimals are parameters, such as
    `credit/ACME/volatility`; inside the methods they are arrays [netting set, 1].
    """

    sections: ClassVar[tuple[str, ...]] = ("credit",)
    reads: ClassVar[str] = "credit_correlation"
    needs_noise: ClassVar[bool] = True

    @abstractmethod
    def start(self) -> ArrayLike:
        """Return y today, as a yearly rate of default."""

    @abstractmethod
    def step(self, intensity: jax.Array, years: jax.Array, normal: jax.Array) -> ArrayLike:
        """Return y at the end of a step, as [netting set, path].

        Args:
            intensity: y at its start, [netting set, path].
            years: its length. That is 0 for the first, which ends today.
            normal: a standard normal for each path, correlated with the market as the quotes say.
        """

    def law(self) -> DefaultProcess:
        process = _Stepped(Parametrised.of(self))
        try:
            jax.eval_shape(lambda trial: trial.stepped(*trial.start((2, 3)), jnp.zeros(())), process)
        except Exception as error:
            problem = f"the start or the step of {type(self).__name__} fails on arrays ({cause_of(error)}); correct it"
            raise InputError(problem, key="models.credit") from error
        return process


@pytree
class _Stepped:
    model: Parametrised

    def start(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        return jnp.zeros(shape) + self.model.record.start(), jnp.zeros(shape)

    def stepped(self, level: Array, normal: Array, years: Array) -> Array:
        return jnp.broadcast_to(self.model.record.step(level, years, normal), level.shape).astype(level.dtype)

    def advance(self, state: tuple[Array, Array], now: DefaultStep) -> tuple[Any, Array, Array]:
        return _advanced(state, self.stepped(state[0], now.normal, now.length), now)


class Cir(DefaultModel):
    """A CIR intensity: dy = mean_reversion · (long_intensity − y) dt + volatility · √y dW, from `intensity`.

    It may also jump up `jump_rate` times a year, by an exponential amount with the mean `jump_size`.
    """

    reads: ClassVar[str] = "credit_correlation"
    needs_noise: ClassVar[bool] = True

    type: Literal["cir"] = "cir"
    intensity: _Level
    long_intensity: _Level | None = None
    mean_reversion: Annotated[Number, Field(ge=0, le=10)]
    volatility: _Level
    jump_rate: Annotated[Number, Field(ge=0, le=4)] = 0.0
    jump_size: _Level = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.jump_rate) != bool(self.jump_size):
            raise InputError("jumps need jump_rate and jump_size; give both, or neither")
        return self

    def law(self) -> DefaultProcess:
        level = self.intensity if self.long_intensity is None else self.long_intensity
        return _SquareRoot(self.intensity, level, self.mean_reversion, self.volatility, self.jump_rate, self.jump_size)


@pytree
class _SquareRoot:
    first: _Parameter
    level: _Parameter
    reversion: _Parameter
    volatility: _Parameter
    jump_rate: _Parameter
    jump_size: _Parameter

    def start(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        return jnp.broadcast_to(self.first, shape), jnp.zeros(shape)

    def advance(self, state: tuple[Array, Array], now: DefaultStep) -> tuple[Any, Array, Array]:
        """Step y as a normal squared, with the exact mean and variance, as in Andersen's quadratic scheme."""
        assert now.noise is not None
        level, span = state[0], decay_integral(self.reversion, now.length)
        pulled = self.reversion * span
        mean = level + (self.level - level) * pulled
        variance = self.volatility**2 * span * (level * (1 - pulled) + self.level * pulled / 2)
        centre = mean * jnp.sqrt(1 - jnp.minimum(safe_divide(variance, 2 * mean**2), 0.99))
        later = (safe_sqrt(centre) + safe_sqrt(mean - centre) * now.normal) ** 2
        # At most one jump in a step, which is scaled to keep the mean of any number.
        chance = -jnp.expm1(-self.jump_rate * now.length)
        size = jnp.maximum(jnp.log(jnp.maximum(chance, 1e-30)) - jnp.log(ndtr(now.noise[1])), 0)
        later += size * safe_divide(self.jump_size * self.jump_rate * span, chance)
        return _advanced(state, later, now)


class GaussianIntensity(DefaultModel):
    """A Gaussian intensity, which can be negative: dy = −mean_reversion · y dt + volatility dW."""

    reads: ClassVar[str] = "credit_correlation"

    type: Literal["gaussian"] = "gaussian"
    mean_reversion: Annotated[Number, Field(ge=0, le=10)]
    volatility: Annotated[Rate, Field(ge=0, le=0.2)]

    def law(self) -> DefaultProcess:
        return _Gaussian(self.mean_reversion, self.volatility)


@pytree
class _Gaussian:
    """The part of y that is independent of the market only changes the shift, and so is left out."""

    reversion: _Parameter
    volatility: _Parameter

    def start(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        return (jnp.zeros(shape),) * 2

    def advance(self, state: tuple[Array, Array], now: DefaultStep) -> tuple[Any, Array, Array]:
        pulled = self.reversion * now.length
        loading = self.volatility * safe_sqrt(now.length) * decay_integral(pulled, 1.0)
        return _advanced(state, state[0] * jnp.exp(-pulled) + loading * now.correlated, now)
