"""Default that depends on what the name owes: through its hazard rate, or by a copula with the exposure."""

from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float

from xvajax.models.credit._laws import DefaultModel, DefaultProcess, DefaultStep
from xvajax.numerics import Array, positive_part, pytree, safe_divide

_MILLION = 1e6
# Shares of the largest exposure.
_LEVELS = np.linspace(0, 1, 17) ** 1.5


class ValueHazard(DefaultModel):
    """Hull and White's wrong-way risk: the hazard rate is exp(a(t) + slope × the netting set's value in millions)."""

    reads: ClassVar[str] = "hazard_slope"

    type: Literal["value-hazard"] = "value-hazard"

    def law(self) -> DefaultProcess:
        return _ByValue()


@pytree
class _ByValue:
    """The default process of `ValueHazard`. Its state is survival, and slope × value on the last grid date."""

    def start(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        return jnp.ones(shape), jnp.zeros(shape)

    def advance(self, state: tuple[Array, Array], now: DefaultStep) -> tuple[Any, Array, Array]:
        """Step survival, with a(t) solved so that the survivors default with the market's probability.

        The hazard rate over an interval is that of the netting set's value in the middle of it.
        """
        alive, tilt = state[0], now.strength * now.value / _MILLION
        middle, at_end = (
            jnp.exp(jnp.maximum(exponent - jax.lax.stop_gradient(exponent.max(-1, keepdims=True)), -60))
            for exponent in ((state[1] + tilt) / 2, tilt)
        )
        weight = alive * now.discount
        inputs = middle, weight / weight.sum(-1, keepdims=True), -jnp.expm1(-jnp.maximum(now.gained, 1e-12))

        def newton(scale: Array, middle: Array, weight: Array, wanted: Array) -> Array:
            lost = -jnp.expm1(-scale * middle)
            probability = jnp.sum(weight * lost, axis=-1, keepdims=True)
            slope = jnp.sum(weight * (scale * middle * (1 - lost)), axis=-1, keepdims=True)
            return scale * jnp.exp(jnp.clip(jnp.log(wanted / probability) * probability / slope, -3, 3))

        def unsettled(scales: tuple[Any, ...]) -> Array:
            return (jnp.abs(scales[1] / scales[0] - 1).max() > 0.01) & (scales[2] < 40)

        fixed = jax.lax.stop_gradient(inputs)
        guess = fixed[2] / jnp.sum(fixed[0] * fixed[1], axis=-1, keepdims=True)
        first: tuple[Any, ...] = 2 * guess, guess, 0  # the last two scales, and the number of iterations
        scale = jax.lax.while_loop(unsettled, lambda last: (last[1], newton(last[1], *fixed), last[2] + 1), first)[1]
        alive = alive * jnp.exp(-newton(scale, *inputs) * middle)
        later = jax.tree.map(lambda new, old: jnp.where(now.on_grid, new, old), (alive, tilt), state)
        return later, alive * at_end, alive


class Copula(DefaultModel):
    """A Gaussian copula between an early default and a high exposure."""

    reads: ClassVar[str] = "exposure_correlation"

    type: Literal["copula"] = "copula"


def given_default(exposure: Float[Array, "set path"], correlation: Array, hazard: Array) -> Float[Array, "set path"]:
    """Return amounts whose mean is that of the exposure given a default now, under the copula.

    That mean is ∫ Φ((Φ⁻¹ P(exposure > x) − ρ·Φ⁻¹ P(default by now)) / √(1 − ρ²)) dx. Each P comes from a call spread,
    so no paths are sorted. `hazard` is integrated to the default.
    """
    levels = jax.lax.stop_gradient(exposure.max(-1, keepdims=True)) * _LEVELS.astype(exposure.dtype)
    low, width = levels[:, :-1], jnp.diff(levels)
    calls = positive_part(exposure[:, None] - low[..., None])
    means = calls.mean(axis=-1)
    chance = jnp.clip(safe_divide(-jnp.diff(means, append=0.0), width), 1e-6, 1 - 1e-6)
    default = ndtri(-jnp.expm1(-jnp.maximum(hazard, 1e-4)))
    slopes = ndtr((ndtri(chance) - correlation * default) / jnp.sqrt(1 - correlation**2)) / chance
    return jnp.sum(jnp.diff(slopes, prepend=0.0)[..., None] * calls, axis=1)
