"""The dates that are simulated: the grid of default dates, and each netting set's calls and close-outs around them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Int, Shaped

from xvajax._errors import InputError, counted
from xvajax.numerics import Array, PaddingSizes, pad, pytree
from xvajax.products import Agreement, close_out_dates

_DATE_CLASS = 8
_LONGEST_STEP = 372  # days: a year that ends on a holiday


@pytree
class Calls:
    """What each netting set does on one date, or stacked over the dates.

    If a later call can come before an earlier one's close-out, balances wait in the slots of a queue.
    """

    on_grid: Bool[Array, "*date"]
    closes_out: Bool[Array, "*date"]  # whether any netting set does
    calls: Bool[Array, "*date set"]
    ended: Bool[Array, "*date set"]  # whether its last payment has been made
    write: Bool[Array, "*date slot set"] | None  # where a call goes in the queue, if there is one
    read: Bool[Array, "*date slot set"] | None  # for a close-out
    read_on_grid: Bool[Array, "*date slot set"] | None


@pytree
class DatePositions:
    """Where to find things among the simulated dates."""

    grid: Int[Array, " grid"]
    close_out: Int[Array, "grid set"]


def date_class(count: int) -> int:
    """Return the least length that so many dates are padded to."""
    return -(-count // _DATE_CLASS) * _DATE_CLASS


def _padded(name: str, dates: np.ndarray, padding: PaddingSizes) -> np.ndarray:
    return pad(dates, padding.tight(name, date_class(len(dates)) // _DATE_CLASS, spare=False) * _DATE_CLASS, dates[-1])


def _cut_up(dates: np.ndarray) -> np.ndarray:
    """Return the dates, with each step that is longer than a year cut into equal parts."""
    lengths = np.diff(dates).astype(int)
    steps = zip(dates[:-1], lengths, -(-lengths // _LONGEST_STEP), strict=True)
    cut = (start + (np.arange(parts) * length // parts).astype("m8[D]") for start, length, parts in steps)
    return np.concatenate([*cut, dates[-1:]])


def _around(grid: np.ndarray, agreements: Sequence[Agreement], calendar: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the last call before a default on each grid date, and its close-out, as dates [grid date, netting set]."""
    lags = np.array([agreement.call_lag_days for agreement in agreements], "m8[D]")
    periods = [agreement.close_out_period for agreement in agreements]
    close_outs = {period: close_out_dates(grid, period, calendar) for period in set(periods)}
    return np.maximum(grid[:, None] - lags, grid[0]), np.stack([close_outs[period] for period in periods], axis=1)


@dataclass(frozen=True)
class Timeline:
    """The grid, and all the simulated dates. Both start today, and repeat their last date up to a size class."""

    grid: Shaped[np.ndarray, " grid"]
    dates: Shaped[np.ndarray, " date"]
    calendar: str  # for margin periods in business days

    @classmethod
    def of(
        cls,
        grid: np.ndarray,
        agreements: Sequence[Agreement],
        last_event: np.datetime64,
        calendar: str,
        padding: PaddingSizes,
        has_price_smile: bool = False,
    ) -> Self:
        """Add the agreements' calls and close-outs to the grid, and quarterly dates up to an option's `last_event`.

        A price's smile also scales what rates add to the price inside a step, so under one, long steps are cut up.
        """
        quarter = np.timedelta64(91, "D")
        beyond = np.arange(grid[-1], last_event + quarter, quarter) if last_event > grid[-1] else grid
        around = (dates.ravel() for dates in _around(grid, agreements, calendar))
        dates = np.unique(np.concatenate([grid, *around, beyond]))
        dates = _cut_up(dates) if has_price_smile else dates
        return cls(_padded("grid", grid, padding), _padded("dates", dates, padding), calendar)

    def padded_like(self, other: Self) -> Self:
        """Return this with the lengths of an `other` timeline, wherever those are enough."""

        def padded(dates: np.ndarray, like: np.ndarray) -> np.ndarray:
            dates = np.unique(dates)
            return pad(dates, max(date_class(len(dates)), len(like)), dates[-1])

        return replace(self, grid=padded(self.grid, other.grid), dates=padded(self.dates, other.dates))

    @property
    def on_grid(self) -> Int[np.ndarray, " grid"]:
        """Return each grid date's position among the simulated dates."""
        return np.searchsorted(self.dates, self.grid)

    @property
    def latest_grid(self) -> Int[np.ndarray, " date"]:
        """Return, for each simulated date, the position in the grid of the last grid date on or before it."""
        return np.searchsorted(np.unique(self.grid), self.dates, "right") - 1

    def positions(self, agreements: Sequence[Agreement]) -> DatePositions:
        """Return where the grid dates and their close-outs are among the simulated dates.

        The `agreements` must be among those that the dates were chosen for.
        """
        close_outs = _around(self.grid, agreements, self.calendar)[1]
        return DatePositions(self.on_grid, np.searchsorted(self.dates, close_outs))

    def calls(self, agreements: Sequence[Agreement], last_payments: np.ndarray) -> Calls:
        """Return what each netting set does on each date, from its agreement and the date of its last payment.

        The `agreements` must be among those that the dates were chosen for.
        """
        grid, size, sets = np.unique(self.grid), len(self.dates), np.arange(len(agreements))
        call, close = (np.searchsorted(self.dates, dates) for dates in _around(grid, agreements, self.calendar))
        calls = np.zeros((size, len(sets)), bool)
        calls[call, sets] = True
        number = np.arange(len(grid))
        depth = max(int(np.max(np.searchsorted(call[:, n], close[:, n], "right") - number)) for n in sets)
        write = read = on_grid = None
        if depth > 1:
            write, read, on_grid = np.zeros((3, size, depth, len(sets)), bool)
            write[call, number[:, None] % depth, sets] = True
            # A default on a holiday closes out with one on the business day before, and follows that day's call.
            read[close, number[:, None] % depth, sets] = np.diff(close, axis=0, prepend=-1) > 0
            on_grid[self.on_grid[number, None], number[:, None] % depth, sets] = True
        flags = (np.isin(np.arange(size), dates) for dates in (self.on_grid, close))
        ended = (self.dates[:, None] >= last_payments) & (self.dates[:, None] > grid[0])
        return Calls(next(flags), next(flags), calls, ended, write, read, on_grid)

    def unpaid_until(self, dates: np.ndarray, sets: np.ndarray, agreements: Sequence[Agreement]) -> np.ndarray:
        """Return when flows drop out of the value, if those due between a default and its close-out are not paid.

        `sets` is each flow's position among the `agreements`.
        """
        default = np.maximum(np.searchsorted(self.grid, dates) - 1, 0)
        close_out = _around(self.grid, agreements, self.calendar)[1][default, sets]
        return np.where(dates <= close_out, close_out + np.timedelta64(1, "D"), dates)

    def check_unpaid(self, agreement: Agreement) -> None:
        """Refuse unpaid flows if a margin call comes on or before the close-out of the grid date before.

        One value on each date cannot both hold unpaid flows and be the base of the next call.
        """
        if agreement.margin_flows != "unpaid":
            return
        grid = np.unique(self.grid)
        call, close_out = (dates[:, 0] for dates in _around(grid, [agreement], self.calendar))
        if (covered := call[1:] <= close_out[:-1]).any():
            gap = counted(int(np.diff(grid)[covered].min().astype(int)), "day")
            problem = f"unpaid is not supported on a grid with a step of {gap}, which the margin period covers"
            raise InputError(f"{problem}; use a coarser grid, or paid", key="margin_flows")
