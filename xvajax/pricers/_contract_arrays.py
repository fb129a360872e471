"""Contracts of one shape as padded arrays [trade, ...]."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real, Shaped

from xvajax.conventions import days, is_asset
from xvajax.numerics import Array, Lookup, by_owner, pad, pytree, size_class
from xvajax.pricers._context import PricingSetup
from xvajax.pricers._flows import Flows
from xvajax.products import Contract, Readings, Scripted, has_jumps
from xvajax.simulation import Drivers, Unit

Item = tuple[Scripted, dict[str, Readings]]


def _lingers(contract: Contract, unpaid: bool) -> bool:
    return bool(unpaid and contract.calls and contract.settlement == "cash")


class Shape(NamedTuple):
    """What contracts must share to be compiled once."""

    function: Callable[..., Any]
    observed: tuple[tuple[str, str], ...]  # each name and kind
    terms: tuple[str, ...]
    state: tuple[str, ...]
    regress: tuple[str, ...]
    paid_currencies: int
    currencies: int
    callable: bool
    exercised: bool  # whether it has been called already
    lingers: bool  # whether the cash that settles a call may stay unpaid
    state_jumps: bool  # whether it has both jumps and running values, which may then jump too
    relative: str | None
    first: str  # the class of the first observable: `rates`, `fx` or `asset`
    rates: tuple[int, ...]  # those of its own currencies that have a short rate
    # Those that have no driver, each with what a regression adds of it to each of `rates`.
    carried: tuple[tuple[int, tuple[float, ...]], ...]
    spots: tuple[int, ...]  # those but the first that have a value of their own
    noisy: tuple[int, ...]  # the smiles whose stochastic volatility it depends on
    smiles: tuple[tuple[str, int], ...]  # each variance that it observes of a price with a smile, and that smile

    @classmethod
    def of(cls, piece: Scripted, drivers: Drivers, unpaid: bool) -> Self:
        contract, currencies = piece.contract, drivers.with_factors(piece.currencies)
        units, signs = [drivers.units[name] for name in currencies], drivers.fx_signs[drivers.positions(currencies)]
        smiles = {frozenset((smile.first, smile.second)): n for n, smile in enumerate(drivers.smiles)}
        variances = {name: frozenset(seen.sides) for name, seen in contract.observe.items() if seen.kind == "variance"}
        moving = [*currencies, *compress(drivers.pairs, np.ptp(signs, axis=0))]
        running = (name for name in contract.state if name != contract.relative)

        def like(unit: Unit) -> tuple[float, ...]:
            weights = dict(zip(drivers.factors(unit.name), unit.like, strict=False))
            return tuple(weights.get(other.name, 0.0) for other in units if other.rate)

        return cls(
            contract.function,
            tuple((name, observable.kind) for name, observable in contract.observe.items()),
            tuple(contract.terms),
            tuple(contract.state),
            tuple(running if contract.regress is None else contract.regress),
            len(contract.currencies),
            len(currencies),
            bool(contract.calls),
            contract.exercised is not None,
            _lingers(contract, unpaid),
            bool(contract.state) and has_jumps(contract),
            contract.relative,
            "asset" if is_asset(contract.first.name) else "fx" if contract.first.sides[1:] else "rates",
            tuple(n for n, unit in enumerate(units) if unit.rate),
            tuple((n, like(unit)) for n, unit in enumerate(units) if unit.like),
            tuple(n for n, unit in enumerate(units) if n and not unit.is_factor),
            tuple(n for n, smile in enumerate(drivers.smiles) if smile.has_state and smile.name in moving),
            tuple((name, smiles[sides]) for name, sides in variances.items() if sides in smiles),
        )

    @property
    def rotated(self) -> bool:
        """Whether the contract is on rates with several factors, so that no one state can lead a regression."""
        return self.first == "rates" and self.currencies > 1 + len(self.spots)


@pytree
class Ratio:
    """An observable on each date, as flows [trade, date, flow] and their amounts in the denominator."""

    known: Float[Array, "*trade event"]  # NaN is replaced by 0
    is_known: Bool[Array, "*trade event"]
    flows: Flows
    below: Float[Array, "*trade event flow"]
    slot: Int[Array, "*trade event flow"]  # each flow's currency among the trade's own


@pytree
class Contracts:
    """Contracts of one shape. Their dates are their *events*; padding repeats the last event and pays nothing."""

    trade: Int[Array, "*trade"]
    row: Int[Array, "*trade"]
    notional: Real[Array, "*trade"]
    physical: Float[Array, "*trade"]
    currency: Int[Array, "*trade currency"]  # the position in the model of each of the contract's currencies
    time: Float[Array, "*trade event"]
    step: Int[Array, "*trade event"]  # the step of the simulation that it falls in
    rest: Int[Array, "*trade event"]  # its row in `Draws.events`
    real: Bool[Array, "*trade event"]  # whether it is not padding
    pays: Bool[Array, "*trade event"]  # whether it is real, and paid after today
    pay_time: Float[Array, "*trade event"]
    log_paid: Lookup  # [trade, event, paid currency]: today's value of a unit of its payment
    paid_slot: Int[Array, "*trade paid"]  # each paid currency's place among the contract's currencies
    terms: dict[str, Shaped[Array, "*trade event"]]
    state: dict[str, Float[Array, "*trade"]]
    ratios: dict[str, Ratio]
    pairs: dict[str, Float[Array, "*trade currency"]]  # for a variance: 1 for the pair's first and −1 for its second
    call: Int[Array, "*trade call"]  # its event
    caller: Float[Array, "*trade call"]  # 1 for the holder, −1 for the issuer, and 0 for padding
    calls_before: Int[Array, "*trade event"]
    calls_by: Int[Array, "*trade event"]
    events_by: Int[Array, "*trade date"]  # how many events have happened
    calls_by_date: Int[Array, "*trade date"]
    live: Bool[Array, "*trade date"]
    # The events that have happened and are not yet paid. Numbers past the last event stand for their calls' cash.
    pending: Int[Array, "*trade date slot"]
    is_pending: Float[Array, "*trade date slot"]
    due: Float[Array, "*trade event 3"] | None  # after a past call, which of (pay, called, fee) are due

    @classmethod
    def of(cls, items: Sequence[Item], owners: np.ndarray, setup: PricingSetup, dates: int) -> Self:
        """Lay the contracts out as arrays. `dates` is how many of the simulation's dates they reach."""
        contracts, size = [piece.contract for piece, _ in items], len(items)
        events = size_class(max(len(contract.dates) for contract in contracts))
        trades = [(owner, *item) for owner, item in zip(owners, items, strict=True)]
        rows = [_columns(piece, owner, events, setup, setup.times[:dates]) for owner, piece, _ in trades]
        for keys, axis in ((("call", "caller"), 0), (("pending", "is_pending"), 1)):
            most = size_class(max(row[keys[0]].shape[axis] for row in rows))
            for row in rows:
                row.update({key: pad(row[key], most, axis=axis) for key in keys})
        stacked = jax.tree.map(lambda *columns: np.stack(columns), *rows)
        paid = stacked.pop("paid")
        names = np.array([contract.currencies for contract in contracts], dtype=object)[:, None].repeat(events, axis=1)
        log_paid = Lookup.of(setup.curves.each(setup.curves.log_value, names.ravel(), paid.repeat(names.shape[2])))
        ratios = {
            name: _ratio([(owner, piece, readings[name]) for owner, piece, readings in trades], events, setup)
            for name, observable in contracts[0].observe.items()
            if observable.kind != "variance"
        }
        log_paid = jax.tree.map(lambda column: column.reshape(size, events, names.shape[2], -1), log_paid)
        return cls(trade=owners, row=setup.row[owners], log_paid=log_paid, ratios=ratios, **stacked)


def _columns(piece: Scripted, owner: int, events: int, setup: PricingSetup, times: np.ndarray) -> dict[str, Any]:
    contract, as_of, currencies = piece.contract, setup.curves.as_of, setup.drivers.with_factors(piece.currencies)
    assert setup.events is not None
    real, event = np.arange(events) < len(contract.dates), np.minimum(np.arange(events), len(contract.dates) - 1)
    dates, paid = np.maximum(contract.dates[event], as_of), np.maximum(contract.paid[event], as_of)
    time, pays = setup.years(dates), real & (paid > as_of)
    until = setup.years(setup.until(np.full(events, owner), paid))
    calls = sorted(date for date in contract.calls if days(date) >= as_of)
    call = np.searchsorted(contract.dates, days(calls))
    happened = time <= times[:, None]
    is_waiting = happened & pays & (until > times[:, None])
    if _lingers(contract, setup.unpaid[owner]):
        settled = setup.years(setup.until(np.full(events, owner), dates))
        is_waiting = np.hstack([is_waiting, happened & np.isin(np.arange(events), call) & (settled > times[:, None])])
    (date, waiting), due = np.nonzero(is_waiting), None
    if contract.exercised is not None:
        since = (contract.dates[event] - contract.exercised).astype(int)
        due = 1.0 * np.column_stack([since <= 0, (since >= 0) & (contract.settlement == "physical"), since == 0])
    pairs = {name: observable.sides for name, observable in contract.observe.items() if observable.kind == "variance"}
    return {
        "notional": piece.notional,
        "physical": float(contract.settlement == "physical"),
        "currency": setup.drivers.positions(currencies),
        "time": time,
        "step": np.searchsorted(times, time),
        "rest": np.where(np.isin(dates, setup.events), np.searchsorted(setup.events, dates) + 1, 0),
        "real": real,
        "pays": pays,
        "paid": paid,
        "pay_time": setup.years(paid),
        "paid_slot": np.array([currencies.index(name) for name in contract.currencies]),
        "terms": {name: values[event] for name, values in contract.terms.items()},
        "state": {name: float(value) for name, value in contract.state.items()},
        "pairs": {
            name: np.array([(currency == pair[0]) - (currency == pair[1]) for currency in currencies], float)
            for name, pair in pairs.items()
        },
        "call": call,
        "caller": np.array([1.0 if contract.calls[date] == "holder" else -1.0 for date in calls]),
        "calls_before": np.searchsorted(call, np.arange(events)),
        "calls_by": np.searchsorted(call, np.arange(events), "right"),
        "events_by": np.sum(happened & real, axis=1),
        "calls_by_date": np.sum(happened[:, call], axis=1),
        "live": times < until.max(),
        "pending": by_owner(waiting, date, len(times)),
        "is_pending": by_owner(np.ones(len(date)), date, len(times)),
        "due": due,
    }


def _ratio(readings: Sequence[tuple[int, Scripted, Readings]], events: int, setup: PricingSetup) -> Ratio:
    flows = np.concatenate([reading.flows for _, _, reading in readings])
    event = np.concatenate([n * events + reading.flows["owner"] for n, (_, _, reading) in enumerate(readings)])
    flows["owner"] = np.concatenate([np.full(len(reading.flows), setup.row[owner]) for owner, _, reading in readings])
    slot = [piece.currencies.index(name) for _, piece, reading in readings for name in reading.flows["currency"]]
    below = np.concatenate([reading.below for _, _, reading in readings])
    columns = Flows.of(flows, setup.curves, setup.drivers), below, np.array(slot, int)
    by_event = by_owner(columns, event, len(readings) * events)
    table = jax.tree.map(lambda column: column.reshape(len(readings), events, *column.shape[1:]), by_event)
    # Padding reads 1, which is safe under a logarithm.
    known = np.stack([pad(reading.known, events, 1.0) for _, _, reading in readings])
    return Ratio(np.nan_to_num(known), ~np.isnan(known), *table)
