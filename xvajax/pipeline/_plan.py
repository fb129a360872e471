"""The arrays that the compiled function takes. None depends on a quote's value."""

from xvajax.adjustments._integrals import XvaSettings
from xvajax.calibration._credit import Contracts, CreditCurve
from xvajax.calibration._curves import CurveSystem
from xvajax.calibration._funding import FundingCurve
from xvajax.calibration._model import ModelSystem
from xvajax.capital._add_ons import AddOns
from xvajax.exposure._collapsed import CollapsedValuer
from xvajax.exposure._fx_options import FxOptionValuer
from xvajax.exposure._plain import PlainValuer
from xvajax.models._hull_white import Quadrature
from xvajax.models._states import Draws
from xvajax.numerics._arrays import Array, pytree, static
from xvajax.numerics._lookup import Lookup


@pytree
class CapitalPlan:
    """Add-ons, the weights of each netting set's counterparty, and the price of capital."""

    add_ons: AddOns
    risk_weight: Array
    cva_weight: Array
    cost: Array
    ratio: Array


@pytree
class Plan:
    """A resolved job. A part that the book does not use is `None`, and costs nothing."""

    times: Array  # years to each date; the last is repeated up to a size class
    curves: CurveSystem
    model: ModelSystem
    step_nodes: Quadrature
    log_unit_value: Lookup  # [date × currency]: of a unit paid on each date
    funding: tuple[FundingCurve, FundingCurve] | None
    contracts: Contracts
    credit: CreditCurve  # [netting set, party]: the counterparty, then the bank if it is named
    collapsed: CollapsedValuer | None
    plain: PlainValuer | None
    fx_options: FxOptionValuer | None
    capital: CapitalPlan | None
    draws: Draws
    settings: XvaSettings = static()
    block: int = static()  # paths that the reverse pass holds at once
    replications: int = static()

    @property
    def sets(self) -> int:
        return len(self.credit.quote)

    @property
    def paths(self) -> int:
        return self.draws.step.shape[-1]
