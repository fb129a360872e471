"""What floating coupons earn: their past fixings, and the growth that is still to be forecast."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from xvajax._errors import located
from xvajax.conventions import RateIndex, adjust, advance, business_days, interest, year_fraction
from xvajax.products._compounding import Interest, Resets, compounded, summed
from xvajax.products._periods import Periods, date_keys

# Bounds the arrays [period, reset].
_AT_ONCE = 256
_DAY = np.timedelta64(1, "D")


def floating_interest(periods: Periods, *, whole: bool = False) -> Iterator[tuple[Periods, Interest]]:
    """Yield groups of periods, with what they earn on a notional of 1, spread and strike included.

    A period comes once for each growing flow of its coupon, unless an option needs it `whole`. An interpolated stub has
    two, and a spread that compounds flat has one for each sub-period.
    """
    style = periods.style
    assert style.index is not None
    for indices, at_end in ((style.front_stub, "first"), (style.back_stub, "last")):
        if indices:
            is_stub = getattr(periods, at_end)
            stubs, periods = periods.take(is_stub), periods.take(~is_stub)
            parts = _stub(stubs, indices)
            yield from ((stubs, part) for part in ([summed(parts)] if whole and len(parts) > 1 else parts))
    is_uneven = style.compounding or style.lockout or (style.lookback and not style.observation_shift)
    if is_uneven and len(periods.start):
        for first in range(0, len(periods.start), _AT_ONCE):
            batch = periods.take(slice(first, first + _AT_ONCE))
            if style.index.overnight:
                yield batch, _day_by_day(batch, style.index)
            else:
                yield from _sub_periods(batch, style.index, whole)
    elif style.index.overnight:
        yield periods, _overnight(periods, style.index)
    else:
        own_tenor = style.arrears or not (style.compounded or style.schedule.frequency in (None, style.index.tenor))
        yield periods, _term(periods, style.index, own_tenor)


def tenor_end(index: RateIndex, start: Any) -> Any:
    """Return the end of the index's own deposit from each start."""
    return adjust(index.tenor.after(start), index.calendar, "modified-following")


def _years(index: RateIndex, start: Any, end: Any) -> Any:
    return year_fraction(start, end, index.day_count, index.calendar)


def _last_known(periods: Periods, index: RateIndex) -> np.datetime64:
    return periods.fixings.as_of - _DAY if periods.style.forecast_today else periods.fixings.last_known(index.name)


def _coupon(periods: Periods, earned: Interest, span: np.ndarray) -> Interest:
    """Return the coupon at the rate that gives `earned` over `span` years, plus the spread and less the strike."""
    day_count, accrual = periods.style.day_count, periods.accrual(periods.start, periods.end)
    # A period of holidays alone may observe nothing.
    share, struck = accrual / np.where(span > 0, span, np.inf), interest(periods.strike, accrual, day_count)
    if day_count != "BUS/252":
        return earned.scaled(share, periods.rate * accrual - struck)
    factor = earned.factor**share * (1 + periods.rate) ** accrual
    return Interest(-1 - struck, factor, earned.growth | {"power": earned.growth["power"] * share})


def _fixing_dates(index: RateIndex, start: np.ndarray) -> np.ndarray:
    fixing = adjust(advance(start, -index.spot_lag, index.calendar), index.calendar, "preceding")
    return np.where(fixing > start, adjust(start, index.calendar, "preceding"), fixing)


def _term(periods: Periods, index: RateIndex, own_tenor: bool, fixes_as: RateIndex | None = None) -> Interest:
    """Return the interest on one fixing a period, projected over the period, or the index's tenor if `own_tenor`."""
    start = periods.end if periods.style.arrears else periods.start
    end, fixing = tenor_end(index, start) if own_tenor else periods.end, _fixing_dates(fixes_as or index, start)
    span, past = _years(index, start, end), fixing <= _last_known(periods, index)
    past &= not periods.style.forecast_today
    known = 1 + interest(periods.fixed_at(index.name, fixing, past), span, index.day_count)
    growth = {"index": index.name, "start": start, "end": end, "fix_from": fixing, "fix_to": fixing}
    return _coupon(periods, Interest(-np.ones(len(span)), known, growth | {"power": 1.0 - past}), span)


def _stub(periods: Periods, indices: tuple[RateIndex, ...]) -> list[Interest]:
    """Return each index's part of a stub's interest. The rate is linear in calendar days between the deposits' ends."""
    parts = [_term(periods, index, True, periods.style.index) for index in indices]
    if len(parts) == 1:
        return parts
    near, far = (tenor_end(index, periods.start) for index in indices)
    share = (periods.end - near) / (far - near)
    return [parts[0].scaled(1 - share), parts[1].scaled(share)]


def _term_resets(periods: Periods, index: RateIndex) -> Resets:
    """Return the sub-periods of a term rate that resets at its own tenor inside each period."""
    style, start, end = periods.style, periods.start[:, None], periods.end[:, None]
    if index.tenor.days:
        inner = index.tenor.after(start, np.arange(1, (end - start).max().astype(int) // index.tenor.days + 1))
    else:
        leg, dates, _ = replace(style.schedule, frequency=index.tenor).periods(*periods.term)
        keys = date_keys(leg, dates)
        first = np.searchsorted(keys, date_keys(periods.leg, periods.start), "right")[:, None]
        stop = np.searchsorted(keys, date_keys(periods.leg, periods.end))[:, None]
        place = first + np.arange((stop - first).max())
        inner = np.where(place < stop, dates.take(place, mode="clip"), end)
    edges = np.column_stack([start, np.minimum(inner, end), end])
    start, end = edges[:, :-1], edges[:, 1:]
    fixing, span = _fixing_dates(index, start), _years(index, start, end)
    past = (fixing <= _last_known(periods, index)) & (not style.forecast_today)
    rate, forecast = periods.fixed_at(index.name, fixing, past & (end > start)), ~past & (span > 0)
    return Resets(periods.accrual(start, end), rate, forecast, start, end, span, fixing, fixing)


def _sub_periods(periods: Periods, index: RateIndex, whole: bool) -> Iterator[tuple[Periods, Interest]]:
    """Yield periods with the interest of a term rate that compounds inside them.

    Under flat compounding, each sub-period's spread is exactly a deposit that earns the later rates.
    """
    resets, compounding = _term_resets(periods, index), periods.style.compounding
    assert compounding is not None
    apart = periods.rate * (compounding == "flat" and not whole)
    earned = compounded(index.name, resets, periods.rate - apart, compounding)
    yield periods, earned.scaled(1.0, -periods.strike * periods.accrual(periods.start, periods.end))
    for number, deposit in enumerate(apart * resets.accrual.T):
        if len(rows := np.flatnonzero(deposit)):
            later, remaining = np.arange(resets.accrual.shape[1]) > number, Resets(*(array[rows] for array in resets))
            remaining = remaining._replace(accrual=remaining.accrual * later, forecast=remaining.forecast & later)
            earned = compounded(index.name, remaining, np.zeros(len(rows)), compounding)
            yield periods.take(rows), earned.scaled(deposit[rows], deposit[rows])


def _weighted_dates(periods: Periods, index: RateIndex) -> tuple[np.ndarray, np.ndarray]:
    """Return the dates between which an overnight coupon's days are weighted."""
    shift = periods.style.lookback * periods.style.observation_shift
    start, end = (
        advance(adjust(dates, index.calendar, "preceding"), -shift, index.calendar) if shift else dates
        for dates in (periods.start, periods.end)
    )
    return start, end


def _overnight(periods: Periods, index: RateIndex) -> Interest:
    """Return the interest of a plainly compounded overnight rate.

    Its forecast part is the curve's growth from the first day that has not fixed.
    """
    (start, end), last_known, fixings = _weighted_dates(periods, index), _last_known(periods, index), periods.fixings
    known, unknown_from, done = np.ones(len(start)), start.copy(), fixings.compounded[index, last_known]
    rate_on = cache(partial(fixings.value, index.name))
    for row in np.flatnonzero(adjust(start, index.calendar, "preceding") <= last_known):
        key = start[row], end[row]
        if key not in done:
            edges = np.union1d(business_days(*key, index.calendar), key)
            fixing = adjust(edges[:-1], index.calendar, "preceding")
            count = int(np.sum(fixing <= last_known))
            with located(periods.places[periods.owner[row]]):
                rates = np.array(list(map(rate_on, fixing[:count].tolist())))
            accruals = _years(index, edges[:count], edges[1 : count + 1])
            done[key] = np.prod(1 + interest(rates, accruals, index.day_count)), edges[count]
        known[row], unknown_from[row] = done[key]
    growth = {"index": index.name, "start": unknown_from, "end": end, "fix_from": unknown_from, "fix_to": end}
    earned = Interest(-np.ones(len(start)), known, growth | {"power": 1.0 * (unknown_from < end)})
    return _coupon(periods, earned, _years(index, start, end))


def _day_by_day(periods: Periods, index: RateIndex) -> Interest:
    """Return the interest of an overnight rate that is averaged, or has a lookback or a lockout."""
    style, (start, end) = periods.style, _weighted_dates(periods, index)
    lookback, calendar = style.lookback * (not style.observation_shift), index.calendar
    earliest = advance(start.min(), -1 - lookback - style.lockout, calendar)
    open_days = business_days(earliest, advance(end.max(), 1, calendar) + _DAY, calendar)
    first = np.searchsorted(open_days, start, "right")[:, None] - 1
    stop = np.searchsorted(open_days, end)[:, None]
    day = np.minimum(first + np.arange(max((stop - first).max(), 1) + 1), stop)
    edges = np.minimum(np.maximum(open_days[day], start[:, None]), end[:, None])
    accrual = _years(index, edges[:, :-1], edges[:, 1:])
    observed = np.minimum(day[:, :-1], stop - 1 - style.lockout) - lookback
    fixing, following = open_days[observed], open_days[observed + 1]
    past, span = fixing <= _last_known(periods, index), _years(index, open_days[:-1], open_days[1:])[observed]
    rate = interest(periods.fixed_at(index.name, fixing, past & (accrual > 0)), span, index.day_count)
    rate /= np.where(span > 0, span, 1.0)
    resets = Resets(accrual, rate, ~past & (accrual > 0) & (span > 0), fixing, following, span, fixing, following)
    earned = compounded(index.name, resets, np.zeros(len(start)), style.compounding or "straight")
    return _coupon(periods, earned, _years(index, start, end))
