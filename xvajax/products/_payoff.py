"""The base of trades that are written as contracts, and the calendar work that they need."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from xvajax._errors import InputError, choices, counted
from xvajax._plug_ins import cause_of
from xvajax._records import parse_currency
from xvajax.conventions import (
    Conventions,
    DayCount,
    FxPair,
    RateIndex,
    Schedule,
    Tenor,
    adjust,
    advance,
    business_days,
    days,
    is_asset,
    parse_period,
    usual_fixing,
)
from xvajax.market import Fixings
from xvajax.numerics import Array, positive_part
from xvajax.products._contracts import Contract, Flows, Observable, Seen
from xvajax.products._exercise import fx_expiry
from xvajax.products._pieces import Piece, Scripted
from xvajax.products._trade import Option

MOST_DATES = 4000


class Periods(NamedTuple):
    """Accrual periods: their adjusted start and end dates, and their lengths in years."""

    start: Shaped[np.ndarray, " period"]
    end: Shaped[np.ndarray, " period"]
    accrual: Float[np.ndarray, " period"]


class Calendar:
    """Date arithmetic by the job's conventions, which `Payoff.contract` is given. Dates are NumPy days.

    In every method, `name` is an index, an FX pair, or an asset with its class, such as `equity/USD-SPX`.

    Args:
        as_of: the valuation date, which is kept as `today`.
        conventions: the job's indices, pairs, assets and calendars.
    """

    def __init__(self, as_of: np.datetime64, conventions: Conventions) -> None:
        self.today, self._conventions = as_of, conventions

    def _market(self, name: str) -> RateIndex | FxPair:
        if is_asset(name := usual_fixing(name) if "/" in name else name):
            return self._conventions.asset(name)
        return self._conventions.index(name) if "-" in name else self._conventions.pair(name)

    def periods(
        self, name: str, start: Any, end: Any, frequency: str | Tenor, day_count: DayCount = "ACT/360"
    ) -> Periods:
        """Cut a term into periods, rolled modified following, with any stub at the front.

        Args:
            name: the index, pair or asset whose calendar is used.
            start: the term's first date, unadjusted.
            end: its last date, unadjusted.
            frequency: the length of a period, such as `3M`.
            day_count: the day count of the accruals. `BUS/252` is refused.

        Returns:
            The arrays `start`, `end` and `accrual`, each [period]. Accruals are in years.
        """
        schedule = Schedule(parse_period(frequency), self._market(name).calendar)
        _, starts, ends = schedule.periods(days([start]), days([end]))
        if day_count == "BUS/252":
            raise InputError("BUS/252 is not supported on a payoff; choose another day count", key="day_count")
        return Periods(starts, ends, schedule.accrual(starts, ends, day_count, (days([start]), days([end]))))

    def business_days(self, name: str, start: Any, end: Any) -> np.ndarray:
        """Return the business days in a range of dates.

        Args:
            name: the index, pair or asset whose calendar is used.
            start: the first date, which is included.
            end: the date to stop at, which is left out.
        """
        return business_days(start, end, self._market(name).calendar)

    def following(self, name: str, dates: Any) -> np.ndarray:
        """Return each date, or the next business day if it is a holiday.

        Args:
            name: the index, pair or asset whose calendar is used.
            dates: one date, or several.
        """
        return adjust(dates, self._market(name).calendar)

    def expiry(self, name: str, dates: Any) -> np.ndarray:
        """Return the day on which an option with each date expires.

        A holiday rolls to the next business day, but an FX pair's date stands while either of its centres is open.

        Args:
            name: the index, pair or asset that the option is on.
            dates: one unadjusted expiry, or several.
        """
        market = self._market(name)
        if isinstance(market, FxPair) and not is_asset(market.name):
            return fx_expiry(market, dates)
        return self.following(name, dates)

    def spot(self, name: str, dates: Any) -> np.ndarray:
        """Return the start, or the delivery, of what fixes on each date.

        Args:
            name: the index, pair or asset whose spot lag and calendar are used.
            dates: one fixing date, or several.
        """
        return self._market(name).spot(dates)

    def fixing(self, name: str, dates: Any) -> np.ndarray:
        """Return the fixing date for each start or delivery. This is the reverse of `spot`.

        Args:
            name: the index, pair or asset whose spot lag and calendar are used.
            dates: one start or delivery date, or several.
        """
        market = self._market(name)
        return market.fixing(dates) if isinstance(market, FxPair) else advance(dates, -market.spot_lag, market.calendar)


class Payoff(Option):
    """The base class of a trade whose flows a function gives.

    A subclass has a `type`, its own columns as fields, and a `contract` method. It also has every trade's columns, such
    as `trade` and `netting_set`, and those of a premium.

    Attributes:
        side: `buy` or `receive` if the bank is the contract's holder, and `sell` or `pay` if it is the issuer.
        notional: the positive number that multiplies the contract's amounts.
    """

    side: Literal["buy", "sell", "receive", "pay"]
    is_leg: ClassVar[bool] = True

    @abstractmethod
    def contract(self, calendar: Calendar) -> Contract:
        """Return the trade's payoff for a notional of 1, as its holder sees it.

        Args:
            calendar: today's date, and date arithmetic by the job's conventions.
        """

    def _checked(self, conventions: Conventions, fixings: Fixings) -> Contract:
        try:
            return checked(self.contract(Calendar(fixings.as_of, conventions)))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"its contract cannot be built ({cause_of(error)}); correct it") from error

    def _currency(self, conventions: Conventions, fixings: Fixings) -> str:
        return self._checked(conventions, fixings).currencies[0]

    def _shortened(self, contract: Contract, fixings: Fixings) -> Contract:
        """Return the contract without the dates that a past event has made void."""
        if contract.exercised is None:
            return _without_paid_call(contract, fixings.as_of)
        if contract.exercised > fixings.as_of:
            raise InputError(f"{contract.exercised} is after as_of; leave it empty until then", key="exercised")
        contract = replace(contract, calls={})
        goes_on = contract.settlement == "physical" and _has_called_flows(contract)
        return contract if goes_on else up_to(contract, contract.exercised)

    def pieces(self, conventions: Conventions, fixings: Fixings) -> Iterable[Piece]:
        contract, held = self._checked(conventions, fixings), 1 if self.side in ("buy", "receive") else -1
        if (contract.paid > fixings.as_of).any():
            contract = self._shortened(contract, fixings)
        live = [Scripted(contract, held * self.notional)] if (contract.paid > fixings.as_of).any() else []
        return [*live, *self._premium(held, contract.currencies[0])]


def _without_paid_call(contract: Contract, today: np.datetime64) -> Contract:
    """Return the contract without a call today that only ends it, and whose fee is paid today.

    Today's payments are not in the value, so such a call would seem to cost nothing.
    """
    date = today.item()
    if date not in contract.calls or contract.paid[contract.dates == today] > today or _has_called_flows(contract):
        return contract
    return replace(contract, calls={day: party for day, party in contract.calls.items() if day != date})


def up_to(contract: Contract, last: Any) -> Contract:
    """Return a checked contract without its dates after `last`."""
    kept = contract.dates <= last
    return replace(
        contract,
        dates=contract.dates[kept],
        paid=contract.paid[kept],
        terms={name: values[kept] for name, values in contract.terms.items()},
        delta=np.asarray(contract.delta)[kept] if np.ndim(contract.delta) else contract.delta,
    )


def _check_fields(contract: Contract) -> None:
    if not isinstance(contract, Contract):
        raise InputError(f"its contract method gave a {type(contract).__name__}; return a Contract")
    for key in ("observe", "terms", "state", "calls"):
        if not isinstance(getattr(contract, key), Mapping):
            raise InputError(f"its contract's {key} is not a dict; give one")
    if contract.settlement not in ("physical", "cash"):
        raise InputError(f"its contract's settlement is {contract.settlement!r}; use physical or cash")
    for name in contract.observe.keys() & contract.terms.keys():
        raise InputError(f"has both an observable and a term named {name!r}; rename one")
    if np.shape(contract.delta) not in ((), np.shape(contract.dates)) or not np.isfinite(contract.delta).all():
        raise InputError("its contract's delta must be a number, or one for each date")
    for name in (name for name, value in contract.state.items() if not isinstance(value, Real)):
        raise InputError(f"its state {name!r} is not one number; give each running value a name of its own")


def checked(contract: Contract) -> Contract:
    """Check a contract, and that its function fits it. Return it with its dates and terms as arrays."""
    _check_fields(contract)
    dates = days(contract.dates)
    paid = dates if contract.paid is None else days(contract.paid)
    is_schedule = dates.ndim == 1 and paid.shape == dates.shape
    if not is_schedule or (np.diff(dates) <= np.timedelta64(0, "D")).any() or (paid < dates).any():
        raise InputError("its dates must rise, each with one payment date that is not before it; correct the schedule")
    if len(dates) > MOST_DATES:
        raise InputError(f"has {len(dates):,} dates, past the limit of {MOST_DATES:,}; observe less often")
    if not contract.observe or not all(isinstance(observable, Observable) for observable in contract.observe.values()):
        raise InputError("must observe something, such as xvajax.payoffs.rate(index)")
    calls: dict[Any, Any] = {days(date).item(): party for date, party in contract.calls.items()}
    for date, party in calls.items():
        if days(date) not in dates or party not in ("holder", "issuer"):
            raise InputError(f"its call on {date} must be on one of its dates, by the holder or the issuer")
    exercised = None if contract.exercised is None else days(contract.exercised)[()]
    if exercised is not None and exercised.item() not in calls:
        raise InputError(f"{exercised} is not one of its call dates; give one of those", key="exercised")
    if contract.relative and not (contract.first.kind == "price" and contract.state.get(contract.relative, 0) > 0):
        problem = f"is relative to {contract.relative!r}, which must be a state above 0"
        raise InputError(f"{problem}, with a price observed first")
    for name in set(contract.regress or ()) - set(contract.state):
        raise InputError(f"regresses on {name!r}, which is not in its state; {choices(name, contract.state)}")
    try:
        terms = {name: np.broadcast_to(np.asarray(value, float), dates.shape) for name, value in contract.terms.items()}
    except (TypeError, ValueError):
        raise InputError(
            f"each of its terms must be a number, or one for each date; it has {counted(len(dates), 'date')}"
        ) from None
    if not np.isfinite(np.concatenate([*terms.values(), list(contract.state.values())])).all():
        raise InputError("has a term or a state that is not finite; give a large number for no limit")
    currency = tuple(map(parse_currency, contract.currencies))
    changes: dict[str, Any] = {"dates": dates, "paid": paid, "terms": terms, "calls": calls, "exercised": exercised}
    contract = replace(contract, currency=currency, **changes)
    _trace_once(contract)
    return contract


def amounts(flows: Flows, currencies: int, paths: int) -> Float[jax.Array, "3 currency path"]:
    """Return one date's amounts `pay`, `called` and `fee`, stacked in that order."""

    def by_currency(amount: Any) -> list[Any]:
        if isinstance(amount, tuple | list):
            if len(amount) != currencies:
                raise ValueError(
                    f"it gave {counted(len(amount), 'amount')} for {counted(currencies, 'currency', 'currencies')}"
                )
            return list(amount)
        return [amount] + [0.0] * (currencies - 1)

    rows = [row for amount in (flows.pay, flows.called, flows.fee) for row in by_currency(amount)]
    return jax.numpy.stack([jax.numpy.broadcast_to(row, (paths,)) * 1.0 for row in rows]).reshape(3, currencies, paths)


_TRACED: set[tuple] = set()
_HAS_JUMPS: dict[tuple, bool] = {}


def _signature(contract: Contract) -> tuple:
    return contract.function, *map(tuple, (contract.observe, contract.terms, contract.state)), len(contract.currencies)


def _trace_once(contract: Contract) -> None:
    if (key := _signature(contract)) not in _TRACED:
        traced(contract)
        _TRACED.add(key)


def has_jumps(contract: Contract) -> bool:
    """Return whether a contract's function calls `Seen.above`, and so differs when that is a ramp."""
    if (key := _signature(contract)) not in _HAS_JUMPS:
        _HAS_JUMPS[key] = len(traced(contract).eqns) != len(traced(contract, smooth=True).eqns)
    return _HAS_JUMPS[key]


def _one_date(contract: Contract, paths: jax.Array, number: jax.Array, smooth: bool = False) -> Flows:
    seen = Seen(dict.fromkeys(contract.observe, paths) | dict.fromkeys(contract.terms, number), smooth)
    return contract.function(seen, dict.fromkeys(contract.state, paths))


def _has_called_flows(contract: Contract) -> bool:
    """Return whether a call enters into other flows, rather than only ending the contract."""
    called = _one_date(contract, jax.numpy.ones(2), jax.numpy.ones(())).called
    return not (isinstance(called, Real) and called == 0)


def traced(contract: Contract, smooth: bool = False) -> Any:
    """Return the jaxpr of one date of a contract."""

    def once(paths: jax.Array, number: jax.Array) -> Any:
        flows = _one_date(contract, paths, number, smooth)
        if not isinstance(flows, Flows) or set(flows.state) - set(contract.state):
            raise ValueError("it must return Flows, whose state has only names that the contract's has")
        state = [jax.numpy.broadcast_to(value, (2,)) for value in flows.state.values()]
        return amounts(flows, len(contract.currencies), 2), state

    try:
        return jax.make_jaxpr(once)(np.zeros(2), np.zeros(()))
    except Exception as error:
        raise InputError(f"its payoff function fails on arrays of paths ({cause_of(error)}); correct it") from error


def gain_at(seen: Seen, price: Array) -> Array:
    """Return the gain from exercising at `price`, for a contract with the terms `strike` and `direction`."""
    return seen["direction"] * (price - seen["strike"])


def limited(value: Array, low: Array, high: Array) -> Array:
    """Return `value`, floored at `low` and capped at `high`, with kinks that can be differentiated twice."""
    return value + positive_part(low - value) - positive_part(value - high)
