"""Black's formula. Everything that needs a lognormal option's price takes it from here."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from xvajax.numerics._arrays import Array

# Hart's rational function for Φ(−x)·exp(x²/2), from "Computer Approximations" (1968). The highest power comes first.
_ABOVE = (
    0.0352624965998911, 0.700383064443688, 6.37396220353165, 33.912866078383,
    112.079291497871, 221.213596169931, 220.206867912376,
)  # fmt: skip
_BELOW = (
    0.0883883476483184, 1.75566716318264, 16.064177579207, 86.7807322029461,
    296.564248779674, 637.333633378831, 793.826512519948, 440.413735824752,
)  # fmt: skip
_FARTHEST = 37.0


@jax.custom_jvp
def normal_cdf(x: Array) -> jax.Array:
    """Return Φ(x) to within 1e-15, for use on paths. On a CPU, JAX's own takes one number at a time in float64."""
    size = jnp.minimum(jnp.abs(x), _FARTHEST)
    above, below = (reduce(lambda total, term: total * size + term, terms) for terms in (_ABOVE, _BELOW))
    tail = jnp.exp(-(size**2) / 2) * above / below
    return jnp.where(x > 0, 1 - tail, tail)


@normal_cdf.defjvp
def _normal_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[jax.Array, jax.Array]:
    return normal_cdf(*primals), jnp.exp(-(primals[0] ** 2) / 2) * (2 * jnp.pi) ** -0.5 * tangents[0]


def black_with_chance(
    forward: Array | float,
    strike: Array | float,
    direction: Array | float,
    deviation: Array | float,
    log_ratio: Array | None = None,
    cdf: Callable[[Array], jax.Array] = ndtr,
) -> tuple[jax.Array, jax.Array]:
    """Return the undiscounted price of a call (`direction` 1) or a put (−1), and the chance that it is exercised.

    The price is ω·(F·Φ(ω·d₊) − K·Φ(ω·d₋)), where ω is the direction and d± = ln(F / K) / deviation ± deviation / 2.
    `deviation` is volatility × √time, and must be above 0. A caller that has ln(F / K) passes it as `log_ratio`.
    """
    log_ratio = jnp.log(forward / strike) if log_ratio is None else log_ratio
    centre, half = direction * log_ratio / deviation, direction * deviation / 2
    exercised = cdf(centre - half)
    return (cdf(centre + half) * forward - exercised * strike) * direction, exercised
