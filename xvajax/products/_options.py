"""Expands options into tables, before the simulation's dates and model are known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from xvajax._errors import InputError, located
from xvajax.conventions import Conventions, advance, days, interest, is_asset, year_fraction
from xvajax.market import Fixings
from xvajax.products._contracts import Observable
from xvajax.products._exercise import NEVER, cash_dates, swap_starts
from xvajax.products._flows import FLOW, coupon_pairs, expand
from xvajax.products._periods import date_keys
from xvajax.products._pieces import (
    Bermudan,
    ByFormula,
    CashSettlement,
    FxVanilla,
    Linked,
    LinkedOption,
    Optionlets,
    Payment,
    Piece,
    Protection,
    Regressed,
    Scripted,
    Stream,
    Style,
)
from xvajax.products.trades._credit import last_payment
from xvajax.products.trades._rates import par_swap, single_period_style


@dataclass(frozen=True)
class Options:
    """All options of one kind. `items` has their terms, in the form that their pricer reads.

    `needs` are flows that show the curves and currencies needed, and `sure` those that fixings have already settled.
    """

    items: Any
    owner: Int[np.ndarray, " option"]
    last_payment: Shaped[np.ndarray, " option"]
    last_event: Shaped[np.ndarray, " option"]
    needs: Shaped[np.ndarray, " flow"]
    sure: Shaped[np.ndarray, " sure_flow"]
    events: Shaped[np.ndarray, " event"] | None = None  # the dates on which regressions need the model's states


Owned = Sequence[tuple[int, Any]]
_NO_FLOWS = np.zeros(0, FLOW)
# Small, since a BUS/252 coupon is not linear in its rate.
_RATE_BUMP = 1e-4


def _owners(pieces: Owned) -> Int[np.ndarray, " option"]:
    return np.array([owner for owner, _ in pieces], int)


def _listed(pieces: Owned, paid: list[Any], events: list[Any], fixings: Fixings, places: Sequence[str]) -> Options:
    """Return options whose items are the pieces themselves, and which need only their currencies' curves."""
    dated = zip(pieces, paid, strict=True)
    needs = [(owner, Payment(name, date, 1.0)) for (owner, piece), date in dated for name in piece.currencies]
    items = [piece for _, piece in pieces]
    return Options(items, _owners(pieces), days(paid), days(events), expand(needs, fixings, places), _NO_FLOWS)


def _fx_vanillas(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    paid, expiries = [option.delivery for _, option in pieces], [option.expiry for _, option in pieces]
    return _listed(pieces, paid, expiries, fixings, places)


@dataclass(frozen=True)
class Caplets:
    """A table of caplets and floorlets. `fixed` and `floating` are the two flows of each coupon.

    Each pays held · (direction · (floating + fixed))⁺, or if it is digital held · payout when that is positive.
    """

    fixed: Shaped[np.ndarray, " option"]
    floating: Shaped[np.ndarray, " option"]
    held: Float[np.ndarray, " option"]  # 1 if it is bought, and −1 if it is sold
    direction: Float[np.ndarray, " option"]
    strike: Float[np.ndarray, " option"]
    notional: Float[np.ndarray, " option"]
    size: Float[np.ndarray, " option"]  # notional × accrual
    payout: Float[np.ndarray, " option"]  # NaN unless it is digital
    unfixed: Float[np.ndarray, " option"]  # the share of its period whose rates are still to fix


def _unfixed(floating: np.ndarray, accrual: np.ndarray, styles: Sequence[Style], as_of: np.datetime64) -> np.ndarray:
    """Return `Caplets.unfixed`, which is below 1 only for a rate that has begun to compound."""
    shares, has_begun = (
        np.ones(len(floating)),
        (floating["start"] > floating["period"]) | (floating["fix_from"] <= as_of),
    )
    for row in np.flatnonzero(has_begun & (floating["power"] != 0)).tolist():
        style, flow = styles[row], floating[row]
        if style.index and (style.index.overnight or style.compounding):
            left = year_fraction(flow["start"], flow["end"], style.day_count, style.index.calendar)
            shares[row] = min(left / accrual[row], 1) if accrual[row] > 0 else 1
    return shares


def _caplets(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    streams = [piece.stream._replace(notional=abs(piece.stream.notional)) for _, piece in pieces]
    fixed, floating, notional, accrual = coupon_pairs(streams, fixings, [places[owner] for owner, _ in pieces])
    terms = [(np.sign(piece.stream.notional), piece.direction, -piece.stream.rate, piece.payout) for _, piece in pieces]
    strip = fixed["owner"].copy()
    # A payout of `None` becomes NaN.
    held, direction, strike, payout = np.array(terms, float)[strip].T
    fixed["owner"] = floating["owner"] = _owners(pieces)[fixed["owner"]]
    for row in np.flatnonzero(fixed["amount"] > 0):
        raise InputError(f"{strike[row]:g} is a strike that no rate can fall to; raise it", places[fixed["owner"][row]])
    size, compounds = notional * accrual, np.array([stream.style.day_count == "BUS/252" for stream in streams])[strip]
    payout = np.where(compounds, notional * interest(payout, accrual, "BUS/252"), payout * size)
    gain, sure = direction * (floating["amount"] + fixed["amount"]), fixed.copy()
    sure["amount"] = held * np.where(np.isnan(payout), np.maximum(gain, 0), np.nan_to_num(payout) * (gain > 0))
    still_open = (floating["power"] != 0) & (size > 0)
    unfixed = _unfixed(floating, accrual, [streams[number].style for number in strip], fixings.as_of)
    columns = fixed, floating, held, direction, strike, notional, size, payout, unfixed
    # The longest come first, so that on any date those that are alive stand together.
    order = np.argsort(fixed["pay"][still_open], kind="stable")[::-1]
    table = Caplets(*(column[still_open][order] for column in columns))
    dates = table.fixed["pay"], table.floating["fix_to"]
    return Options(table, table.fixed["owner"], *dates, table.floating, sure[~still_open])


@dataclass(frozen=True)
class Underlyings:
    """The flows that Bermudans exercise into, owned by their position in `options`."""

    options: list[Bermudan]
    flows: Shaped[np.ndarray, " flow"]
    entry: Int[np.ndarray, " flow"]  # the last exercise that gives it
    per_rate: Float[np.ndarray, " flow"]  # what 1 more of the fixed rate adds to its amount
    settled: list[Shaped[np.ndarray, " _exercise"]]  # for each option, when the cash of each exercise is paid

    def only(self, members: np.ndarray) -> "Underlyings":
        """Return the underlyings of the options at the rising positions `members`."""
        kept = np.isin(self.flows["owner"], members)
        flows = self.flows[kept]
        flows["owner"] = np.searchsorted(members, flows["owner"])
        options, settled = [self.options[n] for n in members], [self.settled[n] for n in members]
        return Underlyings(options, flows, self.entry[kept], self.per_rate[kept], settled)

    def later_exercises(self, dates: Shaped[np.ndarray, " flow"]) -> Int[np.ndarray, " flow"]:
        """Count, for each flow, the exercise dates after its `entry` and not after its date in `dates`."""
        counts = [len(option.exercise) for option in self.options]
        keys = np.concatenate([date_keys(n, option.exercise) for n, option in enumerate(self.options)])
        owner = self.flows["owner"]
        passed = np.searchsorted(keys, date_keys(owner, dates), "right") - np.cumsum([0, *counts])[owner]
        return np.maximum(passed - 1 - self.entry, 0)


def _bermudans(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    options, option_places = [piece for _, piece in pieces], [places[owner] for owner, _ in pieces]
    starts = [swap_starts(option.streams, option.exercise) for option in options]
    for option, place, dates in zip(options, option_places, starts, strict=True):
        if dates[-1] == NEVER:
            raise InputError(f"no coupon starts on or after {option.exercise[-1]}; remove that date", place, "exercise")

    def flows_at(more: float) -> np.ndarray:
        def entered(stream: Stream, starts: np.ndarray) -> Stream:
            if stream.style.index:
                return stream
            steps = tuple((date, rate + more) for date, rate in stream.rate_steps)
            return stream._replace(rate=stream.rate + more, rate_steps=steps, splits=tuple(starts.tolist()))

        streams = [(n, entered(stream, starts[n])) for n, option in enumerate(options) for stream in option.streams]
        return expand(streams, fixings, option_places, since=days([dates[0] for dates in starts]))

    flows = flows_at(0.0)
    order = np.argsort(flows["owner"], kind="stable")
    flows, per_rate = flows[order], (flows_at(_RATE_BUMP)["amount"] - flows["amount"])[order] / _RATE_BUMP
    by_option = np.split(flows, np.searchsorted(flows["owner"], np.arange(1, len(options))))
    entry = [np.searchsorted(dates, swap["period"], "right") - 1 for dates, swap in zip(starts, by_option, strict=True)]
    settled = [
        days(option.exercise) if option.physical else cash_dates(option.streams, option.exercise) for option in options
    ]
    last = [
        swap["pay"].max() if option.physical else paid.max()
        for option, swap, paid in zip(options, by_option, settled, strict=True)
    ]
    needs = flows.copy()
    needs["owner"] = _owners(pieces)[flows["owner"]]
    table = Underlyings(options, flows, np.concatenate(entry), per_rate, settled)
    events = days([option.exercise[-1] for option in options])
    return Options(table, _owners(pieces), days(last), events, needs, _NO_FLOWS)


def _cash_settlements(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    """Return the flows of swaptions exercised for cash. No option is left, and they leave the value once paid."""
    streams = [(n, stream) for n, (_, piece) in enumerate(pieces) for stream in piece.streams]
    flows = expand(streams, fixings, [places[owner] for owner, _ in pieces])
    flows["until"] = days([piece.date for _, piece in pieces])[flows["owner"]]
    flows["owner"] = _owners(pieces)[flows["owner"]]
    return Options(None, _owners([]), days([]), days([]), flows, flows)


@dataclass(frozen=True)
class Readings:
    """One observable on each of a contract's dates.

    It is either known from a fixing, or is a ratio of two sums of the `flows` that the date owns.
    """

    known: Float[np.ndarray, " date"]  # NaN if it is not
    flows: Shaped[np.ndarray, " flow"]
    below: Float[np.ndarray, " flow"]  # its amount in the denominator


def _readings(
    observed: Observable, dates: np.ndarray, fixings: Fixings, conventions: Conventions, place: str
) -> Readings:
    name = f"{observed.name}/{observed.tenor}" if observed.kind == "swap_rate" else observed.name
    known = np.full(len(dates), np.nan)
    if observed.kind == "variance":
        return Readings(known, _NO_FLOWS, np.zeros(0))
    has_history = observed.kind in ("rate", "swap_rate", "price")
    last_past = fixings.last_known(name) if has_history else fixings.as_of - np.timedelta64(1, "D")
    for n in np.flatnonzero(dates <= last_past):
        if not has_history:
            problem = f"cannot observe the {observed.kind} on {dates[n]}, which has passed"
            raise InputError(f"{problem}; start the contract's dates today")
        known[n] = fixings.value(name, dates[n])
    future = np.flatnonzero(np.isnan(known))

    def flows(weight: float) -> np.ndarray:
        pieces = [(int(n), piece) for n in future for piece in _ratio(observed, dates[n], weight, conventions)]
        return expand(pieces, fixings, [place] * len(dates), today=True)

    above = flows(0.0)
    return Readings(known, above, above["amount"] - flows(1.0)["amount"])


def _ratio(observable: Observable, date: Any, level: float, conventions: Conventions) -> list[Piece]:
    """Return pieces that are together worth nothing when the observable is at `level` on `date`."""
    if observable.kind == "price":
        delivery = (date if is_asset(observable.name) else conventions.pair(observable.name).spot(date)).item()
        return [Payment(name, delivery, amount) for name, amount in zip(observable.sides, (1.0, -level), strict=True)]
    if observable.kind == "bond" and observable.tenor:
        maturity = observable.tenor.after(date).item()
        return [Payment(observable.name, maturity, 1.0), Payment(observable.name, date.item(), -level)]
    index = conventions.index(observable.name)
    if index.day_count == "BUS/252":
        problem = f"a payoff on {index.name}, whose rates are BUS/252, is not supported"
        raise InputError(f"{problem}; use a cap or a swaption")
    start = index.spot(date) if observable.tenor or not index.overnight else advance(date, 0, index.calendar)
    if observable.tenor is None:
        end = advance(start, 1, index.calendar) if index.overnight else index.tenor.after(start)
        return [Stream(single_period_style(index, forecast_today=True), start.item(), end.item(), 1.0, -level)]
    fixed, floating = par_swap(index, start.item(), observable.tenor.after(start).item(), level)
    assert isinstance(fixed, Stream)
    if observable.kind == "swap_rate":
        return [fixed, floating]
    return [fixed._replace(rate=-1.0), Payment(index.currency, date.item(), -level)]


def _contracts(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    items, needs = [], []
    for owner, piece in pieces:
        contract = piece.contract
        with located(places[owner]):
            readings = {
                name: _readings(observable, contract.dates, fixings, conventions, places[owner])
                for name, observable in contract.observe.items()
            }
        items.append((piece, readings))
        paid = [(owner, Payment(name, contract.paid.max().item(), 1.0)) for name in piece.currencies]
        needs += [expand(paid, fixings, places), *(reading.flows.copy() for reading in readings.values())]
        for flows in needs[-len(readings) :]:
            flows["owner"] = owner
    dates = (days([getattr(piece.contract, name).max() for _, piece in pieces]) for name in ("paid", "dates"))
    events = np.concatenate([piece.contract.dates for _, piece in pieces])
    return Options(items, _owners(pieces), next(dates), next(dates), np.concatenate(needs), _NO_FLOWS, events)


def _by_formula(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    paid, expiries = ([getattr(piece.contract, name).item() for _, piece in pieces] for name in ("paid", "dates"))
    return _listed(pieces, paid, expiries, fixings, places)


def _regressed(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    events = days([date for _, piece in pieces for date in piece.exercise])
    return replace(_bermudans(pieces, fixings, conventions, places), events=events)


def _linked(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    # Their formulas need no simulated date.
    return _listed(pieces, [piece.pay for _, piece in pieces], [fixings.as_of] * len(pieces), fixings, places)


def _protection(pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]) -> Options:
    """Return the table of credit protection. Each item is paired with the flows of its swap, if it has one."""
    items = [(cover, expand(((owner, leg) for leg in cover.swap), fixings, places)) for owner, cover in pieces]
    paid = expand([(owner, Payment(cover.currency, cover.dates[-1], 1.0)) for owner, cover in pieces], fixings, places)
    dates = days([last_payment(cover) for _, cover in pieces]), np.full(len(items), fixings.as_of)
    return Options(items, _owners(pieces), *dates, np.concatenate([paid, *(flows for _, flows in items)]), _NO_FLOWS)


_KINDS: dict[type, Callable[[Owned, Fixings, Conventions, Sequence[str]], Options]] = {
    FxVanilla: _fx_vanillas,
    Optionlets: _caplets,
    Bermudan: _bermudans,
    Regressed: _regressed,
    CashSettlement: _cash_settlements,
    Scripted: _contracts,
    ByFormula: _by_formula,
    Protection: _protection,
    Linked: _linked,
    LinkedOption: _linked,
}


def expand_options(
    pieces: Owned, fixings: Fixings, conventions: Conventions, places: Sequence[str]
) -> dict[type, Options]:
    """Return a table of options for each kind of piece among (owner, piece) pairs. `places` names owners in errors."""
    by_kind = {kind: [(owner, piece) for owner, piece in pieces if type(piece) is kind] for kind in _KINDS}
    return {kind: _KINDS[kind](owned, fixings, conventions, places) for kind, owned in by_kind.items() if owned}
