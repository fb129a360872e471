"""Hedge instruments, the notionals to deal in them, and SA-CVA capital net of the hedges."""

from xvajax.hedging._book import BookMarks, HedgeBook
from xvajax.hedging._booking import Booking, worths
from xvajax.hedging._covariance import moves_of_covariance, moves_of_history, past_moves, past_quotes, principal, shifts
from xvajax.hedging._cover import paid_at_default
from xvajax.hedging._hedger import DEVIATION, Hedger, Measure, in_use
from xvajax.hedging._instruments import HedgeInstruments, Ticket, unit_values
from xvajax.hedging._menu import Menu
from xvajax.hedging._notionals import UnitRisk, solve_hedges
from xvajax.hedging._optimiser import Term
from xvajax.hedging._sa_cva import SaCvaPlan, sa_cva, sa_cva_with_gradient
from xvajax.hedging._trades import HedgeTrades
