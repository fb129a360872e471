"""The basic approach to CVA capital (MAR50). With other parameters it is the standardised charge of 2011."""

from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int

from xvajax.capital._rules import Rules
from xvajax.capital._sa_ccr import SUPERVISORY_RATE
from xvajax.numerics import Array, decay_integral, pytree, safe_sqrt


def discounted_maturity(maturity: Array | float) -> Array:
    """Return M·DF(M) = (1 − e^(−0.05 M)) / 0.05, for a maturity M in years."""
    return decay_integral(SUPERVISORY_RATE, maturity)


def hedge_terms(weight: float, notional: float, maturity: Array | float, relation: str, rules: Rules) -> np.ndarray:
    """Return a CDS's single-name offset, the variance of its mismatch, and its index offset, on a first axis."""
    size = weight * notional * -np.expm1(-SUPERVISORY_RATE * np.maximum(maturity, 0)) / SUPERVISORY_RATE
    if relation == "index":
        return np.stack([0 * size, 0 * size, rules["cva"]["index_scale"] * size])
    correlation = rules["cva"]["hedge_correlations"][relation]
    # With no correlation a hedge is not eligible, and does not count against the bank either.
    return np.stack([correlation * size, (1 - correlation**2) * size**2 * (correlation > 0), 0 * size])


@pytree
class CvaCharge:
    """The parameters that aggregate counterparties' CVA charges.

    Counterparties are on the first axis of every amount, and fall into groups that are charged apart.
    """

    group: Int[Array, " party"]
    correlation: Float[Array, ""]
    scalar: Float[Array, ""]
    alpha: Float[Array, ""]
    unhedged_share: Float[Array, ""]

    @classmethod
    def of(cls, group: np.ndarray, rules: Rules, *, hedges_count: bool) -> Self:
        parameters = rules["cva"]
        share = parameters["unhedged_share"] if hedges_count else 1.0
        numbers = parameters["correlation"], parameters["scalar"], parameters["alpha"], share
        return cls(group, *map(np.array, numbers))

    def total(self, amounts: Float[Array, " party *grid"]) -> Float[Array, " party *grid"]:
        """Return, for each counterparty, the sum of the amounts over its group."""
        return jax.ops.segment_sum(amounts, self.group, len(self.group))[self.group]

    def aggregate(self, charges: Array, mismatch: Array | None = None, index: Array | None = None) -> Array:
        """Return √((ρ·Σ charge − Σ index)² + (1 − ρ²)·Σ charge² + Σ mismatch), for each counterparty's group."""
        common, idiosyncratic = self.correlation * charges, (1 - self.correlation**2) * charges**2
        if mismatch is not None and index is not None:
            common, idiosyncratic = common - index, idiosyncratic + mismatch
        return safe_sqrt(self.total(common) ** 2 + self.total(idiosyncratic))

    def slope(self, charges: Array) -> Array:
        """Return half the derivative of `aggregate` squared to each charge, without hedges."""
        return self.correlation**2 * self.total(charges) + (1 - self.correlation**2) * charges
