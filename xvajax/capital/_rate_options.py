"""SA-CCR's hedging sets of rates that hold options, whose supervisory deltas differ from path to path.

A *basis* is one way to count maturities: unmargined, or also margined if any netting set is.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from xvajax.capital._digitals import within
from xvajax.capital._sa_ccr import option_delta
from xvajax.numerics import Array, path_by_path, pytree, safe_sqrt, weighted_totals
from xvajax.pricers import OptionView

# The effective notionals of options, times the supervisory factor, by maturity bucket.
Buckets = Float[Array, "hedging_set basis bucket path"]


@pytree
class RateOptions:
    """One pricer's options on one date."""

    hedging_set: Int[Array, " option"]
    amounts: Float[Array, "option basis bucket"]  # at a delta of 1
    volatility: Float[Array, " option"]
    width: Float[Array, " option"] | None  # if any is digital: between the strikes of its spread, or 0
    largest: Float[Array, "option basis"] | None  # the delta at which a digital adds its payoff

    def buckets(self, view: OptionView, hedging_sets: int, first_order: bool) -> Buckets:
        """Return the options' part of so many hedging sets."""
        view = jax.tree.map(lambda field: field.reshape(len(field), -1), view)
        count, bases, _ = self.amounts.shape

        def total(amounts: Array, delta: Array) -> Array:
            delta = view.unexercised * delta + view.exercised * view.direction
            sums = weighted_totals(amounts.reshape(count, -1), delta, self.hedging_set, hedging_sets, first_order)
            return sums.reshape(hedging_sets, *amounts.shape[1:], -1)

        width = 0.0 if self.width is None else self.width[:, None]
        low = view.strike - width / 2
        deviation = self.volatility[:, None] * jnp.sqrt(jnp.maximum(view.expiry, 1 / 250))

        def struck_at(strike: Array) -> Array:
            return _shifted_delta(view.forward, strike, low, view.direction, deviation)

        delta = struck_at(low)
        if self.largest is None:
            return total(self.amounts, delta)
        spread = view.direction * (delta - struck_at(low + width))
        deltas = (jnp.where(width > 0, within(spread, self.largest[:, n, None]), delta) for n in range(bases))
        return jnp.stack([total(self.amounts[:, n], by_option) for n, by_option in enumerate(deltas)], axis=1)


@path_by_path
def _shifted_delta(forward: Array, strike: Array, lowest: Array, direction: Array, deviation: Array) -> Array:
    """Return the supervisory delta, after the least shift that takes the forward and the `lowest` strike to 0.1%."""
    shift = jnp.maximum(0.001 - jnp.minimum(forward, lowest), 0)
    return option_delta(jnp.log((forward + shift) / (strike + shift)), direction, deviation)


def over_buckets(amounts: Float[Array, "... bucket path"], correlation: Float[Array, "bucket bucket"]) -> jax.Array:
    """Return √(bᵀ·C·b), for the `amounts` b in the three maturity buckets and their `correlation` C."""
    short, medium, long = (amounts[..., bucket, :] for bucket in range(3))
    cross = correlation[0, 1] * short * medium + correlation[1, 2] * medium * long + correlation[0, 2] * short * long
    return safe_sqrt(short**2 + medium**2 + long**2 + 2 * cross)
