"""The standard errors of a jacobian, from the jacobian of each replication alone."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from scipy import sparse

from xvajax.execution import Run, in_order, simulate
from xvajax.risk._jacobian import Jacobian
from xvajax.simulation import least_divisor

# More replications than this are taken in equal groups, since each costs a pass from the paths back to the quotes.
_MOST_SAMPLES = 16
T = TypeVar("T")


def sample_count(run: Run) -> int:
    """Return how many independent samples give the errors. Each is as many replications in a row."""
    return least_divisor(run.resolved.sampler.replications, _MOST_SAMPLES)


def _on_sample(run: Run, number: int) -> Run:
    """Return the run on one sample's paths alone. They are not walked forwards again."""
    whole, simulated = run.resolved.sampler, run.once(simulate)
    size = whole.replications // sample_count(run)
    part = run.with_replications(range(number * size, (number + 1) * size), replace(run.workers, progress=None))
    sampler, own = part.resolved.sampler, slice(1 + number * size, 1 + (number + 1) * size)

    def in_blocks(totals: np.ndarray) -> np.ndarray:
        paths = np.split(np.concatenate(list(totals), axis=-1), sample_count(run), axis=-1)[number]
        return np.stack(np.split(paths, sampler.chunk_paths // sampler.block, axis=-1))

    def with_mean(samples: np.ndarray) -> np.ndarray:
        return np.concatenate([samples[..., own].mean(axis=-1, keepdims=True), samples[..., own]], axis=-1)

    profiles = {name: with_mean(np.asarray(samples)) for name, samples in simulated.profiles.items()}
    pooled = {chunk: in_blocks(totals) for chunk, totals in simulated.pooled.items()}
    part.keep(simulate, replace(simulated, profiles=profiles, pfe=with_mean(simulated.pfe), pooled=pooled))
    return part


def on_samples(run: Run, work: Callable[[Run], T]) -> Iterator[T]:
    """Yield what `work` makes of the run on each sample's paths alone."""
    count, report = sample_count(run), run.workers.progress or (lambda *_: None)
    run.once(simulate)
    # A job of several tasks shares those out already.
    threads = run.resolved.threads if run.resolved.tasks == 1 else 1
    report("Finding errors", 0, count)
    for done, result in enumerate(in_order(lambda number: work(_on_sample(run, number)), count, threads), 1):
        report("Finding errors", done, count)
        yield result


class JacobianErrors:
    """By metric, the standard errors `by_set` [netting set, quote], and the book's `samples` [sample, quote].

    A sample is what the job would give if it had only that sample's paths. So all of them take one more reverse pass.
    """

    def __init__(self, run: Run) -> None:
        self._run = weakref.proxy(run)
        self.by_set: dict[str, sparse.csr_array] = {}
        self.samples: dict[str, Float[np.ndarray, "sample quote"]] = {}

    def compute(
        self,
        by_set: Sequence[str],
        of_book: Sequence[str],
        jacobian_of: Callable[[Run, Sequence[str], Sequence[str]], Jacobian],
    ) -> None:
        """Compute what is not yet known for the named metrics. `jacobian_of` gives them for any run."""
        by_set = [name for name in by_set if name not in self.by_set]
        of_book = [name for name in of_book if name not in self.samples]
        if not (by_set or of_book):
            return

        def of_sample(run: Run) -> tuple[dict[str, sparse.csr_array], dict[str, np.ndarray]]:
            jacobian = jacobian_of(run, by_set, of_book)
            return {name: jacobian.by_set[name] for name in by_set}, jacobian.of_book

        spreads, books = {name: _Spread() for name in by_set}, []
        for sets, book in on_samples(self._run, of_sample):
            for name, spread in spreads.items():
                spread.add(sets[name])
            books.append(book)
        self.by_set |= {name: spread.standard_error() for name, spread in spreads.items()}
        self.samples = {name: np.stack([book[name] for book in books]) for name in books[0]} | self.samples


class _Spread:
    """The running spread of sparse samples, by Welford's method. A large book's would not all fit in memory."""

    _mean: sparse.csr_array
    _squares: sparse.csr_array
    _count = 0

    def add(self, sample: sparse.csr_array) -> None:
        if not self._count:
            self._mean = self._squares = sparse.csr_array(sample.shape)
        self._count += 1
        gap = sample - self._mean
        self._mean = self._mean + gap / self._count
        self._squares = self._squares + gap.multiply(gap) * (1 - 1 / self._count)

    def standard_error(self) -> sparse.csr_array:
        return self._squares.sqrt() / math.sqrt(self._count * (self._count - 1))
