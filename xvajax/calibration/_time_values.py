"""An option's price less its intrinsic value, in logarithms so that it keeps its digits far from the money."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from xvajax.numerics import Array, falling_roots

_SQRT_2PI = (2 * np.pi) ** 0.5
# From this many deviations the tail is an asymptotic series.
_FAR = 20.0
# A shifted rate that is not above 0 has no lognormal price. It is read as this, to keep derivatives finite.
_LEAST_RATE = 1e-8


def _tail(d: Array) -> tuple[jax.Array, jax.Array]:
    """Return Mills' ratio R = Φ(−d) / φ(d), and 1 − d·R."""
    is_far = d > _FAR
    near, far = jnp.where(is_far, 0.0, d), jnp.where(is_far, d, _FAR)
    ratio, u = ndtr(-near) * jnp.exp(near**2 / 2) * _SQRT_2PI, 1 / far**2
    series = u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u * (1 - 11 * u)))))
    return jnp.where(is_far, (1 - series) / far, ratio), jnp.where(is_far, series, 1 - near * ratio)


def mills_ratio(d: Array) -> jax.Array:
    """Return Φ(−d) / φ(d)."""
    return _tail(d)[0]


def log_weights(weights: Array) -> jax.Array:
    """Return the logs of some weights, with no slope where one is 0."""
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1.0)), -jnp.inf)


def log_time_value(forward: Array | float, strike: Array, deviation: Array, shift: Array | None = None) -> jax.Array:
    """Return the log of the undiscounted price of whichever of a call and a put is out of the money.

    The arguments are those of `option_price`. With no `shift`, every volatility is normal.
    """
    d = jnp.abs(forward - strike) / deviation
    normal = jnp.log(deviation * _tail(d)[1] / _SQRT_2PI) - d**2 / 2
    if shift is None:
        return normal
    first, second = (jnp.log(jnp.maximum(rate + jnp.nan_to_num(shift), _LEAST_RATE)) for rate in (forward, strike))
    d = jnp.abs(first - second) / deviation
    ratios = mills_ratio(jnp.stack([d - deviation / 2, d + deviation / 2]))
    black = jnp.log((ratios[0] - ratios[1]) / _SQRT_2PI) + (first + second - d**2 - deviation**2 / 4) / 2
    return jnp.where(jnp.isnan(shift), normal, black)


def rough_normal(forward: Array, strike: Array, shift: Array | None) -> Array:
    """Return about how many times its normal volatility is an option's quoted one. It is a guess, with no slopes."""
    if shift is None:
        return jnp.ones(jnp.shape(forward - strike))
    first, second = (jnp.maximum(rate + jnp.nan_to_num(shift), _LEAST_RATE) for rate in (forward, strike))
    return jax.lax.stop_gradient(jnp.where(jnp.isnan(shift), 1.0, jnp.sqrt(first * second)))


def flat_volatility(
    wanted: Array, guess: Array, forward: Array, strike: Array, root: Array, log_unit: Array, shift: Array | None
) -> jax.Array:
    """Return the one volatility at which a strip of options has the log time value `wanted`, or NaN if there is none.

    `forward`, the `root` of the time and the log of the annuity are [strip, option]; the others are [strip].
    """
    guess, scale = jax.lax.stop_gradient((guess, 1 + jnp.abs(wanted)))

    def residual(x: Array) -> Array:
        deviation = (guess * jnp.exp(x))[:, None] * root
        values = log_time_value(forward, strike[:, None], deviation, None if shift is None else shift[:, None])
        return (wanted - jax.nn.logsumexp(log_unit + values, axis=1)) / scale

    x, sound = falling_roots(residual, jnp.zeros(len(wanted)))
    return jnp.where(sound, guess * jnp.exp(x), jnp.nan)
