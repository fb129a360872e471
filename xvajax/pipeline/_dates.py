"""What the step along the paths reads on each date, and what it carries to the next."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

from jaxtyping import Bool, Float, Int

from xvajax.adjustments import RiskyDiscount
from xvajax.capital import ExposureNotionals
from xvajax.exposure import State as CollateralState
from xvajax.models import DefaultInputs, DefaultState
from xvajax.numerics import Array, floats_of, pytree
from xvajax.simulation import Calls, Move, Reshaping


@pytree
class TileTotals:
    """The sums over the pricers that are valued a tile at a time, or beforehand: on one date, or stacked."""

    values: Float[Array, "*date row path"]
    deltas: Float[Array, "*date row 2 currency path"] | None
    buckets: Float[Array, "*date hedging_set basis bucket path"] | None


@pytree
class DateInputs:
    """One simulated date's inputs, or those of all dates stacked for a scan. What a batch does not use is `None`."""

    number: Int[Array, "*date"]  # among the simulated dates
    time: Float[Array, "*date"]  # in years
    busy: Bool[Array, "*date"] | None  # whether the batch needs its values
    move: Move
    decay: tuple[Float[Array, "*date currency 1"], Float[Array, "*date currency #currency"]]  # as from `decays`
    pricers: dict[str, Any]  # each pricer's own inputs, by its name
    csa_growth: Float[Array, "*date set"] | None  # undoes CSA discounting up to the date
    calls: Calls | None
    rating_weights: Float[Array, "*date 3 variant set"] | None  # as in `CollateralPosition.weights`
    margin: dict[str, Any] | None  # from `InitialMargin.prepare`
    notionals: ExposureNotionals | None
    survival: Float[Array, "*date set"] | None  # the counterparty's, for pooled funding
    pooled: Float[Array, "*date 2 2 pool path"] | None  # the totals of the pools that are in several batches
    # The spreads of a risky close-out, and the netting sets that close out.
    risky: tuple[Float[Array, "*date 4 set"], Bool[Array, "*date set"]] | None
    defaults: DefaultInputs | None
    reshaping: Reshaping | None  # if a smile changes the draws
    tiles: TileTotals | None = None  # worked out on the date itself, unless they are `Prepared.totals`

    def moving(self) -> Self:
        """Return the inputs that depend on quotes, with `None` for the others."""
        fixed: Any = dict.fromkeys(("time", "decay", "rating_weights", "notionals", "tiles"))
        drawn: Any = dict.fromkeys(("length", "normals"))
        return floats_of(replace(self, **fixed, defaults=self.defaults and replace(self.defaults, **drawn)))

    def without(self, pricers: Collection[str]) -> Self:
        """Return the inputs with `None` for those of the named pricers."""
        return replace(self, pricers=self.pricers | dict.fromkeys(pricers))


@pytree
class BookState:
    """What a batch's trades and agreements remember on each path."""

    pricers: dict[str, Any]  # each pricer's own state, by its name
    margin_scale: Float[Array, "side set 1"] | None  # takes today's initial margin to the reported figure
    collateral: CollateralState | None
    risky: RiskyDiscount | None
    defaults: DefaultState | None
