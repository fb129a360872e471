"""Values any trades that serve as hedges, today, as a pure function of the quotes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from xvajax.calibration import Parameters
from xvajax.conventions import Conventions
from xvajax.execution import Run, Workers
from xvajax.hedging._protection import CreditState, ReferenceCurves, coupons, premium_periods
from xvajax.job import Job, NettingSet
from xvajax.market import Fixings
from xvajax.numerics import Array, Lookup, pad_rows, pytree, size_class, static, totals
from xvajax.pipeline import BookPlan, MarketPlan, calibrate, copies, every_name, reversion_of, values_today
from xvajax.pricers import Holdings
from xvajax.products import Cds, Payment, Piece, Protection, Scripted, Trade, log_unit_value
from xvajax.resolve import Resolved, SimulationSetup


class _CdsPayments(Cds):
    """A CDS without its protection and its coupons, which leaves any upfront."""

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        payments = (piece for piece in super().pieces(conventions, fixings) if not isinstance(piece, Protection))
        # The payment of nothing asks for the currency's curve.
        return [*payments, Payment(self.currency, self.end, 0.0)]


@pytree
class _CdsTerms:
    """The terms that the values of CDS are sums of."""

    trade: Int[Array, " term"]
    amount: Float[Array, " term"]
    log_value: Lookup


@pytree
class TradeValues:
    """Calling it with quotes gives each trade's value, in the job's currency."""

    market: MarketPlan
    parameters: Parameters
    book: BookPlan
    holdings: dict[str, Holdings]
    protection: tuple[CreditState, _CdsTerms] | None
    trades: int = static()

    @jax.jit
    def __call__(self, quotes: Float[Array, " quote"]) -> Float[Array, " trade"]:
        market = calibrate(quotes, self.market, self.parameters)
        today = values_today(copies(market, 1), self.book, reversion_of(market, self.parameters))
        values = today.of_trades(self.holdings, self.trades)
        if not self.protection:
            return values
        state, terms = self.protection
        by_term = terms.amount * jnp.exp(terms.log_value(state(market.levels, quotes)))
        return values + totals(by_term, terms.trade, self.trades)


@dataclass(frozen=True)
class HedgeTrades:
    """Trades in a job's market, with no agreement of their own.

    A CDS may be on any name or index that has quotes, a counterparty included, and needs no loading.
    """

    trades: list[Trade]  # each one's first row
    values: TradeValues
    run: Run
    periods: Shaped[np.ndarray, " period"]  # those of the CDS

    @classmethod
    def of(cls, job: Job, rows: Sequence[Trade], quotes: np.ndarray, earlier: SimulationSetup | None = None) -> Self:
        """Resolve the trades, and check them at `quotes`. Given an `earlier` setup, they keep its dates and draws."""
        home = NettingSet(netting_set="hedges", counterparty=job.netting_sets[0].counterparty)
        simulated = (row._as(_CdsPayments) if type(row) is Cds else row for row in rows)
        book = {"trades": [row.replace(netting_set=home.netting_set) for row in simulated], "netting_sets": [home]}
        job = job.replace(**book, capital=None, xva={}, adjustments={}, risk={}, shocks=(), held_hedges=())
        resolved = Resolved(job, earlier.needs if earlier else None, earlier)
        (run := Run(resolved, quotes, Workers(1))).check()
        batch = resolved.whole() if resolved.batches[1:] else resolved.batches[0]
        firsts = {row.trade: row for row in reversed(rows)}
        trades = [firsts[trade.trade] for trade in resolved.portfolio.trades]
        market = resolved.portfolio.conventions, resolved.portfolio.fixings
        pieces = ((n, piece) for n, trade in enumerate(trades) if type(trade) is Cds for piece in trade.pieces(*market))
        periods = premium_periods(((n, piece) for n, piece in pieces if isinstance(piece, Protection)), resolved.as_of)
        protection = _protection(run, trades, periods) if len(periods) else None
        model = resolved.market_plan, resolved.model.parameters
        # Padding lets a later day, on which some flows have been paid, use the same program.
        holdings = {name: pad_rows(held, size_class(len(held.trade))) for name, held in batch.holdings.items()}
        return cls(trades, TradeValues(*model, batch.plan, holdings, protection, len(trades)), run, periods)

    def paid_by(self, date: np.datetime64, quotes: np.ndarray | None = None) -> Float[Array, " trade"]:
        """Return today's value of each trade's linear flows and CDS coupons that are paid up to a date."""
        run = self.run if quotes is None else Run(self.run.resolved, quotes, self.run.workers)
        flows, levels = run.resolved.portfolio.book([0]).flows, np.asarray(run.market.notes.levels)
        flows, periods = flows[flows["until"] <= date], self.periods[self.periods["pay"] <= date]
        curves, count = self.run.resolved.curves.curves, len(self.trades)
        due = coupons(periods) * np.exp(curves.each(curves.log_value, periods["currency"], periods["pay"]) @ levels)
        linear = flows["amount"] * np.exp(log_unit_value(flows, curves) @ levels)
        return totals(linear, flows["owner"], count) + totals(due, periods["owner"], count)

    def pay_otherwise(self, date: np.datetime64) -> Bool[np.ndarray, " trade"]:
        """Say which trades pay something up to a date that `paid_by` leaves out, such as an option's payoff."""
        book, pays = self.run.resolved.portfolio.book([0]), np.zeros(len(self.trades), bool)
        for options in book.options.values():
            pays[options.owner[options.last_payment <= date]] = True
        for owner, piece in book.pieces:
            if isinstance(piece, Scripted | Protection):
                dates = np.array(piece.contract.paid if isinstance(piece, Scripted) else piece.dates[1:], "M8[D]")
                pays[owner] |= ((dates > self.run.resolved.as_of) & (dates <= date)).any()
        return pays | (book.ends <= date)


def _protection(run: Run, trades: Sequence[Trade], periods: np.ndarray) -> tuple[CreditState, _CdsTerms]:
    """Return the terms of the CDS among some trades, and refuse a curve that cannot meet its quotes."""
    names = {name: trades[owner].where for name, owner in zip(periods["reference"], periods["owner"], strict=True)}
    references = ReferenceCurves.of(run.resolved, names)
    run.solved(every_name(references.credit), np.asarray(run.market.notes.levels)[None])
    amounts, weights = references.terms(periods)
    terms = _CdsTerms(np.tile(periods["owner"], len(amounts)), amounts.ravel(), Lookup.of(weights))
    return references.state, pad_rows(terms, size_class(amounts.size))
