"""The instrument behind each quote that builds a curve, on a notional of 1 and on the side that gains if it rises."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xvajax._errors import InputError
from xvajax.conventions import (
    Conventions,
    FxPair,
    RateIndex,
    Schedule,
    Tenor,
    adjust,
    advance,
    business_days,
    days,
    third_wednesday,
)
from xvajax.curves._quoted_terms import SwapTerm, forward_delivery, maturity, refuse_compounded_rates
from xvajax.market import FxTree, Quotes, basis_curve
from xvajax.products import Payment, Piece, Stream, Style, fixed_style, floating_style, single_period_style


@dataclass(frozen=True)
class Instrument:
    """The instrument behind one quote.

    `pieces` gives the instrument dealt at a value of the quote. It builds `curve`, unless that is empty.
    """

    curve: str
    currency: str
    pieces: Callable[[float], list[Piece]]
    description: str
    sides: tuple[str, str] = ("pay", "receive")
    # An instrument in two currencies is discounted with the cross-currency basis, a future not at all.
    cross_currency: bool = False
    future: bool = False
    # By default it is the last date that any flow depends on.
    pillar: dt.date | None = None


@dataclass(frozen=True)
class _ForDelivery(FxPair):
    """A pair that, as a payment's `reset`, converts at today's forward rate for `delivery` instead of at spot."""

    delivery: dt.date = dt.date.min

    def spot(self, dates: Any) -> Any:
        return days(self.delivery)[()]


def _rolled_as(style: Style, **terms: Any) -> Style:
    return replace(style, schedule=replace(style.schedule, **terms))


class Instruments:
    """Builds instruments: the method named after a kind of quote takes the parts of the quote's id."""

    KINDS = ("ois", "swap", "deposit", "fra", "future", "future_1m", "basis", "xccy", "fx_points", "fx")

    def __init__(self, as_of: np.datetime64, quotes: Quotes, fx_tree: FxTree, conventions: Conventions) -> None:
        self._as_of, self._quotes, self._fx, self._conventions = as_of, quotes, fx_tree, conventions

    def ois(self, name: str, term: Tenor | tuple[dt.date, dt.date]) -> Instrument:
        return self._swap("ois", name, term) if isinstance(term, Tenor) else self._between_dates(name, *term)

    def swap(self, name: str, tenor: Tenor) -> Instrument:
        return self._swap("swap", name, tenor)

    def _swap(self, kind: str, name: str, tenor: Tenor) -> Instrument:
        index = self._conventions.index(name)
        if (kind == "ois") != index.overnight:
            right = "ois" if index.overnight else "swap"
            raise InputError(f"is the wrong kind of quote for {name}; write {right}/{name}/{tenor}")
        term = SwapTerm.dealt(index, self._as_of, tenor)
        return Instrument(name, index.currency, lambda rate: term.swap(index, rate), "swap")

    def _between_dates(self, name: str, start: dt.date, end: dt.date) -> Instrument:
        """Return an OIS of one period, as between two central bank meetings. The forward rate steps at its end."""
        if not (index := self._conventions.index(name)).overnight:
            raise InputError(f"needs an overnight index, and {name} is a term rate; quote a fra or a swap")
        start, end = adjust([start, end], index.calendar).tolist()
        self._refuse_expired(index, end)
        fixed, floating = (_rolled_as(style, frequency=None) for style in (fixed_style(index), floating_style(index)))

        def pieces(rate: float) -> list[Piece]:
            return [Stream(fixed, start, end, -1.0, rate), Stream(floating, start, end, 1.0, 0.0)]

        return Instrument(name, index.currency, pieces, "swap", pillar=end)

    def _refuse_expired(self, index: RateIndex, end: Any) -> None:
        """Refuse a period of overnight rates that is over, as it is once its last fixing is past."""
        if advance(end, -1, index.calendar) < self._as_of:
            raise InputError("has expired; remove it")

    def deposit(self, name: str, term: str | Tenor) -> Instrument:
        index = self._conventions.index(name)
        if isinstance(term, Tenor):
            return self._period(index, index.spot(self._as_of), term, "deposit")
        start = advance(adjust(self._as_of, index.calendar), int(term == "TN"), index.calendar)
        return self._period(index, start, Tenor(days=1), "deposit")

    def fra(self, name: str, tenors: tuple[Tenor, Tenor]) -> Instrument:
        index, (near, far) = self._conventions.index(name), tenors
        if index.overnight or Tenor(far.months - near.months, far.days - near.days) != index.tenor:
            raise InputError(f"does not span the tenor of {name}; quote a term index, as in fra/EUR-EURIBOR-6M/3Mx9M")
        start = maturity(index.spot(self._as_of), near, index.calendar, end_of_month=index.end_of_month)
        return self._period(index, start, index.tenor, "FRA")

    def _period(self, index: RateIndex, start: Any, tenor: Tenor, description: str) -> Instrument:
        end = maturity(start, tenor, index.calendar, end_of_month=index.end_of_month)
        stream = Stream(single_period_style(index, forecast_today=True), days(start).item(), end, 1.0, 0.0)
        return Instrument(index.name, index.currency, lambda rate: [stream._replace(rate=-rate)], description)

    def future(self, name: str, month: np.datetime64) -> Instrument:
        """Return the future that runs from the month's third Wednesday.

        It covers one period of a term index, or three months of an overnight one.
        """
        index = self._with_futures(name)
        start, end = third_wednesday(month + np.array([0, 3], "m8[M]")).tolist()
        if index.overnight:
            # The quarter keeps its Wednesdays when they are holidays, which take the rate of the day before.
            self._refuse_expired(index, end)
            style = _rolled_as(single_period_style(index), roll="unadjusted")
            return _future(index, [Stream(style, start, end, -1.0, 0.0)])
        if advance(start, -index.spot_lag, index.calendar) <= self._as_of:
            raise InputError("has expired; remove it")
        end = maturity(start, index.tenor, index.calendar)
        return _future(index, [Stream(single_period_style(index), start, end, -1.0, 0.0)])

    def future_1m(self, name: str, month: np.datetime64) -> Instrument:
        """Return the future on the mean overnight rate of a calendar month.

        It has one flow for each rate, weighted by that rate's days in the month.
        """
        if not (index := self._with_futures(name)).overnight:
            raise InputError(f"needs an overnight index, and {name} is a term rate; write future/{name}/{month}")
        first, stop = days(month + np.array([0, 1], "m8[M]"))
        self._refuse_expired(index, stop)
        starts = business_days(adjust(first, index.calendar, "preceding"), stop, index.calendar)
        ends = advance(starts, 1, index.calendar)
        shares = (np.minimum(ends, stop) - np.maximum(starts, first)) / (ends - starts)
        # A future is not discounted, so the lag does nothing but keep the month's past days unpaid.
        style = single_period_style(index, payment_lag=len(starts))
        streams = [
            Stream(style, start, end, -share, 0.0)
            for start, end, share in zip(starts.tolist(), ends.tolist(), shares.tolist(), strict=True)
        ]
        return replace(_future(index, streams), pillar=ends[-1].item())

    def _with_futures(self, name: str) -> RateIndex:
        refuse_compounded_rates(index := self._conventions.index(name), "quote an ois up to the future's date")
        if self._quotes.find("future_vol", name) is None:
            raise InputError(f"needs a volatility for its convexity; add the quote future_vol/{name}, or 0 for none")
        return index

    def basis(self, first_name: str, second_name: str, tenor: Tenor) -> Instrument:
        """Return a basis swap in one currency, with the spread on the first index.

        It builds the first index's curve, or the second's if the first has swap quotes as long as this one.
        """
        first, second = self._conventions.index(first_name), self._conventions.index(second_name)
        if first.currency != second.currency or first == second:
            raise InputError("needs two different indices of one currency; use xccy/ for two currencies")
        swaps = (quote.parts for _, quote in self._quotes.of("ois", "swap") if isinstance(quote.parts[1], Tenor))
        covered = any(name == first_name and length.years >= tenor.years for name, length in swaps)
        term = SwapTerm.of(first.spot(self._as_of), tenor, first.calendar, first, second)
        paid = [floating_style(index).schedule.frequency for index in (first, second) if not index.overnight]
        frequency = max(filter(None, paid), default=None)

        def style(index: RateIndex) -> Style:
            market = floating_style(index, frequency)
            if index.overnight or market.schedule.frequency == frequency or not index.basis_compounds:
                return market
            schedule = Schedule(frequency, index.calendar)
            return replace(market, schedule=schedule, compounded=True, compounding=None, forecast_today=True)

        def pieces(spread: float) -> list[Piece]:
            return [*_with_spread(term.stream(style(first), -1.0, 0.0), spread), term.stream(style(second), 1.0, 0.0)]

        return Instrument(second_name if covered else first_name, first.currency, pieces, "basis swap")

    def xccy(self, first_name: str, second_name: str, tenor: Tenor) -> Instrument:
        """Return a cross-currency basis swap, with the spread on the first index.

        The second leg's notional is struck at spot, and by default resets.
        """
        first, second = self._conventions.index(first_name), self._conventions.index(second_name)
        if first.currency == second.currency:
            raise InputError("needs indices of two currencies; use basis/ for one currency")
        pair = self._conventions.pair(first.currency + second.currency)
        dealt = pair if pair.basis_spot_lag is None else replace(pair, spot_lag=pair.basis_spot_lag)
        term = SwapTerm.of(dealt.spot(self._as_of), tenor, pair.calendar, first, second)

        def stream(index: RateIndex, notional: float, **terms: Any) -> Stream:
            market = floating_style(index, pair.basis_frequency)
            schedule = Schedule(market.schedule.frequency, pair.calendar)
            lag = max(first.payment_lag, second.payment_lag)
            style = replace(market, schedule=schedule, payment_lag=lag, exchange="both", **terms)
            return term.stream(style, notional, 0.0)._replace(reset_notional=1.0)

        foreign = stream(second, 0.0, reset=pair, struck="first" if pair.basis_resets else "all")

        def pieces(spread: float) -> list[Piece]:
            return [*_with_spread(stream(first, -1.0), spread), foreign]

        curve = basis_curve(self._fx.basis.outer(pair.name))
        return Instrument(curve, first.currency, pieces, "cross-currency basis swap", cross_currency=True)

    def fx_points(self, name: str, term: str | Tenor) -> Instrument:
        pair, curve = self._conventions.pair(name), basis_curve(self._fx.basis.outer(name))
        if isinstance(term, Tenor):
            return self._outright(curve, name, forward_delivery(pair, self._as_of, term), "FX forward")
        near = days(self._as_of if term == "ON" else advance(self._as_of, 1, pair.delivery_calendar)).item()
        far, near_rate = advance(near, 1, pair.delivery_calendar).item(), _ForDelivery(name, "", delivery=near)
        # It has to be a swap: an outright to the far date of TN would be the same trade as spot.
        exchanges = [
            payment
            for date, bought in ((near, -1.0), (far, 1.0))
            for payment in (Payment(name[:3], date, bought), Payment(name[3:], date, -bought, near_rate))
        ]

        def pieces(points: float) -> list[Piece]:
            return [*exchanges, Payment(name[3:], far, -points)]

        return Instrument(curve, name[:3], pieces, "FX swap", ("buy", "sell"), cross_currency=True)

    def fx(self, name: str) -> Instrument:
        return self._outright("", name, self._conventions.pair(name).spot(self._as_of).item(), "FX spot")

    def _outright(self, curve: str, name: str, date: dt.date, description: str) -> Instrument:
        at_spot = [Payment(name[:3], date, 1.0), Payment(name[3:], date, -1.0, self._conventions.pair(name))]

        def pieces(points: float) -> list[Piece]:
            return [*at_spot, Payment(name[3:], date, -points if curve else 0.0)]

        return Instrument(curve, name[:3], pieces, description, ("buy", "sell"), cross_currency=True)


def _with_spread(leg: Stream, spread: float) -> list[Piece]:
    """Return a floating leg with a quoted spread added.

    The spread is left out of any compounding of a term rate, so that the swap's value is linear in it.
    """
    style = leg.style
    if style.compounding not in ("flat", "straight"):
        return [leg._replace(rate=spread)]
    fixed = Style(style.currency, style.schedule, style.day_count, payment_lag=style.payment_lag)
    return [leg, leg._replace(style=fixed, rate=spread)]


def _future(index: RateIndex, streams: list[Stream]) -> Instrument:
    def pieces(price: float) -> list[Piece]:
        return [stream._replace(rate=price / 100 - 1) for stream in streams]

    return Instrument(index.name, index.currency, pieces, "future", ("buy", "sell"), future=True)
