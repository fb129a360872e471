"""Payoffs as plain JAX functions: what a contract is, what it can observe, and what its function is given."""

import datetime as dt
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from xvajax._records import parse_currency, parse_pair
from xvajax.conventions import Tenor, currency_of, is_asset, parse_asset, parse_period
from xvajax.numerics import Array, jump


class Observable(NamedTuple):
    """Something in the market that a payoff reads on each of its dates."""

    kind: str
    name: str
    tenor: Tenor | None = None

    @property
    def sides(self) -> tuple[str, ...]:
        """Return what a price is of and the currency that it is in, or for rates their currency alone."""
        if is_asset(self.name):
            return self.name, currency_of(self.name)
        return (self.name[:3], self.name[3:]) if self.kind in ("price", "variance") else (self.name[:3],)


def rate(index: str) -> Observable:
    """Return the observable for a rate index's fixing, as a decimal.

    Args:
        index: the index's name, such as `EUR-EURIBOR-6M`.
    """
    return Observable("rate", index)


def swap_rate(index: str, tenor: str | Tenor) -> Observable:
    """Return the observable for the par rate of an index's swap from spot, as a decimal.

    Its past fixings are named like `EUR-EURIBOR-6M/10Y`.

    Args:
        index: the name of the floating leg's index, whose conventions the swap follows.
        tenor: the swap's length, such as `10Y`.
    """
    return Observable("swap_rate", index, parse_period(tenor))


def annuity(index: str, tenor: str | Tenor) -> Observable:
    """Return the observable for the value of the fixed leg of an index's swap from spot.

    The leg has a rate of 1 and a notional of 1. The observable has no past fixings.

    Args:
        index: the name of the floating leg's index, whose conventions the swap follows.
        tenor: the swap's length, such as `10Y`.
    """
    return Observable("annuity", index, parse_period(tenor))


def bond(currency: str, tenor: str | Tenor) -> Observable:
    """Return the observable for the price of a zero-coupon bond that pays 1. It has no past fixings.

    Args:
        currency: the bond's currency, such as `EUR`.
        tenor: the time from each observation date to the bond's maturity, such as `5Y`.
    """
    return Observable("bond", parse_currency(currency), parse_period(tenor))


def fx(pair: str) -> Observable:
    """Return the observable for an FX spot rate, in units of the second currency for one of the first.

    Args:
        pair: the two currencies, such as `EURUSD`.
    """
    return Observable("price", parse_pair(pair))


def fx_variance(pair: str) -> Observable:
    """Return the observable for the variance of a log FX spot rate, which is not annualised.

    It accrues since the contract's previous date, or since today if that is later.

    Args:
        pair: the two currencies, such as `EURUSD`.
    """
    return Observable("variance", parse_pair(pair))


def equity(name: str) -> Observable:
    """Return the observable for an equity's spot price. Its past fixings are named like `equity/USD-SPX`.

    Args:
        name: the currency of the price and then the equity's name, such as `USD-SPX`.
    """
    return Observable("price", f"equity/{parse_asset(name)}")


def equity_variance(name: str) -> Observable:
    """Return the observable for the variance of an equity's log spot price, which is not annualised.

    It accrues since the contract's previous date, or since today if that is later.

    Args:
        name: the currency of the price and then the equity's name, such as `USD-SPX`.
    """
    return Observable("variance", equity(name).name)


def commodity(name: str) -> Observable:
    """Return the observable for a commodity's price for delivery on the day.

    Its past fixings are named like `commodity/USD-BRENT`.

    Args:
        name: the currency of the price and then the commodity's name, such as `USD-BRENT`.
    """
    return Observable("price", f"commodity/{parse_asset(name)}")


class Seen(Mapping[str, Array]):
    """What a payoff function reads on one date: the contract's observations and terms, by name.

    Each observation is an array over the paths.

    Args:
        values: the observations and the terms, by name.
        smooth: whether `above` is a ramp instead of a step.
    """

    def __init__(self, values: Mapping[str, Array], smooth: bool) -> None:
        self._values, self._smooth = values, smooth

    def __getitem__(self, name: str) -> Array:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def above(self, x: Array, level: Array | float) -> Array:
        """Return 1 where x > level, and 0 elsewhere.

        Multiply by the result: a comparison would lose the jump's part of every sensitivity.

        Args:
            x: the quantity to test, on each path.
            level: the level at which the payoff jumps, in the same unit.
        """
        return jump(x - level + np.zeros(1), self._smooth)


class Flows(NamedTuple):
    """What a payoff function returns for one date. Amounts are per unit of notional, and are paid to the holder.

    With several currencies, each amount is a tuple, in the order of the contract's `currency`.

    Attributes:
        pay: the amount paid unless the contract was called on an earlier date.
        state: the new values of the running values that change, by name.
        called: the amount paid if the contract was called on or before this date.
        fee: the amount paid if the contract is called on this date.
    """

    pay: Any = 0.0
    state: Mapping[str, Array] = {}
    called: Any = 0.0
    fee: Any = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Contract:
    """A payoff on a schedule of dates, for a notional of 1. `Payoff.contract` returns one.

    Args:
        function: `function(seen, state) -> Flows`, called on each date in turn. Trades with one function compile once.
        dates: rising observation dates. Past ones read the job's fixings.
        observe: what `seen` holds, by name. The first drives the regression, and sets the trade's regulatory class.
        currency: the currency of the amounts, or a tuple of several.
        terms: further numbers for `seen`, by name. Each is one number for all dates, or one for each date.
        state: the running values before the first date.
        paid: the day on which each date's amounts are paid; by default the date itself.
        calls: the dates on which the `holder` or the `issuer` may call.
        exercised: the call date, not after today, on which the call was made. Without it, none has been.
        settlement: `cash` if a call is settled at once at the value of the `called` flows.
        regress: the running values that the future depends on; by default all.
        relative: a running value that holds a past level of the first observable, a price. The regression is then on
            the price over that level, as suits a payoff of returns.
        delta: the holder's supervisory delta to the first observable; or one for each date, which add up until paid.
    """

    function: Callable[[Seen, dict[str, Array]], Flows]
    dates: Any
    observe: Mapping[str, Observable]
    currency: str | tuple[str, ...]
    terms: Mapping[str, Any] = field(default_factory=dict)
    state: Mapping[str, float] = field(default_factory=dict)
    paid: Any = None
    calls: Mapping[dt.date | np.datetime64, Literal["holder", "issuer"]] = field(default_factory=dict)
    exercised: dt.date | np.datetime64 | None = None
    settlement: Literal["physical", "cash"] = "physical"
    regress: Sequence[str] | None = None
    relative: str | None = None
    delta: Any = 1.0

    @property
    def first(self) -> Observable:
        """Return the first observable, which drives the regression and sets the trade's regulatory class."""
        return next(iter(self.observe.values()))

    @property
    def currencies(self) -> tuple[str, ...]:
        """Return the currencies of the amounts as a tuple, even if there is only one."""
        return (self.currency,) if isinstance(self.currency, str) else tuple(self.currency)
