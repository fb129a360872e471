"""The instrument behind each quote that builds a curve, on a notional of 1 and on the side that gains if it rises."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xvajax._errors import InputError
from xvajax.conventions._calendars import adjust, advance
from xvajax.conventions._indices import Conventions, RateIndex
from xvajax.conventions._schedules import Schedule
from xvajax.conventions._tenors import Tenor, days, month_end
from xvajax.market._curves import basis_curve
from xvajax.market._fx import FxTree
from xvajax.market._quotes import Quotes
from xvajax.products._pieces import Payment, Piece, Stream, Style
from xvajax.products._rates import floating_style, par_swap, single_period_style


@dataclass(frozen=True)
class Instrument:
    """`pieces` gives the instrument dealt at a value of the quote. It builds `curve`, unless that is empty."""

    curve: str
    currency: str
    pieces: Callable[[float], list[Piece]]
    description: str
    sides: tuple[str, str] = ("pay", "receive")
    # An instrument in two currencies is discounted with the cross-currency basis, a future not at all.
    cross_currency: bool = False
    future: bool = False


def maturity(start: Any, tenor: Tenor, calendar: str) -> dt.date:
    """`start` plus a tenor: modified following for months, following for days."""
    return adjust(tenor.after(start), calendar, "following" if tenor.days else "modified-following").item()


def _deposit_end(index: RateIndex, start: Any, tenor: Tenor) -> dt.date:
    def last_business_day(date: Any) -> Any:
        return adjust(month_end(days(date)), index.calendar, "preceding")

    if index.end_of_month and tenor.months and start == last_business_day(start):
        return last_business_day(tenor.after(start)).item()
    return maturity(start, tenor, index.calendar)


def swap_term(index: RateIndex, deal: Any, tenor: Tenor) -> tuple[dt.date, dt.date]:
    """The start and end of a quoted swap. An end in months is left for its schedule to roll."""
    start = index.spot(deal)
    return start.item(), maturity(start, tenor, index.calendar) if tenor.days else tenor.after(start).item()


class Instruments:
    """Builds instruments: the method named after a kind of quote takes the parts of the quote's id."""

    KINDS = ("ois", "swap", "deposit", "fra", "future", "basis", "xccy", "fx_points", "fx")

    def __init__(self, as_of: np.datetime64, quotes: Quotes, fx_tree: FxTree, conventions: Conventions) -> None:
        self._as_of, self._quotes, self._fx, self._conventions = as_of, quotes, fx_tree, conventions

    def ois(self, name: str, tenor: Tenor) -> Instrument:
        return self._swap("ois", name, tenor)

    def swap(self, name: str, tenor: Tenor) -> Instrument:
        return self._swap("swap", name, tenor)

    def _swap(self, kind: str, name: str, tenor: Tenor) -> Instrument:
        index = self._conventions.index(name)
        if (kind == "ois") != index.overnight:
            right = "ois" if index.overnight else "swap"
            raise InputError(f"is the wrong kind of quote for {name}; write {right}/{name}/{tenor}")
        start, end = swap_term(index, self._as_of, tenor)
        return Instrument(name, index.currency, lambda rate: par_swap(index, start, end, rate), "swap")

    def deposit(self, name: str, term: str | Tenor) -> Instrument:
        index = self._conventions.index(name)
        if isinstance(term, Tenor):
            start = index.spot(self._as_of)
            return self._period(index, start, _deposit_end(index, start, term), "deposit")
        start = advance(adjust(self._as_of, index.calendar), int(term == "TN"), index.calendar)
        return self._period(index, start, advance(start, 1, index.calendar), "deposit")

    def fra(self, name: str, tenors: tuple[Tenor, Tenor]) -> Instrument:
        index, (near, far) = self._conventions.index(name), tenors
        if index.overnight or Tenor(far.months - near.months, far.days - near.days) != index.tenor:
            raise InputError(f"does not span the tenor of {name}; quote a term index, as in fra/EUR-EURIBOR-6M/3Mx9M")
        start = _deposit_end(index, index.spot(self._as_of), near)
        return self._period(index, start, _deposit_end(index, start, index.tenor), "FRA")

    def _period(self, index: RateIndex, start: Any, end: Any, description: str) -> Instrument:
        stream = Stream(single_period_style(index, forecast_today=True), days(start).item(), days(end).item(), 1.0, 0.0)
        return Instrument(index.name, index.currency, lambda rate: [stream._replace(rate=-rate)], description)

    def future(self, name: str, month: np.datetime64) -> Instrument:
        """From the month's third Wednesday: one period of a term index, or three months of an overnight one."""
        index = self._conventions.index(name)
        if self._quotes.find("future_vol", name) is None:
            raise InputError(f"needs a volatility for its convexity; add the quote future_vol/{name}, or 0 for none")
        wednesdays = np.busday_offset(days(month + np.array([0, 3], "m8[M]")), 2, "forward", weekmask="Wed")
        start = wednesdays[0].item()
        end = wednesdays[1].item() if index.overnight else maturity(start, index.tenor, index.calendar)
        if (end if index.overnight else advance(start, -index.spot_lag, index.calendar)) <= self._as_of:
            raise InputError("has expired; remove it")
        stream = Stream(single_period_style(index), start, end, -1.0, 0.0)

        def pieces(price: float) -> list[Piece]:
            return [stream._replace(rate=price / 100 - 1)]

        return Instrument(name, index.currency, pieces, "future", ("buy", "sell"), future=True)

    def basis(self, first_name: str, second_name: str, tenor: Tenor) -> Instrument:
        """The spread is on the first index. It builds that curve, unless that has swap quotes as long as this one."""
        first, second = self._conventions.index(first_name), self._conventions.index(second_name)
        if first.currency != second.currency or first == second:
            raise InputError("needs two different indices of one currency; use xccy/ for two currencies")
        swaps = (quote.parts for _, quote in self._quotes.of("ois", "swap"))
        covered = any(name == first_name and term.years >= tenor.years for name, term in swaps)
        start, end = swap_term(first, self._as_of, tenor)
        frequency = None if first.overnight and second.overnight else max(first.tenor, second.tenor)

        def style(index: RateIndex) -> Style:
            market = floating_style(index, frequency)
            if index.overnight or index.tenor == frequency or not index.basis_compounds:
                return market
            return replace(market, schedule=Schedule(frequency, index.calendar), compounded=True, forecast_today=True)

        def pieces(spread: float) -> list[Piece]:
            return [Stream(style(first), start, end, -1.0, spread), Stream(style(second), start, end, 1.0, 0.0)]

        return Instrument(second_name if covered else first_name, first.currency, pieces, "basis swap")

    def xccy(self, first_name: str, second_name: str, tenor: Tenor) -> Instrument:
        """The spread is on the first index. The second leg's notional is struck at spot, and by default resets."""
        first, second = self._conventions.index(first_name), self._conventions.index(second_name)
        if first.currency == second.currency:
            raise InputError("needs indices of two currencies; use basis/ for one currency")
        pair = self._conventions.pair(first.currency + second.currency)
        dealt = pair if pair.basis_spot_lag is None else replace(pair, spot_lag=pair.basis_spot_lag)
        start = dealt.spot(self._as_of).item()
        end = tenor.after(start).item()

        def stream(index: RateIndex, notional: float, spread: float, **terms: Any) -> Stream:
            market = floating_style(index, pair.basis_frequency)
            schedule = Schedule(market.schedule.frequency, pair.calendar)
            lag = max(first.payment_lag, second.payment_lag)
            style = replace(market, schedule=schedule, payment_lag=lag, exchange="both", **terms)
            return Stream(style, start, end, notional, spread, reset_notional=1.0)

        foreign = stream(second, 0.0, 0.0, reset=pair, struck="first" if pair.basis_resets else "all")
        return Instrument(
            basis_curve(self._fx.outer(pair.name)),
            first.currency,
            lambda spread: [stream(first, -1.0, spread), foreign],
            "cross-currency basis swap",
            cross_currency=True,
        )

    def fx_points(self, name: str, tenor: Tenor) -> Instrument:
        pair = self._conventions.pair(name)
        date = maturity(pair.spot(self._as_of), tenor, pair.calendar)
        return self._outright(basis_curve(self._fx.outer(name)), name, date, "FX forward")

    def fx(self, name: str) -> Instrument:
        return self._outright("", name, self._conventions.pair(name).spot(self._as_of).item(), "FX spot")

    def _outright(self, curve: str, name: str, date: dt.date, description: str) -> Instrument:
        at_spot = [Payment(name[:3], date, 1.0), Payment(name[3:], date, -1.0, self._conventions.pair(name))]

        def pieces(points: float) -> list[Piece]:
            return [*at_spot, Payment(name[3:], date, -points if curve else 0.0)]

        return Instrument(curve, name[:3], pieces, description, ("buy", "sell"), cross_currency=True)
