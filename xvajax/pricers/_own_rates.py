"""Gives an option the rate of its own that brings its price in the model to the market's.

That rate is S' = S₀ + s·(S − S₀), where S is the model's rate on the path and S₀ today's. An option on it is s times
the model's option at the strike K' = S₀ + (K − S₀) / s, so under any model it is a martingale and is never negative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from xvajax.market import option_price
from xvajax.numerics import Array, falling_roots

# Of a strike and a direction (1 for a call, −1 for a put), for each option on its own.
Price = Callable[[Array, Array], Array]
# So many deviations from the money, an option's time value is 1e-8 of the distance.
FARTHEST = 5.0
# A smaller deviation or time value, as a rate, is lost in rounding.
_LEAST = 1e-8
_CHANCE_TOLERANCE = 1e-6


def _log(values: Array) -> jax.Array:
    return jnp.log(jnp.where(values > 1e-30, values, 1e-30))


def _moneyness(price: Price, forward: Array, strike: Array, deviation: Array) -> tuple[Array, Array, Array, Array]:
    """Return the direction that is out of the money, and by how many deviations.

    They are followed by the model's own deviation at the money, and by whether it and the market's are both above 0.
    """
    side = jnp.where(strike < forward, -1.0, 1.0)
    modelled = jax.lax.stop_gradient(price(forward, side)) * np.sqrt(2 * np.pi)
    moves = (modelled > _LEAST) & (deviation > _LEAST)
    return side, side * (strike - forward) / jnp.maximum(deviation, _LEAST), jnp.where(moves, modelled, 0.01), moves


def own_scale(
    price: Price, forward: Array, strike: Array, deviation: Array, reach: float = FARTHEST
) -> tuple[Array, Array]:
    """Return the s at which s·price(K') is Bachelier's price with the normal `deviation`, and whether it was found.

    `price` is the model's, over the annuity. It is read only out of the money, within `reach` deviations. Where the
    model's rate does not move, s is 1. Derivatives come from the implicit function theorem.

    A model that has Bachelier's prices, with half the market's deviation, needs a scale of 2:

    >>> forward, strike, deviation = np.array([[0.02], [0.035], [0.01]])
    >>> def model(strike, direction):
    ...     return option_price(forward, strike, direction, deviation / 2, np.nan)[0]
    >>> round(float(own_scale(model, forward, strike, deviation)[0][0]), 10)
    2.0
    """
    side, away, modelled, moves = _moneyness(price, forward, strike, deviation)
    within = jnp.minimum(away, reach)
    wanted = option_price(0 * within, within, 1.0, jnp.ones_like(within), np.nan)[0]

    def excess(log_ratio: Array) -> Array:
        # The unknown is the market's deviation over s, which the model has at K'.
        width = modelled * jnp.exp(log_ratio)
        return jnp.where(moves, _log(price(forward + side * within * width, side) / (width * wanted)), -log_ratio)

    log_ratio, found = falling_roots(excess, jnp.zeros_like(away))
    scale = jnp.where(moves, deviation / modelled, 1.0) * jnp.exp(-log_ratio)
    # With no time value to match, an option should move as its swap does. So s goes as near to 1 as leaves it none.
    room = jnp.maximum(away / FARTHEST, 1)
    scale = jnp.where(room > 1, jnp.clip(1.0, scale / room, scale * room), scale)
    return scale, jnp.where(moves, found, deviation * wanted < _LEAST) | ~moves & (away > FARTHEST)


def digital_price(away: Array, direction: Array, slope: Array) -> Array:
    """Return the market's chance of exercise for a strike that is `away` deviations out of the money.

    It is Φ(−away) − direction·φ(away)·slope, where `slope` is the derivative of the normal deviation to the strike.
    """
    return ndtr(-away) - direction * jnp.exp(-(away**2) / 2) / np.sqrt(2 * np.pi) * slope


def own_strike(
    price: Price, chance: Price, forward: Array, strike: Array, deviation: Array, slope: Array
) -> tuple[Array, Array]:
    """Return the K' at which the model's `chance` of exercise is the market's, and whether it was found.

    A digital's payout is not scaled, so K' is all that it needs. `price` is that of a vanilla, as in `own_scale`.
    """
    side, away, modelled, moves = _moneyness(price, forward, strike, deviation)
    within = jnp.minimum(away, FARTHEST)
    quoted = digital_price(within, side, slope)
    wanted = jnp.clip(quoted, _LEAST, 1 - _LEAST)

    def excess(place: Array) -> Array:
        return jnp.where(moves, _log(chance(forward + side * place * modelled, side) / wanted), within - place)

    place, found = falling_roots(excess, within)
    own = forward + side * modelled * (place + jnp.minimum(away - within, FARTHEST))
    is_met = found & (jnp.abs(quoted - wanted) < _CHANCE_TOLERANCE)
    return jnp.where(moves, own, strike), jnp.where(moves, is_met, (deviation <= _LEAST) | (away > FARTHEST))
