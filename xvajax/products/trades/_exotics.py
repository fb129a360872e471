"""Options that depend on the path of one price, whether that is an exchange rate's or an asset's."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError
from xvajax._records import Date, Price
from xvajax.conventions import Conventions, Period, days
from xvajax.market import Fixings
from xvajax.numerics import Array, positive_part, safe_divide
from xvajax.products._contracts import Contract, Flows, Observable, Seen
from xvajax.products._exercise import WithExercise
from xvajax.products._payoff import Calendar, Payoff, gain_at
from xvajax.products._pieces import Piece
from xvajax.products._trade import Trade, check_term

_DAY = np.timedelta64(1, "D")


class PriceOption(Payoff):
    """An option on `notional` units of a currency or an asset, which pays in the currency of its `strike`."""

    side: Literal["buy", "sell"]
    strike: Price
    option: Literal["call", "put"]

    @property
    @abstractmethod
    def _price(self) -> Observable: ...

    @property
    def _pays_in(self) -> str:
        return self._price.sides[1]

    def _contract(
        self, calendar: Calendar, dates: np.ndarray, terms: dict[str, Any], at_end: bool, **rest: Any
    ) -> Contract:
        """Return the option's contract on `dates`. Set `at_end` if only the last date pays."""
        direction, last = 1.0 if self.option == "call" else -1.0, np.arange(len(dates)) == len(dates) - 1
        return Contract(
            dates=dates,
            paid=np.where(last | (not at_end), calendar.spot(self._price.name, dates), dates),
            currency=self._pays_in,
            terms={"strike": self.strike, "direction": direction, "last": last} | terms,
            delta=direction * rest.pop("size", 1.0),
            observe=rest.pop("observe", {"spot": self._price}),
            **rest,
        )


class Scheduled(PriceOption):
    """An option whose price fixes every `frequency` after `start`, up to `end`."""

    start: Date
    end: Date
    frequency: Period

    def _dates(self, calendar: Calendar) -> np.ndarray:
        check_term(self.start, self.end)
        name, end = self._price.name, days(self.end)
        dates = calendar.periods(name, self.start, end, self.frequency).end
        # The last fixing is the expiry, which stands on one centre's holiday.
        return np.union1d(dates[:-1][dates[:-1] < end], end) if calendar.expiry(name, end) == end else dates


def _barrier_step(seen: Seen, state: dict[str, Array]) -> Flows:
    # A Brownian bridge that starts and ends at these distances stays clear with the probability 1 − exp(−2ab/variance).
    distance = seen["up"] * jnp.log(seen["barrier"] / seen["spot"])
    room = positive_part(distance)
    exponent = -2 * safe_divide(room * state["room"], seen["variance"])
    clear = jnp.where(seen["variance"] > 0, -jnp.expm1(exponent), room > 0)
    if "opens" in seen:
        clear = jnp.where(seen["opens"], seen.above(distance, 0.0), clear)
    alive = state["alive"] * clear
    pay = seen["last"] * positive_part(gain_at(seen, seen["spot"])) * jnp.where(seen["in"], 1 - alive, alive)
    return Flows(pay, {"alive": alive, "room": room})


class Barrier(PriceOption):
    """An option that expires on `end`, with a `barrier` that is watched without pause from `start`.

    Before today, it was hit if a fixing was at it or beyond it. With no `start`, it has not been hit before today.
    """

    start: Date | None = None
    end: Date
    barrier: Price
    knock: Literal["up-and-out", "up-and-in", "down-and-out", "down-and-in"]

    @property
    def _up(self) -> int:
        return 1 if self.knock.startswith("up") else -1

    @abstractmethod
    def _plain(self) -> Trade:
        """Return the European option that this one becomes by knocking in."""

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        if not self._was_hit(Calendar(fixings.as_of, conventions), fixings):
            return super().pieces(conventions, fixings)
        if self.knock.endswith("in"):
            return self._plain().pieces(conventions, fixings)
        return self._premium(1 if self.side == "buy" else -1, self._pays_in)

    def _was_hit(self, calendar: Calendar, fixings: Fixings) -> bool:
        """Return whether past fixings show that the barrier was hit.

        One fixing is enough to show a hit. To show that there was none, every business day's is needed.
        """
        if not self.start:
            return False
        if self.start > self.end:
            raise InputError(f"{self.start} is after the end {self.end}; correct one of them", key="start")
        name = self._price.name
        expiry = calendar.expiry(name, self.end)
        if calendar.spot(name, expiry) <= calendar.today:
            return False
        stop = np.minimum(expiry, fixings.last_known(name)) + _DAY
        given = (fixings.value(name, day) for day in np.arange(days(self.start), stop) if fixings.has(name, day))
        if any(self._up * (price - self.barrier) >= 0 for price in given):
            return True
        for day in calendar.business_days(name, self.start, stop):
            fixings.value(name, day)
        return False

    def contract(self, calendar: Calendar) -> Contract:
        expiry = calendar.expiry(self._price.name, self.end)
        first = max(calendar.today, days(self.start)) if self.start else calendar.today
        # Crossing between dates is exact, so weekly dates only serve to keep exposure up to date.
        dates = np.append(np.arange(first, days(expiry), 7 * _DAY), expiry)
        terms: dict[str, Any] = {"barrier": self.barrier, "up": self._up, "in": self.knock.endswith("in")}
        if first > calendar.today:
            terms["opens"] = dates == first
        observe = {"spot": self._price, "variance": self._price._replace(kind="variance")}
        state = {"alive": 1.0, "room": 0.0}
        return self._contract(
            calendar, dates, terms, True, function=_barrier_step, observe=observe, state=state, regress=["alive"]
        )


def _asian_fixing(seen: Seen, state: dict[str, Array]) -> Flows:
    gain = state["gain"] + seen["weight"] * gain_at(seen, seen["spot"])
    return Flows(seen["last"] * positive_part(gain), {"gain": gain, "in_the_money": positive_part(gain)})


class Asian(Scheduled):
    """An option on the average of the fixings, every `frequency` after `start` up to `end`."""

    def contract(self, calendar: Calendar) -> Contract:
        dates, state = self._dates(calendar), {"gain": 0.0, "in_the_money": 0.0}
        return self._contract(calendar, dates, {"weight": 1 / len(dates)}, True, function=_asian_fixing, state=state)


def _exercise(seen: Seen, state: dict[str, Array]) -> Flows:
    gain = gain_at(seen, seen["spot"])
    return Flows(seen["last"] * positive_part(gain), fee=(1 - seen["last"]) * gain)


class Exercisable(PriceOption, WithExercise):
    """An option that may be exercised on any of the dates in `exercise`.

    On the last it is exercised if it is in the money, unless `exercised` says otherwise.
    """

    def contract(self, calendar: Calendar) -> Contract:
        dates = calendar.expiry(self._price.name, self.exercise)
        if (used := self._used(dates, calendar.today)) is not None:
            dates = days([used])
        else:
            dates = np.unique(dates[(dates >= calendar.today) | ((dates == dates[-1]) & (self.exercised is None))])
        return self._contract(calendar, dates, {}, False, function=_exercise, calls=dict.fromkeys(dates[:-1], "holder"))
