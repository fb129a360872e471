"""The derivatives of rows' values to the model's states, from those of the amounts that the rows hold."""

import jax
import jax.numpy as jnp

from xvajax.numerics import Array, weighted_totals
from xvajax.pricers._pricer import Deltas


def state_deltas(loadings: Array, slopes: Array, row: Array, rows: int, first_order: bool) -> Deltas:
    """Return the rows' derivatives to the model's states.

    `row` has each amount's row. `slopes` [..., amount, path] are the derivatives of that row's value to the amount's
    logarithm, and `loadings` [..., amount, (u, z), currency] those of the logarithm to the states.
    """
    # Loadings depend on the mean reversion alone, which a `first_order` pass holds still.
    loadings = jax.lax.stop_gradient(loadings) if first_order else loadings
    slopes = slopes.reshape(-1, slopes.shape[-1])
    row = jnp.tile(row, len(slopes) // len(row))
    totals = weighted_totals(loadings.reshape(len(slopes), -1), slopes, row, rows, first_order)
    return totals.reshape(rows, *loadings.shape[-2:], -1)
