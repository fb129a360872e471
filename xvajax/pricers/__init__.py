"""The ways of valuing trades on paths; and what is needed to give a payoff a formula of one's own."""

from xvajax.pricers._bermudans import BermudanPricer
from xvajax.pricers._breaks import BREAKS, BreakPricer
from xvajax.pricers._caplets_under_smile import CapletsUnderSmile
from xvajax.pricers._collapsed import FAT_TAILS, LONGEST_FIXING, CollapsedPricer, collapsed_of, collapses, usual_terms
from xvajax.pricers._context import LEAST_OPTIONS, CalibratedMarket, PricingContext, PricingSetup
from xvajax.pricers._contract_arrays import Shape
from xvajax.pricers._contracts import ContractPricer
from xvajax.pricers._credit_derivatives import CreditPricer
from xvajax.pricers._flows import net
from xvajax.pricers._formulas import Formula, FormulaPricer, formulas, register, with_formula
from xvajax.pricers._fx_options import FxOptionPricer
from xvajax.pricers._holdings import BookValues, Holdings
from xvajax.pricers._linked import LinkedPricer
from xvajax.pricers._plain import PlainPricer
from xvajax.pricers._pricer import AtDefault, FlowPricer, OptionPricer, OptionView, PathPricer, Position, Pricer
from xvajax.pricers._regressed import RegressedPricer
from xvajax.pricers._two_factors import TwoFactorPricer, factor_counts

__all__ = ["Formula", "register"]
