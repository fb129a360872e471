"""Reads the market's volatility of each caplet and European swaption from the cube of its own index."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.numerics import Array, pad, pytree, safe_divide, safe_sqrt, static, take
from xvajax.pricers._context import PricingContext, PricingSetup

# What a cube reads in place of the rates of another index's option, which may be outside its range.
_ANY_RATE = 0.03


@pytree
class QuotedOptions:
    """The places of a pricer's options in the cubes of one kind."""

    row: Int[Array, " option"]
    currency: Int[Array, " option"]
    cube: Int[Array, " option"]  # its position in `keys` plus 1; or 0 for padding, and if it has none
    expiry: Float[Array, " option"]  # the years that its squared volatility is multiplied by
    tenor: Float[Array, " option"] | None  # of a swaption, in years
    # All the job's cubes of the kind, so that one compiled program serves any of its books.
    keys: tuple[tuple[str, str], ...] = static()
    at_market: bool = static()  # or else the options keep the model's values, and the market's are only reported

    @classmethod
    def of(
        cls,
        kind: str,
        indices: Sequence[str],
        owner: np.ndarray,
        expiry: np.ndarray,
        tenor: np.ndarray | None,
        setup: PricingSetup,
        size: int,
    ) -> Self | None:
        """Return the places of options on some `indices`, padded to `size`; or `None` if no cube is needed.

        An option that no cube can price has "" for its index.
        """
        keys = tuple(sorted(key for key in setup.cubes if key[0] == kind))
        cube, currency = np.zeros((2, len(owner)), int)
        for number, (_, index) in enumerate(keys):
            if (on_index := np.array(indices, object) == index).any():
                cube[on_index], currency[on_index] = number + 1, setup.drivers.positions([index[:3]])
        if not (cube.any() or (keys and setup.padding.lasts)):
            return None
        columns = setup.row[owner], currency, cube, expiry, tenor
        row, currency, cube, expiry, tenor = jax.tree.map(partial(pad, size=size), columns)
        return cls(row, currency, cube, expiry, tenor, keys, setup.at_market)

    @property
    def is_quoted(self) -> Bool[Array, " option"]:
        return self.cube > 0

    def deviation(self, context: PricingContext, forward: Array, strike: Array) -> Float[Array, " option"]:
        """Return each option's normal volatility × √expiry, or 0 if it has no cube."""
        market, copy = context.market, context.copy(self.row)
        terms = [jnp.where(self.expiry > 0, self.expiry, 1.0)] + ([] if self.tenor is None else [self.tenor])

        def read(cube: Any, copy: Array, *place: Array) -> Array:
            return take(cube, copy if len(market.levels) > 1 else 0).normal_volatility(*place)

        volatility = jnp.zeros_like(forward)
        for number, key in enumerate(self.keys):
            is_own = self.cube == number + 1
            rates = (jnp.where(is_own, rate, _ANY_RATE) for rate in (forward, strike))
            volatility += is_own * jax.vmap(partial(read, market.cubes[key]))(copy, *terms, *rates)
        return volatility * safe_sqrt(self.expiry * share_in_force(context, self.row, self.currency, self.expiry))


def share_in_force(context: PricingContext, row: Array, currency: Array, expiry: Array) -> Array | float:
    """Return the model's variance up to each expiry, over that of the model which was fitted beside the cubes.

    SA-CVA shifts a volatility from some date on, and a cube can only be shifted whole.
    """
    if (volatility := context.market.whole_shift) is None:
        return 1.0
    whole = replace(context, market=replace(context.market, volatility=volatility))
    now, fitted = (model.rate_variance(row, currency, expiry) for model in (context, whole))
    return 1 + safe_divide(now - fitted, fitted)
