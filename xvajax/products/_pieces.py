"""What trades are made of, once their conventions are filled in. Amounts are signed: positive is received."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal, NamedTuple

from xvajax.conventions import Compounding, DayCount, FxPair, RateIndex, Schedule, currency_of
from xvajax.products._contracts import Contract

Exchange = Literal["none", "start", "end", "both"]
# A notional or a rate from each adjusted date.
Steps = tuple[tuple[dt.date, float], ...]


@dataclass(frozen=True)
class Style:
    """The terms that many streams share, and that are expanded together."""

    currency: str
    schedule: Schedule
    day_count: DayCount
    index: RateIndex | None = None
    payment_lag: int = 0
    lookback: int = 0
    observation_shift: bool = False
    exchange: Exchange = "none"
    # A FRA pays at its start, discounted at its own fixing.
    in_advance: bool = False
    # A term rate that fixes at the end of its period.
    arrears: bool = False
    # A term rate that compounds over a longer period, in a quoted basis swap.
    compounded: bool = False
    # Deposits and FRAs that build a curve forecast today's fixing even when it is known.
    forecast_today: bool = False
    # The pair whose fixing resets the notional, written with the currency that it is constant in first.
    reset: FxPair | None = None
    # Which periods of a quoted swap take their FX rate from today's spot.
    struck: Literal["none", "first", "all"] = "none"
    # The last so many business days of each period repeat the overnight rate of the day before them.
    lockout: int = 0
    compounding: Compounding | None = None
    # The index that the first or the last period takes, or the two that it is interpolated between.
    front_stub: tuple[RateIndex, ...] = ()
    back_stub: tuple[RateIndex, ...] = ()
    # A stream's rate is no spread, but minus the fixed rate that the index is dealt against, as in a FRA.
    against_fixed: bool = False
    # The calendar whose days a fixed BUS/252 coupon counts, if that is not the schedule's.
    accrual_calendar: str | None = None


class Load(NamedTuple):
    """Roughly what a piece asks of a run: its flows, the rows that it adds to a path's state, and its last date."""

    flows: float
    rows: float
    end: dt.date


class Stream(NamedTuple):
    """Coupons on a notional. `rate` is the fixed rate, or the spread over the index.

    With a reset, every period's notional is `reset_notional` at that period's FX fixing, except that a non-zero
    `notional` stands for the first.

    `rate_steps` replace `rate` in the periods that start on or after their dates. A fixed coupon that is running on a
    date in `splits` becomes two flows with one payment date, so that an exercise can give or cancel the later one.
    Only the coupons, and such parts of them, that start from `since` and earlier than `before` exist.
    """

    style: Style
    start: dt.date
    end: dt.date
    notional: float
    rate: float
    amortisation: Steps = ()
    reset_notional: float = 0.0
    rate_steps: Steps = ()
    splits: tuple[dt.date, ...] = ()
    since: dt.date | None = None
    before: dt.date | None = None
    limit: float | None = None  # see `Optionlets`

    @property
    def currencies(self) -> list[str]:
        return [self.style.currency, self.style.reset.name[:3]] if self.style.reset else [self.style.currency]

    def load(self, as_of: dt.date) -> Load:
        style, years = self.style, max((self.end - max(self.start, as_of)).days, 0) / 365
        periods = 1 + (years / style.schedule.frequency.years if style.schedule.frequency else 0)
        flows = periods * (2 if style.index else 1)
        return Load(flows, 2 * flows if style.reset else 0, self.end)


class Payment(NamedTuple):
    """A single amount that is paid on `date`.

    With a `reset` pair, it is an amount of that pair's first currency, paid in `currency` at spot: today's, or that of
    a later `fixing` date.
    """

    currency: str
    date: dt.date
    amount: float
    reset: FxPair | None = None
    premium: bool = False  # has no regulatory notional
    fixing: dt.date | None = None

    @property
    def currencies(self) -> list[str]:
        return [self.currency, self.reset.name[:3]] if self.reset else [self.currency]

    def load(self, as_of: dt.date) -> Load:
        return Load(1, 2 if self.fixing else 0, self.date)


class FxVanilla(NamedTuple):
    """A European call (`direction` 1) or put (−1) on `notional` of the pair's first currency, held if positive."""

    pair: str
    notional: float
    strike: float
    direction: int
    expiry: dt.date
    delivery: dt.date
    digital: bool = False  # pays the notional, in the second currency
    valued: bool = True  # or else a contract has its value, and it serves regulation alone

    @property
    def currencies(self) -> list[str]:
        return [self.pair[:3], self.pair[3:]]

    def load(self, as_of: dt.date) -> Load:
        return Load(2, 2, self.delivery)


class Optionlets(NamedTuple):
    """A call (`direction` 1) or put (−1) on each coupon of a stream whose rate is minus the strike.

    They are held if its notional is positive. A digital pays a coupon of `payout`. For a cap or a floor on coupons that
    have a spread, the stream's `limit` is its level, and the stream's rate is the first spread less that.
    """

    stream: Stream
    direction: int
    payout: float | None = None

    @property
    def currencies(self) -> list[str]:
        return self.stream.currencies

    def load(self, as_of: dt.date) -> Load:
        flows, _, end = self.stream.load(as_of)
        return Load(flows, flows, end)


class Bermudan(NamedTuple):
    """The right to receive the coupons of a swap's streams that start on or after an exercise date."""

    streams: tuple[Stream, ...]
    exercise: tuple[dt.date, ...]
    held: int
    physical: bool

    @property
    def currencies(self) -> list[str]:
        return self.streams[0].currencies

    def load(self, as_of: dt.date) -> Load:
        flows = sum(stream.load(as_of).flows for stream in self.streams)
        return Load(len(self.exercise) * flows, 4, self.streams[0].end)


class Regressed(Bermudan):
    """A Bermudan swaption that regression values, because its currency's rates have several factors."""

    @property
    def name(self) -> str:
        """Return the name of the pricer that values it."""
        return f"{self.currencies[0]} swaptions"

    def load(self, as_of: dt.date) -> Load:
        flows, _, end = super().load(as_of)
        return Load(flows, 4 + flows / len(self.exercise), end)


class CashSettlement(NamedTuple):
    """The value of some fixed coupons, which is paid in their place on `date`."""

    streams: tuple[Stream, ...]
    date: dt.date

    @property
    def currencies(self) -> list[str]:
        return self.streams[0].currencies

    def load(self, as_of: dt.date) -> Load:
        return Load(sum(stream.load(as_of).flows for stream in self.streams), 0, self.date)


class Linked(NamedTuple):
    """A payment of `amount` × X, where X is an asset's mean price on `dates`, over its price on any `base` date.

    With a `direction`, it is a call (1) or a put (−1) on X instead. No date has a known fixing.
    """

    asset: str
    currency: str
    pay: dt.date
    amount: float
    dates: tuple[dt.date, ...]
    base: dt.date | None = None
    delivery: dt.date | None = None  # of the future whose price is read; by default the date itself
    dividends_from: dt.date | None = None  # from when an equity's dividends are reinvested
    strike: float = 0.0
    direction: int = 0
    due: dt.date | None = None  # when it would be paid without a payment lag, which gets no convexity adjustment

    @property
    def currencies(self) -> list[str]:
        return [currency_of(self.asset), self.asset, self.currency]

    def load(self, as_of: dt.date) -> Load:
        return Load(8 + len(self.dates), 1 + abs(self.direction), self.pay)


class LinkedOption(Linked):
    """A `Linked` payment that has a `direction`, and so is a call or a put."""


class Notional(NamedTuple):
    """A trade on an asset as regulation sees it. It has no value.

    Each of `amounts` is in `unit`, which is the asset or a currency, and counts until its date. It is positive if the
    trade is long the asset, or is a bought option.
    """

    asset: str
    unit: str
    amounts: Steps
    start: dt.date | None = None
    against: str = ""  # the other asset of a spread
    strike: float = 0.0
    direction: int = 0  # of a European option

    @property
    def currencies(self) -> list[str]:
        return [currency_of(self.asset), self.asset, self.unit]

    def load(self, as_of: dt.date) -> Load:
        return Load(0, 0, self.amounts[-1][0])


class Protection(NamedTuple):
    """Credit protection, bought if `notional` is positive, on a name's or an index's losses within `layer`.

    `layer` is the two shares of it between which losses are covered. With a `swap`, it pays the loss on that swap's
    value instead, if positive, at the end of the default's period.
    """

    reference: str
    currency: str
    dates: tuple[dt.date, ...]  # the start, and each period's end
    notional: float
    coupon: float = 0.0
    layer: tuple[float, float] = (0.0, 1.0)
    swap: tuple[Stream, ...] = ()

    @property
    def currencies(self) -> list[str]:
        return [self.currency]

    def load(self, as_of: dt.date) -> Load:
        return Load(200 * len(self.dates), 100, self.dates[-1])


class Scripted(NamedTuple):
    """A contract, held if `notional` is positive."""

    contract: Contract
    notional: float

    @property
    def currencies(self) -> list[str]:
        """Return every currency and asset that the contract involves.

        If the first observable is a price, its currency comes first, and then what it is the price of.
        """
        names = [observable.sides[::-1] for observable in self.contract.observe.values()]
        return list(dict.fromkeys(name for group in (*names, self.contract.currencies) for name in group))

    def load(self, as_of: dt.date) -> Load:
        return Load(len(self.contract.dates), 2, self.contract.paid.max().item())


class ByFormula(Scripted):
    """A contract that a user's formula values, in place of a regression. To regulation it is a contract still."""


Piece = (
    Stream | Payment | FxVanilla | Optionlets | Bermudan | CashSettlement | Scripted | Linked | Notional | Protection
)
