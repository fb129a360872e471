"""Expands streams and payments into one table of cash flows.

A flow pays `amount · growth^power · reset` on `pay`, where

- growth is P(start)/P(end) on the index's curve, and becomes known between `fix_from` and `fix_to`. If the days between
  do not all count alike, `uneven` has the further weights on ln P that its forecast needs;
- reset is the price of `reset_currency` in the flow's currency for delivery on `reset_value`, known on `reset_fixing`.

So a floating coupon is two flows: the notional grown at the index, less the notional. Past fixings are in the amounts.
`period` is the start of its coupon, and `convex` marks a fixing in arrears. A flow is part of the value before `until`,
which is `pay` unless a break or a default moves it.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xvajax.conventions import adjust, days
from xvajax.market import Fixings
from xvajax.products._compounding import Interest
from xvajax.products._floating import floating_interest
from xvajax.products._periods import Periods
from xvajax.products._pieces import Payment, Piece, Stream, Style

_DATES = ("pay", "until", "start", "end", "fix_from", "fix_to", "reset_fixing", "reset_value", "period")
FLOW = np.dtype(
    [("owner", "i4"), ("currency", "O"), ("amount", "f8"), ("index", "O"), ("power", "f8"), ("reset_currency", "O")]
    + [("convex", "?"), ("uneven", "O")]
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
    """Return the `FLOW` table of the streams and payments among (owner, piece) pairs.

    Flows paid before today are left out, and so are today's unless `today`. With a date `since` for each owner, so
    are coupons that start before it. `places` names owners in errors.
    """
    groups: dict[Style, list[tuple[int, Stream]]] = defaultdict(list)
    payments = []
    # Most streams share the very same style, which is slow to hash. It is kept here so that its id stays its own.
    by_id: dict[int, tuple[Style, list[tuple[int, Stream]]]] = {}
    for owner, piece in pieces:
        if isinstance(piece, Stream):
            if not (known := by_id.get(id(piece.style))):
                known = by_id[id(piece.style)] = piece.style, groups[piece.style]
            known[1].append((owner, piece))
        elif isinstance(piece, Payment):
            payments.append((owner, piece))
    tables = [_payment_flows(payments, fixings.as_of)]
    for style, members in groups.items():
        tables += _stream_flows(Periods(style, members, fixings, places, since))
    flows = np.concatenate(tables)
    flows["until"] = flows["pay"]
    return flows[flows["pay"] >= fixings.as_of if today else flows["pay"] > fixings.as_of]


def coupon_pairs(streams: Sequence[Stream], fixings: Fixings, places: Sequence[str]) -> tuple[np.ndarray, ...]:
    """Return the fixed flow, growing flow, notional and accrual of each unpaid floating coupon less its strike.

    The streams are those of `Optionlets`.
    """
    groups: dict[Style, list[tuple[int, Stream]]] = defaultdict(list)
    for number, stream in enumerate(streams):
        strike = -stream.rate if stream.limit is None else stream.limit
        groups[stream.style].append((number, stream._replace(rate=stream.rate + strike, limit=strike)))
    columns = [
        (*_floating_flows(periods, earned), periods.notional, periods.accrual(periods.start, periods.end))
        for style, members in groups.items()
        for periods, earned in floating_interest(Periods(style, members, fixings, places), whole=True)
    ]
    fixed, floating, notional, accrual = map(np.concatenate, zip(*columns, strict=True))
    fixed["until"] = floating["until"] = fixed["pay"]
    return fixed, floating, notional, accrual


def _table(as_of: np.datetime64, owner: Any, **columns: Any) -> np.ndarray:
    flows = np.zeros(len(owner), FLOW)
    flows["uneven"].fill(())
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
        reset_fixing=days([payment.fixing or as_of for _, payment in payments]),
        reset_value=days([paid.reset.spot(paid.fixing or as_of) if paid.reset else as_of for _, paid in payments]),
    )


def _stream_flows(periods: Periods) -> list[np.ndarray]:
    """Return the flow tables of the periods' coupons, and then those of their exchanges of notional."""
    if periods.style.reset:
        _fix_resets(periods)
    if periods.style.index is None:
        coupons = [_period_flows(periods, periods.pay, periods.fixed_interest())]
    else:
        coupons = [flows for group, earned in floating_interest(periods) for flows in _floating_flows(group, earned)]
    return coupons + _exchanges(periods)


def _period_flows(periods: Periods, pay: np.ndarray, share: Any, **columns: Any) -> np.ndarray:
    """Return a flow for each period, of a `share` of its notional."""
    as_of, resets = periods.fixings.as_of, periods.resets
    if pair := periods.style.reset:
        fixing = _reset_dates(periods)
        columns |= {
            "reset_currency": np.where(resets, pair.name[:3], ""),
            "reset_fixing": np.where(resets, fixing, as_of),
            "reset_value": np.where(resets, pair.spot(fixing), as_of),
        }
    columns |= {"currency": periods.style.currency, "period": periods.start}
    return _table(as_of, periods.owner, pay=pay, amount=periods.notional * share, **columns)


def _floating_flows(periods: Periods, earned: Interest) -> tuple[np.ndarray, np.ndarray]:
    """Return the fixed flow and the growing flow of each coupon."""
    constant, factor, growth = earned
    if periods.style.in_advance:
        constant, factor, growth = np.ones_like(factor), constant / factor, growth | {"power": -growth["power"]}
    floating = _period_flows(periods, periods.pay, factor, **growth)
    settled = floating["power"] == 0
    for name in ("start", "end", "fix_from", "fix_to"):
        floating[name][settled] = periods.fixings.as_of
    floating["convex"] = periods.style.arrears & ~settled
    floating["index"][settled] = ""
    return _period_flows(periods, periods.pay, constant), floating


def _exchanges(periods: Periods) -> list[np.ndarray]:
    """Return the flows that exchange the notional.

    Each period lends its notional at its start and gets it back at its end, so changes are exchanged too.
    """
    exchange, calendar = periods.style.exchange, periods.style.schedule.calendar
    if exchange == "none":
        return []
    out = _period_flows(periods, adjust(periods.start, calendar), -1.0)
    back = _period_flows(periods, adjust(periods.end, calendar), 1.0)
    return [out[~periods.first | (exchange != "end")], back[~periods.last | (exchange != "start")]]


def _reset_dates(periods: Periods) -> np.ndarray:
    """Return the date of the FX rate that sets each period's notional."""
    style = periods.style
    assert style.reset is not None
    at_spot = (periods.first & (style.struck == "first")) | (style.struck == "all")
    return np.where(at_spot, periods.fixings.as_of, style.reset.fixing(periods.start))


def _fix_resets(periods: Periods) -> None:
    """Put known FX fixings into the notionals."""
    pair, fixing = periods.style.reset, _reset_dates(periods)
    assert pair is not None
    past = periods.resets & (fixing <= periods.fixings.last_known(pair.name)) & (periods.style.struck == "none")
    periods.notional = periods.notional * np.where(past, periods.fixed_at(pair.name, fixing, past), 1.0)
    periods.resets = periods.resets & ~past
