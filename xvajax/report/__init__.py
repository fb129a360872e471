"""Labelled tables and the terminal summary."""

from xvajax.report._bookings import booked_tables, trades_table
from xvajax.report._cube import labelled, unlabelled
from xvajax.report._files import provenance, write_results
from xvajax.report._result import Result
from xvajax.report._summary import summary
from xvajax.report._tables import Tables, sparse_rows
from xvajax.report._tickets import HedgePlan, hedge_plan, ticket_tables
from xvajax.report._times import time_summary
