"""Compares each trade's rates and strikes with the market, and its value and fees with its notional."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from xvajax._errors import InputError, InputWarning, Problems
from xvajax.plausibility._levels import Levels
from xvajax.plausibility._past import is_far
from xvajax.plausibility._wording import outside, percent, price_remedy, rate_remedy
from xvajax.products import Barrier, FxForward, Ndf, Trade, main_currency

_RATES = ("rate", "strike", "cap", "floor", "lower", "upper")
# How far a rate may be from the market's, and how wide a spread may be.
_FARTHEST_RATE, _WIDEST_SPREAD = 0.08, 0.06
# The least and the most that are usual, and a typical value.
_CREDIT = {
    "cds": {"rate": (0.0003, 0.15, 0.01)},
    "tranche": {"rate": (0.0003, 0.3, 0.01), "detachment": (0.01, 1, 0.07)},
}
# How far the logarithm of a strike may be from that of the forward: so much, and so much more for each year.
_FARTHEST_FX, _FARTHEST_ASSET = (0.5, 0.04), (1.2, 0.08)
# How far a booked value may be from the model's, as a share of the notional.
_LARGEST_BREAK = 0.2
_ASSETS = ("equity", "commodity")
_INFLATION_LAG = dt.timedelta(100)
# The rows of each trade.
_Trades = Sequence[Sequence[Trade]]


def trade_warnings(levels: Levels, trades: Sequence[Trade]) -> Iterator[InputWarning]:
    """Warn of unusual rates, strikes and fees in the trades that are still running.

    Trades of a user's own type are passed over, since the meaning of their columns is not known.
    """
    problems = Problems()
    for trade in trades:
        if is_built_in(trade) and (years := years_left(trade, levels.job.as_of)) >= 0:
            terms = vars(trade)
            if price := price_of(trade):
                with problems.noting():
                    yield from _prices(trade, terms, price, years, levels)
            else:
                yield from _rates(trade, terms, years, levels)
            if terms.get("premium") or terms["fee"]:
                yield from _fees(trade, terms, levels)
    problems.refuse()


def is_built_in(trade: Trade) -> bool:
    """Return whether a trade's type is built in, so that the meaning of its columns is known."""
    return type(trade).__module__.startswith("xvajax.")


def years_left(trade: Trade, as_of: dt.date) -> float:
    """Return the years to a trade's end or last exercise: negative if that is past, and 0 if it has neither."""
    terms = vars(trade)
    end = terms.get("end") or (terms.get("exercise") or [as_of])[-1]
    return (end - as_of).days / 365 if isinstance(end, dt.date) else 0.0


def price_of(trade: Trade) -> str:
    """Return the name of the pair, equity or commodity that a trade is on. It is empty if there is none."""
    kind, terms = trade.type.partition("_")[0], vars(trade)
    return f"{kind}/{terms['asset']}" if kind in _ASSETS and "asset" in terms else terms.get("pair") or ""


def _off_market(trade: Trade, column: str, value: float, problem: str) -> InputWarning:
    return InputWarning("off-market", trade.trade, f"{trade.where}: {column}", problem, value)


def _given(terms: Mapping[str, Any], *columns: str) -> Iterator[tuple[str, float]]:
    """Yield the numbers in some columns, and the levels of their dated steps, each with its column's name."""
    for column in columns:
        if terms.get(column):
            yield column, terms[column]
        for _, level in terms.get(f"{column}_steps") or ():
            yield f"{column}_steps", level


def _rates(trade: Trade, terms: Mapping[str, Any], years: float, levels: Levels) -> Iterator[InputWarning]:
    for column, spread in _given(terms, "spread"):
        if abs(spread) > _WIDEST_SPREAD:
            yield _off_market(trade, column, spread, f"{percent(spread)} is very wide; {rate_remedy(spread, 0.002)}")
    if trade.type in ("cds", "tranche"):
        for column, usual in _CREDIT[trade.type].items():
            if problem := outside(terms[column], *usual):
                yield _off_market(trade, column, terms[column], problem)
        return
    if name := terms.get("asset"):
        yield from _base(trade, terms, levels)
        market = levels.on_curve(("inflation", name), years)
    else:
        name = terms.get("index") or terms.get("currency") or ""
        market = levels.rate(name, years) if terms.get("index") else levels.currency_rate(name, years)
    if market is None:
        return
    # Old trades were dealt at rates near 0, but one that has yet to start seldom was.
    is_new = (terms.get("start") or dt.date.min) >= levels.job.as_of and market > 0.01
    for column, rate in _given(terms, *_RATES):
        # An option from those years may still be unexercised, but was struck at whole basis points.
        is_dealt_now = is_new and (column == "rate" or (column == "strike" and round(1e4 * rate, 6) % 1))
        is_tiny = is_dealt_now and 0 < rate < market / 25
        if is_tiny or abs(rate - market) > max(_FARTHEST_RATE, market):
            problem = f"{percent(rate)} is far from {percent(market)} for {name}; {rate_remedy(rate, market)}"
            yield _off_market(trade, column, rate, problem)


def _base(trade: Trade, terms: Mapping[str, Any], levels: Levels) -> Iterator[InputWarning]:
    """Warn of an inflation trade's base that is far from the fixing nearest to the month that it stands for."""
    if (base := terms.get("base")) and (fixings := levels.fixings.get(f"inflation/{terms['asset']}")):
        month = terms["start"] - _INFLATION_LAG
        date, level = min(fixings, key=lambda fixing: abs(fixing[0] - month))
        if is_far("inflation", base, level, (month - date).days):
            finding = f"{base:g} is far from the fixing of {level:g} for {date:%B %Y}"
            yield _off_market(trade, "base", base, f"{finding}; check both, and the index's base year")


def _prices(trade: Trade, terms: Mapping[str, Any], name: str, years: float, levels: Levels) -> Iterator[InputWarning]:
    if terms.get("second_asset") or not (forward := levels.price(name, years)):
        return
    now, yearly = _FARTHEST_ASSET if "/" in name else _FARTHEST_FX
    for column, price in _given(terms, "strike", "barrier"):
        distance = abs(math.log(price / forward)) if price > 0 else 0.0
        # If it is the spot quote that is upside down, the forward's carry goes the wrong way too.
        near_inverse = min(0.06 + 0.03 * years, distance / 3)
        upside_down = "/" not in name and distance > 0.25 and abs(math.log(price * forward)) < near_inverse
        if distance > now + yearly * years or upside_down:
            problem = f"{price:g} is far from the forward of {name}, {forward:.4g}; {price_remedy(price, forward)}"
            problem += "; or the spot quote is upside down" * upside_down
            if isinstance(trade, FxForward | Ndf) and abs(math.log(price / forward / 1000)) < 1:
                raise InputError(problem, trade.where, column)
            yield _off_market(trade, column, price, problem)
    if isinstance(trade, Barrier) and years > 0:
        yield from _hit(trade, name, levels)


def _hit(trade: Barrier, name: str, levels: Levels) -> Iterator[InputWarning]:
    """Warn of a barrier that the spot price or a recent fixing has passed.

    A hit that the trade's `start` and the fixings show is part of its life, and no slip.
    """
    as_of, up, spot = levels.job.as_of, 1 if trade.knock.startswith("up") else -1, levels.price(name) or math.nan
    if trade.start and trade.start > as_of:
        return
    since = trade.start or as_of - dt.timedelta(7)
    past = [(date, price) for date, price in levels.fixings.get(name, ()) if date >= since]
    hits = [(date, price) for date, price in past if up * (price - trade.barrier) >= 0]
    if hits and not trade.start:
        finding = f"was passed by the fixing of {hits[0][1]:g} on {hits[0][0]}, and is valued as if it were not"
        remedy = "give the date from which it is watched as start"
    elif not hits and up * (spot - trade.barrier) >= 0:
        finding, remedy = f"has been hit, as the spot price is {spot:g}", "check both, and rebook the trade"
    else:
        return
    problem = f"{trade.barrier:g} {finding}; {remedy}"
    yield InputWarning("barrier-hit", trade.trade, f"{trade.where}: barrier", problem, trade.barrier)


def size_of(trade: Trade, levels: Levels) -> float | None:
    """Return a trade's notional in the job's currency, or `None` if the quotes lack a price that this needs."""
    terms, home = vars(trade), levels.job.currency
    if "/" in (name := price_of(trade)):
        units = 1.0 if trade.type in ("equity_cliquet", "equity_swap") else levels.price(name)
        currency = terms["asset"][:3]
    else:
        units, currency = 1.0, (name or terms.get("currency") or terms.get("index") or terms.get("asset") or home)[:3]
    worth = levels.price(currency + home)
    return trade.notional * units * worth if units and worth else None


def size_or_infinity(trade: Trade, levels: Levels) -> float:
    """Return a trade's notional in the job's currency, or infinity if it is not known, so that nothing exceeds it."""
    return (is_built_in(trade) and size_of(trade, levels)) or math.inf


def _fees(trade: Trade, terms: Mapping[str, Any], levels: Levels) -> Iterator[InputWarning]:
    for column, amount in _given(terms, "premium", "fee"):
        currency = terms[f"{column}_currency"] or main_currency(trade) or levels.job.currency
        size, worth = size_of(trade, levels), levels.price(currency + levels.job.currency)
        if size and worth and abs(amount) * worth > size:
            problem = f"{amount:,.0f} {currency} is more than the notional; check both, and their currencies"
            yield _off_market(trade, column, amount, problem)


def value_warnings(levels: Levels, trades: _Trades, values: Sequence[float]) -> Iterator[InputWarning]:
    """Warn of trades whose `values`, in the job's currency, are large beside their notionals."""
    for rows, value in zip(trades, values, strict=True):
        first, sizes = rows[0], [size_of(row, levels) or math.inf for row in rows if is_built_in(row)]
        if not sizes or abs(value) < 0.5 * (size := max(sizes)):
            continue
        years = max(max(years_left(row, levels.job.as_of) for row in rows), 0)
        # A loan, or an option on a share that has risen, may well be worth all of its notional.
        one_sided = len({vars(row).get("side") for row in rows}) == 1 and first.is_leg
        whole = one_sided or "/" in price_of(first) or first.type in ("cds", "tranche", "fx_digital", "fx_tarf")
        if abs(value) > size * ((0.5 + 0.03 * years) if not whole else (2 + 0.2 * years)):
            problem = f"is worth {value:,.0f} {levels.job.currency}, or {abs(value) / size:.0%} of its notional"
            remedy = "check its legs' notionals and rates" if len(rows) > 1 else "check its terms and the quotes"
            yield InputWarning("large-value", first.trade, first.where, f"{problem}; {remedy}", value)


def break_warnings(levels: Levels, trades: _Trades, values: Sequence[float]) -> Iterator[InputWarning]:
    """Warn of booked values that are too far from the model's `values` for a difference of models to explain."""
    for rows, value in zip(trades, values, strict=True):
        if not (booked := [row.booked_value for row in rows if row.booked_value is not None]):
            continue
        gap, size = abs(sum(booked) - value), max(size_or_infinity(row, levels) for row in rows)
        has_other_sign = abs(sum(booked) + value) < 0.1 * gap and gap > 0.02 * size
        if has_other_sign or gap > max(_LARGEST_BREAK * size, abs(value) / 2):
            finding = f"{sum(booked):,.0f} is far from the model's value of {value:,.0f} {levels.job.currency}"
            on_sign, on_size = "it is positive if the trade is the bank's asset", "check its unit and currency"
            problem = f"{finding}; {on_sign if has_other_sign else on_size}"
            yield InputWarning("large-break", rows[0].trade, f"{rows[0].where}: booked_value", problem, sum(booked))
