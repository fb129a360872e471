"""The models of rates, prices and default, one to a file; and what is needed to write one's own."""

from xvajax._records import Number, Rate
from xvajax.models._plan import ModelPlan
from xvajax.models._rates_model import RatesModel
from xvajax.models._registry import Models, model_types, register
from xvajax.models._volatility_curve import VolatilityModel, fitted
from xvajax.models.credit._by_value import Copula
from xvajax.models.credit._first_passage import Passage, whole_days
from xvajax.models.credit._intensities import Cir, IntensityModel
from xvajax.models.credit._structural import NO_MEAN, Firm, Structural
from xvajax.models.credit._weights import DefaultInputs, DefaultState, Dependence, PartyWeights

__all__ = ["IntensityModel", "Number", "Rate", "RatesModel", "VolatilityModel", "fitted", "register"]
