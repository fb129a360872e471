"""The dates that are simulated: the grid of default dates, and each netting set's calls and close-outs around them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xvajax._errors import InputError
from xvajax.exposure._agreements import Agreement
from xvajax.numerics._arrays import Array, pad, pytree

_DATE_CLASS = 8


@pytree
class Calls:
    """What each netting set does on one date, or stacked over the dates.

    If a later call can come before an earlier one's close-out, balances wait in the slots of a queue.
    """

    on_grid: Array
    closes_out: Array  # whether any netting set does
    calls: Array  # [netting set]
    write: Array  # [slot, netting set], or `None` with no queue
    read: Array  # for a close-out
    read_on_grid: Array


@pytree
class DatePositions:
    """Where to find things among the simulated dates."""

    grid: Array  # [grid date]
    close_out: Array  # [grid date, netting set]
    period: Array  # [distinct margin period, netting set]: 1 if it is that set's
    period_close_out: Array  # [grid date, distinct margin period]
    latest_grid: Array  # [date]: the last grid date up to it


def _padded(dates: np.ndarray) -> np.ndarray:
    return pad(dates, -(-len(dates) // _DATE_CLASS) * _DATE_CLASS, dates[-1])


@dataclass(frozen=True)
class Timeline:
    """Both lists of dates start today, and repeat their last up to a size class."""

    grid: np.ndarray
    dates: np.ndarray
    positions: DatePositions
    calls: Calls

    @classmethod
    def of(cls, grid: np.ndarray, agreements: Sequence[Agreement], last_event: np.datetime64) -> Self:
        """If an option's `last_event` is beyond the grid, quarterly dates go on to it."""
        after, before = (
            np.array([getattr(one, name) for one in agreements], "m8[D]")
            for name in ("close_out_days", "call_lag_days")
        )
        called, closed = np.maximum(grid[:, None] - before, grid[0]), grid[:, None] + after
        quarter = np.timedelta64(91, "D")
        beyond = np.arange(grid[-1], last_event + quarter, quarter) if last_event > grid[-1] else grid
        dates = np.unique(np.concatenate([grid, called.ravel(), closed.ravel(), beyond]))
        size, sets = len(_padded(dates)), np.arange(len(agreements))
        call, close = np.searchsorted(dates, called), np.searchsorted(dates, closed)
        calls = np.zeros((size, len(sets)), bool)
        calls[call, sets] = True
        number = np.arange(len(grid))
        depth = max(int(np.max(np.searchsorted(call[:, n], close[:, n], "right") - number)) for n in sets)
        write = read = on_grid = None
        if depth > 1:
            write, read, on_grid = np.zeros((3, size, depth, len(sets)), bool)
            write[call, number[:, None] % depth, sets] = read[close, number[:, None] % depth, sets] = True
            on_grid[np.searchsorted(dates, grid)[:, None], number[:, None] % depth, sets] = True
        periods, last = np.unique(after), np.minimum(np.arange(len(_padded(grid))), len(grid) - 1)
        positions = DatePositions(
            np.searchsorted(dates, grid)[last],
            close[last],
            (periods[:, None] == after).astype(float),
            np.searchsorted(dates, grid[:, None] + periods)[last],
            np.searchsorted(grid, _padded(dates), "right") - 1,
        )
        return cls(
            _padded(grid),
            _padded(dates),
            positions,
            Calls(
                np.isin(np.arange(size), positions.grid), np.isin(np.arange(size), close), calls, write, read, on_grid
            ),
        )

    def unpaid_until(self, dates: np.ndarray, close_out_days: np.ndarray) -> np.ndarray:
        """When flows drop out of the value, if those that fall due between a default and its close-out are not paid."""
        close_out = self.grid[np.maximum(np.searchsorted(self.grid, dates) - 1, 0)] + close_out_days.astype("m8[D]")
        return np.where(dates <= close_out, close_out + np.timedelta64(1, "D"), dates)

    def check_unpaid(self, agreement: Agreement) -> None:
        """One value on each date cannot both hold unpaid flows and be the base of the next call."""
        gap = int(np.diff(np.unique(self.grid)).min().astype(int))
        if agreement.margin_flows == "unpaid" and gap <= agreement.close_out_days + agreement.call_lag_days:
            problem = f"unpaid is not supported on a grid with a step of {gap} days, which the margin period covers"
            raise InputError(f"{problem}; use a coarser grid, or paid", key="margin_flows")
