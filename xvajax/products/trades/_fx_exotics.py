"""FX options that depend on the path. Each is on `notional` of the pair's first currency, and pays in its second."""

from typing import Literal

import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError
from xvajax._records import Pair, Price
from xvajax.market import Fixings
from xvajax.numerics import Array, positive_part
from xvajax.products._contracts import Contract, Flows, Observable, Seen, fx
from xvajax.products._payoff import Calendar, gain_at, up_to
from xvajax.products._trade import Trade
from xvajax.products.trades._exotics import Asian, Barrier, Exercisable, PriceOption, Scheduled
from xvajax.products.trades._fx import FxOption

# Gains that add up to the target in decimals can fall short of it by this share in binary.
_ROUNDING = 1e-12


class _OnPair(PriceOption):
    pair: Pair

    @property
    def _price(self) -> Observable:
        return fx(self.pair)


class FxBarrier(_OnPair, Barrier):
    """An option that expires on `end`, with a `barrier` that is watched without pause from `start`, or from today."""

    type: Literal["fx_barrier"] = "fx_barrier"

    def _plain(self) -> Trade:
        return self._as(FxOption, settlement="cash")


class FxAsian(_OnPair, Asian):
    """An option on the average of the fixings, every `frequency` after `start` up to `end`."""

    type: Literal["fx_asian"] = "fx_asian"


class FxBermudan(_OnPair, Exercisable):
    """An option that may be exercised on any of the dates in `exercise`."""

    type: Literal["fx_bermudan"] = "fx_bermudan"


def _target_fixing(seen: Seen, state: dict[str, Array]) -> Flows:
    gain, target = positive_part(gain_at(seen, seen["spot"])), seen["target"]
    # Gains only rise, so one test says whether it is alive. They stop counting at twice the target, to keep its ramp
    # narrow.
    gained = jnp.minimum(state["gained"] + gain, 2 * target)
    alive, left = seen.above(target, gained), positive_part(target - gained)
    paid = gain * (seen["full"] * state["alive"] + seen["none"] * alive) + seen["capped"] * (state["left"] - left)
    loss = state["alive"] * seen["leverage"] * (gain - gain_at(seen, seen["spot"]))
    return Flows(paid - loss, {"alive": alive, "gained": gained, "left": left, "left2": left**2})


class FxTarf(_OnPair, Scheduled):
    """A strip of forwards that stops once the gains, in units of the rate, reach `target`.

    Losses count `leverage` times.

    A `call` buys the first currency. `last_gain` says how much is paid of the gain that reaches the target.
    """

    type: Literal["fx_tarf"] = "fx_tarf"
    target: Price
    leverage: Price = 1.0
    last_gain: Literal["capped", "full", "none"] = "capped"

    def _shortened(self, contract: Contract, fixings: Fixings) -> Contract:
        gained, direction = 0.0, 1 if self.option == "call" else -1
        for date in contract.dates[contract.dates <= fixings.last_known(self.pair)]:
            gained += max(direction * (fixings.value(self.pair, date) - self.strike), 0)
            if gained >= self.target * (1 - _ROUNDING):
                return up_to(contract, date)
        return contract

    def contract(self, calendar: Calendar) -> Contract:
        if self.target > 10 * self.strike:
            problem = f"{self.target:g} is far above the strike"
            raise InputError(f"{problem}; give it in units of the rate, as in 0.15", key="target")
        terms = {"target": self.target, "leverage": self.leverage}
        terms |= {key: self.last_gain == key for key in ("capped", "full", "none")}
        state = {"alive": 1.0, "gained": 0.0, "left": self.target, "left2": self.target**2}
        dates, regress = self._dates(calendar), ["alive", "left", "left2"]
        size = np.full(len(dates), max(self.leverage, 1))
        return self._contract(
            calendar, dates, terms, False, function=_target_fixing, state=state, regress=regress, size=size
        )
