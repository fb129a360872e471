"""Turns tickets into rows of `trades.csv`: each quote's own instrument with its dates and strike, at today's mid."""

import datetime as dt
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax.calibration import Swaptions, caplets, option_dates, quoted_strike, sides_of
from xvajax.conventions import (
    RateIndex,
    Tenor,
    adjust,
    advance,
    calendar_name,
    compounding_years,
    days,
    year_fraction,
    years_between,
)
from xvajax.curves import SwapTerm, cds_accrual, maturity
from xvajax.execution import Run
from xvajax.hedging._instruments import Ticket
from xvajax.hedging._marks import MarkedOptions, OptionMarks
from xvajax.market import BONDS, CDS, FUTURES, OPTIONS, RATE_SMILES, PriceIndex, Quote
from xvajax.products import Payment, Piece, Stream, Trade, expand, log_growth, log_unit_value, trade_types

# The columns of a row, for a notional of 1 on the ticket's first side. `part` ends the id of one of several trades.
Row = dict[str, Any]
_OPPOSITE = {"pay": "receive", "receive": "pay", "buy": "sell", "sell": "buy"}
_AMOUNTS = ("notional", "reset_notional")
_PREMIUM_DAYS = 2


def _trade(row: Row) -> Trade:
    usual: Row = {"trade": "hedge", "netting_set": "hedges", "notional": 1.0}
    return trade_types()[row["type"]](**usual | row)


def worths(run: Run) -> Callable[[str, Any], float]:
    """Return a function for today's value, in the job's currency, of one unit of a currency or an asset on a date."""
    curves, levels = run.resolved.curves.curves, np.asarray(run.market.notes.levels)
    return cache(lambda name, date: float(np.exp(curves.log_value(name, days([date])) @ levels)[0]))


def _rolling(term: SwapTerm) -> Row:
    """Return the columns that say how a quoted swap's dates roll, where they are not the default."""
    return {"end_of_month": term.end_of_month or None, "roll": "following" if term.rolls_following else None}


class _Instruments:
    """The method for each kind of quote returns the rows of its instrument, or says why no trade can stand for it."""

    def __init__(self, run: Run) -> None:
        self._resolved, self._quotes, self._levels = run.resolved, run.quotes, np.asarray(run.market.notes.levels)
        portfolio, plan = run.resolved.portfolio, run.resolved.curves
        self._curves, self._conventions, self._fixings = portfolio.curves, portfolio.conventions, portfolio.fixings
        self._today, self._worth = run.resolved.job.as_of, run.once(worths)
        self._of_curves = dict(zip(plan.system.quote.tolist(), plan.instruments, strict=True))

    def rows(self, position: int, ticket: Ticket) -> list[Row]:
        quote, value = self._resolved.quotes.rows[position], float(self._quotes[position])
        if quote.kind in BONDS:
            raise InputError("no type of trade is a bond")
        if position in self._of_curves:
            kind = "future" if quote.kind in FUTURES else quote.kind
            method = {"ois": "swap", "fra": "deposit", "xccy": "basis", "fx_points": "fx"}.get(kind, kind)
            return getattr(self, f"_{method}")(quote, value, self._of_curves[position].pieces(value))
        if quote.kind in OPTIONS:
            return getattr(self, f"_{OPTIONS[quote.kind]}")(quote, value, ticket.maturity.item())
        method = "cds" if quote.kind in CDS else "inflation" if quote.kind == "inflation" else "asset"
        return getattr(self, f"_{method}")(quote, value, ticket.maturity.item())

    def _at_par(self, row: Row) -> tuple[float, float]:
        """Return the rate at which a row is worth nothing, and what a rate that is higher by 1 adds to its value."""
        dealt = (_trade(row | {"rate": rate}).pieces(self._conventions, self._fixings) for rate in (0.0, 1.0))
        flows = expand(((n, piece) for n, pieces in enumerate(dealt) for piece in pieces), self._fixings, ["", ""])
        values = flows["amount"] * np.exp(log_unit_value(flows, self._curves) @ self._levels)
        at_zero, at_one = np.bincount(flows["owner"], values).tolist()
        return at_zero / (at_zero - at_one), at_one - at_zero

    def _swap(self, quote: Quote, rate: float, legs: list[Stream]) -> list[Row]:
        schedule, row = legs[0].style.schedule, {"type": "swap", "side": "pay", "index": quote.parts[0]}
        term = SwapTerm(legs[0].start, legs[0].end, schedule.end_of_month, schedule.roll == "following")
        once = {} if isinstance(quote.parts[1], Tenor) else {"frequency": "once", "float_frequency": "once"}
        return [row | {"start": term.start, "end": term.end, "rate": rate} | once | _rolling(term)]

    def _period(self, index: RateIndex, start: dt.date, end: dt.date) -> Row:
        """Return a row that pays fixed against one period of an index, without its rate."""
        row = {"side": "pay", "index": index.name, "start": start, "end": end}
        if not index.overnight and abs((index.tenor.after(start).item() - end).days) <= 10:
            return {"type": "fra"} | row
        once = {"frequency": "once", "float_frequency": "once", "day_count": index.day_count, "payment_lag": 0}
        return {"type": "swap"} | row | once | {"compounding": None if index.overnight else "flat"}

    def _deposit(self, quote: Quote, rate: float, legs: list[Stream]) -> list[Row]:
        index, start, end = self._conventions.index(quote.parts[0]), legs[0].start, legs[0].end
        if (fixing := advance(start, -index.spot_lag * (not index.overnight), index.calendar)) > self._known(index):
            return [self._period(index, start, end) | {"rate": rate}]
        if not isinstance(tenor := quote.parts[1], Tenor):
            raise InputError(f"the rate of {index.name} for {start} fixes on {fixing}, and so is known")
        # The rate from spot has fixed, so the nearest deal with risk is the one that fixes next.
        start = index.spot(advance(self._known(index), 1, index.calendar)).item()
        row = self._period(index, start, maturity(start, tenor, index.calendar, end_of_month=index.end_of_month))
        return [row | {"rate": self._at_par(row)[0]}]

    def _known(self, index: RateIndex) -> np.datetime64:
        return self._fixings.last_known(index.name)

    def _future(self, quote: Quote, price: float, legs: list[Stream]) -> list[Row]:
        """Return the FRA or the swap on a future's period, made larger by what a future gains from no discounting."""
        index, start, end = self._conventions.index(quote.parts[0]), legs[0].start, legs[0].end
        if quote.kind == "future_1m":
            start, end = days(quote.parts[1] + np.array([0, 1], "m8[M]")).tolist()
        row = self._period(index, start, end) | {"side": "receive"}
        if index.overnight:
            row |= {"roll": "unadjusted", "compounding": "average" if quote.kind == "future_1m" else None}
        rate, slope = self._at_par(row)
        undiscounted = float(year_fraction(start, end, index.day_count)) * self._worth(index.currency, self._today)
        return [row | {"rate": rate, "notional": undiscounted / slope}]

    def _basis(self, quote: Quote, spread: float, legs: list[Stream]) -> list[Row]:
        return [row for stream in legs for row in self._legs(stream)]

    def _legs(self, stream: Stream) -> list[Row]:
        style, schedule, index = stream.style, stream.style.schedule, stream.style.index
        row = {
            "type": "leg",
            "side": "pay" if stream.notional < 0 else "receive",
            "start": stream.start,
            "end": stream.end,
            "frequency": str(schedule.frequency or "once"),
            "calendar": calendar_name(schedule.calendar),
            "payment_lag": style.payment_lag,
            "exchange": None if style.exchange == "none" else style.exchange,
        } | _rolling(SwapTerm(stream.start, stream.end, schedule.end_of_month, schedule.roll == "following"))
        if pair := style.reset:
            delivery = pair.spot(self._today)
            row["notional"] = self._worth(pair.name[:3], delivery) / self._worth(pair.name[3:], delivery)
            row |= {"reset_currency": pair.name[:3], "reset_notional": 1.0} if style.struck == "first" else {}
        fixed = row | {"currency": style.currency, "day_count": style.day_count, "rate": stream.rate, "exchange": None}
        if not index:
            return [fixed]
        if style.compounded:
            # The quoted spread does not compound, so it is a leg of its own.
            return [row | {"index": index.name, "compounding": "flat"}, *[fixed] * bool(stream.rate)]
        return [row | {"index": index.name, "spread": stream.rate or None}]

    def _fx(self, quote: Quote, value: float, payments: list[Payment]) -> list[Row]:
        pair, points = self._conventions.pair(quote.parts[0]), value * (quote.kind == "fx_points")
        dates = sorted({payment.date for payment in payments})
        if dates[0] <= self._today:
            raise InputError("it exchanges currencies today, and a trade's flows of today count as paid")
        struck = dates[0] if dates[1:] else pair.spot(self._today)
        rate = self._worth(pair.name[:3], struck) / self._worth(pair.name[3:], struck)
        row = {"type": "fx_forward", "side": "buy", "pair": pair.name, "end": dates[-1], "strike": rate + points}
        near = row | {"part": "near", "side": "sell", "end": dates[0], "strike": rate}
        return [near, row | {"part": "far"}] if dates[1:] else [row]

    def _swaptions(self, quote: Quote, volatility: float, expiry: dt.date) -> list[Row]:
        index = self._conventions.index(quote.parts[0])
        term = SwapTerm.dealt(index, expiry, quote.parts[1][1])
        quoted = self._resolved.model.system.rate_options["swaptions"]
        assert isinstance(quoted, Swaptions)
        # A quote of a smile has one at the money beside it, on the same swap.
        rows, expiries, point = self._resolved.quotes.rows, self._resolved.model.expiries, (quote.parts[0], expiry)
        alike = (n for n, at in enumerate(quoted.quote) if (rows[at].parts[0], expiries[at].item()) == point)
        n = next(n for n in alike if rows[quoted.quote[n]].parts[1][1].years == quote.parts[1][1].years)
        # This is `Swaptions.forward`, which would have to be compiled.
        unit = np.exp(np.sum(quoted.log_value.weight[n] * self._levels[quoted.log_value.column[n]], axis=-1))
        strike = float(quoted.amount[n] @ unit / (quoted.accrual[n] @ unit))
        row = {"type": "swaption", "side": "buy", "index": index.name, "start": term.start, "end": term.end}
        row |= {"strike": strike, "exercise": expiry} | _rolling(term)
        if quote.kind in RATE_SMILES:
            return [row | {"option": "payer" if quote.parts[2] > 0 else "receiver", "strike": strike + quote.parts[2]}]
        return [row | {"part": option, "option": option} for option in ("payer", "receiver")]

    def _caps(self, quote: Quote, volatility: float, expiry: dt.date) -> list[Row]:
        index, curves = self._conventions.index(quote.parts[0]), self._curves
        flows, accrual = caplets(quote, self._fixings, self._conventions)
        discount = np.exp(curves.log_local(index.currency, flows["pay"]) @ self._levels)
        strike = float(np.expm1(log_growth(flows, curves) @ self._levels) @ discount / (accrual @ discount))
        term = SwapTerm.dealt(index, self._today, quote.parts[1])
        row = {"side": "buy", "index": index.name, "start": flows["period"][0].item(), "end": term.end}
        if quote.kind in RATE_SMILES:
            return [{"type": "cap"} | row | {"strike": quote.parts[2]} | _rolling(term)]
        return [{"type": kind, "part": kind} | row | {"strike": strike} | _rolling(term) for kind in ("cap", "floor")]

    def _prices(self, quote: Quote, volatility: float, expiry: dt.date) -> list[Row]:
        family, name, (first, second) = quote.kind.partition("_")[0], quote.parts[0], sides_of(quote)
        delivery = option_dates(self._curves.as_of, quote, self._conventions)[1]
        deviation = volatility * np.sqrt(years_between(self._curves.as_of, days(expiry)))
        moneyness = np.exp(np.polyval(quoted_strike(quote)[::-1], deviation))
        strike = float(self._worth(first, delivery) / self._worth(second, delivery) * moneyness)
        row = {"type": f"{family}_option", "side": "buy", "pair" if family == "fx" else "asset": name, "end": expiry}
        if family == "inflation":
            growth = strike / (PriceIndex(first, self._fixings, self._conventions).known(self._today) or 1)
            strike = growth ** (1 / compounding_years(self._today, expiry)) - 1
            row |= {"type": "inflation_cap", "start": self._today}
        options = ("cap", "floor") if family == "inflation" else ("call", "put")
        return [row | {"part": option, "option": option, "strike": strike} for option in options]

    def _cds(self, quote: Quote, value: float, end: dt.date) -> list[Row]:
        """Return a standard CDS. Its fee is the accrued premium that the buyer gets back, less any upfront."""
        job, is_par = self._resolved.job, quote.kind == "cds"
        coupon, (start, accrued, settlement) = value if is_par else quote.parts[2], cds_accrual(self._curves.as_of, end)
        fee = coupon * accrued * (is_par or job.credit.upfront == "clean") - value * (not is_par)
        row = {"type": "cds", "side": "buy", "reference": quote.parts[0], "currency": job.currency}
        return [
            row | {"start": start, "end": end, "rate": coupon} | ({"fee": fee, "fee_date": settlement} if fee else {})
        ]

    def _inflation(self, quote: Quote, rate: float, end: dt.date) -> list[Row]:
        row = {"type": "inflation_swap", "side": "pay", "asset": quote.parts[0]}
        return [row | {"start": self._today, "end": end, "rate": rate}]

    def _asset(self, quote: Quote, value: float, end: dt.date) -> list[Row]:
        """Return a forward on an equity or a commodity. Shares are bought for the next business day."""
        family = "commodity" if quote.kind == "commodity" else "equity"
        name = f"{family}/{quote.parts[0]}"
        calendar = self._conventions.asset(name).calendar
        end = (advance(end, 1, calendar) if quote.kind == "equity" else adjust(end, calendar)).item()
        if end <= self._today:
            raise InputError("it expires today")
        row = {"type": f"{family}_forward", "side": "sell" if quote.kind == "dividend" else "buy"}
        strike = self._worth(name, end) / self._worth(quote.parts[0][:3], end)
        return [row | {"asset": quote.parts[0], "end": end, "strike": strike}]


@dataclass(frozen=True)
class Booking:
    """The trades of some tickets. Each row has the position of its quote, and `refused` has why a quote has none."""

    rows: list[Row] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)
    refused: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, run: Run, tickets: dict[int, Ticket], notionals: Float[np.ndarray, " quote"], netting_set: str = "hedges"
    ) -> Self:
        """Book the signed notional of each quote's instrument at the run's quotes, under ids that the job lacks.

        Each trade is worth about nothing, since an option's premium is part of it.
        """
        booking, instruments, job = cls(), _Instruments(run), run.resolved.job
        taken = {row.trade for row in (*job.trades, *job.hedge_trades)}
        for position in np.flatnonzero(notionals).tolist():
            try:
                rows = instruments.rows(position, tickets[position])
            except InputError as error:
                booking.refused[position] = error.problem
                continue
            stem = f"{run.resolved.quotes.rows[position].quote} {job.as_of}"
            for row, name in zip(rows, _ids(stem, rows, taken), strict=True):
                booking.rows.append({"trade": name, "netting_set": netting_set} | _sized(row, notionals[position]))
                booking.positions.append(position)
        booking._add_premiums(run)
        return booking

    def pieces(self, run: Run, chosen: Sequence[int] | None = None) -> list[tuple[int, Piece]]:
        """Return the pieces of the `chosen` rows, or of all of them, each with the number of its row."""
        market, numbers = run.resolved.portfolio, range(len(self.rows)) if chosen is None else chosen
        by_row = ((n, _trade(self.rows[n]).booked_pieces(market.conventions, market.fixings)) for n in numbers)
        return [(n, piece) for n, pieces in by_row for piece in pieces]

    def _add_premiums(self, run: Run) -> None:
        resolved = run.resolved
        if not (chosen := [n for n, position in enumerate(self.positions) if position in resolved.model.expiries]):
            return
        options = MarkedOptions.of(resolved, self.pieces(run, chosen), self.positions)
        unit = np.exp(log_unit_value(options.flows, resolved.curves.curves) @ np.asarray(run.market.notes.levels))
        values = np.bincount(options.terms["owner"], OptionMarks(options, resolved)(unit, run)[0])
        for n, currency in dict(zip(options.terms["owner"].tolist(), options.terms["currency"], strict=True)).items():
            calendar = resolved.portfolio.conventions.home_index(currency).calendar
            date = advance(resolved.as_of, _PREMIUM_DAYS, calendar).item()
            if premium := round(abs(float(values[n])) / run.once(worths)(currency, date), 2):
                self.rows[n] |= {"premium": premium, "premium_date": date}


def _ids(stem: str, rows: Sequence[Row], taken: Collection[str]) -> list[str]:
    """Return the id of each row of one ticket. A later deal on the same quote and day gets a number."""
    stems = (f"{stem} no. {number}" if number > 1 else stem for number in count(1))
    candidates = ([f"{name} {row.get('part', '')}".strip() for row in rows] for name in stems)
    return next(names for names in candidates if not any(name in taken for name in names))


def _sized(row: Row, notional: float) -> Row:
    """Return a row for a signed notional, without its empty columns."""
    sized: Row = {"type": row["type"], "side": row["side"] if notional > 0 else _OPPOSITE[row["side"]], "notional": 1.0}
    sized |= {name: value for name, value in row.items() if value is not None and name not in ("side", "part")}
    sized |= {name: float(sized[name] * abs(notional)) for name in _AMOUNTS if name in sized}
    return sized | ({"fee": float(row["fee"] * notional)} if "fee" in row else {})
