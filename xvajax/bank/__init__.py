"""The bank as a whole: economic capital, balance-sheet XVA and clearing, learned on paths."""

from xvajax.bank._analyses import BankAnalysis
from xvajax.bank._cubes import Cubes, replication_of
from xvajax.bank._setting import LEAST_PATHS
