"""The formulas by which markets turn a quoted volatility into a price."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from xvajax.numerics import Array, black_with_chance


def option_price(
    forward: Array, strike: Array | float, direction: Array | float, deviation: Array, shift: Array | float
) -> tuple[jax.Array, jax.Array]:
    """Return the undiscounted price of a call (`direction` 1) or put (−1), and that of its digital.

    `deviation` is volatility × √time. Bachelier's formula applies where `shift` is NaN, and elsewhere Black's to the
    forward and strike with the shift added.
    """
    normal, deviation = jnp.isnan(shift), jnp.maximum(deviation, 1e-14)
    d = direction * (forward - strike) / deviation
    bachelier = deviation * (d * ndtr(d) + jnp.exp(-(d**2) / 2) / np.sqrt(2 * np.pi))
    forward, strike = (jnp.where(normal, 1.0, level + jnp.nan_to_num(shift)) for level in (forward, strike))
    black, exercised = black_with_chance(forward, jnp.maximum(strike, 1e-300), direction, deviation)
    return jnp.where(normal, bachelier, black), jnp.where(normal, ndtr(d), exercised)


def caplet_time(fix_from: np.ndarray, fix_to: np.ndarray) -> np.ndarray:
    """Return the time, in years, by which a caplet's squared volatility is multiplied.

    The volatility decays linearly while a rate compounds, from `fix_from` to `fix_to`.
    """
    begun = np.maximum(fix_from, 0)
    return begun + (fix_to - begun) ** 3 / np.maximum(fix_to - fix_from, 1e-9) ** 2 / 3
