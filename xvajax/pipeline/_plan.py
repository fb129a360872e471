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
class MarketPlan:
    """What takes quotes to the market that all netting sets share."""

    times: Array  # years to each date; the last is repeated up to a size class
    curves: CurveSystem
    model: ModelSystem
    step_nodes: Quadrature
    funding: tuple[FundingCurve, FundingCurve] | None


@pytree
class CreditPlan:
    """What takes quotes to survival probabilities."""

    times: Array
    contracts: Contracts
    curves: CreditCurve  # [netting set, party]: the counterparty, then the bank if it is named


@pytree
class BookPlan:
    """What takes the market to adjustments. A part that the book does not use is `None`, and costs nothing."""

    times: Array
    log_unit_value: Lookup  # [date × currency]: of a unit paid on each date
    collapsed: CollapsedValuer | None
    plain: PlainValuer | None
    fx_options: FxOptionValuer | None
    capital: CapitalPlan | None
    sets: int = static()
    settings: XvaSettings = static()
    block: int = static()  # paths that the reverse pass holds at once


@pytree
class Plan:
    """A resolved job. Its parts compile apart, so that a change to one leaves the others' programs as they are."""

    market: MarketPlan
    credit: CreditPlan
    book: BookPlan
    draws: Draws
