"""Contracts of one shape as padded arrays [trade, ...]."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from xvajax.conventions import days, is_asset, years_between
from xvajax.numerics import Array, Lookup, by_owner, pad, pytree, size_class
from xvajax.pricers._flows import Flows
from xvajax.pricers._pricer import PricingSetup
from xvajax.products import Contract, Readings, Scripted, has_jumps
from xvajax.simulation import Drivers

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
    spots: tuple[int, ...]  # those but the first that have a value of their own
    noisy: tuple[int, ...]  # the smiles whose stochastic volatility it depends on
    smiles: tuple[tuple[str, int], ...]  # each variance that it observes of a price with a smile, and that smile

    @classmethod
    def of(cls, piece: Scripted, drivers: Drivers, unpaid: bool) -> Self:
        contract, currencies = piece.contract, drivers.with_factors(piece.currencies)
        units, signs = [drivers.units[name] for name in currencies], drivers.fx_signs[drivers.positions(currencies)]
        smiles = {frozenset((smile.first, smile.second)): n for n, smile in enumerate(drivers.smiles)}
        variances = {name: frozenset(seen.sides) for name, seen in contract.observe.items() if seen.kind == "variance"}
        return cls(
            contract.function,
            tuple((name, observable.kind) for name, observable in contract.observe.items()),
            tuple(contract.terms),
            tuple(contract.state),
            tuple(
                (name for name in contract.state if name != contract.relative)
                if contract.regress is None
                else contract.regress
            ),
            len(contract.currencies),
            len(currencies),
            bool(contract.calls),
            contract.exercised is not None,
            _lingers(contract, unpaid),
            bool(contract.state) and has_jumps(contract),
            contract.relative,
            "asset" if is_asset(contract.first.name) else "fx" if contract.first.sides[1:] else "rates",
            tuple(n for n, unit in enumerate(units) if unit.rate),
            tuple(n for n, unit in enumerate(units) if n and not unit.is_factor),
            tuple(
                n
                for n, smile in enumerate(drivers.smiles)
                if smile.has_state and np.ptp(signs[:, drivers.pairs.index(smile.name)])
            ),
            tuple((name, smiles[sides]) for name, sides in variances.items() if sides in smiles),
        )

    @property
    def rotated(self) -> bool:
        """Whether the contract is on rates with several factors, so that no one state can lead a regression."""
        return self.first == "rates" and self.currencies > 1 + len(self.spots)


@pytree
class Ratio:
    """An observable on each date, as flows [trade, date, flow] and their amounts in the denominator."""

    known: Array  # NaN is replaced by 0
    is_known: Array
    flows: Flows
    below: Array
    slot: Array  # each flow's currency among the trade's own


@pytree
class Contracts:
    """Contracts of one shape. Their dates are their *events*; padding repeats the last event and pays nothing."""

    trade: Array
    row: Array
    notional: Array
    physical: Array
    currency: Array  # [trade, own currency]: its position in the model
    time: Array  # [trade, event]
    step: Array  # the step of the simulation that it falls in
    rest: Array  # its row in `Draws.events`
    real: Array  # whether it is not padding
    pays: Array  # whether it is real, and paid after today
    pay_time: Array
    log_paid: Lookup  # [trade, event, paid currency]: today's value of a unit of its payment
    paid_slot: Array  # [trade, paid currency]
    terms: dict[str, Array]
    state: dict[str, Array]
    ratios: dict[str, Ratio]
    pairs: dict[str, Array]  # for a variance, [trade, own currency]: 1 for the pair's first and −1 for its second
    call: Array  # [trade, call]: its event
    caller: Array  # 1 for the holder, −1 for the issuer, and 0 for padding
    calls_before: Array  # [trade, event]
    calls_by: Array
    events_by: Array  # [trade, date]: how many events have happened
    calls_by_date: Array
    live: Array
    pending: (
        Array  # [trade, date, slot]: events that have happened and are not yet paid; or after those, their calls' cash
    )
    is_pending: Array
    due: Array  # [trade, event, (pay, called, fee)]: which amounts are due after a past call; `None` without one

    @classmethod
    def of(cls, items: Sequence[Item], owners: np.ndarray, setup: PricingSetup, dates: int) -> Self:
        """Lay the contracts out as arrays. `dates` is how many of the simulation's dates they reach."""
        contracts, size = [piece.contract for piece, _ in items], len(items)
        events = size_class(max(len(contract.dates) for contract in contracts))
        rows = [
            _one(piece, owner, events, setup, setup.times[:dates])
            for (piece, _), owner in zip(items, owners, strict=True)
        ]
        for keys, axis in ((("call", "caller"), 0), (("pending", "is_pending"), 1)):
            most = size_class(max(row[keys[0]].shape[axis] for row in rows))
            for row in rows:
                row.update({key: pad(row[key], most, axis=axis) for key in keys})
        stacked = jax.tree.map(lambda *columns: np.stack(columns), *rows)
        paid = stacked.pop("paid")
        names = np.array([contract.currencies for contract in contracts], dtype=object)[:, None].repeat(events, axis=1)
        log_paid = Lookup.of(setup.curves.each(setup.curves.log_value, names.ravel(), paid.repeat(names.shape[2])))
        ratios = {
            name: _ratio(
                [(owner, piece, readings[name]) for (piece, readings), owner in zip(items, owners, strict=True)],
                events,
                setup,
            )
            for name, observable in contracts[0].observe.items()
            if observable.kind != "variance"
        }
        log_paid = jax.tree.map(lambda column: column.reshape(size, events, names.shape[2], -1), log_paid)
        return cls(trade=owners, row=setup.row[owners], log_paid=log_paid, ratios=ratios, **stacked)


def _one(piece: Scripted, owner: int, events: int, setup: PricingSetup, times: np.ndarray) -> dict[str, Any]:
    contract, as_of, currencies = piece.contract, setup.curves.as_of, setup.drivers.with_factors(piece.currencies)
    real, event = np.arange(events) < len(contract.dates), np.minimum(np.arange(events), len(contract.dates) - 1)
    dates, paid = np.maximum(contract.dates[event], as_of), np.maximum(contract.paid[event], as_of)
    time, pays = years_between(as_of, dates), real & (paid > as_of)
    until = years_between(as_of, setup.until(np.full(events, owner), paid))
    calls = sorted(date for date in contract.calls if days(date) >= as_of)
    call = np.searchsorted(contract.dates, days(calls))
    happened = time <= times[:, None]
    is_waiting = happened & pays & (until > times[:, None])
    if _lingers(contract, setup.unpaid[owner]):
        settled = years_between(as_of, setup.until(np.full(events, owner), dates))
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
        "pay_time": years_between(as_of, paid),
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
    slot = np.array(
        [piece.currencies.index(name) for _, piece, reading in readings for name in reading.flows["currency"]], int
    )
    columns = (
        Flows.of(flows, setup.curves, setup.drivers),
        np.concatenate([reading.below for _, _, reading in readings]),
        slot,
    )
    table = jax.tree.map(
        lambda column: column.reshape(len(readings), events, *column.shape[1:]),
        by_owner(columns, event, len(readings) * events),
    )
    # Padding reads 1, which is safe under a logarithm.
    known = np.stack([pad(reading.known, events, 1.0) for _, _, reading in readings])
    return Ratio(np.nan_to_num(known), ~np.isnan(known), *table)
