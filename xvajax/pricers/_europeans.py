"""Brings European swaptions to their cubes' prices, on a grid or on training paths alike."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from xvajax.market import option_price
from xvajax.numerics import Array, pytree, safe_divide
from xvajax.pricers._context import PricingContext, PricingSetup
from xvajax.pricers._own_rates import FARTHEST, own_scale
from xvajax.pricers._quoted import QuotedOptions
from xvajax.products import Underlyings, cube_tenor, index_of


def quoted_swaptions(table: Underlyings, owner: np.ndarray, setup: PricingSetup, size: int) -> QuotedOptions | None:
    """Return the places in their cubes of the swaptions that have one exercise date left."""
    indices = [index_of(option.streams).name for option in table.options]
    indices = [name * (len(option.exercise) == 1) for name, option in zip(indices, table.options, strict=True)]
    tenors = [
        cube_tenor(option.streams, option.exercise[0]) if ("swaptions", name) in setup.cubes else 1.0
        for name, option in zip(indices, table.options, strict=True)
    ]
    expiry = setup.years(np.array([option.exercise[0] for option in table.options], "M8[D]"))
    return QuotedOptions.of("swaptions", indices, owner, expiry, np.array(tenors), setup, size)


@pytree
class Europeans:
    """Swaptions as today's market sees them. A swap's value is its annuity × (strike − forward)."""

    swap: Float[Array, " option"]  # to the holder
    annuity: Float[Array, " option"]  # negative if the holder pays fixed
    deviation: Float[Array, " option"]  # of the forward, up to the expiry
    is_quoted: Bool[Array, " option"]

    @classmethod
    def of(cls, quoted: QuotedOptions, context: PricingContext, swap: Array, fixed_leg: Array, annuity: Array) -> Self:
        """Read the cubes, given today's values of each swap, of its fixed leg, and of that leg at a rate of 1."""
        forward, strike = safe_divide(fixed_leg - swap, annuity), safe_divide(fixed_leg, annuity)
        return cls(swap, annuity, quoted.deviation(context, forward, strike), quoted.is_quoted)

    @property
    def value(self) -> Float[Array, " option"]:
        """Return Bachelier's price of each option that has a cube, and 0 for the others."""
        price = option_price(self.swap, 0.0, 1.0, jnp.abs(self.annuity) * self.deviation, np.nan)[0]
        return self.is_quoted * price

    def own_swap(
        self,
        swap: Float[Array, "option state"],
        annuity: Float[Array, "option state"],
        weights: Float[Array, " state"],
        positive_part: Callable[[Array], Array],
        reach: float = FARTHEST,
    ) -> tuple[Array, Array, Array]:
        """Return the multiples of the swap and of its annuity that add up to the swap on the option's own rate.

        They are followed by whether the option then has the market's price. The first two arguments are discounted
        values in the model's states at expiry, whose chances are the `weights`. `reach` is as for `own_scale`.
        """
        # The states' own means keep a payer less a receiver equal to the swap, whatever the weights' error.
        mean_swap, per_annuity = swap @ weights, safe_divide(1.0, annuity @ weights)
        unit = annuity * per_annuity[:, None]
        rise = (mean_swap[:, None] * unit - swap) * per_annuity[:, None]

        def price(offset: Array, direction: Array) -> Array:
            return positive_part(direction[:, None] * (rise - offset[:, None] * unit)) @ weights

        offset, deviation = self.swap * per_annuity, self.deviation * self.annuity * per_annuity
        scale, met = own_scale(price, jnp.zeros_like(offset), offset, deviation, reach)
        return scale, self.is_quoted * (self.swap - scale * mean_swap) * per_annuity, met
