"""Trades as regulation sees them: notionals in hedging sets, through time. Currencies are positions in a list."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError
from xvajax.conventions import Assets, Inflation, is_asset, years_between
from xvajax.products._periods import notional_periods
from xvajax.products._pieces import (
    Bermudan,
    FxVanilla,
    Notional,
    Optionlets,
    Payment,
    Piece,
    Protection,
    Scripted,
    Stream,
)

# Markets write the earlier of two currencies first, and an option's supervisory delta depends on the order.
_PRECEDENCE = ("EUR", "GBP", "AUD", "NZD", "USD", "CAD", "CHF")


def _market_order(currencies: Iterable[str]) -> list[str]:
    return sorted(currencies, key=lambda name: ((*_PRECEDENCE, name).index(name), name == "JPY", name))


class Term(NamedTuple):
    """A trade and its netting set; and the times at which it is taken to end early, must end, and last pays."""

    trade: int
    netting_set: int
    until: float = np.inf
    latest: float = np.inf
    last: float = np.inf


class Unnetted(NamedTuple):
    """A trade outside any netting agreement. `is_option` says whether its contracts never pay the seller."""

    term: Term
    pieces: Sequence[Piece]
    is_option: bool


class DigitalCaplet(NamedTuple):
    """A digital caplet, whose coupon at the rate `payout` comes to `payoff` and depends on a fixing at `expiry`."""

    strike: float
    payout: float
    payoff: float
    expiry: float


class RatePosition(NamedTuple):
    """A leg that carries rate risk. `notional` is positive if the value rises with rates."""

    netting_set: int
    currency: int
    basis: tuple[str, ...]  # the two indices of a basis swap, or the one word `inflation`
    notional: Float[np.ndarray, " date"]
    start: float
    end: float
    maturity: float
    trade: int
    digital: DigitalCaplet | None = None


class FxPosition(NamedTuple):
    """A trade in two currencies. Each leg that may set its size has a currency, and a notional.

    Notionals are positive if the trade is long the pair's first currency, or is a bought option.
    """

    netting_set: int
    pair: str
    legs: list[tuple[int, Float[np.ndarray, " date"]]]
    maturity: float
    trade: int
    swap: bool = False


class FxOptionPosition(NamedTuple):
    """A European or digital FX option.

    `direction` is 1 for a call and −1 for a put on the first currency in market order. `order` is −1 if the trade
    writes the pair the other way round.
    """

    position: FxPosition
    expiry: float
    direction: int
    order: int
    pays_in: int  # the currency of the strike
    payoff: float  # of a digital, without a sign; or 0


class AssetPosition(NamedTuple):
    """An equity, commodity or credit trade, whose `notional` is in units of `currency`, or of its asset."""

    netting_set: int
    currency: int
    notional: Float[np.ndarray, " date"]
    maturity: float
    trade: int
    terms: Notional
    classes: tuple[str, str, str]  # as in `Equity`


class Bond(NamedTuple):
    """A leg as a bond, which is held if `notional` is positive. A floating one resets after `reset` years."""

    netting_set: int
    currency: int
    notional: Float[np.ndarray, " date"]
    end: float
    coupon: float
    reset: float


class Gross(NamedTuple):
    """The unsigned size of a position of any asset class."""

    netting_set: int
    currency: int
    notional: Float[np.ndarray, " date"]
    maturity: float
    trade: int
    asset_class: str = "rates"  # as the current exposure method names it
    swap: bool = True


@dataclass
class Positions:
    """A book's trades, seen from each of `times`, in years from `as_of`. The first currency is the job's."""

    as_of: np.datetime64
    times: Float[np.ndarray, " date"]
    currencies: list[str]
    sets: int
    terms: Assets
    credit_classes: Callable[[str], str]  # the subclass of a reference name
    assets: list[AssetPosition] = field(default_factory=list)
    rates: list[RatePosition] = field(default_factory=list)
    fx: list[FxPosition] = field(default_factory=list)
    fx_options: list[FxOptionPosition] = field(default_factory=list)
    rate_options: dict[str, list[RatePosition]] = field(default_factory=dict)  # by pricer; positive if bought
    option_sizes: list[Gross] = field(default_factory=list)  # of trades that are rate options and nothing else
    legs: list[tuple[Term, Stream | Payment]] = field(default_factory=list)
    trades: list[Term] = field(default_factory=list)
    protection: list[tuple[Term, Protection]] = field(default_factory=list)
    unnetted: list[Unnetted] = field(default_factory=list)
    # Sums that stand for further trades: SA-CCR's effective notionals by hedging set of rates, and the trades' number.
    netted_rates: dict[tuple, Float[np.ndarray, "basis date bucket"]] = field(default_factory=dict)
    netted_counts: Int[np.ndarray, "set date"] | int = 0

    @cached_property
    def _today(self) -> dt.date:
        return self.as_of.astype(dt.date)

    def zeros(self) -> Float[np.ndarray, "date set currency"]:
        """Return an array of zeros, for amounts to be added to."""
        return np.zeros((len(self.times), self.sets, len(self.currencies)))

    def plus(self, other: Self) -> Self:
        """Return these positions together with those of another book in the same netting sets, which is not netted."""
        lists = {name: rows + getattr(other, name) for name, rows in vars(self).items() if isinstance(rows, list)}
        ours, theirs = self.rate_options, other.rate_options
        options = {name: ours.get(name, []) + theirs.get(name, []) for name in ours | theirs}
        changes: dict[str, Any] = lists | {"currencies": self.currencies, "rate_options": options}
        return replace(self, **changes)

    def counts(self) -> Int[np.ndarray, "set date"]:
        """Return the number of trades that have not ended."""
        ending = np.zeros((self.sets, len(self.times) + 1), int)
        ends = np.searchsorted(self.times, [min(term.until, term.last) for term in self.trades])
        np.add.at(ending, (np.array([term.netting_set for term in self.trades], int), ends), 1)
        return self.netted_counts + ending.sum(axis=1, keepdims=True) - ending.cumsum(axis=1)[:, :-1]

    def gross(self) -> Iterator[Gross]:
        """Yield every position's unsigned size. That of an FX trade is its first foreign leg's."""
        yield from self.option_sizes
        for asset in self.assets:
            size = asset.terms.amounts[0][1] * (asset.notional != 0) if asset.classes[0] == "credit" else asset.notional
            yield Gross(asset.netting_set, asset.currency, np.abs(size), asset.maturity, asset.trade, asset.classes[2])
        for rate in self.rates:
            yield Gross(rate.netting_set, rate.currency, np.abs(rate.notional), rate.maturity, rate.trade)
        for fx in (*self.fx, *(option.position for option in self.fx_options)):
            yield Gross(fx.netting_set, fx.legs[0][0], np.abs(fx.legs[0][1]), fx.maturity, fx.trade, "fx", fx.swap)

    def add(self, term: Term, pieces: Sequence[Piece], where: str) -> None:
        """Classify one trade. One on an asset is in that asset's class; any other in two currencies is an FX trade."""
        self.trades.append(term)
        legs = [piece for piece in pieces if isinstance(piece, Stream | Payment) and _end(piece) > self._today]
        legs = [leg for leg in legs if not (isinstance(leg, Payment) and leg.premium)]
        currencies = _market_order({_currency(leg) for leg in legs})
        contracts = [piece for piece in pieces if isinstance(piece, Scripted)]
        if covers := [piece for piece in pieces if isinstance(piece, Protection)]:
            self._add_credit(term, covers[0])
        elif sizes := [piece for piece in pieces if isinstance(piece, Notional)] or list(_sizes(contracts)):
            for size in sizes:
                self._add_asset(term, size)
        elif len(currencies) > 2:
            raise InputError("a trade in three or more currencies has no regulatory notional; split it", where)
        elif len(currencies) == 2:
            self._add_fx(term, currencies, legs)
        elif all(piece.contract.first.sides[1:] for piece in contracts):
            self._add_rates(term, [leg for leg in legs if isinstance(leg, Stream)])
        options = [piece for piece in pieces if isinstance(piece, Optionlets | Bermudan)]
        if options and not legs:
            self._add_size(term, options[0])
        self.legs += [(term, leg) for leg in legs]
        for piece in pieces:
            if isinstance(piece, FxVanilla):
                self._add_fx_option(term, piece)
            elif isinstance(piece, Bermudan):
                self._add_swaption(term, piece)
            elif isinstance(piece, Scripted) and not is_asset(piece.contract.first.name):
                self._add_contract(term, piece)

    def _add_credit(self, term: Term, cover: Protection) -> None:
        """Add the position of credit protection. A contingent CDS counts in full, at its swap's notional."""
        self.protection.append((term, cover))
        start, end = (np.maximum(self._time(cover.dates[n]) - self.times, 0) for n in (0, -1))
        maturity, (low, high) = min(self._time(cover.dates[-1]), term.latest), cover.layer
        duration = np.maximum((np.exp(-0.05 * start) - np.exp(-0.05 * end)) / 0.05, 10 / 250)
        size = cover.notional * duration * 15 / ((1 + 14 * low) * (1 + 14 * high)) * self._alive(term, maturity)
        terms = Notional(cover.reference, cover.currency, ((cover.dates[-1], cover.notional),))
        classes = ("credit", self.credit_classes(cover.reference), "credit")
        currency = self.currencies.index(cover.currency)
        self.assets.append(AssetPosition(term.netting_set, currency, size, maturity, term.trade, terms, classes))

    def _add_asset(self, term: Term, size: Notional) -> None:
        end, terms = self._time(size.amounts[-1][0]), self.terms.terms(size.asset)
        currency, maturity = self.currencies.index(size.unit), min(end, term.latest)
        left: Any = sum(amount * self._alive(term, min(self._time(date), maturity)) for date, amount in size.amounts)
        if isinstance(terms, Inflation):
            self.rates.append(self._rate(term, size.unit, left, self._time(size.start), end, maturity, ("inflation",)))
        else:
            asset = AssetPosition(term.netting_set, currency, left, maturity, term.trade, size, terms.classes)
            self.assets.append(asset)

    def _rate(
        self,
        term: Term,
        currency: str,
        size: Any,
        start: float,
        end: float,
        maturity: float,
        basis: tuple[str, ...] = (),
    ) -> RatePosition:
        """Return a position in a currency's rates from `start` to `end`, whose `size` counts until `maturity`."""
        number, left = self.currencies.index(currency), size * self._alive(term, maturity)
        return RatePosition(term.netting_set, number, basis, left, start, end, maturity, term.trade)

    def add_caplet(
        self, term: Term, flow: np.ndarray, notional: float, strike: float, size: float, payoff: float
    ) -> None:
        """Add a caplet from its growing flow. `size` is notional × accrual; `payoff` is NaN unless it is digital."""
        digital = None if np.isnan(payoff) else DigitalCaplet(strike, payoff / size, payoff, self._time(flow["fix_to"]))
        start, end, paid = (self._time(flow[name]) for name in ("start", "end", "pay"))
        position = self._rate(term, str(flow["currency"]), notional, start, end, min(paid, term.latest))
        self.rate_options.setdefault("caplets", []).append(position._replace(digital=digital) if digital else position)

    def _add_size(self, term: Term, option: Optionlets | Bermudan) -> None:
        stream = option.stream if isinstance(option, Optionlets) else option.streams[0]
        end = option.exercise[-1] if isinstance(option, Bermudan) and not option.physical else stream.end
        maturity, currency = min(self._time(end), term.latest), self.currencies.index(stream.style.currency)
        size = np.abs(self._remaining(stream)) * self._alive(term, maturity)
        self.option_sizes.append(Gross(term.netting_set, currency, size, maturity, term.trade))

    def _add_swaption(self, term: Term, option: Bermudan) -> None:
        stream = option.streams[0]
        start, end = self._time(max(_start(stream), option.exercise[0])), self._time(stream.end)
        maturity = min(end if option.physical else self._time(option.exercise[-1]), term.latest)
        size = option.held * np.abs(self._remaining(stream))
        position = self._rate(term, stream.style.currency, size, start, end, maturity)
        self.rate_options.setdefault(getattr(option, "name", "bermudans"), []).append(position)

    def _add_contract(self, term: Term, piece: Scripted) -> None:
        """Add a contract as a linear trade in its first observable, with its own delta, until its last payment."""
        contract, end = piece.contract, self._time(piece.contract.paid.max())
        first, maturity = contract.first, min(end, term.latest)
        unpaid = years_between(self.as_of, contract.paid) > self.times[:, None]
        delta = unpaid @ contract.delta if np.ndim(contract.delta) else contract.delta
        size, currency = piece.notional * delta, first.name[:3]
        if first.sides[1:]:
            pair, size = "".join(_market_order(first.sides)), size * self._alive(term, maturity)
            leg = self.currencies.index(currency), size if pair == first.name else -size
            self.fx.append(FxPosition(term.netting_set, pair, [leg], maturity, term.trade))
        else:
            self.rates.append(self._rate(term, currency, size, self._time(contract.dates[0]), end, maturity))

    def _add_rates(self, term: Term, streams: list[Stream]) -> None:
        floating = [(stream.style.index.name, stream) for stream in streams if stream.style.index]
        indices = tuple(sorted({name for name, _ in floating}))
        basis = indices if len(indices) > 1 and len(floating) == len(streams) else ()
        risky = [stream for name, stream in floating if not basis or name == basis[0]]
        for stream in risky or streams:
            start, end = self._time(_start(stream)), self._time(_end(stream))
            maturity = min(start if stream.style.in_advance else end, term.latest)
            notional = self._remaining(stream) * (1 if risky else -1)
            self.rates.append(self._rate(term, stream.style.currency, notional, start, end, maturity, basis))

    def _add_fx(self, term: Term, currencies: list[str], legs: list[Stream | Payment]) -> None:
        sides: dict[str, dict[int, Any]] = {name: defaultdict(float) for name in currencies}
        streams = [leg for leg in legs if isinstance(leg, Stream)]
        for leg in legs:
            measure, amount = self._size(leg)
            if isinstance(leg, Stream):
                # Legs that follow one another are one amortising notional, so each counts for its share of the time.
                side = [stream for stream in streams if _currency(stream) == _currency(leg)]
                whole = self._left(min(map(_start, side)), max(map(_end, side)))
                amount = amount * self._left(_start(leg), _end(leg)) / np.maximum(whole, 1e-9)
            sign = 1 if _currency(leg) == currencies[0] else -1
            sides[_currency(leg)][measure] += sign * amount * self._alive(term, self._time(_end(leg)))
        foreign = [leg for name in currencies if name != self.currencies[0] for leg in sides[name].items()]
        maturity = min(self._time(max(map(_end, legs))), term.latest)
        self.fx.append(FxPosition(term.netting_set, "".join(currencies), foreign, maturity, term.trade, bool(streams)))

    def _add_fx_option(self, term: Term, option: FxVanilla) -> None:
        pair = "".join(_market_order((option.pair[:3], option.pair[3:])))
        maturity, order = min(self._time(option.delivery), term.latest), 1 if pair == option.pair else -1
        size = option.notional / option.strike if option.digital else option.notional
        legs = (option.pair[:3], size), (option.pair[3:], size * option.strike)
        alive = self._alive(term, maturity)
        foreign = [(self.currencies.index(name), size * alive) for name, size in legs if name != self.currencies[0]]
        position = FxPosition(term.netting_set, pair, foreign, maturity, term.trade)
        payoff = self.currencies.index(option.pair[3:]), abs(option.notional) * option.digital
        expiry = self._time(option.expiry)
        self.fx_options.append(FxOptionPosition(position, expiry, option.direction * order, order, *payoff))

    def bond(self, term: Term, leg: Stream | Payment) -> Bond:
        """Return one of `legs` as a bond."""
        end, (currency, notional) = self._time(_end(leg)), self._size(leg)
        index, coupon = (leg.style.index, leg.rate) if isinstance(leg, Stream) else (None, 0.0)
        reset = index.tenor.years if index else np.inf
        return Bond(term.netting_set, currency, notional * self._alive(term, end), end, coupon, reset)

    def _size(self, leg: Stream | Payment) -> tuple[int, Any]:
        """Return the currency that a leg's notional is constant in, and that notional."""
        if isinstance(leg, Payment):
            return self.currencies.index(_currency(leg)), leg.amount
        if leg.style.reset and leg.style.reset.name[:3] in self.currencies:
            return self.currencies.index(leg.style.reset.name[:3]), leg.reset_notional
        return self.currencies.index(leg.style.currency), self._remaining(leg)

    def _alive(self, term: Term, maturity: float) -> Float[np.ndarray, " date"]:
        return (min(maturity, term.until) > self.times).astype(float)

    def _time(self, date: Any) -> float:
        return ((date if isinstance(date, dt.date) else date.item()) - self._today).days / 365

    def _left(self, start: dt.date, end: dt.date) -> Float[np.ndarray, " date"]:
        return np.maximum(self._time(end) - np.maximum(self._time(start), self.times), 0)

    def _remaining(self, stream: Stream) -> Float[np.ndarray, " date"] | float:
        """Return the time-weighted average of the signed notional that remains. It varies only if it amortises."""
        if not stream.amortisation:
            return stream.notional
        start, end, notional = notional_periods(stream)
        first, last = self._time(stream.since or dt.date.min), self._time(stream.before or dt.date.max)
        since = np.maximum(np.maximum(years_between(self.as_of, start), first), self.times[:, None])
        left = np.maximum(np.minimum(years_between(self.as_of, end), last) - since, 0)
        return left @ notional / np.maximum(left.sum(axis=1), 1e-9)


def _sizes(contracts: Iterable[Scripted]) -> Iterator[Notional]:
    """Yield the notional of each contract on an asset, as a linear trade with the contract's own delta."""
    for contract, notional in contracts:
        if is_asset(name := contract.first.name):
            dates = contract.paid if np.ndim(contract.delta) else contract.paid.max(keepdims=True)
            amounts = zip(dates.tolist(), notional * np.ravel(contract.delta), strict=True)
            yield Notional(name, name, tuple(sorted(amounts)))


def _start(stream: Stream) -> dt.date:
    return max(stream.start, stream.since or stream.start)


def _end(leg: Stream | Payment) -> dt.date:
    return min(leg.end, leg.before or leg.end) if isinstance(leg, Stream) else leg.date


def _currency(leg: Stream | Payment) -> str:
    """Return the currency of a leg's amounts. A non-deliverable leg is paid in a different one."""
    if isinstance(leg, Stream):
        return leg.style.currency
    return leg.reset.name[:3] if leg.reset else leg.currency
