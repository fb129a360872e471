"""A caplet's implied volatility where the short rate has a local volatility, by an expansion in the time left."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics import Array, decay_integral, pytree, safe_divide, safe_sqrt

# Gauss's nodes and weights over the time that is left, as shares of it.
_SHARES, _WEIGHTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


@pytree
class Caplet:
    """Caplets on some date. Times are years from today; a *move* is in the log growth of the period, since today."""

    time: Float[Array, "*caplet"]
    start: Float[Array, "*caplet"]
    end: Float[Array, "*caplet"]
    fixing: Float[Array, "*caplet"]  # the last
    forward: Float[Array, "*caplet"]  # the move so far
    strike: Float[Array, "*caplet"]  # the move that ends at the money
    deviation: Float[Array, "*caplet"]  # of the move that is left, in the Gaussian model
    reversion: Float[Array, "*caplet"]
    rate_variance: Float[Array, "*caplet"]  # of the short rate on that date, in the Gaussian model

    def implied(self, local: Callable[[Array, Array], Array]) -> jax.Array:
        """Return the implied volatility over the Gaussian one, if the volatility is multiplied by λ = `local(t, x)`.

        That takes times [...] and moves of the short rate [..., n]. The result is λ's harmonic mean on the straight
        line from the forward to the strike, times 1 + (2λλ″ − λ′²)·deviation² / 24, as in Hagan and Woodward (1999).
        """
        own = jax.tree.map(lambda values: values[..., None], self)
        time = own.time + _SHARES * jnp.maximum(own.fixing - own.time, 0)
        first, last = (decay_integral(own.reversion, at - jnp.minimum(time, own.start)) for at in (own.start, own.end))
        per_move = safe_divide(1.0, last - first)
        variance = own.rate_variance + _SHARES * (own.deviation * per_move) ** 2
        line = (own.forward + _SHARES * (own.strike - own.forward)) * per_move - variance * (first + last) / 2
        at_rest, middle = jnp.moveaxis(local(time, jnp.stack([0 * line, line], axis=-1)), -1, 0)
        # Differences over the width that paths stray from the line, which are steadier than derivatives.
        width = middle * own.deviation * per_move * np.sqrt(3 * _SHARES * (1 - _SHARES))
        sides = safe_divide(local(time, jnp.stack([line - width, line + width], axis=-1)), middle[..., None])
        bend = 2 * (sides[..., 0] + sides[..., 1] - 2) - (sides[..., 1] - sides[..., 0]) ** 2 / 4
        level, shape = safe_sqrt(at_rest**2 @ _WEIGHTS), safe_divide(1.0, safe_divide(at_rest, middle) @ _WEIGHTS)
        return level * shape * jnp.exp(bend @ _WEIGHTS / 12)
