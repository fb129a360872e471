"""An XVA desk's daily work: risk, hedges, deal pricing, explain and stress.

Each function takes an `Engine` and returns labelled tables. A table that a function takes may be the path of a file, a
DataFrame, or a list of dicts. Amounts are in the job's currency, and a positive adjustment is a cost to the bank.
New `quotes` are a whole array like `Engine.quotes`, or a mapping from some ids to values.
"""

from xvajax.desk._allocation import allocation
from xvajax.desk._backtest import backtest
from xvajax.desk._booked import ticket_trades
from xvajax.desk._changes import Change, Contents
from xvajax.desk._explain import explain, theta
from xvajax.desk._first_order import jump_to_default, sensitivities
from xvajax.desk._nested import nested_check
from xvajax.desk._rehedge import rehedge
from xvajax.desk._second_order import gamma, gamma_along
from xvajax.desk._stress import stress
from xvajax.desk._tickets import tickets
from xvajax.desk._what_if import incremental_risk, incremental_xva, running_spread
from xvajax.desk._whole_bank import cleared_or_bilateral, transfer_price
from xvajax.report import HedgePlan

__all__ = [
    "Change",
    "HedgePlan",
    "allocation",
    "backtest",
    "cleared_or_bilateral",
    "explain",
    "gamma",
    "gamma_along",
    "incremental_risk",
    "incremental_xva",
    "jump_to_default",
    "nested_check",
    "rehedge",
    "running_spread",
    "sensitivities",
    "stress",
    "theta",
    "ticket_trades",
    "tickets",
    "transfer_price",
]
