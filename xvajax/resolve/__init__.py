"""Turns a job, with its names and dates, into the padded arrays that the pipeline takes."""

from xvajax.resolve._additions import with_linear_trades
from xvajax.resolve._batches import Batch
from xvajax.resolve._book import Layout
from xvajax.resolve._booked import as_held
from xvajax.resolve._capital import Outstanding
from xvajax.resolve._credit_names import booked_for_capital, capital_hedges, held_protection
from xvajax.resolve._deals import Deal, DealingSets, Part
from xvajax.resolve._fingerprint import fingerprint, users_code
from xvajax.resolve._forwards import ASSET_INSTRUMENTS, dealt_in
from xvajax.resolve._kinds import kinds_of_product
from xvajax.resolve._market import bootstrap, market_system
from xvajax.resolve._market_hedges import MarketHedges
from xvajax.resolve._memory import SPAN, batch_budget, memory_budget, refuse_beyond_memory
from xvajax.resolve._metrics import aggregator_for
from xvajax.resolve._needs import Needs
from xvajax.resolve._parameters import OF_BOOK, Changes, JobParameters
from xvajax.resolve._portfolio import check_breaks
from xvajax.resolve._real_world import draw_means
from xvajax.resolve._resolved import Resolved
from xvajax.resolve._result_layout import result_layout
from xvajax.resolve._risk_factors import Move, RiskFactors, spread_factors, spread_years, tapered
from xvajax.resolve._sa_cva import hedges_with, projected_sa_cva
from xvajax.resolve._setup import SimulationSetup
from xvajax.resolve._sizes import sizes_of
