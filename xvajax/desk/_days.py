"""One day of a back-test: the job on that date, the hedges that are held, and what both are worth at any quotes."""

import copy
import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from xvajax._calculator import Calculator
from xvajax._errors import InputError
from xvajax.conventions import days
from xvajax.desk._roll import aged, forecast_fixings, forecast_swap_rates, rolled, settlement_rates
from xvajax.desk._widths import Widths
from xvajax.engine import Engine, calculator_of, engine_on
from xvajax.execution import Run, Workers, breaks_left, estimates, finite, with_breaks
from xvajax.hedging import Booking, BookMarks, HedgeBook, Menu
from xvajax.job import booked_hedges
from xvajax.market import usual_id
from xvajax.products import Trade
from xvajax.resolve import Resolved

# A deal in one of these leaves cash or shares, whose risk lasts.
_DELIVERED = ("fx", "equity")


class Roller:
    """Moves a job from date to date. Every day keeps the first day's grid dates, draws and compiled programs."""

    def __init__(self, engine: Engine, menu: Menu) -> None:
        """Take the first day's menu, whose instruments stay on offer for as long as they last."""
        self._first, ids = calculator_of(engine), engine.quote_ids
        self._sizes, self._widths = copy.deepcopy(self._first.resolved.sizes), Widths()
        # The first day sets the widths, and so a short path needs no other programs than the job's own.
        self._padded(self._first.resolved)
        self._padded_menu(menu)
        self._is_short = menu.is_short
        # Patterns are spelt out, since they may come to match nothing as quotes expire.
        offered = {} if menu.is_usual else menu.terms
        self._offered = [row.replace(quote=ids[n]) if row.quote else row for n, row in offered.items()]

    def later(self, run: Run, date: dt.date, trades: Sequence[Trade]) -> tuple[Engine, Menu]:
        """Return the engine and the menu of a run's job and hedge `trades` on a later date.

        The fixings are those that the run forecasts, and the quotes keep the run's values.
        """
        first, known = self._first.resolved, run.resolved.job.fixings
        fixings = [*known, *forecast_fixings(run, date, known), *forecast_swap_rates(run, date)]
        job, trades = rolled(run, date, settlement_rates(run, trades, date, fixings)), aged(run, trades, date)
        values, ids = dict(zip(run.resolved.quotes.by_id, run.quotes.tolist(), strict=True)), {t.trade for t in trades}
        quotes = {row.quote: row.model_copy(update={"value": values[row.quote]}) for row in job.quotes}
        expired = values.keys() - quotes
        job = job.replace(
            quotes=list(quotes.values()),
            # Capital goes on counting the job's own hedges, whichever the menu holds.
            hedge_trades=booked_hedges(first.job),
            hedge_instruments=[row for row in self._offered if row.quote in quotes or row.trade in ids],
            hedge_covariance=[
                row for row in job.hedge_covariance if expired.isdisjoint(map(usual_id, (row.quote, row.other_quote)))
            ],
            balance_sheet=None,
        )
        if self._offered and not job.hedge_instruments:
            raise InputError("every instrument has expired; end the path sooner, or offer others")
        resolved = self._padded(Resolved(job, first.setup.needs, first.setup, like=first, sizes=self._sizes))
        workers = Workers(resolved.threads, self._first.workers.client)
        resolved = with_breaks(resolved, workers, breaks_left(run.resolved, date))
        calculator = Calculator(resolved, workers, self._first.review, None, {})
        offered = None if self._is_short else job.hedge_instruments
        menu = self._padded_menu(Menu(resolved, calculator.instruments, calculator.run().quotes, offered, trades, ()))
        calculator.instruments = menu.instruments
        return engine_on(calculator), menu

    def _padded(self, resolved: Resolved) -> Resolved:
        market, plans = self._widths.padded("job", (resolved.market_plan, [batch.plan for batch in resolved.batches]))
        padded = resolved.with_batches([replace(b, plan=plan) for b, plan in zip(resolved.batches, plans, strict=True)])
        padded.market_plan = market
        return padded

    def _padded_menu(self, menu: Menu) -> Menu:
        menu.instruments = replace(menu.instruments, market=self._widths.padded("menu", menu.instruments.market))
        if menu.trades:
            menu.trades = replace(menu.trades, values=self._widths.padded("trades", menu.trades.values))
        return menu


class Deal(NamedTuple):
    """A signed notional of a quote's instrument or of a hedge trade."""

    name: str | tuple[str]  # a quote's id, or a trade's in a tuple
    notional: float
    is_booked: bool
    until: np.datetime64 | None


@dataclass(frozen=True)
class Day:
    """A job on one date, with the hedges that have been dealt so far.

    Those that are booked are in `book`. The others are the menu's own trades, and the quotes that no trade can stand
    for, which are struck again each day.
    """

    engine: Engine
    menu: Menu
    run: Run
    weights: Mapping[str, float]  # of the metric, on the job's own
    book: HedgeBook
    deals: tuple[Deal, ...] = ()
    _values: dict[bytes, np.ndarray] = field(default_factory=dict, init=False)

    @cached_property
    def _names(self) -> list[str | tuple[str]]:
        return [*self.run.resolved.quotes.by_id, *((trade.trade,) for trade in self.menu.firsts)]

    def position(self, *, booked: bool) -> Float[np.ndarray, " position"]:
        """Return the notionals of the deals that are booked, or of those that are not, as the menu counts them."""
        number, position = {name: n for n, name in enumerate(self._names)}, np.zeros(len(self._names))
        for deal in self.deals:
            if deal.is_booked == booked and deal.name in number:
                position[number[deal.name]] += deal.notional
        return position

    @cached_property
    def _unbooked(self) -> Float[np.ndarray, " position"]:
        return self.position(booked=False)

    @cached_property
    def marks(self) -> BookMarks:
        return BookMarks(self.book, self.run)

    def with_deals(self, notionals: Float[np.ndarray, " position"]) -> "Day":
        """Return the day once these are dealt at mid."""
        tickets, rows, count = self.menu.instruments.tickets, self.run.resolved.quotes.rows, self.menu.count
        booking, deals = Booking.of(self.run, tickets, notionals[:count]), list(self.deals)
        for n in np.flatnonzero(notionals).tolist():
            is_booked = n < count and n not in booking.refused
            ends = is_booked and rows[n].kind not in _DELIVERED
            deals.append(Deal(self._names[n], notionals[n], is_booked, tickets[n].maturity if ends else None))
        return replace(self, book=self.book.joined(HedgeBook.of(self.run, booking)), deals=tuple(deals))

    def _trade_values(self, quotes: np.ndarray) -> dict[str, float]:
        """Return the value of a notional of 1 of each of the menu's trades, by id."""
        values = finite(self.menu.trades.values(quotes)) if self.menu.trades else ()
        return {trade.trade: value / trade.notional for trade, value in zip(self.menu.firsts, values, strict=True)}

    def at(self, quotes: np.ndarray) -> Run:
        """Return the day's job at any quotes."""
        is_own = np.array_equal(quotes, self.run.quotes)
        return self.run if is_own else Run(self.run.resolved, quotes, self.run.workers)

    def metric(self, run: Run) -> float:
        """Return the book's metric in one of the day's runs."""
        figures = run.once(estimates).xva
        return float(sum(weight * figures[name].value[-1] for name, weight in self.weights.items()))

    def values(self, run: Run) -> Float[np.ndarray, " 2"]:
        """Return the metric and the value of the hedges, in full, for one of the day's runs."""
        if (key := run.quotes.tobytes()) not in self._values:
            metric, trades = self.metric(run), list(self._trade_values(run.quotes).values())
            hedges = self.marks.value(run) + self._unbooked[self.menu.count :] @ trades
            self._values[key] = np.array([metric, hedges + self._restruck_gain(run)])
        return self._values[key]

    def _restruck_gain(self, run: Run) -> float:
        if not (held := self._unbooked[: self.menu.count]).any():
            return 0.0
        return float(finite(self.menu.values(run.quotes, self.run.quotes))[: len(held)] @ held)

    def followed_by(self, run: Run, roller: Roller, until: dt.date) -> tuple["Day", float]:
        """Return a later day at the quotes of one of this day's runs, and what the hedges gain in between."""
        (engine, menu), date = roller.later(run, until, self.menu.rows), days(until)[()]
        deals = tuple(deal for deal in self.deals if deal.until is None or deal.until > date)
        later_run, book = calculator_of(engine).run(), self.marks.aged(run, menu.resolved)
        later = Day(engine, menu, later_run, self.weights, book, deals)
        gain = later.marks.value(later_run) - self.marks.value(run)
        if trades := self.menu.trades:
            before, after = self._trade_values(run.quotes), later._trade_values(later_run.quotes)
            rows = trades.trades, trades.paid_by(date, run.quotes), trades.pay_otherwise(date)
            for trade, paid, is_unknown, held in zip(*rows, self._unbooked[self.menu.count :], strict=True):
                # What an option or a payoff pays is taken to be its fall in value over that step.
                if not is_unknown:
                    gain += held * (after[trade.trade] + paid / trade.notional - before[trade.trade])
        return later, gain
