"""The arrays that the compiled function takes. None depends on a quote's value."""

from xvajax.adjustments._funding import Pools
from xvajax.adjustments._settings import XvaSettings
from xvajax.calibration._credit import Contracts, CreditCurve
from xvajax.calibration._curves import CurveSystem
from xvajax.calibration._model import ModelSystem
from xvajax.capital._exposure import RegulatoryExposure
from xvajax.capital._projection import Projection
from xvajax.exposure._collateral import Collateral
from xvajax.exposure._collateral_rates import CollateralRates
from xvajax.exposure._margin import InitialMargin
from xvajax.exposure._security import Security
from xvajax.exposure._timeline import Calls, DatePositions
from xvajax.exposure._valuer import Grouping, Valuer
from xvajax.models._hull_white import Quadrature
from xvajax.models._states import Draws
from xvajax.numerics._arrays import Array, pytree, static
from xvajax.numerics._lookup import Lookup


@pytree
class MarketPlan:
    """What takes quotes to the market that all netting sets share."""

    times: Array  # years to each simulated date
    curves: CurveSystem
    model: ModelSystem
    step_nodes: Quadrature
    spread_quote: Array


@pytree
class CreditPlan:
    """What takes quotes to hazard rates."""

    times: Array  # years to each grid date
    contracts: Contracts
    curves: CreditCurve  # [netting set, party]: the counterparty, then the bank if it is named


@pytree
class Mitigants:
    """What stands between values and exposures."""

    calls: Calls
    collateral: Collateral | None
    rating_weights: Array | None
    rates: CollateralRates | None
    margin: InitialMargin | None
    security: Security | None
    pools: Pools | None


@pytree
class BookPlan:
    """What takes the market to adjustments. A part that the book does not use is `None`, and costs nothing.

    A *netting set* here is one in law, so a trade outside netting is a set of its own; `reported` groups them as the
    job does.
    """

    times: Array
    bounds: Array  # as in `Drivers`
    positions: DatePositions
    rows: Grouping
    reported: Grouping
    log_unit_value: Lookup  # [date × currency]: of a unit paid on each date
    valuers: dict[str, Valuer]
    mitigants: Mitigants
    exposure: RegulatoryExposure | None
    capital: Projection | None
    funding: dict[str, Array]  # [grid date, spread quote]: the weights of each spread × time
    prices: dict[str, Array]  # `capital/cost`, `capital/funding_share` and `xva/tax_rate`, where given
    settings: XvaSettings = static()
    metrics: tuple[str, ...] = static()  # without their sums
    coupled: tuple[str, ...] = static()  # those in which one reported netting set depends on others
    block: int = static()  # paths that the reverse pass holds at once

    @property
    def sets(self) -> int:
        return self.rows.groups

    @property
    def jumps(self) -> bool:
        """Whether anything on a path jumps when a quote moves."""
        csa = self.mitigants.collateral
        options = any(getattr(valuer, "jumps", False) for valuer in self.valuers.values())
        return options or bool(csa and (csa.minimum is not None or csa.rounding is not None))


@pytree
class Plan:
    """A resolved job. Its parts compile apart, so that a change to one leaves the others' programs as they are."""

    market: MarketPlan
    credit: CreditPlan
    book: BookPlan
    draws: Draws
