"""What the models' fits share; and the solvers and formulas that a calibration of one's own can use."""

from xvajax.calibration._caplet_surface import CapletSurface
from xvajax.calibration._caps import Caps, caplets
from xvajax.calibration._correlations import Correlations, check_third_factor, driver_of
from xvajax.calibration._cross_volatilities import CrossCorrelation
from xvajax.calibration._cube_quotes import Option, SabrSettings
from xvajax.calibration._cube_tools import sabr_cube, strip_caplets
from xvajax.calibration._cubes import CubeSystem
from xvajax.calibration._displaced import DisplacedOptions
from xvajax.calibration._factor_options import RATE_OPTIONS, FactorOptions, of_kind
from xvajax.calibration._history import HistoricalEstimate, History, PastQuote, correlations, factors
from xvajax.calibration._model import ModelSystem, Parameters
from xvajax.calibration._parts import (
    FIT,
    HISTORY,
    Fit,
    MarketData,
    Model,
    ModelContext,
    ModelSpecification,
    Report,
    Values,
    Volatility,
    within,
)
from xvajax.calibration._price_options import PriceOptions, option_dates, quoted_strike, sides_of
from xvajax.calibration._references import ReferencePlan, ReferenceSystem
from xvajax.calibration._reversion import LEAST, MOST
from xvajax.calibration._search import Range, Search, Tolerance
from xvajax.calibration._strike_options import StrikeOptions
from xvajax.calibration._surface import Surface, out_of_the_money, smile_of
from xvajax.calibration._swaption_cube import SwaptionCube
from xvajax.calibration._swaptions import Swaptions
from xvajax.calibration._time_values import log_time_value
from xvajax.calibration._tools import bachelier_price, black_price, least_squares, solve

__all__ = [
    "CapletSurface",
    "SwaptionCube",
    "bachelier_price",
    "black_price",
    "least_squares",
    "sabr_cube",
    "solve",
    "strip_caplets",
]
