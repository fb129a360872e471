"""The stages from quotes to adjustments, as pure functions. Start reading at `_evaluate.py`."""

from xvajax.pipeline._aggregator import CreditAndFunding, ProjectedSaCva, XvaAggregator
from xvajax.pipeline._batches import expected_profiles, joined_blocks, profiles_by_path, value_cube
from xvajax.pipeline._dates import TileTotals
from xvajax.pipeline._dependence import DependencePlan, dependent
from xvajax.pipeline._evaluate import calibrate_model, evaluate, integrate
from xvajax.pipeline._given_cube import given_profiles
from xvajax.pipeline._held_hedges import HedgePositions, HeldInstruments, HeldProtections, hedge_sensitivities, sized
from xvajax.pipeline._implied import implied_quotes, market_implied_program, volatility_cubes
from xvajax.pipeline._layout import ResultLayout
from xvajax.pipeline._market import (
    CreditFit,
    MarketFit,
    by_quote,
    by_quote_on_host,
    calibrate,
    copies,
    credit,
    reversion_of,
    shifted_market,
    volatility_positions,
)
from xvajax.pipeline._paths import PathSums, Simulator
from xvajax.pipeline._plan import BookPlan, CreditPlan, MarketPlan, Mitigants, Plan, every_name
from xvajax.pipeline._prepare import Prepared, prepare, values_today
from xvajax.pipeline._profiles import (
    SHIFTED,
    STANDS_FOR,
    WEIGHTED,
    Profiles,
    at_default,
    for_batch,
    of_book,
    profile_of,
)
from xvajax.pipeline._reverse import ProfileAdjoints
from xvajax.pipeline._shifts import MovedQuotes, QuoteShifts, Shift, Shifts, shifted_quotes
from xvajax.pipeline._sizes import HedgingSets, Sizes, TradeParts
from xvajax.pipeline._stages import CalibratedModel, Stages
from xvajax.pipeline._tiles import tile_count
from xvajax.pipeline._totals import totals_on_paths
from xvajax.pipeline._twins import pull_with_twins, walk_with_twins
