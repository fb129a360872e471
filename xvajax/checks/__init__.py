"""Finds all that keeps a job from running, without simulating."""

from xvajax.checks._check import check
from xvajax.checks._findings import Findings
from xvajax.checks._trades import Forgiving, TradeNeeds
