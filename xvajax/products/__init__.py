"""Trade records, and the cash flows and options that each resolves to."""

from xvajax.products._agreements import SIDES, Agreement, NotNegative
from xvajax.products._by_model import Modelled
from xvajax.products._compounding import WEIGHT
from xvajax.products._contracts import (
    Contract,
    Flows,
    Observable,
    Seen,
    annuity,
    bond,
    commodity,
    equity,
    equity_variance,
    fx,
    fx_variance,
    rate,
    swap_rate,
)
from xvajax.products._exercise import WithExercise, cube_tenor, index_of, swap_rate_name
from xvajax.products._flows import coupon_pairs, expand
from xvajax.products._margin_period import BusinessDays, MarginPeriod, close_out_dates
from xvajax.products._options import Options, Readings, Underlyings, expand_options
from xvajax.products._payoff import Calendar, Payoff, amounts, has_jumps, limited, traced
from xvajax.products._pieces import (
    Bermudan,
    ByFormula,
    FxVanilla,
    Linked,
    LinkedOption,
    Notional,
    Optionlets,
    Payment,
    Piece,
    Protection,
    Regressed,
    Scripted,
    Stream,
    Style,
)
from xvajax.products._positions import FxOptionPosition, FxPosition, Gross, Positions, RatePosition, Term, Unnetted
from xvajax.products._registry import register, trade_types
from xvajax.products._trade import Trade, main_currency
from xvajax.products._values import check_market, log_growth, log_reset, log_unit_value, uneven_weights
from xvajax.products.trades._assets import AssetOption
from xvajax.products.trades._commodity import CommodityAsian, CommodityForward, CommodityOption, CommoditySwap
from xvajax.products.trades._credit import Cds, ContingentCds, Tranche, last_payment
from xvajax.products.trades._equity import (
    EquityAsian,
    EquityBarrier,
    EquityBermudan,
    EquityCliquet,
    EquityForward,
    EquityOption,
    EquitySwap,
)
from xvajax.products.trades._exotics import Asian, Barrier, Exercisable
from xvajax.products.trades._fx import FxDigital, FxForward, FxOption, Ndf
from xvajax.products.trades._fx_exotics import FxAsian, FxBarrier, FxBermudan, FxTarf
from xvajax.products.trades._inflation import InflationCap, InflationSwap, YoyCap, YoySwap
from xvajax.products.trades._rate_options import CancellableSwap, Cap, Collar, Digital, Floor, Swaption
from xvajax.products.trades._rates import Fra, Leg, Swap, fixed_style, floating_style, single_period_style
from xvajax.products.trades._structured import NO_LIMIT, Cms, RangeAccrual, cms_coupon, unlimited_cms_rate
