"""The description of one run: market, book and settings."""

from xvajax.job._bank import BalanceSheet, CommonShock, EconomicCapital
from xvajax.job._headers import MOST_TITLE_ROWS, Headers
from xvajax.job._hedging import Covariance, HedgeInstrument, Hedging
from xvajax.job._input import Input
from xvajax.job._job import FORMAT_VERSION, TABLES, Job, booked_hedges, check_calendars, conventions_of, name_problems
from xvajax.job._parties import BOOK, Counterparty, HeldHedge, NettingSet
from xvajax.job._stated import stated
from xvajax.job._tables import USUAL, Reading, Sheet, Unreadable, headers_of, read, records, sheet_of, table_of
