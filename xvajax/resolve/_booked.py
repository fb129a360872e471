"""Booked tickets as notionals of the quotes' own instruments, which is how capital and limits count hedges.

A ticket that has aged is shared between the two quotes of its curve that end on either side of it.
"""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np

from xvajax._errors import InputError, located
from xvajax.conventions import Tenor, days, years_between
from xvajax.curves import cds_maturity
from xvajax.job import HeldHedge, Job
from xvajax.market import CDS, FUTURES, HAZARDS, OPTIONS, RATE_SMILES, Quote, parse_id
from xvajax.numerics import hats
from xvajax.products import Trade

# A ticket's id is its quote and its date, with any number, and any name for one of its trades.
_TICKET = re.compile(r"(.+) (\d{4}-\d\d-\d\d)(?: no\. \d+)?(?: ([a-z]+))?")
# The risk of these does not shrink as they near their ends.
_FORWARDS = ("deposit", "fra", "fx_points", "commodity", "dividend")
_Side = Literal["buy", "sell", "pay", "receive"]
_SIDES: tuple[tuple[_Side, _Side], ...] = ("pay", "receive"), ("buy", "sell")
# A future's quote expires as its rate fixes, which is at most this long before its period starts.
_FIXING_LAG = dt.timedelta(7)
# A kind of quote, and the parts of its id other than the tenor that runs down.
_Curve = tuple[Any, ...]


class _Booked(NamedTuple):
    """What a trade stands for. An instrument that does not age has a curve to itself, and no `end`."""

    curve: _Curve
    end: np.datetime64 | None
    side: str
    notional: float


def _on_curve(kind: str, parts: tuple[Any, ...]) -> tuple[_Curve, Tenor | None]:
    """Return a quote's curve, and its tenor. That is the expiry of a swaption, and the start of a FRA."""
    if kind in CDS:
        return ("cds", parts[0]), parts[1]
    for n, part in enumerate(parts):
        tenor, *others = part if type(part) is tuple else (part,)
        if isinstance(tenor, Tenor):
            return (kind, *parts[:n], *([] if kind == "fra" else others), *parts[n + 1 :]), tenor
    return (kind, *parts), None


def _read(trade: Any, currency: str) -> _Booked:
    if trade.type == "cds":
        if trade.currency != currency:
            raise InputError(f"is not in {currency}, as the quoted CDS are; list it in held_hedges")
        return _Booked(("cds", trade.reference), days(trade.end)[()], trade.side, trade.notional)
    match, kind, has_terms = _TICKET.fullmatch(trade.trade), "", hasattr(trade, "side") and hasattr(trade, "end")
    with suppress(InputError, ValueError):
        if match and has_terms:
            dealt, (kind, parts) = np.datetime64(match[2]), parse_id(match[1])
    if not (match and kind) or kind in HAZARDS:
        problem = "is not a CDS or a booked ticket, and so is not supported with SA-CVA"
        raise InputError(f"{problem}; give it the id of its quote and its date, or list it in held_hedges")
    curve, tenor = _on_curve(kind, parts)
    side = {"receive": "buy", "pay": "sell"}.get(trade.side, trade.side) if kind in FUTURES else trade.side
    # A basis swap is counted on its first index, and an FX swap on its far date. A straddle is two trades.
    is_counted = match[3] != "near" and (trade.type != "leg" or trade.index == parts[0])
    notional = trade.notional / (1 + (kind in OPTIONS and kind not in RATE_SMILES)) if is_counted else 0.0
    return _Booked(curve, tenor.after(dealt)[()] if tenor else None, side, notional)


def as_held(job: Job, trades: Sequence[Trade], *, lenient: bool = False) -> list[HeldHedge]:
    """Return the net position in each of the job's quotes that some booked tickets and CDS stand for.

    Any other trade is refused, or if `lenient` is left out.
    """
    today, by_curve = days(job.as_of)[()], defaultdict[_Curve, list[tuple[Any, Quote]]](list)
    for quote in job.quotes:
        curve, tenor = _on_curve(quote.kind, quote.parts)
        by_curve[curve].append((tenor, quote))

    @cache
    def pillars(curve: _Curve) -> tuple[np.ndarray, list[str]]:
        ends = [cds_maturity(today, tenor) if curve[0] == "cds" else tenor.after(today) for tenor, _ in by_curve[curve]]
        years, first = np.unique(years_between(today, days(ends)), return_index=True)
        return years, [by_curve[curve][n][1].quote for n in first]

    def shares(trade: Any, booked: _Booked) -> dict[str, float]:
        curve, end = booked[:2]
        if not booked.notional or trade.end <= job.as_of or (end is not None and end <= today):
            return {}
        if curve not in by_curve:
            if curve[0] in FUTURES and getattr(trade, "start", dt.date.max) <= job.as_of + _FIXING_LAG:
                return {}
            raise InputError("is on a curve that has no quotes of its kind; add them")
        if end is None:
            return {by_curve[curve][0][1].quote: 1.0}
        left, (years, ids) = years_between(today, days([end])), pillars(curve)
        weights = hats(left, years)[0] * (1.0 if curve[0] in _FORWARDS else min(left[0] / years[0], 1.0))
        return {name: weight for name, weight in zip(ids, weights.tolist(), strict=True) if weight}

    net, origins = defaultdict[tuple[str, tuple[_Side, _Side]], float](float), {}
    for trade in trades:
        with suppress(*[InputError] * lenient), located(trade.where):
            booked = _read(trade, job.currency)
            sides = _SIDES[booked.side in _SIDES[1]]
            for name, share in shares(trade, booked).items():
                net[name, sides] += share * booked.notional * (1 if booked.side == sides[0] else -1)
                origins[name] = trade.origin
    return [
        HeldHedge(quote=name, side=sides[size < 0], notional=abs(size), origin=origins[name])
        for (name, sides), size in net.items()
        if size
    ]
