"""A job's random draws, made a chunk of paths at a time so that memory does not grow with their number."""

import threading
from dataclasses import dataclass, field, replace
from typing import Any, Self
from weakref import WeakValueDictionary

import jax
import numpy as np
from jaxtyping import Float

from xvajax.conventions import years_between
from xvajax.numerics import (
    nearest_paths,
    pad,
    pseudo_normals,
    refine,
    repeat_last,
    size_class,
    sobol_normals,
    stratified_normals,
)
from xvajax.simulation._own_draws import BY_DATE, OwnDraws
from xvajax.simulation._settings import Simulation
from xvajax.simulation._states import Draws
from xvajax.simulation._timeline import Timeline, date_class

CHUNK_PATHS, _LEAST_TAIL = 4096, 100


@dataclass
class HeldDraws:
    """The place of one chunk's draws. They are made when first needed, and only once while anything holds this."""

    draws: Draws | None = None
    making: threading.Lock = field(default_factory=threading.Lock)


_HELD: WeakValueDictionary[tuple["Sampler", int], HeldDraws] = WeakValueDictionary()
_FINDING = threading.Lock()
# Each thread holds its latest chunk, which its next reverse pass or its next batch is likely to need.
_THREAD = threading.local()


def nearest_divisor(count: int, aim: float) -> int:
    """Return the divisor of `count` that is closest in ratio to `aim`.

    >>> nearest_divisor(1000, 64)
    50
    """
    divisors = 1 + np.flatnonzero(count % np.arange(1, count + 1) == 0)
    return int(divisors[np.argmin(np.abs(np.log(divisors / aim)))])


def least_divisor(count: int, least: int) -> int:
    """Return the smallest divisor of `count` that is at least `least`, or `count` itself if that is less.

    >>> least_divisor(8, 4), least_divisor(10, 4), least_divisor(2, 4)
    (4, 5, 2)
    """
    return next(n for n in range(min(least, count), count + 1) if count % n == 0)


def chunks_of(simulation: Simulation) -> int:
    """Return the number of chunks of paths. Each has an equal part of every replication, and enough paths for PFE."""
    least = max(CHUNK_PATHS, _LEAST_TAIL / min(simulation.pfe_quantile, 1 - simulation.pfe_quantile))
    count = simulation.paths // simulation.replications
    return max((n for n in range(1, int(simulation.paths / least) + 1) if count % n == 0), default=1)


@dataclass(frozen=True)
class Sampler:
    """The source of a job's random draws.

    Paths are drawn on the grid and then bridged to other dates, so one netting set's dates leave the other sets' paths
    alone.
    """

    grid: tuple[float, ...]  # times, without today or repeats
    times: tuple[float, ...]
    events: tuple[float, ...] | None  # those inside steps, for contracts and smiles
    dates: int
    factors: int
    seed: int
    sobol: bool
    replications: int
    part: int  # the paths of each replication in a chunk
    chunks: int
    block: int = 0
    training: bool = False
    own: OwnDraws = field(default_factory=OwnDraws)
    earlier: "Sampler | None" = None
    elapsed: float = 0.0
    kept: tuple[int, ...] = ()  # for each of `times`, the earlier sampler's step to the same date, or 0
    first: int = 0  # the number of its first replication among the job's
    idle: tuple[int, ...] = ()  # the factors whose draws are left at 0

    @classmethod
    def of(cls, simulation: Simulation, timeline: Timeline, events: np.ndarray | None, factors: int) -> Self:
        def times(dates: np.ndarray) -> tuple[float, ...]:
            return tuple(years_between(timeline.grid[0], np.setdiff1d(dates, timeline.grid[:1])).tolist())

        inner = None if events is None else tuple(years_between(timeline.grid[0], events).tolist())
        dates = times(timeline.grid), times(timeline.dates), inner
        chunks, replications = chunks_of(simulation), simulation.replications
        settings = simulation.seed, simulation.sequence == "sobol", replications
        return cls(*dates, len(timeline.dates), factors, *settings, simulation.paths // replications // chunks, chunks)

    def for_training(self, paths: int) -> Self:
        """Return a sampler of one chunk of at least so many `paths`, which are independent of the job's."""
        earlier = self.earlier and self.earlier.for_training(paths)
        without_credit, part = (
            replace(self.own, intensities=0, references=0, twins=False),
            -(-paths // self.replications),
        )
        return replace(self, part=part, chunks=1, training=True, own=without_credit, earlier=earlier)

    def after(self, earlier: "Sampler", before: Timeline, now: Timeline) -> Self:
        """Return a sampler whose paths stay as near as they can to those of an `earlier` day."""
        old, new = np.unique(before.dates), np.unique(now.dates)[1:]
        kept = tuple(np.where(np.isin(new, old), np.searchsorted(old, new), 0).tolist())
        return replace(self, earlier=earlier, elapsed=float(years_between(old[0], now.dates[0])), kept=kept)

    def only(self, replications: range) -> Self:
        """Return a sampler of the same paths in some of the replications, in blocks of about the same size."""
        earlier, block = self.earlier and self.earlier.only(replications), self.block
        block = block and nearest_divisor(self.part * len(replications), block)
        return replace(self, first=replications.start, replications=len(replications), block=block, earlier=earlier)

    @property
    def paths(self) -> int:
        return self.chunks * self.chunk_paths

    @property
    def chunk_paths(self) -> int:
        return self.part * self.replications

    @property
    def chunk_bytes(self) -> int:
        gaussian = (2 * self.dates + len(self.events or ())) * self.factors
        return 8 * (gaussian + self.own.size(self.dates)) * self.chunk_paths

    def held(self, chunk: int) -> HeldDraws:
        """Return the place of one chunk's draws, without making them."""
        with _FINDING:
            # A chunk's draws are the same however many chunks follow it.
            return _HELD.setdefault((replace(self, chunks=0), chunk), HeldDraws())

    def blocks(self, chunk: int) -> Draws:
        """Return one chunk's draws, in blocks of paths. Threads can make those of different chunks at once."""
        held = _THREAD.latest = self.held(chunk)
        with held.making:
            if held.draws is None:
                held.draws = jax.device_put(self.draws(chunk).blocks(self.block))
            return held.draws

    def draws(self, chunk: int) -> Draws:
        """Return one chunk's draws, with its replications one after another along the paths."""
        grid, times, inner = (np.array(years or ()) for years in (self.grid, self.times, self.events))
        factors, count, paths = self.factors - len(self.idle), self.part, self.chunk_paths
        step, bridge = np.zeros((2, self.dates, self.factors, paths))
        rest = None if self.events is None else np.zeros((size_class(len(inner) + 1), self.factors, paths))
        drawn = np.delete(np.arange(self.factors), self.idle) if self.idle else slice(None)
        between = stratified_normals if self.sobol else pseudo_normals
        earlier, kept = self.earlier and self.earlier.draws(chunk), np.array(self.kept, int)
        if self.earlier:
            steps, mix = len(self.earlier.times), nearest_paths(np.array(self.earlier.times), times, self.elapsed)
        # Each use of random numbers has a stream: the grid, the bridge, the other dates, and the events inside steps.
        streams = [use + 10 * self.training + 20 * bool(earlier) * (use < 4) for use in (1, 2, 3, 4)]
        numbers = range(self.first, self.first + self.replications)
        for place, replication in enumerate(numbers):
            seeds = [[self.seed, replication, stream] for stream in streams]
            points, chunk_seeds = range(chunk * count, (chunk + 1) * count), [[*seed, chunk] for seed in seeds]
            if self.sobol:
                normals = sobol_normals(grid, factors, points, seeds[0])
            else:
                normals = pseudo_normals((len(grid), factors, count), chunk_seeds[0])
            if len(times) > len(grid):
                normals = refine(grid, normals, times, between((len(times), factors, count), chunk_seeds[2]))
            columns = slice(place * count, (place + 1) * count)
            if earlier:
                normals = np.tensordot(mix, np.concatenate([earlier.step[1 : steps + 1, drawn, columns], normals]), 1)
            step[1 : len(times) + 1, drawn, columns] = normals
            if not self.training:
                bridge[1 : len(times) + 1, drawn, columns] = pseudo_normals(normals.shape, chunk_seeds[1])
            if rest is not None and len(inner):
                to_come = _still_to_come(times, normals, inner, between, chunk_seeds[3])
                rest[1 : len(inner) + 1, drawn, columns] = to_come
        if earlier and not self.training:
            assert earlier.bridge is not None
            bridge[1 + np.flatnonzero(kept)] = earlier.bridge[kept[kept > 0]]
        uniform = (np.arange(chunk * paths, (chunk + 1) * paths) * (5**0.5 - 1) / 2) % 1
        seeds = [[self.seed, replication, 5 + 10 * self.training, chunk] for replication in numbers]
        # What is drawn depends on its shape, so it must not see any room that is kept for later days.
        lengths = pad(np.diff(times, prepend=[0.0, 0.0]), date_class(len(times) + 1))
        by_replication = [self.own.draws(lengths, count, between, seed) for seed in seeds]
        for own in by_replication:
            own |= {name: repeat_last(own[name], self.dates) for name in BY_DATE if name in own}
        others = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *by_replication)
        return Draws(step, None if self.training else bridge, rest, uniform, others)

    def shifted(self, blocks: Draws, means: Float[np.ndarray, "date draw"]) -> Draws:
        """Return the draws `blocks`, with `means` added to the draws of each step."""
        events, times = blocks.events, np.array([0.0, *self.times])
        if self.events and events is not None:
            step = np.searchsorted(times, self.events)
            left = (times[step] - self.events) / (times[step] - times[step - 1])
            to_come = pad(np.vstack([0 * means[0], left[:, None] * means[step]]), events.shape[1])
            events = np.asarray(events) + to_come[..., None]
        return replace(blocks, step=np.asarray(blocks.step) + means[..., None], events=events)


def _still_to_come(
    times: np.ndarray, normals: np.ndarray, inner: np.ndarray, between: Any, seed: list[int]
) -> np.ndarray:
    """Return the Brownian move from each `inner` time to its step's end, over the root of the step's length."""
    finer = np.union1d(times, inner)
    moves = refine(times, normals, finer, between((len(finer), *normals.shape[1:]), seed))
    walk = np.cumsum(moves * np.sqrt(np.diff(finer, prepend=0.0))[:, None, None], axis=0)
    step = np.searchsorted(times, inner)
    remaining = walk[np.searchsorted(finer, times[step])] - walk[np.searchsorted(finer, inner)]
    return remaining / np.sqrt(np.diff(times, prepend=0.0)[step])[:, None, None]
