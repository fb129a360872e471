"""Modelled capital for default: IRB risk weights (CRE31) and the internal model's effective EPE (CRE53)."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, Int

from xvajax.numerics import Array, pytree, safe_divide, size_class


def irb_weight(
    probability: Array | float,
    loss: Array | float,
    maturity: Array | float,
    correlation_scale: Array | float = 1.0,
    size_relief: float = 0.0,
) -> Array:
    """Return the risk weight, 12.5·K, for a one-year default probability above 0 and an effective maturity in years."""
    share = jnp.expm1(-50 * probability) / np.expm1(-50)
    correlation = correlation_scale * (0.12 * share + 0.24 * (1 - share) - size_relief)
    stressed = ndtr((ndtri(probability) + jnp.sqrt(correlation) * ndtri(0.999)) / jnp.sqrt(1 - correlation))
    slope = (0.11852 - 0.05478 * jnp.log(probability)) ** 2
    return 12.5 * loss * (stressed - probability) * (1 + (maturity - 2.5) * slope) / (1 - 1.5 * slope)


@pytree
class ComingYear:
    """From each date, the dates that cover the next year, or a netting set's remaining life if that is shorter."""

    date: Int[Array, "date ahead"]
    weight: Float[Array, "date ahead set"]  # the years that each stands for
    later: Float[Array, "date date"]  # the years that each date stands for beyond that

    @classmethod
    def of(cls, times: np.ndarray, ends: np.ndarray) -> Self:
        """Lay out the year after each of the `times`. `ends` is the time of each netting set's last payment."""
        number, before = np.arange(len(times)), np.concatenate([times[:1], times[:-1]])
        ahead = size_class(int(np.max(np.minimum(np.searchsorted(times, times + 1), len(times) - 1) - number)) + 1)
        date = np.minimum(number[:, None] + np.arange(ahead), len(times) - 1)
        stop = np.minimum(times[:, None] + 1, np.maximum(ends, times[:, None]))
        reached = np.minimum(times[date][..., None], stop[:, None])
        later = np.maximum(times - np.maximum(before, times[:, None] + 1), 0)
        return cls(date, np.diff(reached, axis=1, prepend=reached[:, :1]), later)

    def effective(self, epe: Float[Array, "date set"], discount: Float[Array, "date set"]) -> tuple[Array, Array]:
        """Return discounted effective EPE and the effective maturity in years, from discounted expected exposure."""
        rising = jax.lax.cummax(jnp.asarray((epe / discount)[self.date]), axis=1) * self.weight
        first_year = jnp.sum(rising * discount[self.date], axis=1)
        average = safe_divide(rising.sum(axis=1), self.weight.sum(axis=1))
        return average * discount, 1 + safe_divide(self.later @ epe, first_year)
