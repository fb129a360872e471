"""Quotes, fixings and the layout of curves."""

from xvajax.market._assets import CURVE_KINDS, AssetCurves, Pillar, missing_quotes
from xvajax.market._curves import Curves, CurveSettings, Weights, basis_curve
from xvajax.market._fixings import Fixing, Fixings
from xvajax.market._formulas import caplet_time, option_price
from xvajax.market._fx import FxTree, Routes
from xvajax.market._inflation import PriceIndex
from xvajax.market._neighbours import PAR_RATES, Point, curves_of, outliers
from xvajax.market._quote_ids import (
    BONDS,
    CDS,
    CREDIT,
    DEPENDENCE,
    FUTURES,
    HAZARDS,
    KINDS,
    RATE_SMILES,
    QuoteId,
    is_written_in,
    parse_factor,
    parse_id,
    usual_id,
)
from xvajax.market._quotes import OPTIONS, Quote, Quotes
from xvajax.market._ratings import GRADES, RATED, Grade, Migration, Rating, Transition, parse_rating
from xvajax.market._spreads import Spreads
