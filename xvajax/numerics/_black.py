"""Black's formula. Everything that needs a lognormal option's price takes it from here."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from xvajax.numerics._arrays import Array


def black_with_chance(
    forward: Array | float,
    strike: Array | float,
    direction: Array | float,
    deviation: Array | float,
    log_ratio: Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Return the undiscounted price of a call (`direction` 1) or a put (−1), and the chance that it is exercised.

    The price is ω·(F·Φ(ω·d₊) − K·Φ(ω·d₋)), where ω is the direction and d± = ln(F / K) / deviation ± deviation / 2.
    `deviation` is volatility × √time, and must be above 0. A caller that has ln(F / K) passes it as `log_ratio`.
    """
    log_ratio = jnp.log(forward / strike) if log_ratio is None else log_ratio
    centre, half = direction * log_ratio / deviation, direction * deviation / 2
    exercised = ndtr(centre - half)
    return (ndtr(centre + half) * forward - exercised * strike) * direction, exercised
