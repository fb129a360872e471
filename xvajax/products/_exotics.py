"""Options that depend on the path of one price, whether that is an exchange rate's or an asset's."""

from abc import abstractmethod
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from xvajax._records import Date, Dates, Price
from xvajax.conventions._tenors import Period
from xvajax.numerics._kinks import positive_part, safe_divide
from xvajax.products._contracts import Contract, Flows, Observable, Seen
from xvajax.products._payoff import Calendar, Payoff, check_term


class PriceOption(Payoff):
    """An option on `notional` units of something, which pays in the currency of its `strike`."""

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
        """`at_end` if only the last date pays."""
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
    """One that fixes every `frequency` after `start`, up to `end`."""

    start: Date
    end: Date
    frequency: Period

    def _dates(self, calendar: Calendar) -> np.ndarray:
        check_term(self.start, self.end)
        return calendar.periods(self._price.name, self.start, self.end, self.frequency).end


def gain_at(seen: Seen, price: Array) -> Array:
    return seen["direction"] * (price - seen["strike"])


def _barrier_step(seen: Seen, state: dict[str, Array]) -> Flows:
    # A Brownian bridge that starts and ends at these distances stays clear with the probability 1 − exp(−2ab/variance).
    room = positive_part(seen["up"] * jnp.log(seen["barrier"] / seen["spot"]))
    clear = jnp.where(
        seen["variance"] > 0, -jnp.expm1(-2 * safe_divide(room * state["room"], seen["variance"])), room > 0
    )
    alive = state["alive"] * clear
    pay = seen["last"] * positive_part(gain_at(seen, seen["spot"])) * jnp.where(seen["in"], 1 - alive, alive)
    return Flows(pay, {"alive": alive, "room": room})


class Barrier(PriceOption):
    """An option that expires on `end`, with a `barrier` that is watched without pause, and has not been hit before
    today.
    """

    end: Date
    barrier: Price
    knock: Literal["up-and-out", "up-and-in", "down-and-out", "down-and-in"]

    def contract(self, calendar: Calendar) -> Contract:
        expiry = calendar.following(self._price.name, self.end)
        # Crossing between dates is exact, so weekly dates only serve to keep exposure up to date.
        dates = np.append(
            calendar.today + np.arange(0, (expiry - calendar.today).astype(int), 7).astype("m8[D]"), expiry
        )
        terms = {
            "barrier": self.barrier,
            "up": 1 if self.knock.startswith("up") else -1,
            "in": self.knock.endswith("in"),
        }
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


class Exercisable(PriceOption):
    """An option that may be exercised on any of the dates in `exercise`."""

    exercise: Dates

    def contract(self, calendar: Calendar) -> Contract:
        dates = np.unique(calendar.following(self._price.name, self.exercise))
        dates = dates[(dates >= calendar.today) | (dates == dates[-1])]
        return self._contract(calendar, dates, {}, False, function=_exercise, calls=dict.fromkeys(dates[:-1], "holder"))
