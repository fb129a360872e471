"""A coupon of several fixings, in the form that every pricer reads: a constant and one growing flow.

Let x be the log growth of the index's curve over a fixing's own dates, so that its rate is (eˣ − 1) / span. Plain
compounding earns exp(Σx) − 1. An average, a lockout, a lookback or a spread that compounds is not of that form, so it
is taken as

    constant + factor · exp(Σ weight · x)

with the coupon's own value and slope to every x where the forecast rates are zero, and its own curvature as they rise
together. That is exact for plain compounding, and otherwise errs only by the third power of the rates, and by their
slope within the period times their level. Today's value reads each weight. On paths the weights are even, over
a window that keeps the coupon's variance.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped
from scipy import sparse

from xvajax.conventions import Compounding, days

# The `uneven` column of a flow holds pairs of an index's name and the bytes of an array of these.
WEIGHT = np.dtype([("date", "M8[D]"), ("weight", "f8")])
_ROUNDING = 1e-11


class Interest(NamedTuple):
    """What a notional of 1 earns in each period: `constant` + `factor` × the growth that flow columns describe."""

    constant: Float[np.ndarray, " period"]
    factor: Float[np.ndarray, " period"]
    growth: dict[str, Any]

    def scaled(self, times: np.ndarray | float, plus: np.ndarray | float = 0.0) -> "Interest":
        """Return this interest multiplied by `times`, with the sure amount `plus` added."""
        return Interest(self.constant * times + plus, self.factor * times, self.growth)


class Resets(NamedTuple):
    """The rates within periods. Padding has no accrual, and is not `forecast`."""

    accrual: Float[np.ndarray, "period reset"]
    rate: Float[np.ndarray, "period reset"]  # 0 if it is forecast
    forecast: Bool[np.ndarray, "period reset"]
    start: Shaped[np.ndarray, "period reset"]  # the dates that it is projected over
    end: Shaped[np.ndarray, "period reset"]
    span: Float[np.ndarray, "period reset"]  # the years between them, in the index's day count
    fix_from: Shaped[np.ndarray, "period reset"]
    fix_to: Shaped[np.ndarray, "period reset"]


def compounded(index: str, resets: Resets, spread: Float[np.ndarray, " period"], compounding: Compounding) -> Interest:
    """Return the interest I that a notional of 1 earns over each period's resets.

    A reset with rate L, spread s and accrual τ raises I by (L + s)τ. Flat compounding adds I·Lτ to that, and straight
    compounding adds I·(L + s)τ.
    """
    spread, earning = spread[:, None], resets.accrual * (compounding != "average")
    added = (resets.rate + spread) * resets.accrual
    growth = 1 + earning * (resets.rate + spread * (compounding == "straight"))
    grown = np.cumprod(growth, axis=1)
    so_far = grown * np.cumsum(added / grown, axis=1)
    per_x = resets.forecast / np.where(resets.forecast, resets.span, 1.0)
    slope = (resets.accrual + earning * (so_far - added) / growth) * grown[:, -1:] / grown * per_x
    length = (resets.end - resets.start).astype(float)
    # How much each rate adds to the growth of what was earned before it.
    raised = earning / growth * per_x * length
    later = raised.sum(axis=1, keepdims=True) - np.cumsum(raised, axis=1)
    return _matched([index], resets, so_far[:, -1], slope, np.sum(slope * length * (length + 2 * later), axis=1))


def summed(parts: list[Interest]) -> Interest:
    """Return the sum of the interest on several indices' single fixings, as one growth."""
    start, end, fixing, power = (
        np.stack([part.growth[name] for part in parts], axis=1) for name in ("start", "end", "fix_to", "power")
    )
    slope, nothing = np.stack([part.factor for part in parts], axis=1) * power, 0 * power
    return _matched(
        [part.growth["index"] for part in parts],
        Resets(nothing, nothing, power != 0, start, end, nothing, fixing, fixing),
        np.sum([part.constant + part.factor for part in parts], axis=0),
        slope,
        np.sum(slope * (end - start).astype(float) ** 2, axis=1),
    )


def _matched(
    indices: list[str], resets: Resets, value: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> Interest:
    """Return the constant and growing flow that match a coupon's value, slope and curvature.

    `value` is the interest at zero forecasts, `slope` is its slope to each x, and `curvature` is to a daily rate.
    There is one index for all resets, or one for each. On paths the growth follows the last.
    """
    rise, forecast = np.sum(slope * (resets.end - resets.start).astype(float), axis=1), slope != 0
    is_open, rows = rise > 0, np.arange(len(value))
    factor = np.where(is_open, rise**2 / np.where(is_open, curvature, 1.0), 1 + value)
    first, last = np.argmax(forecast, axis=1), -1 - np.argmax(forecast[:, ::-1], axis=1)
    start, end = resets.start[rows, first], resets.end[rows, last]
    even = np.where(is_open, rise / np.maximum((end - start).astype(float), 1), 1.0)
    uneven = np.empty(len(value), object)
    uneven.fill(())
    for number, index in enumerate(indices):
        columns = slice(None) if len(indices) == 1 else slice(number, number + 1)
        weight = slope[:, columns] / even[:, None]
        window = is_open[:, None] * float(index == indices[-1])
        dates = np.column_stack([resets.start[:, columns], resets.end[:, columns], start, end])
        for row, weights in _by_date(dates, np.column_stack([weight, -weight, -window, window])):
            uneven[row] += ((index, weights),)
    growth = {"index": indices[-1], "start": start, "end": end, "power": is_open * even / factor, "uneven": uneven}
    share = slope * (resets.end - resets.start).astype(float) / np.where(is_open, rise, 1.0)[:, None]
    growth["fix_from"], growth["fix_to"] = _even_window(resets, share, first, last)
    return Interest(value - factor, factor, growth)


def _even_window(resets: Resets, share: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the dates between which fixing evenly gives each coupon its true variance.

    They lie from the `first` fixing to the `last`. For a rate that walks at random, the variance is ∫ (the share that
    is still to fix)² dt, which for an even window is a third of its length.
    """
    rows = np.arange(len(share))
    opens, closes = resets.fix_from[rows, first], resets.fix_to[rows, last]
    longest = (closes - opens).astype(float)
    fix_from, fix_to = (
        np.clip((dates - opens[:, None]).astype(float), 0, longest[:, None])
        for dates in (resets.fix_from, resets.fix_to)
    )
    reached = np.column_stack([0 * longest, np.maximum.accumulate(fix_to, axis=1)[:, :-1]])
    after = 1 - np.cumsum(share, axis=1)
    before, waiting = after + share, np.maximum(fix_from - reached, 0)
    fixing = np.maximum(fix_to - reached - waiting, 0)
    length = np.sum(3 * before**2 * waiting + (before**2 + before * after + after**2) * fixing, axis=1)
    late, early = np.clip((length - longest) / 2, 0, longest), np.maximum(longest - length, 0)
    return opens + np.rint(late).astype("m8[D]"), closes - np.rint(early).astype("m8[D]")


def _by_date(dates: np.ndarray, weights: Float[np.ndarray, "period term"]) -> list[tuple[int, bytes]]:
    """Return each row whose weights do not all cancel by date, with its net weights as bytes of `WEIGHT` records."""
    row, column = np.nonzero(weights)
    if not len(row):
        return []
    summed = sparse.csr_array((weights[row, column], (row, dates[row, column].astype(int))))
    summed.data[np.abs(summed.data) < _ROUNDING] = 0
    summed.eliminate_zeros()
    table, bounds = np.empty(summed.nnz, WEIGHT), summed.indptr
    table["date"], table["weight"] = days(summed.indices), summed.data
    return [(row, table[bounds[row] : bounds[row + 1]].tobytes()) for row in np.flatnonzero(np.diff(bounds)).tolist()]
