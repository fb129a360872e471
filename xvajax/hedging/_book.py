"""The tickets that have been booked so far, as they age.

A year of deals is tens of thousands of trades. So each is expanded into flows once, on the day that it is dealt, and
those flows are then fixed and paid where they stand. They are valued in NumPy, since their number differs every day.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Shaped
from scipy import sparse

from xvajax.conventions import days
from xvajax.execution import Run, finite
from xvajax.hedging._booking import Booking
from xvajax.hedging._marks import MarkedOptions, OptionMarks, distinct, linked_flows
from xvajax.hedging._protection import CreditState, ReferenceCurves, coupons, premium_periods
from xvajax.market import CDS, Curves
from xvajax.numerics import Array, Program
from xvajax.pipeline import every_name
from xvajax.products import WEIGHT, Linked, Payment, Protection, expand, log_unit_value
from xvajax.resolve import Resolved
from xvajax.risk import placing, through_cubes, through_levels


@Program
def _credit_state(state: CreditState, levels: Array, quotes: Array) -> Array:
    return state(levels, quotes)


@Program
def _through_credit(state: CreditState, levels: Array, quotes: Array, slopes: Array) -> tuple[Array, Array]:
    return jax.vjp(state, levels, quotes)[1](slopes)


def _references(run: Run) -> ReferenceCurves:
    """Return the curve of every name that has CDS to deal in, so that the programs are the same whichever are held."""
    quotes = (run.resolved.quotes.rows[n] for n in run.resolved.credit.pillars)
    return ReferenceCurves.of(run.resolved, {quote.parts[0]: quote.where for quote in quotes if quote.kind in CDS})


def _from(date: np.datetime64, packed: bytes) -> bytes:
    weights = np.frombuffer(packed, WEIGHT).copy()
    weights["date"] = np.maximum(weights["date"], date)
    return weights.tobytes()


def _aged(flows: np.ndarray, curves: Curves, levels: np.ndarray, date: np.datetime64) -> np.ndarray:
    """Return flows as they stand on a later date, at the same value on today's curves.

    What fixes before that date is fixed at its forecast. What is paid by then has become cash on that date.
    """
    floats, resets = flows["power"] != 0, flows["reset_currency"].astype(bool)
    begun = floats & (np.minimum(flows["fix_from"], flows["start"]) < date)
    rows = np.flatnonzero(begun | (resets & (flows["reset_fixing"] < date)) | (flows["pay"] <= date))
    flows, later = flows.copy(), flows[rows]
    is_paid = later["pay"] <= date
    is_fixed = is_paid | (later["fix_to"] < date) | (later["end"] <= date)
    later["power"][is_fixed], later["index"][is_fixed] = 0.0, ""
    later["reset_currency"][is_paid | (later["reset_fixing"] < date)] = ""
    later["pay"], later["start"] = np.maximum(later["pay"], date), np.maximum(later["start"], date)
    for row in np.flatnonzero(later["uneven"].astype(bool)):
        weights = () if is_fixed[row] else later["uneven"][row]
        later["uneven"][row] = tuple((index, _from(date, packed)) for index, packed in weights)
    later["amount"] *= np.exp((log_unit_value(flows[rows], curves) - log_unit_value(later, curves)) @ levels)
    flows[rows] = later
    return flows


@dataclass(frozen=True)
class HedgeBook:
    """Flows, options and CDS. Cash and shares are flows that are paid today, and so earn interest and dividends."""

    flows: Shaped[np.ndarray, " flow"]
    options: MarkedOptions
    periods: Shaped[np.ndarray, " period"]

    @classmethod
    def of(cls, run: Run, booking: Booking) -> Self:
        """Expand the trades that were booked on a run's date."""
        resolved, pieces = run.resolved, booking.pieces(run)
        places = [resolved.quotes.rows[position].where for position in booking.positions]
        linked = [(n, piece) for n, piece in pieces if type(piece) is Linked]
        # Shares are delivered, so that a position in them lasts.
        shares = [(n, Payment(p.asset, p.pay, p.amount)) for n, p in linked if p.asset.startswith("equity/")]
        in_cash = [(n, piece) for n, piece in linked if not piece.asset.startswith("equity/")]
        flows = expand([*pieces, *shares], resolved.portfolio.fixings, places), linked_flows(in_cash, resolved, places)
        periods = premium_periods(((n, piece) for n, piece in pieces if isinstance(piece, Protection)), resolved.as_of)
        options = MarkedOptions.of(resolved, pieces, booking.positions)
        return cls(distinct(np.concatenate(flows), "amount")[0], options, periods)

    def joined(self, other: "HedgeBook") -> "HedgeBook":
        """Return the book that holds both."""
        periods = distinct(np.concatenate([self.periods, other.periods]), "notional", "coupon")[0]
        return HedgeBook(np.concatenate([self.flows, other.flows]), self.options.joined(other.options), periods)


class BookMarks:
    """A hedge book on one day, whose value and gradient can be had at any of that day's runs."""

    def __init__(self, book: HedgeBook, run: Run) -> None:
        resolved, references = run.resolved, run.once(_references) if len(book.periods) else None
        self.book, self._curves, self._references = book, resolved.curves.curves, references
        self._linear, self._underlying = (log_unit_value(f, self._curves) for f in (book.flows, book.options.flows))
        self._options = OptionMarks(book.options, resolved)
        self._protection = references.terms(book.periods) if references else None

    def _state(self, run: Run) -> np.ndarray:
        assert self._references
        state = np.asarray(_credit_state(self._references.state, run.market.notes.levels, run.padded_quotes))
        if not np.isfinite(state).all():
            # This names the quote that cannot be met.
            run.solved(every_name(self._references.credit), np.asarray(run.market.notes.levels)[None])
        return finite(state)

    def _flow_values(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        levels, book = np.asarray(run.market.notes.levels), self.book
        linear = book.flows["amount"] * np.exp(self._linear @ levels)
        return linear, book.options.flows["amount"] * np.exp(self._underlying @ levels)

    def _cds_terms(self, run: Run, protection: tuple[np.ndarray, sparse.csr_array]) -> np.ndarray:
        return protection[0].ravel() * np.exp(protection[1] @ self._state(run))

    def value(self, run: Run) -> float:
        """Return the book's value, in the job's currency."""
        linear, underlying = self._flow_values(run)
        protection = self._cds_terms(run, self._protection).sum() if self._protection else 0.0
        return float(linear.sum() + self._options(underlying, run)[0].sum() + protection)

    def gradient(self, run: Run) -> Float[np.ndarray, " quote"]:
        """Return the derivative of the book's value to each quote."""
        linear, underlying = self._flow_values(run)
        _, to_flows, to_quotes, to_cubes = self._options(underlying, run)
        to_levels = linear @ self._linear + (to_flows * underlying) @ self._underlying
        if self._protection and self._references:
            slopes = self._cds_terms(run, self._protection) @ self._protection[1]
            market = self._references.state, run.market.notes.levels, run.padded_quotes
            more_levels, more_quotes = finite(_through_credit(*market, slopes))
            to_levels, to_quotes = to_levels + more_levels, to_quotes + more_quotes[: len(to_quotes)]
        back = through_cubes(run, to_levels, to_cubes) if to_cubes else through_levels(run, to_levels[None])
        return to_quotes + (back @ placing(run))[0]

    def aged(self, run: Run, later: Resolved) -> HedgeBook:
        """Return the book on a later day, with what the run's market forecasts for the days between.

        An option that would expire by then is sold at today's value. No name defaults.
        """
        book, curves, levels, date = self.book, self._curves, np.asarray(run.market.notes.levels), later.as_of
        is_live, is_over = book.options.terms["fix_to"] > date, book.periods["end"] <= date
        sold, ended = book.options.terms[~is_live], book.periods[is_over]
        spot = np.exp(curves.each(curves.log_value, sold["currency"], np.full(len(sold), curves.as_of)) @ levels)
        amounts = np.append(self._options(self._flow_values(run)[1], run)[0][~is_live] / spot, coupons(ended))
        dates = np.append(np.full(len(sold), curves.as_of), ended["pay"]).tolist()
        due = map(Payment, np.append(sold["currency"], ended["currency"]), dates, amounts)
        settled = expand(((0, payment) for payment in due), run.resolved.portfolio.fixings, (), today=True)
        flows = _aged(np.concatenate([book.flows, settled]), curves, levels, date)
        is_cash = flows["pay"] == date
        names, account = np.unique(flows["currency"][is_cash].astype(str), return_inverse=True)
        balances = zip(names.tolist(), np.bincount(account, flows["amount"][is_cash]), strict=True)
        cash = [(0, Payment(name, days(date).item(), balance)) for name, balance in balances]
        flows = np.concatenate([flows[~is_cash], expand(cash, later.portfolio.fixings, (), today=True)])
        options = book.options.only(is_live)
        options = replace(options, flows=_aged(options.flows, curves, levels, date))
        return HedgeBook(flows, options, book.periods[~is_over])
