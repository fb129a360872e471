"""The work of one batch on one chunk of paths. It needs nothing of the job, and so can run on any machine."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, Literal, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from xvajax._host import configure_jax
from xvajax.execution._workers import in_order
from xvajax.numerics import (
    Array,
    Grouping,
    Program,
    Taped,
    added_over_blocks,
    over_blocks,
    pad,
    pad_rows,
    quantile,
    zero_rows,
)
from xvajax.pipeline import (
    BookPlan,
    PathSums,
    Prepared,
    ProfileAdjoints,
    Profiles,
    Simulator,
    at_default,
    prepare,
    pull_with_twins,
    walk_with_twins,
)
from xvajax.pricers import BookValues, CalibratedMarket
from xvajax.resolve import SPAN
from xvajax.simulation import Draws, Sampler

# Rows × draws, below which a full optimisation takes longer than many runs.
_BRIEF_WORK = 4_000_000
T = TypeVar("T")
# The totals, over one chunk of paths, of the funding pools that are in several batches. See `PathSums.pooled`.
PoolTotals = Float[np.ndarray, "block date 2 2 pool path"]


@dataclass(frozen=True)
class Simulated:
    """A chunk's results for the batch's netting sets."""

    notes: BookValues
    means: dict[str, Float[Array, "grid set replication"]]  # for each netting set in law
    pfe: Float[np.ndarray, "grid reported sample"]  # for each of the job's sets: on all paths, then each replication
    at_risk: Float[np.ndarray, "grid path"]  # the sum of the netting sets' exposures


@dataclass(frozen=True)
class MarketAdjoints:
    """Rows of gradients to each copy of the market, to the paths' weights, and to the totals of any pools."""

    market: CalibratedMarket
    weights: dict[str, Float[np.ndarray, "row ... set"]]
    pooled: Float[Array, "block row date 2 2 pool path"] | None


def pfe_of(at_risk: Float[np.ndarray, "... path"], level: float, replications: int) -> Float[np.ndarray, "... sample"]:
    """Return the quantile `level` of the exposure `at_risk`, on all paths and then on those of each replication.

    This reorders `at_risk` in place.
    """
    by_replication = quantile(
        at_risk.reshape(*at_risk.shape[:-1], replications, at_risk.shape[-1] // replications), level
    )
    return np.concatenate([quantile(at_risk, level)[..., None], by_replication], axis=-1)


def _added(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *trees)


def _effort(
    simulator: Simulator, prepared: Prepared, weights: Profiles, blocks: tuple, *_: Any
) -> Literal["some", "full"]:
    is_linear = {*simulator.pricers, *simulator.tiled} <= {"collapsed"} and not simulator.plan.smiles
    return "some" if is_linear and simulator.plan.rows.members * blocks[0].step.size < _BRIEF_WORK else "full"


@partial(Program, effort=_effort)
def _forward(simulator: Simulator, prepared: Prepared, weights: Profiles, blocks: tuple[Draws, Array]) -> PathSums:
    def walk(block: tuple[Draws, Array]) -> tuple[None, PathSums]:
        return None, walk_with_twins(simulator, prepared.shared(), weights, *block)

    return over_blocks(walk, blocks, simulator.devices)[1]


@partial(Program, effort=_effort)
def _exposure(simulator: Simulator, prepared: Prepared, weights: Profiles, blocks: tuple[Draws]) -> Array:
    def walk(block: tuple[Draws]) -> tuple[None, Array]:
        sums = simulator.walk(prepared.shared(), weights, *block).sums
        return None, sums[at_default(sums)]

    return over_blocks(walk, blocks, simulator.devices)[1]


@partial(Program, effort=_effort)
def _reverse(
    simulator: Simulator, prepared: Prepared, weights: Profiles, blocks: tuple, sums: Profiles, wanted: Array
) -> tuple:
    """Return the gradients to the inputs from the `wanted` blocks, and by block those to any pools' totals.

    `blocks` has the draws, the pools' totals, and further rows of gradients that differ from block to block.
    """

    def add(so_far: Any, block: tuple[Draws, Array | None, ProfileAdjoints]) -> tuple[Any, Array | None]:
        draws, pooled, rows = block
        rows = replace(rows, sums=rows.sums | {name: values[..., None] for name, values in sums.items()})
        with jax.default_matmul_precision("highest"):
            return pull_with_twins(simulator, (prepared, weights), (draws, pooled, rows), so_far)

    count = len(sums["epe"]) if sums else blocks[2].sums["epe"].shape[1]
    zeros = zero_rows(((prepared, weights), None if blocks[1] is None else blocks[1][0]), count)
    return added_over_blocks(add, zeros, blocks, wanted, simulator.devices)


@dataclass
class Task:
    """A batch in one market. Its preparation is kept for as long as the task is."""

    plan: BookPlan
    reported: Grouping
    market: CalibratedMarket
    weights: dict[str, Float[np.ndarray, "... set"]]  # from `path_weights`
    simulator: Simulator
    sampler: Sampler
    threads: int  # threads that share the blocks of paths
    split: int  # the most rows of gradients in one reverse pass, or 0 for no limit; see `Footprint.reverse`
    _taped: Taped[Prepared, BookValues] | None = None

    @property
    def _prepared(self) -> Taped[Prepared, BookValues]:
        if self._taped is None:
            configure_jax()
            copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (self.plan.copies, *leaf.shape)), self.market)
            self._taped = prepare.run(copies, self.plan, self.simulator.reversion)
        return self._taped

    def notes(self) -> BookValues:
        """Return today's values, which need no paths."""
        return jax.device_get(self._prepared.notes)

    def _walk(self, draws: Draws, pooled: Array | None, **settings: Any) -> PathSums:
        """Walk blocks of paths, with other `settings` of the simulator. The results have a first axis of blocks."""
        return _forward(replace(self.simulator, **settings), self._prepared.value, self.weights, (draws, pooled))

    def _share(self, blocks: T, thread: int) -> T:
        """Return one thread's share of some `blocks`, which are on their first axes."""
        if self.threads == 1:
            return blocks
        return jax.tree.map(lambda by_block: np.split(np.asarray(by_block), self.threads)[thread], blocks)

    def _end_to_end(self, *shares: Float[Array, "block grid set path"]) -> np.ndarray:
        """Lay the blocks' paths end to end, and leave out the netting sets that are only padding."""
        return np.concatenate([block[:, : self.reported.members] for share in shares for block in share], axis=-1)

    def pooled(self, chunk: int, zeros: PoolTotals, smooth: bool) -> PoolTotals:
        """Return this batch's part of the totals of the pools that are in several batches, given `zeros` for those."""
        return np.asarray(self._walk(self.sampler.blocks(chunk), zeros, smooth=smooth, cells=self._cells).pooled)

    @property
    def _cells(self) -> int:
        return self.sampler.block // math.gcd(self.sampler.block, self.sampler.part)

    def simulate(
        self, chunk: int, level: float, pooled: PoolTotals | None, shift: np.ndarray | None = None
    ) -> Simulated:
        """Walk one chunk of paths. PFE is the quantile `level`, and any `shift` [date, draw] is added to the draws."""
        sampler, draws, joined = self.sampler, self.sampler.blocks(chunk), self._end_to_end
        draws = draws if shift is None else sampler.shifted(draws, shift)
        # The batch is prepared here, and not on each thread.
        notes = self.notes()

        def walk(thread: int) -> PathSums:
            return jax.device_get(self._walk(*self._share((draws, pooled), thread), cells=self._cells))

        walks = list(in_order(walk, self.threads, self.threads))
        at_risk = self.reported.host_total(joined(*(walk.at_risk for walk in walks)), axis=1)
        shape = len(at_risk), self.reported.members, sampler.replications, -1
        sums = jax.tree.map(joined, *(walk.sums for walk in walks))
        means = {name: by_cell.reshape(shape).sum(axis=-1) / sampler.part for name, by_cell in sums.items()}
        together = at_risk.sum(axis=1, dtype=float)
        by_dates = np.array_split(at_risk, self.threads)
        pfe = in_order(lambda part: pfe_of(by_dates[part], level, sampler.replications), self.threads, self.threads)
        return Simulated(notes, means, np.concatenate(list(pfe)), together)

    def exposure(self, chunk: int) -> Float[np.ndarray, "grid set replication"]:
        """Return the mean exposure that CVA is charged on, for each netting set in law, on one chunk of paths."""
        sampler, inputs = self.sampler, (replace(self.simulator, cells=self._cells), self._prepared.value, self.weights)
        blocks = (sampler.blocks(chunk),)

        def walk(thread: int) -> np.ndarray:
            return np.asarray(_exposure(*inputs, self._share(blocks, thread)))

        by_cell = self._end_to_end(*in_order(walk, self.threads, self.threads))
        return by_cell.reshape(*by_cell.shape[:2], sampler.replications, -1).sum(axis=-1) / sampler.part

    def by_path(self, blocks: Draws) -> dict[str, Float[np.ndarray, "grid set path"]]:
        """Return the discounted profiles of each netting set in law on some blocks of paths."""
        by_block = jax.device_get(self._walk(blocks, None, by_path=True, devices=1).sums)
        return {name: self._end_to_end(profile) for name, profile in by_block.items()}

    def pull_by_path(self, blocks: Draws, rows: Profiles) -> MarketAdjoints:
        """Pull rows of gradients to the profiles of `by_path` back to the market. The rows have the batch's padding."""
        simulator = replace(self.simulator, by_path=True, devices=1, smooth=self.plan.jumps)
        adjoints = jax.tree.map(lambda gradients: np.stack(np.split(gradients, len(blocks.step), axis=-1)), rows)
        by_block, every = (blocks, None, ProfileAdjoints(adjoints)), np.ones(len(blocks.step), bool)
        pulled = _reverse(simulator, self._shared, self.weights, by_block, {}, every)[0]
        to_prepared, to_weights = jax.device_get(pulled)
        return MarketAdjoints(self._to_market(to_prepared, apart=False), to_weights, None)

    @property
    def _shared(self) -> Prepared:
        return replace(self._prepared.value, move=jax.device_get(self._prepared.value.move)).shared()

    def pull(
        self,
        chunk: int,
        own: ProfileAdjoints | None,
        shared: ProfileAdjoints | None,
        pooled: PoolTotals | None,
        sample_of: Int[np.ndarray, " block"],
    ) -> list[list[MarketAdjoints]]:
        """Pull rows of gradients to a chunk's profiles back to the market, first the `own` and then the `shared`.

        Each netting set's `own` rows come back through its own copy of the market. The `shared` rows are for sums over
        netting sets. Each kind comes in parts that add up, one for each sample; `sample_of` gives each block's.
        """
        kinds = (own, True), (shared, False)
        return [self._in_groups(chunk, rows, pooled, apart, sample_of) if rows else [] for rows, apart in kinds]

    def _in_groups(
        self, chunk: int, adjoints: ProfileAdjoints, pooled: Array | None, apart: bool, sample_of: np.ndarray
    ) -> list[MarketAdjoints]:
        """Pull back no more rows at a time than `split` allows, in equal groups so that one program serves them all."""
        count = len(adjoints.sums["epe"])
        groups = math.ceil(count / (self.split or count))
        size = math.ceil(count / groups)

        def group(first: int) -> list[MarketAdjoints]:
            rows = slice(first, first + size)
            to_pools = None if adjoints.pooled is None else pad(adjoints.pooled[:, rows], size, axis=1)
            sums = pad_rows(jax.tree.map(lambda values: values[rows], adjoints.sums), size)
            return self._pull(chunk, ProfileAdjoints(sums, to_pools), pooled, apart, sample_of)

        def joined(*pulled: MarketAdjoints) -> MarketAdjoints:
            by_row, by_block = [(part.market, part.weights) for part in pulled], [part.pooled for part in pulled]
            to_market, to_weights = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *by_row)
            to_totals = jax.tree.map(lambda *parts: np.concatenate(parts, 1)[:, :count], *by_block)
            return MarketAdjoints(to_market, to_weights, to_totals)

        return list(map(joined, *map(group, range(0, count, size))))

    def _pull(
        self, chunk: int, adjoints: ProfileAdjoints, pooled: Array | None, apart: bool, sample_of: np.ndarray
    ) -> list[MarketAdjoints]:
        span = math.gcd(SPAN, self.sampler.dates) if self.split else 1
        simulator = replace(self.simulator, smooth=self.plan.jumps, span=span)
        prepared = self._prepared.value if apart else self._shared
        blocks = self.sampler.blocks(chunk), pooled, ProfileAdjoints({}, adjoints.pooled)
        by_thread = sample_of.reshape(self.threads, -1)
        calls = sorted({(int(sample), thread) for thread, samples in enumerate(by_thread) for sample in samples})

        def call(number: int) -> tuple:
            sample, thread = calls[number]
            share, wanted = self._share(blocks, thread), by_thread[thread] == sample
            return jax.device_get(_reverse(simulator, prepared, self.weights, share, adjoints.sums, wanted))

        def of_sample(count: int) -> MarketAdjoints:
            sums, stacked = zip(*islice(pulled, count), strict=True)
            to_prepared, to_weights = _added(sums)
            to_totals = None if pooled is None else np.concatenate(stacked)
            return MarketAdjoints(self._to_market(to_prepared, apart), to_weights, to_totals)

        with closing(in_order(call, len(calls), self.threads)) as pulled:
            return list(map(of_sample, np.bincount([sample for sample, _ in calls]).tolist()))

    def _to_market(self, to_prepared: Prepared, apart: bool) -> CalibratedMarket:
        if not apart:
            to_move = jax.tree.map(lambda rows: pad(rows, self.plan.copies, axis=2), to_prepared.move)
            to_prepared = replace(to_prepared, move=to_move)
        real = self.reported.members

        def total(rows: np.ndarray) -> np.ndarray:
            by_set = apart and not self.plan.smiles
            return self.reported.host_total(rows[:, :real], axis=1) if by_set else rows.sum(axis=1, keepdims=True)

        return jax.tree.map(total, jax.device_get(self._prepared.pull(to_prepared)))
