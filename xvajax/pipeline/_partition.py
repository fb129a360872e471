"""Shares a job's netting sets out into batches that are alike, and that fit its memory budget."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from xvajax._errors import InputError
from xvajax._runtime import cores, machine_memory
from xvajax.conventions._tenors import days
from xvajax.job._job import Job
from xvajax.pipeline._book import stands_apart
from xvajax.pipeline._draws import chunks_of
from xvajax.pipeline._portfolio import Portfolio

# More than this in a batch would only fall out of the processor's cache.
_MOST_FLOWS = 400_000
# Fewer batches than this do not repay the compilation of a shape of their own.
LEAST_ALIKE = 3
# What a resolved flow holds for as long as its job does, in tables and padded arrays.
_FLOW_BYTES = 400
_METRICS, _BLOCK, _COEFFICIENTS = 8, 512, 60


def memory_budget(job: Job) -> int:
    """In bytes."""
    return min(job.compute.memory or machine_memory() // 2, machine_memory())


def refuse_beyond_memory(job: Job, need: float, what: str, remedy: str, where: str = "") -> None:
    """Refuse work that needs more bytes than the budget."""
    if need > (budget := memory_budget(job)):
        more = "raise compute.memory, or " * bool(need < machine_memory())
        problem = f"{what} needs about {need / 2**30:.3g} GB, past the memory budget of {budget / 2**30:.3g} GB"
        raise InputError(f"{problem}; {more}{remedy}", where or job.where)


def currency_class(count: int, every: int) -> int:
    """The least of all, half, a quarter... of the job's currencies that is at least `count`."""
    return every if every == 1 or count > math.ceil(every / 2) else currency_class(count, math.ceil(every / 2))


@dataclass(frozen=True)
class Share:
    """Some netting sets that run together. Shares of one `kind` can use one compiled program."""

    sets: list[int]
    currencies: frozenset[str]
    kind: tuple[bool, ...]
    load: np.ndarray  # netting sets in law, rows, flows, and rows of the paths' state

    @property
    def has_smile(self) -> bool:
        """Whether a smile moves it, so that it needs a batch of its own."""
        return self.kind[-1]

    @staticmethod
    def merged(shares: list["Share"]) -> "Share":
        return Share(
            sorted(n for one in shares for n in one.sets),
            frozenset().union(*(one.currencies for one in shares)),
            tuple(map(any, zip(*(one.kind for one in shares), strict=True))),
            np.sum([one.load for one in shares], axis=0),
        )


class Partition:
    """Estimates what each netting set needs from its pieces alone, so that a job too large is refused at once."""

    def __init__(self, portfolio: Portfolio) -> None:
        self._job = job = portfolio.job
        self._last, self._budget = job.as_of, memory_budget(job)
        self._each = [self._share(portfolio, number) for number in range(len(job.netting_sets))]
        self.whole = Share.merged(self._each)
        if (need := _FLOW_BYTES * self.whole.load[2]) > machine_memory():
            problem = f"its trades need about {need / 2**30:.3g} GB, and the machine has {machine_memory() / 2**30:.3g}"
            raise InputError(f"{problem}; split it into jobs of fewer netting sets", job.where)
        calendar = portfolio.conventions.home_index(job.currency).calendar
        self._grid = len(job.simulation.dates(days(job.as_of)[()], days(self._last)[()], calendar))
        shifts = {shift for one in job.netting_sets for shift in (0, one.close_out_days, -one.call_lag_days)}
        self._dates, self._chunk = self._grid * len(shifts), job.simulation.paths // chunks_of(job.simulation)
        self.refuse_too_large(jacobian=False)

    def _share(self, portfolio: Portfolio, number: int) -> Share:
        job, terms, pieces = self._job, self._job.netting_sets[number], portfolio.pieces(number)
        loads, trades = [piece.load(job.as_of) for piece in pieces], max(len(portfolio.members[number]), 1)
        self._last = max([self._last, *(one.end for one in loads)])
        flows, state, apart = sum(one.flows for one in loads), sum(one.rows for one in loads), stands_apart(job, terms)
        currencies = {job.currency, *(terms.collateral_currency or ())[:1]}.union(*(one.currencies for one in pieces))
        return Share(
            [number],
            frozenset(currencies),
            (
                bool(state),
                apart,
                bool(terms.initial_margin),
                terms.is_margined or bool(terms.independent_amount),
                any(map(portfolio.modelled.smiles_of, currencies)),
            ),
            np.array(
                [
                    1 if terms.netting else trades,
                    trades**apart,
                    flows,
                    state + flows * (job.simulation.valuer == "plain"),
                ]
            ),
        )

    def need(self, load: np.ndarray, *, jacobian: bool) -> float:
        """About how many bytes a batch works in."""
        (sets, rows, flows, state), currencies = load, len(self.whole.currencies)
        draws, on_paths = 2 * currencies - 1, 10 * (rows * currencies + state) * _BLOCK
        prepared = self._dates * (rows * currencies * (_COEFFICIENTS + 2 * draws) + 4 * state * draws)
        numbers = 5 * self._dates * draws * self._chunk + 120 * flows + 2 * prepared + on_paths
        reverse = _METRICS * (30 * flows + 3 * prepared + on_paths) + self._dates * (state + 4 * sets) * _BLOCK
        return 8 * (numbers + max(3 * self._grid * sets * self._chunk, reverse * jacobian))

    def refuse_too_large(self, *, jacobian: bool) -> None:
        """Refuse a job whose largest netting set does not fit in the memory budget."""
        largest = max(self._each, key=lambda one: self.need(one.load, jacobian=jacobian))
        plain = 'set valuer = "fast"' if self._job.simulation.valuer == "plain" else "give it fewer options"
        remedy = "use a coarser simulation.grid" + f", or {plain}" * bool(largest.load[3])
        what, where = "its jacobian" if jacobian else "it", self._job.netting_sets[largest.sets[0]].where
        refuse_beyond_memory(self._job, self.need(largest.load, jacobian=jacobian), what, remedy, where)

    def shares(self) -> list[Share]:
        """Every netting set, in one share."""
        if self._fits(self.whole.load, self._job.compute.batch) and not self.whole.has_smile:
            return [self.whole]
        pools = defaultdict(list)
        for number, (one, terms) in enumerate(zip(self._each, self._job.netting_sets, strict=True)):
            if not one.has_smile:
                pools[terms.funding_set or number].append(one)
        units, most = list[Share](), self._job.compute.batch
        for members in pools.values():
            # A pool that is cut costs further passes.
            units += [pool] if self._fits((pool := Share.merged(members)).load, most) else members
        every = len(self.whole.currencies)
        units.sort(key=lambda one: (one.kind, currency_class(len(one.currencies), every), sorted(one.currencies)))
        many = self.whole.load[0] > LEAST_ALIKE * most
        cut = [share for _, alike in groupby(units, lambda one: many and one.kind) for share in self._cut(list(alike))]
        return cut + [one for one in self._each if one.has_smile]

    def _cut(self, units: list[Share]) -> list[Share]:
        sets = sum(one.load[0] for one in units)
        even, load, batches = (
            math.ceil(sets / math.ceil(sets / self._job.compute.batch)),
            0 * units[0].load,
            list[list[Share]](),
        )
        for unit in units:
            if not batches or not self._fits(load := load + unit.load, even):
                batches.append([])
                load = unit.load
            batches[-1].append(unit)
        return list(map(Share.merged, batches))

    def _fits(self, load: np.ndarray, most_sets: int) -> bool:
        small = load[0] <= most_sets and load[2] <= _MOST_FLOWS
        return small and self.need(load, jacobian=True) * min(cores(), 4) <= self._budget

    def lanes(self, shares: list[Share]) -> int:
        """How many of these batches may run at once on this machine."""
        return int(np.clip(self._budget // max(self.need(one.load, jacobian=True) for one in shares), 1, cores()))
