"""From the values of trades to exposures: variation margin, initial margin and security."""

from xvajax.exposure._collateral import Collateral, CollateralPosition, Odds, State
from xvajax.exposure._historical import HistoricalMargin, Shock
from xvajax.exposure._margin import InitialMargin, MarginSettings, netting_benefit
from xvajax.exposure._security import Security
