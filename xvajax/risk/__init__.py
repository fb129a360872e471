"""Derivatives of the adjustments to the quotes and to trade sizes, and the forecasts and tests of a backtest."""

from xvajax.risk._coverage import distance, holm, p_values, sound_distances
from xvajax.risk._curvature import across, along
from xvajax.risk._errors import JacobianErrors, on_samples, sample_count
from xvajax.risk._forecasts import MARKETS, SAMPLES, Forecaster
from xvajax.risk._jacobian import Jacobian, check_by_set, mixes
from xvajax.risk._marginals import marginals
from xvajax.risk._passes import Rows, placing, through_cubes, through_levels
