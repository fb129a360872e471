"""Values booked swaptions and caplets at the volatilities of a cube that has a smile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.calibration import SwaptionCube
from xvajax.market import option_price
from xvajax.numerics import Array, Program, repeat_last

# Options are priced so many at a time, so that one compiled program serves any number of them.
_AT_ONCE = 256


@Program
def _on_cube(cube: Any, terms: Float[Array, "option 6"]) -> tuple[Array, Array, Any]:
    forward, strike, direction, expiry, tenor, weight = terms.T

    def prices(cube: Any, forward: Array) -> Array:
        place = (expiry, tenor) if isinstance(cube, SwaptionCube) else (expiry,)
        deviation = cube.normal_volatility(*place, forward, strike) * jnp.sqrt(expiry)
        return option_price(forward, strike, direction, deviation, np.nan)[0]

    price, pull = jax.vjp(prices, cube, forward)
    to_cube, to_forward = pull(weight)
    return price, to_forward, to_cube


def on_cube(cube: Any, terms: Float[np.ndarray, "option 6"]) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return the undiscounted prices, and the derivatives of their weighted sum to the forwards and to the cube.

    The columns of `terms` are the forward, strike, direction, years to expiry, tenor and weight.
    """
    padded = np.array(repeat_last(terms, -(-len(terms) // _AT_ONCE) * _AT_ONCE))
    padded[len(terms) :, -1] = 0.0
    parts = jax.device_get([_on_cube(cube, part) for part in padded.reshape(-1, _AT_ONCE, 6)])
    prices, to_forwards, to_cubes = zip(*parts, strict=True)
    to_cube = jax.tree.map(lambda *leaves: sum(leaves), *to_cubes)
    return np.concatenate(prices)[: len(terms)], np.concatenate(to_forwards)[: len(terms)], to_cube
