"""What the step along the paths reads on each date, and what it carries to the next."""

from typing import Any

from xvajax.adjustments import RiskyDiscount
from xvajax.capital import ExposureNotionals
from xvajax.exposure import State as CollateralState
from xvajax.models import DefaultInputs, DefaultState
from xvajax.numerics import Array, pytree
from xvajax.simulation import Calls, Move


@pytree
class DateInputs:
    """One simulated date's inputs, or those of all dates stacked for a scan. What a batch does not use is `None`."""

    number: Array  # among the simulated dates
    time: Array  # in years
    busy: Array | None  # whether the batch needs its values
    move: Move
    decay: tuple[Array, Array]  # as from `decays`
    pricers: dict[str, Any]  # each pricer's own inputs, by its name
    csa_growth: Array | None  # [netting set]: undoes CSA discounting up to the date
    calls: Calls | None
    rating_weights: Array | None  # of the variants that rating triggers make
    margin: dict[str, Any] | None  # from `InitialMargin.prepare`
    notionals: ExposureNotionals | None
    survival: Array | None  # [netting set]: the counterparty's, for pooled funding
    pooled: Array | None  # the totals of the pools that are in several batches
    risky: tuple[Array, Array] | None  # the spreads of a risky close-out, and the netting sets that close out
    defaults: DefaultInputs | None


@pytree
class BookState:
    """What a batch's trades and agreements remember on each path."""

    pricers: dict[str, Any]  # each pricer's own state, by its name
    margin_scale: Array | None  # takes today's initial margin to the reported figure
    collateral: CollateralState | None
    risky: RiskyDiscount | None
    defaults: DefaultState | None
