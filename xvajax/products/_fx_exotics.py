"""FX options that depend on the path. Each is on `notional` of the pair's first currency, and pays in its second."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError
from xvajax._records import Date, Dates, Pair, Price
from xvajax.conventions._tenors import Period
from xvajax.numerics._arrays import Array
from xvajax.numerics._kinks import positive_part, safe_divide
from xvajax.products._contracts import Contract, Flows, Seen, fx, fx_variance
from xvajax.products._payoff import Calendar, Payoff, check_term


class _FxPayoff(Payoff):
    side: Literal["buy", "sell"]
    pair: Pair
    strike: Price
    option: Literal["call", "put"]

    def _contract(
        self, calendar: Calendar, dates: np.ndarray, terms: dict[str, Any], at_end: bool, **rest: Any
    ) -> Contract:
        """`at_end` if only the last date pays."""
        direction, last = 1.0 if self.option == "call" else -1.0, np.arange(len(dates)) == len(dates) - 1
        return Contract(
            dates=dates,
            paid=np.where(last | (not at_end), calendar.spot(self.pair, dates), dates),
            currency=self.pair[3:],
            terms={"strike": self.strike, "direction": direction, "last": last} | terms,
            delta=direction * rest.pop("size", 1.0),
            observe=rest.pop("observe", {"spot": fx(self.pair)}),
            **rest,
        )


class _Fixings(_FxPayoff):
    start: Date
    end: Date
    frequency: Period

    def _dates(self, calendar: Calendar) -> np.ndarray:
        check_term(self.start, self.end)
        return calendar.periods(self.pair, self.start, self.end, self.frequency).end


def _gain(seen: Seen, price: Array) -> Array:
    return seen["direction"] * (price - seen["strike"])


def _barrier_step(seen: Seen, state: dict[str, Array]) -> Flows:
    # A Brownian bridge that starts and ends at these distances stays clear with the probability 1 − exp(−2ab/variance).
    room = positive_part(seen["up"] * jnp.log(seen["barrier"] / seen["spot"]))
    clear = jnp.where(
        seen["variance"] > 0, -jnp.expm1(-2 * safe_divide(room * state["room"], seen["variance"])), room > 0
    )
    alive = state["alive"] * clear
    pay = seen["last"] * positive_part(_gain(seen, seen["spot"])) * jnp.where(seen["in"], 1 - alive, alive)
    return Flows(pay, {"alive": alive, "room": room})


class FxBarrier(_FxPayoff):
    """An option that expires on `end`, with a `barrier` that is watched without pause, and has not been hit before
    today.
    """

    type: Literal["fx_barrier"] = "fx_barrier"
    end: Date
    barrier: Price
    knock: Literal["up-and-out", "up-and-in", "down-and-out", "down-and-in"]

    def contract(self, calendar: Calendar) -> Contract:
        expiry = calendar.following(self.pair, self.end)
        # Crossing between dates is exact, so weekly dates only serve to keep exposure up to date.
        dates = np.append(
            calendar.today + np.arange(0, (expiry - calendar.today).astype(int), 7).astype("m8[D]"), expiry
        )
        terms = {
            "barrier": self.barrier,
            "up": 1 if self.knock.startswith("up") else -1,
            "in": self.knock.endswith("in"),
        }
        observe = {"spot": fx(self.pair), "variance": fx_variance(self.pair)}
        state = {"alive": 1.0, "room": 0.0}
        return self._contract(
            calendar, dates, terms, True, function=_barrier_step, observe=observe, state=state, regress=["alive"]
        )


def _asian_fixing(seen: Seen, state: dict[str, Array]) -> Flows:
    gain = state["gain"] + seen["weight"] * _gain(seen, seen["spot"])
    return Flows(seen["last"] * positive_part(gain), {"gain": gain, "in_the_money": positive_part(gain)})


class FxAsian(_Fixings):
    """An option on the average of the fixings, every `frequency` after `start` up to `end`."""

    type: Literal["fx_asian"] = "fx_asian"

    def contract(self, calendar: Calendar) -> Contract:
        dates, state = self._dates(calendar), {"gain": 0.0, "in_the_money": 0.0}
        return self._contract(calendar, dates, {"weight": 1 / len(dates)}, True, function=_asian_fixing, state=state)


def _exercise(seen: Seen, state: dict[str, Array]) -> Flows:
    gain = _gain(seen, seen["spot"])
    return Flows(seen["last"] * positive_part(gain), fee=(1 - seen["last"]) * gain)


class FxBermudan(_FxPayoff):
    """An option that may be exercised on any of the dates in `exercise`."""

    type: Literal["fx_bermudan"] = "fx_bermudan"
    exercise: Dates

    def contract(self, calendar: Calendar) -> Contract:
        dates = np.unique(calendar.following(self.pair, self.exercise))
        dates = dates[(dates >= calendar.today) | (dates == dates[-1])]
        return self._contract(calendar, dates, {}, False, function=_exercise, calls=dict.fromkeys(dates[:-1], "holder"))


def _target_fixing(seen: Seen, state: dict[str, Array]) -> Flows:
    gain, target = positive_part(_gain(seen, seen["spot"])), seen["target"]
    # Gains only rise, so one test says whether it is alive. They stop counting at twice the target, to keep its ramp
    # narrow.
    gained = jnp.minimum(state["gained"] + gain, 2 * target)
    alive, left = seen.above(target, gained), positive_part(target - gained)
    paid = gain * (seen["full"] * state["alive"] + seen["none"] * alive) + seen["capped"] * (state["left"] - left)
    loss = state["alive"] * seen["leverage"] * (gain - _gain(seen, seen["spot"]))
    return Flows(paid - loss, {"alive": alive, "gained": gained, "left": left, "left2": left**2})


class FxTarf(_Fixings):
    """A strip of forwards that stops once the gains, in units of the rate, reach `target`.

    Losses count `leverage` times.

    A `call` buys the first currency. `last_gain` says how much is paid of the gain that reaches the target.
    """

    type: Literal["fx_tarf"] = "fx_tarf"
    target: Price
    leverage: Price = 1.0
    last_gain: Literal["capped", "full", "none"] = "capped"

    def contract(self, calendar: Calendar) -> Contract:
        if self.target > 10 * self.strike:
            raise InputError(
                f"{self.target:g} is far above the strike; give it in units of the rate, as in 0.15", key="target"
            )
        terms = {"target": self.target, "leverage": self.leverage} | {
            key: self.last_gain == key for key in ("capped", "full", "none")
        }
        state = {"alive": 1.0, "gained": 0.0, "left": self.target, "left2": self.target**2}
        dates = self._dates(calendar)
        return self._contract(
            calendar,
            dates,
            terms,
            False,
            function=_target_fixing,
            state=state,
            regress=["alive", "left", "left2"],
            size=np.full(len(dates), max(self.leverage, 1)),
        )
