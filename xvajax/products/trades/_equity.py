"""Equity forwards, return swaps and options. `notional` is a number of shares, or money for swaps and cliquets."""

import datetime as dt
from collections.abc import Iterable
from typing import Any, ClassVar, Literal

import numpy as np

from xvajax._records import Date, Price, Rate
from xvajax.conventions import Conventions, Period, adjust, days
from xvajax.market import Fixings
from xvajax.numerics import Array
from xvajax.products._contracts import Contract, Flows, Seen, equity
from xvajax.products._payoff import Calendar, Payoff, limited
from xvajax.products._pieces import Linked, Notional, Payment, Piece, Scripted
from xvajax.products._trade import Trade, check_term, limits_of
from xvajax.products.trades._assets import AssetExotic, AssetForward, AssetOption, AssetPeriods, OnAsset
from xvajax.products.trades._exotics import Asian, Barrier, Exercisable


class EquityForward(AssetForward):
    """A forward whose buyer gets `notional` × (the price on `end`, rolled forward, less `strike`)."""

    type: Literal["equity_forward"] = "equity_forward"
    _class: ClassVar[str] = "equity"


class EquityOption(AssetOption):
    """A European option that expires on `end`, rolled forward."""

    type: Literal["equity_option"] = "equity_option"
    _class: ClassVar[str] = "equity"


class EquityBermudan(AssetExotic, Exercisable):
    """An option that may be exercised on any of the dates in `exercise`."""

    type: Literal["equity_bermudan"] = "equity_bermudan"
    _class: ClassVar[str] = "equity"


class EquityAsian(AssetExotic, Asian):
    """An option on the average of the fixings, every `frequency` after `start` up to `end`."""

    type: Literal["equity_asian"] = "equity_asian"
    _class: ClassVar[str] = "equity"


class EquityBarrier(AssetExotic, Barrier):
    """An option that expires on `end`, with a `barrier` that is watched without pause from `start`, or from today."""

    type: Literal["equity_barrier"] = "equity_barrier"
    _class: ClassVar[str] = "equity"

    def _plain(self) -> Trade:
        return self._as(EquityOption)


class EquitySwap(AssetPeriods):
    """One leg, which pays each period's return on an amount of money. A `leg` with the same id funds it.

    `strike` is the price at `start`, if that is not its fixing. A `total` return reinvests dividends: those still to
    come, and those among the fixings.
    """

    type: Literal["equity_swap"] = "equity_swap"
    returns: Literal["total", "price"] = "total"
    strike: Price | None = None
    is_leg: ClassVar[bool] = True
    _class: ClassVar[str] = "equity"

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        name, currency, amount = self._name, self._pays_in, self.notional * (1 if self.side == "receive" else -1)
        known, periods = fixings.last_known(name), self._unpaid(conventions, fixings)
        first = adjust(self.start, conventions.asset(name).calendar)
        for start, end, pay in periods:
            base = self.strike if start <= first else None
            base = base or (fixings.value(name, start) if start <= known else None)
            yield Payment(currency, pay, -amount)
            shares, cash = self._dividends(start, end, fixings) if self.returns == "total" else (1.0, 0.0)
            if base and cash:
                yield Payment(currency, pay, amount * cash / base)
            if base and end <= known:
                yield Payment(currency, pay, amount * shares * fixings.value(name, end) / base)
            else:
                since = max(start, fixings.as_of.item()) if self.returns == "total" else None
                units = amount * shares / (base or 1)
                yield Linked(name, currency, pay, units, (end,), None if base else start, dividends_from=since)
        if periods and periods[-1][1] > known:
            yield Notional(name, currency, ((periods[-1][2], amount),))

    def _dividends(self, start: dt.date, end: dt.date, fixings: Fixings) -> tuple[float, float]:
        """Return the shares that one share has become in a period so far, and the cash that is not yet reinvested.

        Each dividend buys more shares on its ex-date. A dividend of today is cash until today's fixing is known.
        """
        name, shares = f"dividend/{self.asset}", 1.0
        for day in np.arange(days(start), min(days(end), fixings.as_of)) + np.timedelta64(1, "D"):
            if fixings.has(name, day):
                if day > fixings.last_known(self._name):
                    return shares, shares * fixings.value(name, day)
                shares *= 1 + fixings.value(name, day) / fixings.value(self._name, day)
        return shares, 0.0


def _cliquet_reset(seen: Seen, state: dict[str, Array]) -> Flows:
    earned = seen["counts"] * limited(seen["spot"] / state["spot"] - 1, seen["floor"], seen["cap"])
    total = state["total"] + earned
    pay = seen["last"] * limited(total, seen["total_floor"], seen["total_cap"])
    return Flows(pay, {"total": total, "spot": seen["spot"]})


# Beyond any return that a path reaches.
_NO_LIMIT = 1e3


class EquityCliquet(OnAsset, Payoff):
    """A cliquet, which pays on `end` the sum of the periods' returns on an amount of money.

    Each return is held between `floor` and `cap`, and their sum between `total_floor` and `total_cap`.
    """

    type: Literal["equity_cliquet"] = "equity_cliquet"
    side: Literal["buy", "sell"]
    start: Date
    end: Date
    frequency: Period
    floor: Rate | None = None
    cap: Rate | None = None
    total_floor: Rate | None = None
    total_cap: Rate | None = None
    _class: ClassVar[str] = "equity"

    def contract(self, calendar: Calendar) -> Contract:
        check_term(self.start, self.end)
        periods, limits = calendar.periods(self._name, self.start, self.end, self.frequency), dict[str, Any]()
        for low, high in (("floor", "cap"), ("total_floor", "total_cap")):
            limits[low], limits[high] = limits_of(self, low, high, _NO_LIMIT)
        number = np.arange(len(periods.end) + 1)
        return Contract(
            function=_cliquet_reset,
            dates=np.append(periods.start[:1], periods.end),
            observe={"spot": equity(self.asset)},
            currency=self._pays_in,
            terms=limits | {"counts": number > 0, "last": number == number[-1]},
            state={"total": 0.0, "spot": 1.0},
            relative="spot",
        )

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        for piece in super().pieces(conventions, fixings):
            yield piece
            if isinstance(piece, Scripted):
                yield Notional(self._name, self._pays_in, ((piece.contract.paid.max().item(), piece.notional),))
