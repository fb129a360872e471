"""The quoted instruments, and the bootstraps that turn their quotes into curves."""

from xvajax.curves._bootstrap import CurvePlan, CurveSystem
from xvajax.curves._collateral_rates import CollateralRates
from xvajax.curves._credit import CreditCurve, CreditNames, CreditSettings
from xvajax.curves._credit_contracts import CreditContracts, cds_accrual, cds_maturity
from xvajax.curves._failures import NO_DISCOUNT_FACTOR, NO_HAZARD_RATE, unmet_credit_quote, unmet_rate_quote
from xvajax.curves._instruments import Instruments
from xvajax.curves._market import Market, MarketSystem
from xvajax.curves._proxies import CROSS_SECTION, Profile, Proxies
from xvajax.curves._quoted_terms import SwapTerm, fx_expiry, maturity, refuse_compounded_rates
