"""Caps, floors, collars, digitals, swaptions and cancellable swaps."""

from collections.abc import Iterable
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from xvajax._errors import InputError
from xvajax._records import Rate
from xvajax.conventions import Conventions, DayCount, Frequency, IndexName, Tenor, adjust, advance, days
from xvajax.market import Fixings
from xvajax.products._exercise import NEVER, WithExercise, cash_dates, exercise_dates, swap_rate_name, swap_starts
from xvajax.products._flows import expand
from xvajax.products._pieces import Bermudan, CashSettlement, Optionlets, Piece, Stream
from xvajax.products._trade import Option
from xvajax.products.trades._coupons import Coupons, RateSteps
from xvajax.products.trades._rates import Swap, floating_style, swap_streams


class _Strip(Coupons, Option):
    """One option on each period's rate, the first included. Those on an overnight index are quarterly by default."""

    side: Literal["buy", "sell"]
    index: IndexName
    strike: Rate
    arrears: bool = False

    def _strip(self, conventions: Conventions, *options: tuple[int, int, float, float | None]) -> list[Piece]:
        """Return a strip of optionlets for each of `options`, and any premium.

        Each option is its sign to the buyer, its direction (1 for a call), its strike and its digital payout, if any.
        """
        index = self._index(self.index, conventions)
        assert index is not None
        held = 1 if self.side == "buy" else -1
        market = floating_style(index, Tenor(3))
        stream = self._stream(market, self.frequency, self.day_count, held, 0.0, conventions, arrears=self.arrears)
        (stream,) = self._amortised(stream)
        strips = [
            Optionlets(stream._replace(notional=sign * stream.notional, rate=-strike), direction, payout)
            for sign, direction, strike, payout in options
        ]
        return [*strips, *self._premium(held, index.currency)]


class Cap(_Strip):
    """A cap, which pays the excess of each period's rate over `strike`."""

    type: Literal["cap"] = "cap"

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._strip(conventions, (1, 1, self.strike, None))


class Floor(_Strip):
    """A floor, which pays the shortfall of each period's rate below `strike`."""

    type: Literal["floor"] = "floor"

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._strip(conventions, (1, -1, self.strike, None))


class Collar(_Strip):
    """A collar, whose buyer has a cap at `strike` and has sold a floor at `floor`."""

    type: Literal["collar"] = "collar"
    floor: Rate

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        if self.floor > self.strike:
            raise InputError(f"{self.floor:g} is above the strike {self.strike:g}; correct one of them", key="floor")
        return self._strip(conventions, (1, 1, self.strike, None), (-1, -1, self.floor, None))


class Digital(_Strip):
    """A strip that pays a coupon of `rate` for each period that fixes above `strike` (`call`) or below it (`put`)."""

    type: Literal["digital"] = "digital"
    option: Literal["call", "put"]
    rate: Rate

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._strip(conventions, (1, 1 if self.option == "call" else -1, self.strike, self.rate))


def _bermudan(streams: list[Stream], dates: np.ndarray, held: int, physical: bool, fixings: Fixings) -> list[Piece]:
    """Return the option to enter the streams, or an empty list if every exercise date has passed."""
    left = tuple(np.unique(dates[dates >= fixings.as_of]).tolist())
    return [Bermudan(tuple(streams), left, held, physical)] if left else []


def _cut(streams: list[Stream], exercise: np.datetime64, keep: Literal["since", "before"]) -> list[Stream]:
    """Return a swap's coupons from the first floating period on or after an exercise date, or those before it."""
    (start,) = swap_starts(streams, [exercise])
    if start == NEVER:
        raise InputError(f"no coupon starts on or after {exercise}; remove that date", key="exercise")
    terms: dict[str, Any] = {keep: start.item(), "splits": (start.item(),)}
    return [stream._replace(**terms) for stream in streams]


class Swaption(Coupons, Option, WithExercise):
    """The right, on any date in `exercise`, to a swap at `strike` from its first floating period on or after that date.

    `payer` pays fixed. `cash` settles at that swap's value on the exercise date, and is paid when it would have
    started. Once a physical one is `exercised`, it is that swap.
    """

    type: Literal["swaption"] = "swaption"
    side: Literal["buy", "sell"]
    index: IndexName
    strike: Rate
    option: Literal["payer", "receiver"]
    settlement: Literal["cash", "physical"] = "physical"
    float_frequency: Frequency | None = None
    float_day_count: DayCount | None = None
    rate_steps: RateSteps = ()

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        held = 1 if self.side == "buy" else -1
        streams = swap_streams(self, conventions, 1 if self.option == "receiver" else -1, self.strike, 0.0)
        dates = exercise_dates(streams, self.exercise)
        settled = self._physical if self.settlement == "physical" else self._in_cash
        pieces = settled(streams, dates, self._used(dates, fixings.as_of), held, fixings)
        return [*pieces, *self._premium(held, streams[0].style.currency)]

    def _physical(
        self, streams: list[Stream], dates: np.ndarray, used: Any, held: int, fixings: Fixings
    ) -> list[Piece]:
        if used is not None:
            return [stream._replace(notional=held * stream.notional) for stream in _cut(streams, used, "since")]
        option, style = _bermudan(streams, dates, held, True, fixings), streams[0].style
        if not (option or self.exercised):
            end = adjust(self.end, style.schedule.calendar, style.schedule.roll)
            if advance(end, style.payment_lag, style.schedule.calendar) > fixings.as_of:
                remedy = "give the date on which it was used in the column exercised, or no if it lapsed"
                raise InputError(f"{self.exercise[-1]} has passed; {remedy}", key="exercise")
        return option

    def _in_cash(self, streams: list[Stream], dates: np.ndarray, used: Any, held: int, fixings: Fixings) -> list[Piece]:
        """Return the pieces of a cash-settled swaption.

        On its last date it is exercised if it is in the money, unless `exercised` says otherwise.
        """
        date = dates[-1] if used is None else used
        option = _bermudan(streams, dates if used is None else days([used]), held, False, fixings)
        if self.exercised == "no" or date > fixings.as_of or (paid := cash_dates(streams, [date])[0]) <= fixings.as_of:
            return option
        fixed, name = _cut(streams, date, "since")[0], swap_rate_name(streams, date)
        if date > fixings.last_known(name):
            return option
        # The floating leg was worth the fixed one at the swap rate.
        floating = fixed._replace(notional=-fixed.notional, rate=fixings.value(name, date), rate_steps=())
        if expand([(0, fixed), (0, floating)], fixings, [self.where])["amount"].sum() <= 0:
            return []
        legs = tuple(stream._replace(notional=held * stream.notional) for stream in (fixed, floating))
        return [CashSettlement(legs, paid.item())]


class CancellableSwap(Swap, Option, WithExercise):
    """A swap that `cancelled_by` may end, at no cost, on any date in `exercise`.

    It then stops where the next floating period would have started. `exercised` is the date on which that was done.
    """

    type: Literal["cancellable_swap"] = "cancellable_swap"  # type: ignore[assignment]
    cancelled_by: Literal["bank", "counterparty"]

    @model_validator(mode="after")
    def _check_plain(self) -> Self:
        given = {"cap": self.cap is not None, "floor": self.floor is not None, "arrears": self.arrears}
        for key in (key for key, is_given in given.items() if is_given):
            raise InputError("is not supported on a cancellable swap; write it as a payoff", key=key)
        return self

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        held = 1 if self.cancelled_by == "bank" else -1
        streams = swap_streams(self, conventions, self._sign, self.rate, self.spread)
        dates, premium = exercise_dates(streams, self.exercise), self._premium(held, streams[0].style.currency)
        if (used := self._used(dates, fixings.as_of)) is not None:
            return [*_cut(streams, used, "before"), *premium]
        # Whoever cancels enters the reverse of their own side.
        reverse = [stream._replace(notional=-held * stream.notional) for stream in streams]
        return [*streams, *_bermudan(reverse, dates, held, True, fixings), *premium]
