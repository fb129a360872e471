"""How much memory a batch works in, and how its reverse pass is split to need less."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from xvajax._errors import InputError
from xvajax._runtime import cores, machine_memory
from xvajax.job import Job

GB = 2**30
# A split reverse pass keeps the paths' states on one date in so many, and works out the others again.
SPAN = 8
# With no `compute.memory`, the batches that run at once take this, or a gigabyte for each core if that is more.
_USUAL_BUDGET = 5 * GB


def memory_budget(job: Job) -> int:
    """Return the bytes that any one step may take: `compute.memory`, or by default half of the machine's memory."""
    return min(job.compute.memory or machine_memory() // 2, machine_memory())


def batch_budget(job: Job) -> int:
    """Return the bytes that the batches which run at once may take together."""
    return min(memory_budget(job), job.compute.memory or max(_USUAL_BUDGET, cores() * GB))


def refuse_beyond_memory(job: Job, need: float, what: str, remedy: str) -> None:
    """Refuse work that cannot be split, and needs more bytes than the budget."""
    if need > (budget := memory_budget(job)):
        raise_budget = "raise compute.memory, or " * bool(need < machine_memory())
        problem = f"{what} needs about {need / GB:.3g} GB, past the memory budget of {budget / GB:.3g} GB"
        raise InputError(f"{problem}; {raise_budget}{remedy}", job.where)


class Load(NamedTuple):
    """The size of some netting sets."""

    sets: float  # in law
    rows: float
    flows: float
    state: float  # the numbers that pricers carry from date to date on a path


@dataclass(frozen=True)
class Footprint:
    """The sizes that settle a batch's memory. The multiples in its formulas are fitted to XLA's own accounts."""

    load: Load
    dates: int
    currencies: int
    draws: int  # on each date
    paths: int  # in a chunk
    block: int
    metrics: int
    coefficients: int  # of the fast path, for each row and currency
    collateral: float  # the numbers that a netting set's collateral carries on a path
    deltas: bool  # whether model margin or a jump at default needs them
    tables: float = 0  # any further numbers that are prepared for each date
    payoffs: int = 0  # pricers that give their values on every date at once
    tiled: float = 0  # the part of the state that is valued a tile at a time, and is not kept for each date

    @property
    def prepared(self) -> float:
        """Return the bytes of what is worked out before the paths. A gradient to it takes as many."""
        sets, rows, _, state = self.load
        loadings = 2 * self.draws + 2 + 2 * self.currencies * self.deltas
        by_currency = rows * self.coefficients + sets * (2 * self.draws * (1 + self.deltas) + 3)
        return 8 * self.dates * (state * loadings + self.currencies * by_currency + self.tables)

    def reverse(self, split: int) -> float:
        """Return the bytes that the reverse pass along the paths takes, with its results.

        A `split` of 0 takes every metric at once, and keeps the states of every date. Any other takes so many metrics,
        and keeps the states of one date in `SPAN`.
        """
        sets, rows, _, state = self.load
        state -= self.tiled
        carried = (
            state
            + sets * self.collateral
            + 2 * self.currencies
            + bool(self.tiled) * rows * (1 + 2 * self.currencies * self.deltas)
        )
        kept, metrics = self.dates / SPAN + SPAN if split else self.dates, split or self.metrics
        on_one_date = 3 * state + 14 * sets * self.collateral + self.currencies * (12 * rows + 2 * self.coefficients)
        gradients = metrics * (self.prepared + 8 * self.block * self.tiled)
        payoffs = self.payoffs * self.dates * rows * (1 + 2 * self.currencies * self.deltas)
        return 8 * self.block * (kept * carried + (metrics + 2) * on_one_date + (metrics + 1) * payoffs) + gradients

    def need(self, *, jacobian: bool, split: int = 0) -> float:
        """Return the most bytes that a task holds at any time. `split` is as in `reverse`."""
        sets, rows, flows, state = self.load
        draws = 16 * self.dates * self.draws * self.paths
        throughout = draws + 3 * self.prepared + 960 * flows
        on_paths = 80 * (rows * self.currencies + state) * self.block + 20 * self.dates * sets * self.paths
        # Making the draws takes as much again as holding them.
        forward = max(on_paths, draws)
        if not jacobian:
            return throughout + forward
        to_market = ((split or self.metrics) + 2) * self.prepared + 240 * flows
        return throughout + max(forward, self.reverse(split), to_market)

    def split_for(self, budget: float, threads: int) -> int:
        """Return the quickest split of the reverse pass that fits in `budget` bytes, or else the finest.

        Each further group of metrics repeats the forward pass, so past two groups it is better to run fewer threads.
        """
        splits = [0, *(math.ceil(self.metrics / groups) for groups in range(1, self.metrics + 1))]
        tries = [*((split, budget / threads) for split in splits[:3]), *((split, budget) for split in splits)]
        return next((split for split, room in tries if self.need(jacobian=True, split=split) <= room), 1)
