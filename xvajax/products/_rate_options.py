"""Caps, floors, collars, digitals, swaptions and cancellable swaps."""

from collections.abc import Iterable
from typing import Literal, Self

from pydantic import model_validator

from xvajax._errors import InputError
from xvajax._records import Dates, Rate
from xvajax.conventions._calendars import adjust
from xvajax.conventions._day_counts import DayCount
from xvajax.conventions._indices import Conventions
from xvajax.conventions._names import IndexName
from xvajax.conventions._tenors import Tenor
from xvajax.market._fixings import Fixings
from xvajax.products._pieces import Bermudan, Optionlets, Piece, Stream
from xvajax.products._rates import Coupons, Frequency, Swap, floating_style, swap_streams
from xvajax.products._trade import Option


class _Strip(Coupons, Option):
    """One option on each period's rate, the first included. Those on an overnight index are quarterly by default."""

    side: Literal["buy", "sell"]
    index: IndexName
    strike: Rate
    arrears: bool = False

    def _strip(self, conventions: Conventions, *options: tuple[int, int, float, float | None]) -> list[Piece]:
        """From each option's sign to the buyer, direction, strike and digital payout."""
        index = self._index(self.index, conventions)
        assert index is not None
        held = 1 if self.side == "buy" else -1
        (stream,) = self._amortised(
            self._stream(
                floating_style(index, Tenor(3)),
                self.frequency,
                self.day_count,
                held,
                0.0,
                **self._fixing(index, self.arrears),
            )
        )
        strips = [
            Optionlets(stream._replace(notional=sign * stream.notional, rate=-strike), direction, payout)
            for sign, direction, strike, payout in options
        ]
        return [*strips, *self._premium(held, index.currency)]


class Cap(_Strip):
    """Pays the excess of each period's rate over `strike`."""

    type: Literal["cap"] = "cap"

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._strip(conventions, (1, 1, self.strike, None))


class Floor(_Strip):
    """Pays the shortfall of each period's rate below `strike`."""

    type: Literal["floor"] = "floor"

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._strip(conventions, (1, -1, self.strike, None))


class Collar(_Strip):
    """The buyer has a cap at `strike`, and has sold a floor at `floor`."""

    type: Literal["collar"] = "collar"
    floor: Rate

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        if self.floor > self.strike:
            raise InputError(f"{self.floor:g} is above the strike {self.strike:g}; correct one of them", key="floor")
        return self._strip(conventions, (1, 1, self.strike, None), (-1, -1, self.floor, None))


class Digital(_Strip):
    """Pays a coupon of `rate` for each period whose rate is above `strike` (a `call`), or below it (a `put`)."""

    type: Literal["digital"] = "digital"
    option: Literal["call", "put"]
    rate: Rate

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        return self._strip(conventions, (1, 1 if self.option == "call" else -1, self.strike, self.rate))


def _bermudan(streams: list[Stream], exercise: Dates, held: int, physical: bool, fixings: Fixings) -> list[Piece]:
    """The option to enter the streams, if it has a date left."""
    schedule = streams[0].style.schedule
    dates = tuple(
        date.item() for date in sorted(set(adjust(exercise, schedule.calendar, schedule.roll))) if date >= fixings.as_of
    )
    return [Bermudan(tuple(streams), dates, held, physical)] if dates else []


class Swaption(Coupons, Option):
    """The right, on any date in `exercise`, to the coupons of a swap at `strike` that start on or after it.

    `payer` pays fixed. `cash` settles at that swap's value on the exercise date.
    """

    type: Literal["swaption"] = "swaption"
    side: Literal["buy", "sell"]
    index: IndexName
    strike: Rate
    option: Literal["payer", "receiver"]
    exercise: Dates
    settlement: Literal["cash", "physical"] = "physical"
    float_frequency: Frequency | None = None
    float_day_count: DayCount | None = None

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        held, streams = (
            1 if self.side == "buy" else -1,
            swap_streams(self, conventions, 1 if self.option == "receiver" else -1, self.strike, 0.0),
        )
        option = _bermudan(streams, self.exercise, held, self.settlement == "physical", fixings)
        if not option and self.settlement == "physical" and self.end > fixings.as_of:
            raise InputError(
                f"{self.exercise[-1]} has passed; book the swap that it became, or remove it", key="exercise"
            )
        return [*option, *self._premium(held, streams[0].style.currency)]


class CancellableSwap(Swap, Option):
    """A swap whose coupons from any date in `exercise` onwards may be cancelled, at no cost, by `cancelled_by`."""

    type: Literal["cancellable_swap"] = "cancellable_swap"  # type: ignore[assignment]
    exercise: Dates
    cancelled_by: Literal["bank", "counterparty"]

    @model_validator(mode="after")
    def _check_plain(self) -> Self:
        for key in (key for key in ("cap", "floor", "arrears") if getattr(self, key) not in (None, False)):
            raise InputError("is not supported on a cancellable swap; write it as a payoff", key=key)
        return self

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        held, sign = 1 if self.cancelled_by == "bank" else -1, 1 if self.side == "receive" else -1
        # Whoever cancels enters the reverse of their own side.
        reverse = swap_streams(self, conventions, -held * sign, self.rate, self.spread)
        option = _bermudan(reverse, self.exercise, held, True, fixings)
        return [*super().pieces(conventions, fixings), *option, *self._premium(held, reverse[0].style.currency)]
