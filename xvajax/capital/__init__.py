"""Regulatory capital formulas and their parameters."""

from xvajax.capital._add_ons import AddOns, Notionals, TradeNotional
from xvajax.capital._ageing import LEVEL_YEARS, VEGA_STARTS, Ageing, curve_weights, price_weights, vega_weights
from xvajax.capital._cva_charge import CvaCharge, discounted_maturity, hedge_terms
from xvajax.capital._default_risk import ComingYear, irb_weight
from xvajax.capital._exposure import ExposureNotionals, RegulatoryExposure, netted, regulatory_margin_days
from xvajax.capital._older import (
    gross_amount,
    gross_factor,
    gross_notionals,
    ladder_band,
    ladder_charge,
    ladder_profile,
)
from xvajax.capital._projection import Irb, Projection
from xvajax.capital._rate_options import Buckets, RateOptions
from xvajax.capital._rules import Capital, Rules, Sector, cva_weight, exposure_class, risk_weight, rules
from xvajax.capital._sa_ccr import bucket_correlation, least_margin_days, multiplier
from xvajax.capital._sa_ccr_trades import SaCcrTrade, add_on
from xvajax.capital._sa_cva import RATE_TENORS, SPECIFIED_CURRENCIES, SPREAD_TENORS, Factor, RiskClass, SaCva
from xvajax.capital._sa_cva_projection import SaCvaProjection, Sensitivities, SpreadCharge
from xvajax.capital._sold import sales
from xvajax.capital._spread_deltas import ACCRUAL, SpreadTenors
from xvajax.capital._written import CreditProtection, covers_by_set, uncovered, written_notionals
