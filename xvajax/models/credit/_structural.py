"""Structural default: a firm fails when its log equity is first seen below a barrier.

The log equity is a normal inverse Gaussian process.
"""

import math
from typing import Annotated, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float, Int
from pydantic import Field, model_validator

from xvajax._errors import InputError
from xvajax._records import Amount, Positive, Rate
from xvajax.models.credit._laws import DefaultModel
from xvajax.numerics import Array, as_floats, find_root, library_of, pytree, survival
from xvajax.simulation import CommonFactor, Loaded, Nig, common_process

NO_MEAN = "gives the price no finite mean; lower its volatility, skew, variance_rate or loading"
_TERMS, _WIDTH = 1024, 7
# The barrier changes at these years.
_KNOTS = np.array([1, 3, 5, 7, 10, 15, 20, 30, 50])


class Structural(DefaultModel, CommonFactor):
    """A firm that defaults when its log equity is first seen below a barrier.

    The first keys are those of the firm's own process. `growth` is its yearly drift, the rate less the dividend.

    The barrier is fitted to the name's quotes; or it is `short_term_debt` plus half the `long_term_debt`, over
    `assets`. With `recovery_shape`, the α and β of a beta law, recovery falls as the overshoot grows beside
    `overshoot_scale`.
    """

    reads: ClassVar[str] = "firm_loading"

    type: Literal["structural"] = "structural"
    growth: Rate = 0.0
    monitoring: Annotated[int, Field(ge=1, le=365)] = 48
    assets: Positive | None = None
    short_term_debt: Annotated[Amount, Field(ge=0)] | None = None
    long_term_debt: Annotated[Amount, Field(ge=0)] | None = None
    recovery_shape: tuple[Positive, Positive] | None = None
    overshoot_scale: Annotated[Rate, Field(gt=0)] = 0.1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({amount is None for amount in (self.assets, self.short_term_debt, self.long_term_debt)}) > 1:
            raise InputError("a balance sheet needs assets, short_term_debt and long_term_debt; give all, or none")
        if self.assets and not 0 < self.barrier < 1:
            problem = f"the barrier is {self.barrier:.3g} of the assets; it must be above 0 and below 1"
            raise InputError(problem, key="assets")
        if self.variance_rate * (self.volatility**2 + 2 * self.skew) >= 1:
            raise InputError(NO_MEAN)
        return self

    @property
    def needs_no_quotes(self) -> bool:
        return self.assets is not None

    @property
    def barrier(self) -> float:
        """Return the barrier as a share of the assets, or 0 if no balance sheet is given."""
        if self.assets is None or self.short_term_debt is None or self.long_term_debt is None:
            return 0.0
        return (self.short_term_debt + self.long_term_debt / 2) / self.assets

    def monitored(self, horizon: float) -> np.ndarray:
        """Return the times in years at which the barrier is watched, up to the first that reaches the horizon."""
        return np.arange(1, math.ceil(horizon * self.monitoring - 1e-9) + 1) / self.monitoring

    def knots(self, horizon: float) -> np.ndarray:
        """Return, for each level of the barrier, the number of steps that have passed by its end."""
        steps = len(self.monitored(horizon))
        return np.append(_KNOTS[(_KNOTS + 0.25) * self.monitoring < steps] * self.monitoring, steps)


@pytree
class Firm:
    """A firm's process and monitoring times, which turn its loading and the market's survival into its barrier."""

    own: Nig
    common: Nig
    growth: Float[Array, ""]
    times: Float[Array, " step"]
    level: Int[Array, " step"]  # which level of the barrier holds
    knots: Int[Array, " level"]  # its last step
    given: Float[Array, ""] | None  # ln of a barrier from the balance sheet

    @classmethod
    def of(cls, model: Structural, common: CommonFactor | None, horizon: float) -> Self:
        times, knots = model.monitored(horizon), model.knots(horizon)
        level, barrier = np.searchsorted(knots - 1, np.arange(len(times))), as_floats(model.barrier)
        given = library_of(barrier).log(barrier) if model.needs_no_quotes else None
        return cls(model.process(), common_process(common), as_floats(model.growth), times, level, knots - 1, given)

    def survival(self, loading: Array, barrier: Array, terms: int = _TERMS) -> Float[Array, " step"]:
        """Return the probability of survival to each step, where `barrier` holds the log of each of its levels."""
        process, step = Loaded(self.own, self.common, loading), self.times[0]
        low, high = process.span(self.times[-1], _WIDTH)
        # Below the barrier there need only be room for one step's fall.
        low = jax.lax.stop_gradient(barrier.min()) + (low - high) / 3
        high = high + jnp.maximum(self.growth, 0) * self.times[-1]
        levels = barrier[self.level]
        return survival(lambda u: step * (process.exponent(u) + 1j * u * self.growth), low, high, levels, terms)

    def fit(self, loading: Array, times: Array, hazard: Array) -> tuple[Array, Array, Array]:
        """Return the log barrier [level], the integrated hazard at `times`, and whether the fit succeeded.

        The barrier is fitted to the market's `hazard`, which is integrated to `times`. If the balance sheet gives the
        barrier instead, the hazard that is returned is the model's.
        """
        if self.given is not None:
            barrier: Array = jnp.full(len(self.knots), self.given)
            integrated = jnp.maximum(-jnp.log(self.survival(loading, barrier, 4 * _TERMS)), 0)
            hazard = jnp.interp(times, jnp.append(0.0, self.times), jnp.append(0.0, integrated))
            return barrier, hazard, jnp.isfinite(integrated).all()
        ends = self.times[self.knots]
        wanted = jnp.interp(ends, times, hazard) * jnp.maximum(ends / times[-1], 1)

        def residual(barrier: Array) -> Array:
            modelled = -jnp.log(self.survival(loading, barrier)[self.knots])
            return 1e-2 * jnp.log(jnp.maximum(jnp.diff(modelled, prepend=0.0), 1e-300) / jnp.diff(wanted, prepend=0.0))

        spread = jnp.sqrt((self.own.variance + loading**2 * self.common.variance) * ends)
        barrier, sound = find_root(residual, spread * ndtri(-jnp.expm1(-wanted) / 2), max_step=jnp.array(0.2))
        return barrier, hazard, jnp.all(sound)

    def par_spreads(self, loading: Array, barrier: Array, loss: Array, rate: Array, terms: int = 4 * _TERMS) -> Array:
        """Return the par spread of a CDS that ends on each step and pays continuously, at a flat interest `rate`."""
        value = jnp.append(1.0, self.survival(loading, barrier, terms) * jnp.exp(-rate * self.times))
        return loss * ((1 - value[1:]) / (jnp.cumsum(value[:-1] + value[1:]) * self.times[0] / 2) - rate)
