"""The forwards and swaps behind the quotes of assets' curves."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from xvajax.conventions import adjust, currency_of, days
from xvajax.market import Pillar, PriceIndex
from xvajax.numerics import Array, Lookup, pytree
from xvajax.resolve._portfolio import Portfolio

# The instrument, and first the side that gains when its quote rises.
ASSET_INSTRUMENTS = {
    "equity": ("equity", ("buy", "sell")),
    "dividend": ("equity forward", ("sell", "buy")),
    "commodity": ("commodity forward", ("buy", "sell")),
    "inflation": ("inflation swap", ("pay", "receive")),
}


def dealt_in(asset: str, portfolio: Portfolio) -> tuple[str, float]:
    """Return what a notional on an asset is counted in, and the units of the asset in a notional of 1.

    It is counted in the asset itself, or for inflation in money.
    """
    if not asset.startswith("inflation/"):
        return asset.partition("/")[2], 1.0
    level = PriceIndex(asset, portfolio.fixings, portfolio.conventions).known(portfolio.fixings.as_of)
    return currency_of(asset), 1 / (level or 1)


def _payment(asset: str, date: np.datetime64, portfolio: Portfolio) -> np.datetime64:
    if not asset.startswith("inflation/"):
        return date
    return adjust(date, portfolio.conventions.asset(asset).calendar, "modified-following")


@pytree
class AssetForwards:
    """A forward or a swap for each curve quote of an asset that is simulated."""

    quote: Int[Array, " forward"]
    units: Float[Array, " forward"]  # of the asset in a notional of 1, with the sign of the first side
    log_value: Lookup  # of a unit of each asset on delivery, then of its currency

    @classmethod
    def of(cls, pillars: Sequence[tuple[str, Pillar]], portfolio: Portfolio) -> Self:
        curves, dates = portfolio.curves, days([pillar.date for _, pillar in pillars])
        sides = [name for name, _ in pillars], [currency_of(name) for name, _ in pillars]
        # An inflation swap reads the index for its unadjusted end, and pays on the business day that this rolls to.
        paid = days([_payment(name, pillar.date, portfolio) for name, pillar in pillars])
        rolled = curves.each(curves.log_value, sides[1], paid) - curves.each(curves.log_value, sides[1], dates)
        units = [dealt_in(name, portfolio)[1] * (-1 if pillar.kind == "dividend" else 1) for name, pillar in pillars]
        log_value = Lookup.of(sparse.vstack([curves.each(curves.log_value, side, dates) + rolled for side in sides]))
        return cls(np.array([pillar.position for _, pillar in pillars]), np.array(units), log_value)

    def values(self, levels: Array, dealt_levels: Array) -> Array:
        """Return the value of a notional of 1 of each, in the job's currency, struck at `dealt_levels`' forwards."""
        (asset, money), dealt = (jnp.exp(self.log_value(market)).reshape(2, -1) for market in (levels, dealt_levels))
        return self.units * (asset - money * dealt[0] / dealt[1])
