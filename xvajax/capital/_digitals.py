"""Digitals under SA-CCR (CRE52.42).

A digital struck at K is a spread of two plain options, at 0.95 K and 1.05 K, that pays the same outside those strikes.
Its effective notional is at most its payoff over the supervisory factor, so it never adds more than its payoff.
"""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from xvajax.capital._sa_ccr import option_delta
from xvajax.numerics import Array, pad, positive_part, pytree
from xvajax.products import FxOptionPosition

HALF_WIDTH = 0.05
# A rate's strike can be 0, where the rule's spread has no width.
_LEAST_RATE_WIDTH = 1e-4


def spread_width(strike: float, *, of_rate: bool) -> float:
    """Return the distance between the two strikes of a digital's spread, which is at least 1bp for a rate."""
    return max(2 * HALF_WIDTH * abs(strike), _LEAST_RATE_WIDTH * of_rate)


def within(amount: Array, limit: Array) -> Array:
    """Return an amount on paths, held between −limit and limit."""
    return amount - positive_part(amount - limit) + positive_part(-limit - amount)


@pytree
class FxDigitals:
    """Which of a book's FX options are digitals."""

    is_digital: Bool[Array, " option"]
    pays_in: Int[Array, " option"]  # the currency of the strike and of the payoff

    @classmethod
    def of(cls, options: Sequence[FxOptionPosition], size: int) -> Self:
        payoff, pays_in = zip(*((option.payoff, option.pays_in) for option in options), strict=True)
        return cls(pad(payoff, size) != 0, pad(pays_in, size))

    def spreads(self, moneyness: Array, order: Array, direction: Array, deviation: Array, legs: Array) -> Array:
        """Return the sum [option, path] of delta × notional over the two options of each spread.

        `moneyness` is ln(forward / strike) as the pair is written, and `order` is −1 if the market writes it the other
        way. `legs` [(low strike, high strike), option, path] are the two options' notionals.
        """
        strikes = np.log([1 - HALF_WIDTH, 1 + HALF_WIDTH]).astype(moneyness.dtype)[:, None, None]
        low, high = option_delta((moneyness - strikes) * order, direction, deviation) * legs
        return direction * order * (low - high)

    def at_strikes(self, amounts: Array, currency: Array) -> list[Array]:
        """Return amounts [leg, option] at the low strike and at the high one. Only the strike's own leg differs."""
        return [amounts * jnp.where(currency == self.pays_in, 1 + side * HALF_WIDTH, 1.0) for side in (-1, 1)]
