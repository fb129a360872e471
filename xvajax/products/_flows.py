"""Expands streams and payments into one table of cash flows.

A flow pays `amount · growth^power · reset` on `pay`, where

- growth is P(start)/P(end) on the index's curve, and becomes known between `fix_from` and `fix_to`;
- reset is the price of `reset_currency` in the flow's currency for delivery on `reset_value`, known on `reset_fixing`.

So a floating coupon is two flows: the notional grown at the index, less the notional. Past fixings are in the amounts.
`period` is the start of its coupon, and `convex` marks a fixing in arrears. A flow is part of the value before `until`,
which is `pay` unless a break or a default moves it.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xvajax._errors import InputError, located
from xvajax.conventions._calendars import adjust, advance, business_days
from xvajax.conventions._day_counts import year_fraction
from xvajax.conventions._indices import RateIndex
from xvajax.conventions._tenors import days
from xvajax.market._fixings import Fixings
from xvajax.products._pieces import Payment, Piece, Stream, Style

_DATES = ("pay", "until", "start", "end", "fix_from", "fix_to", "reset_fixing", "reset_value", "period")
FLOW = np.dtype(
    [("owner", "i4"), ("currency", "O"), ("amount", "f8"), ("index", "O"), ("power", "f8"), ("reset_currency", "O")]
    + [("convex", "?")]
    + [(name, "M8[D]") for name in _DATES]
)


def expand(
    pieces: Iterable[tuple[int, Piece]],
    fixings: Fixings,
    places: Sequence[str],
    *,
    today: bool = False,
    since: Any = None,
) -> np.ndarray:
    """The flows of pieces that are each given with their owner. `places` names owners in errors.

    Flows paid before today are left out, and so are today's unless `today`. With a date `since` for each owner, so
    are coupons that start before it.
    """
    groups: dict[Style, list[tuple[int, Stream]]] = defaultdict(list)
    payments = []
    for owner, piece in pieces:
        if isinstance(piece, Stream):
            groups[piece.style].append((owner, piece))
        elif isinstance(piece, Payment):
            payments.append((owner, piece))
    tables = [_payment_flows(payments, fixings.as_of)]
    for style, members in groups.items():
        tables += _Periods(style, members, fixings, places, since).flows()
    flows = np.concatenate(tables)
    flows["until"] = flows["pay"]
    return flows[flows["pay"] >= fixings.as_of if today else flows["pay"] > fixings.as_of]


def coupon_pairs(streams: Sequence[Stream], fixings: Fixings, places: Sequence[str]) -> tuple[np.ndarray, ...]:
    """For each unpaid floating coupon: its fixed flow, its growing flow, its notional and its accrual."""
    groups: dict[Style, list[tuple[int, Stream]]] = defaultdict(list)
    for number, stream in enumerate(streams):
        groups[stream.style].append((number, stream))
    periods = [_Periods(style, members, fixings, places) for style, members in groups.items()]
    fixed, floating = (np.concatenate(tables) for tables in zip(*(one.flows() for one in periods), strict=True))
    fixed["until"] = floating["until"] = fixed["pay"]
    accruals = [year_fraction(one.start, one.end, one.style.day_count) for one in periods]
    return fixed, floating, np.concatenate([one.notional for one in periods]), np.concatenate(accruals)


def notionals(streams: Sequence[Stream], leg: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The signed notional of each period, given as `Schedule.periods` gives them for streams of one style."""
    notional = np.array([stream.notional for stream in streams])[leg]
    bounds = np.searchsorted(leg, np.arange(len(streams) + 1))
    for stream, first, stop in zip(streams, bounds, bounds[1:], strict=False):
        for date, amount in stream.amortisation:
            notional[first:stop][start[first:stop] >= days(date)] = np.copysign(amount, stream.notional)
    return notional


def _table(as_of: np.datetime64, owner: Any, **columns: Any) -> np.ndarray:
    flows = np.zeros(len(owner), FLOW)
    blank = dict.fromkeys(_DATES, as_of) | {"index": "", "reset_currency": "", "owner": owner}
    for name, values in (blank | columns).items():
        flows[name] = values
    return flows


def _payment_flows(payments: list[tuple[int, Payment]], as_of: np.datetime64) -> np.ndarray:
    return _table(
        as_of,
        [owner for owner, _ in payments],
        currency=[payment.currency for _, payment in payments],
        pay=days([payment.date for _, payment in payments]),
        amount=[payment.amount for _, payment in payments],
        reset_currency=[payment.reset.name[:3] if payment.reset else "" for _, payment in payments],
        reset_value=days([payment.reset.spot(as_of) if payment.reset else as_of for _, payment in payments]),
    )


class _Periods:
    """The unpaid periods of all streams of one style."""

    def __init__(
        self,
        style: Style,
        members: list[tuple[int, Stream]],
        fixings: Fixings,
        places: Sequence[str],
        since: Any = None,
    ) -> None:
        self.style, self.fixings, self.places = style, fixings, places
        owners, streams = np.array([owner for owner, _ in members]), [stream for _, stream in members]
        leg, start, end = style.schedule.periods(days([s.start for s in streams]), days([s.end for s in streams]))
        for empty in np.setdiff1d(np.arange(len(streams)), leg):
            problem = f"its start and end both roll to the same business day; move the end {streams[empty].end}"
            raise InputError(problem, places[owners[empty]])
        first, last = np.diff(leg, prepend=-1) != 0, np.diff(leg, append=len(streams)) != 0
        notional = notionals(streams, leg, start)
        resets = np.full(len(leg), style.reset is not None) & ~(first & (notional != 0))
        notional = np.where(resets, np.array([stream.reset_notional for stream in streams])[leg], notional)
        calendar = style.schedule.calendar
        pay = adjust(start, calendar) if style.in_advance else advance(end, style.payment_lag, calendar)
        live = (pay > fixings.as_of) & (True if since is None else start >= since[owners[leg]])
        self.owner, self.rate = owners[leg][live], np.array([stream.rate for stream in streams])[leg][live]
        self.start, self.end, self.pay = start[live], end[live], pay[live]
        self.first, self.last, self.notional = first[live], last[live], notional[live]
        self.reset = self._reset(resets[live]) if style.reset else {}

    def flows(self) -> list[np.ndarray]:
        """Coupons, then exchanges of notional."""
        style, index = self.style, self.style.index
        accrual = year_fraction(self.start, self.end, style.day_count)
        if index is None:
            return [self._flows(pay=self.pay, amount=self.notional * accrual * self.rate), *self._exchanges()]
        known, span, growth = self._overnight(index) if index.overnight else self._term(index)
        # The coupon is notional · accrual · ((known · growth − 1) / span + spread).
        scale = self.notional * accrual / span
        if style.in_advance:
            growth["power"] = -growth["power"]
            fixed, grown = scale, -scale * (1 - span * self.rate) / known
        else:
            fixed, grown = scale * (span * self.rate - 1), scale * known
        floating = self._flows(pay=self.pay, amount=grown, **growth)
        settled = floating["power"] == 0
        for name in ("start", "end", "fix_from", "fix_to"):
            floating[name][settled] = self.fixings.as_of
        floating["convex"] = style.arrears & ~settled
        floating["index"] = np.where(settled, "", index.name)
        return [self._flows(pay=self.pay, amount=fixed), floating, *self._exchanges()]

    def _flows(self, **columns: Any) -> np.ndarray:
        return _table(
            self.fixings.as_of, self.owner, currency=self.style.currency, period=self.start, **self.reset, **columns
        )

    def _exchanges(self) -> list[np.ndarray]:
        """Each period lends its notional at its start and gets it back at its end, so changes are exchanged too."""
        exchange, calendar = self.style.exchange, self.style.schedule.calendar
        if exchange == "none":
            return []
        out = self._flows(pay=adjust(self.start, calendar), amount=-self.notional)
        back = self._flows(pay=adjust(self.end, calendar), amount=self.notional)
        return [out[~self.first | (exchange != "end")], back[~self.last | (exchange != "start")]]

    def _term(self, index: RateIndex) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        start, end = self.end if self.style.arrears else self.start, self.end
        fixing = adjust(advance(start, -index.spot_lag, index.calendar), index.calendar, "preceding")
        fixing = np.where(fixing > start, adjust(start, index.calendar, "preceding"), fixing)
        if self.style.arrears or not (self.style.compounded or self.style.schedule.frequency in (None, index.tenor)):
            end = adjust(index.tenor.after(start), index.calendar, "modified-following")
        span = year_fraction(start, end, index.day_count)
        past = (fixing <= self.fixings.last_known(index.name)) & (not self.style.forecast_today)
        known = np.ones(len(span))
        known[past] += span[past] * self._past(index.name, fixing, past)
        return known, span, {"start": start, "end": end, "fix_from": fixing, "fix_to": fixing, "power": 1.0 - past}

    def _overnight(self, index: RateIndex) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        def observed(dates: np.ndarray) -> np.ndarray:
            lookback = self.style.lookback
            return advance(adjust(dates, index.calendar, "preceding"), -lookback, index.calendar) if lookback else dates

        shift = self.style.observation_shift
        start, end = (observed(self.start), observed(self.end)) if shift else (self.start, self.end)
        last_known = self.fixings.last_known(index.name)
        if self.style.forecast_today:
            last_known = self.fixings.as_of - np.timedelta64(1, "D")
        known, unknown_from = np.ones(len(start)), start.copy()
        begun = adjust(observed(self.start), index.calendar, "preceding") <= last_known
        done = self.fixings.compounded[index, self.style.lookback, shift, last_known]
        for row in np.flatnonzero(begun):
            key = start[row], end[row]
            if key not in done:
                edges = np.union1d(business_days(*key, index.calendar), key)
                fixing = adjust(edges[:-1] if shift else observed(edges[:-1]), index.calendar, "preceding")
                count = int(np.sum(fixing <= last_known))
                with located(self.places[self.owner[row]]):
                    rates = np.array([self.fixings.value(index.name, day) for day in fixing[:count].tolist()])
                accruals = year_fraction(edges[:count], edges[1 : count + 1], index.day_count)
                done[key] = np.prod(1 + rates * accruals), edges[count]
            known[row], unknown_from[row] = done[key]
        seen_from, seen_to = (unknown_from, end) if shift else (observed(unknown_from), observed(end))
        # Without an observation shift, each observed rate is weighted by the days of the accrual period.
        power = (end - unknown_from).astype(float) / np.maximum((seen_to - seen_from).astype(float), 1)
        growth = {"start": seen_from, "end": seen_to, "fix_from": seen_from, "fix_to": seen_to, "power": power}
        return known, year_fraction(start, end, index.day_count), growth

    def _reset(self, resets: np.ndarray) -> dict[str, Any]:
        """Put known FX fixings into the notionals, and return the reset columns of the other periods."""
        pair, as_of = self.style.reset, self.fixings.as_of
        assert pair is not None
        fixing = pair.fixing(self.start)
        if self.style.struck != "none":
            fixing = np.where(self.first | (self.style.struck == "all"), as_of, fixing)
        else:
            past = resets & (fixing <= self.fixings.last_known(pair.name))
            self.notional[past] *= self._past(pair.name, fixing, past)
            resets = resets & ~past
        return {
            "reset_currency": np.where(resets, pair.name[:3], ""),
            "reset_fixing": np.where(resets, fixing, as_of),
            "reset_value": np.where(resets, pair.spot(fixing), as_of),
        }

    def _past(self, name: str, dates: np.ndarray, past: np.ndarray) -> np.ndarray:
        values = []
        for owner, date in zip(self.owner[past], dates[past], strict=True):
            with located(self.places[owner]):
                values.append(self.fixings.value(name, date))
        return np.array(values)
