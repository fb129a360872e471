"""Reverse passes from weighted sums of adjustments to the quotes, through the integrals, the batches and the fits.

Where no set's figures depend on another set's copy of the market, the gradient of their sum to a copy is that set's
own. So one pass gives a row for every netting set.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from xvajax.execution import MarketAdjoints, Run, Task, TaskKey, finite, in_pools, pool_totals, shifted_run, simulate
from xvajax.numerics import Array, Program, pad, pad_rows
from xvajax.pipeline import SHIFTED, STANDS_FOR, CreditAndFunding, ProfileAdjoints, Profiles, XvaAggregator, at_default
from xvajax.pricers import CalibratedMarket
from xvajax.resolve import batch_budget
from xvajax.simulation import least_divisor

# Gradients go back through the calibration so many at a time, so that one compiled program serves any number.
_ROWS, _MANY_ROWS = 8, 32
# Each sample that a pass keeps apart goes back from the paths to the quotes by itself.
_SAMPLES = 4


def through_calibration(run: Run, gradients: CalibratedMarket) -> Float[np.ndarray, "row market_quote"]:
    """Take gradients to the calibrated market, stacked on a first axis, back to the quotes that it is fitted to."""
    count, columns = len(gradients.levels), run.market_columns
    size = _ROWS if run.aggregator.reported.groups <= _MANY_ROWS else _MANY_ROWS
    chunks = (jax.tree.map(itemgetter(slice(n, n + size)), gradients) for n in range(0, count, size))
    return np.concatenate([np.asarray(run.market.pull(pad_rows(chunk, size)))[:, columns] for chunk in chunks])[:count]


def through_levels(run: Run, gradients: Float[Array, "row level"]) -> Float[np.ndarray, "row market_quote"]:
    """Do as `through_calibration` does, for gradients to the curves' levels alone."""
    if len(gradients) > gradients.shape[1] or run.knows(_level_slopes):
        return gradients @ run.once(_level_slopes)
    return through_calibration(run, only(run, levels=gradients))


def through_cubes(run: Run, levels: Float[Array, " level"], cubes: dict) -> Float[np.ndarray, "1 market_quote"]:
    """Do as `through_calibration` does, for one gradient to the curves' levels and to some of the cubes."""
    row = only(run, levels=levels[None])
    return through_calibration(run, replace(row, cubes=row.cubes | jax.tree.map(itemgetter(None), cubes)))


def _level_slopes(run: Run) -> Float[np.ndarray, "level market_quote"]:
    return through_calibration(run, only(run, levels=np.eye(len(run.market.value.levels))))


def only(run: Run, **gradients: Float[Array, "row ..."]) -> CalibratedMarket:
    """Return rows of gradients to the market that are zero but for the named parts."""
    count = len(next(iter(gradients.values())))
    return replace(jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape)), run.market.value), **gradients)


@Program
def _through_aggregator(
    aggregator: XvaAggregator, terms: CreditAndFunding, profiles: Profiles, weights: Float[Array, "row metric set"]
) -> tuple[CreditAndFunding, Profiles]:
    def stacked(terms: CreditAndFunding, profiles: Profiles) -> Array:
        by_name = aggregator.adjust(terms, profiles)[0]
        return jnp.stack([by_name[name] for name in aggregator.metrics])

    return jax.vmap(jax.vjp(stacked, terms, profiles)[1])(weights)


@dataclass
class Rows:
    """Gradients on their way back, kept `apart` for each of the job's netting sets or else summed over them."""

    run: Run
    apart: bool
    to_terms: CreditAndFunding
    to_profiles: dict[str, Float[Array, "row grid set"]]
    to_market: Float[np.ndarray, "row reported market_quote"]  # for each of the job's sets if `apart`, or else one sum
    to_weights: dict[str, Float[np.ndarray, "row ... set"]]
    to_pooled: dict[int, Float[np.ndarray, "block row date 2 2 pool path"]]  # by chunk
    waiting: list[tuple[CalibratedMarket, Any]] = field(default_factory=list)  # each with its place in `to_market`

    @staticmethod
    def of(run: Run, weights: Float[np.ndarray, "row metric set"], apart: bool, profiles: Profiles) -> "Rows":
        aggregator, terms, profiles = run.aggregator.padded(run.terms, profiles)
        weights, count = pad(weights, aggregator.reported.members, axis=2), weights.shape[2]
        to_terms, to_profiles = jax.device_get(_through_aggregator(aggregator, terms, profiles, weights))
        to_parties, to_profiles = jax.tree.map(lambda rows: rows[..., :count], (to_terms.parties, to_profiles))
        to_levels, to_spreads = to_terms.levels[:, :count], to_terms.spreads[:, :count]
        to_terms = replace(to_terms, levels=to_levels, spreads=to_spreads, parties=to_parties)
        return Rows.starting(run, to_terms, to_profiles, apart)

    @staticmethod
    def starting(run: Run, to_terms: CreditAndFunding, to_profiles: Profiles, apart: bool) -> "Rows":
        count = len(to_terms.levels)
        shape = count, run.aggregator.reported.groups if apart else 1, len(run.market_columns)
        to_weights = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape)), run.weights.value if run.weights else {})
        return Rows(run, apart, to_terms, to_profiles, np.zeros(shape), to_weights, {})

    def rows_of(self, number: int) -> Int[np.ndarray, " row"]:
        """Return the rows that a batch has a part in. One without initial margin has none in a row of MVA alone."""
        run, rows = self.run, np.arange(len(self.to_market))
        # The whole bank's rows start from the profiles on each path, and have no gradients to their means.
        if not self.to_profiles or run.aggregator.pooled or "margin_posted" in run.once(simulate).names[number]:
            return rows
        kept = rows[~self._of_margin_alone]
        return kept if len(kept) else rows

    @cached_property
    def _of_margin_alone(self) -> Bool[np.ndarray, " row"]:
        weighed = {name: np.any(rows, axis=(1, 2)) for name, rows in self.to_profiles.items()}
        others = [flags for name, flags in weighed.items() if not name.endswith("margin_posted")]
        return np.any(list(weighed.values()), axis=0) & ~np.any(others, axis=0)

    def adjoints(self, part: TaskKey, pooled: Array | None) -> ProfileAdjoints:
        run, (chunk, number), names = self.run, part, self.run.once(simulate).names[part[1]]
        sums = {name: run.for_batch(number, self.to_profiles[name]) for name in names if not name.startswith(SHIFTED)}
        for name in sorted(self.to_profiles.keys() & STANDS_FOR.keys() - set(names)):
            sums[STANDS_FOR[name]] += run.for_batch(number, self.to_profiles[name])
        sums = {name: rows[self.rows_of(number)] / run.resolved.sampler.paths for name, rows in sums.items()}
        if pooled is None:
            return ProfileAdjoints(sums)
        zeros = np.zeros((len(pooled), len(self.to_market), *pooled.shape[1:]))
        return ProfileAdjoints(sums, self.to_pooled.get(chunk, zeros))

    def add(self, number: int, pulled: MarketAdjoints) -> None:
        """Add one batch's gradients.

        They are taken back to the quotes only when memory runs short. On a CPU the calibration's reverse pass cannot
        end while a batch is running, and the other cores would stand idle behind it.
        """
        resolved, rows = self.run.resolved, self.rows_of(number)
        for name, values in pulled.weights.items():
            for row, to_weights in zip(rows, values[..., : len(resolved.members[number])], strict=True):
                self.to_weights[name][row][..., resolved.members[number]] += to_weights
        sets = resolved.batches[number].sets if self.apart else np.zeros(1, int)
        self.waiting.append((pulled.market, np.ix_(rows, sets)))
        size = sum(leaf.nbytes for to_market, _ in self.waiting for leaf in jax.tree.leaves(to_market))
        if size > batch_budget(resolved.job) / 8:
            self.to_quotes()

    def to_quotes(self) -> None:
        """Take the batches that are waiting back to the quotes."""
        for to_market, place in self.waiting:
            flat = jax.tree.map(lambda rows: rows.reshape(len(rows) * rows.shape[1], *rows.shape[2:]), to_market)
            self.to_market[place] += through_calibration(self.run, flat).reshape(self.to_market[place].shape)
        self.waiting.clear()

    def _with_levels(self, levels: Float[Array, "row reported level"]) -> None:
        """Take these further gradients to the curves' levels back to the quotes, and any batches that are waiting."""
        if self.waiting and self.waiting[0][0].levels.shape == levels.shape:
            # The batch is the whole book, so one reverse pass of the calibration serves both.
            to_market, place = self.waiting[0]
            self.waiting[0] = replace(to_market, levels=to_market.levels + levels[place]), place
        else:
            flat = through_levels(self.run, levels.reshape(-1, levels.shape[-1]))
            self.to_market += flat.reshape(self.to_market.shape)
        self.to_quotes()

    def finish(self) -> list[sparse.csr_array]:
        """Return each row's gradient to the quotes, as [netting set or 1, quote]."""
        run, reported, to_terms = self.run, self.run.aggregator.reported, self.to_terms
        if run.weights:
            to_terms = jax.tree.map(np.add, to_terms, jax.device_get(run.weights.pull(self.to_weights)))
        to_parties, to_wrong_way = to_terms.parties, list[Array]()
        if run.dependent:
            to_parties, to_wrong_way = jax.device_get(run.dependent.pull(to_parties))
        to_levels, to_credit = jax.device_get(run.credit.pull(to_parties))
        levels, spreads = (
            reported.host_total(np.asarray(rows), axis=1) if self.apart else rows.sum(axis=1, keepdims=True)
            for rows in (to_terms.levels + to_levels, to_terms.spreads)
        )
        of_hedges = np.zeros((len(levels), len(run.job_quotes)))
        if run.hedged:
            # Only a row that sums over the netting sets, or that has just one, weighs the hedges.
            to_levels, of_hedges = jax.device_get(run.hedged.pull(to_terms.hedges))
            levels = levels + to_levels[:, None]
        self._with_levels(levels)
        self.to_market += spreads @ (np.asarray(run.market_plan.spread_quote)[:, None] == run.market_columns)
        owner = run.resolved.layout.owner * self.apart
        sets, columns = [np.broadcast_to(owner[:, None, None], run.credit_quotes.shape)], [run.credit_quotes]
        to_credit, wrong_way = [to_credit], run.resolved.credit_plan.dependence
        quoted = jax.tree.leaves(wrong_way.positions if wrong_way else [])
        for positions, rows in zip(quoted, jax.tree.leaves(to_wrong_way), strict=True):
            sets, columns = [*sets, np.broadcast_to(owner, positions.shape)], [*columns, np.maximum(positions, 0)]
            to_credit.append(np.where(positions >= 0, rows, 0.0))
        where = tuple(np.concatenate([part.ravel() for part in parts]) for parts in (sets, columns))
        to_credit = np.concatenate([rows.reshape(len(rows), -1) for rows in to_credit], axis=1)
        placed, slopes = placing(run), run.credit_slopes()
        shape = self.to_market.shape[1], slopes.shape[0]
        rows = [
            sparse.csr_array(market) @ placed + sparse.csr_array((credit.ravel(), where), shape) @ slopes
            for market, credit in zip(*finite((self.to_market, to_credit)), strict=True)
        ]
        for row in np.flatnonzero(finite(of_hedges).any(axis=1)):
            rows[row] += sparse.csr_array(pad(of_hedges[row], len(run.quotes))[None])
        return rows


@dataclass
class _ShiftedRows(Rows):
    """The part of some rows that goes back through one of SA-CVA's shifted markets. It adds to their own totals."""

    weighed: Int[np.ndarray, " _row"] = field(kw_only=True)  # the rows that weigh any shift

    def rows_of(self, number: int) -> Int[np.ndarray, " row"]:
        return self.weighed

    def adjoints(self, part: TaskKey, pooled: Array | None) -> ProfileAdjoints:
        sums = {name: rows[self.weighed] / self.run.resolved.sampler.paths for name, rows in self.to_profiles.items()}
        return ProfileAdjoints(self.run.for_batch(part[1], sums))


def placing(run: Run) -> sparse.csr_array:
    """Return a matrix [market quote, quote] with 1 at each market quote's position among all the quotes."""
    return sparse.eye_array(len(run.quotes), format="csr")[run.market_columns]


def _smooth_totals(run: Run) -> dict[int, np.ndarray]:
    jumps = any(batch.plan.jumps for batch in run.resolved.batches)
    return pool_totals(run, smooth=True) if jumps else run.once(simulate).pooled


@dataclass
class Gradient:
    """The derivatives of one weighted sum of adjustments, with any independent estimates of their sum over the rows."""

    rows: sparse.csr_array  # [netting set or 1, quote]
    samples: Float[np.ndarray, "sample quote"]

    def __add__(self, other: "Gradient | int") -> "Gradient":
        # `sum` starts from 0.
        return self if isinstance(other, int) else Gradient(self.rows + other.rows, self.samples + other.samples)

    __radd__ = __add__


class _Sampled:
    """Rows of gradients on all paths, and beside them their sums over the netting sets on each sample of the paths.

    The samples come from the same reverse pass, so they share its gradients to the mean profiles.
    """

    def __init__(self, run: Run, weights: Float[np.ndarray, "row metric set"], apart: bool, samples: int) -> None:
        profiles = run.once(simulate).profiles
        self.rows = Rows.of(run, weights, apart, {name: values[..., 0] for name, values in profiles.items()})
        self._samples = []
        for number in range(samples):
            chosen = 1 + np.flatnonzero(_sample_of(run, samples, run.resolved.sampler.replications) == number)
            means = {name: values[..., chosen].mean(axis=-1) for name, values in profiles.items()}
            self._samples.append(replace(Rows.of(run, weights, False, means), to_profiles=self.rows.to_profiles))

    def add(self, number: int, parts: list[MarketAdjoints]) -> None:
        """Add one batch's gradients, which come in a part for each sample if there are any."""
        pairs = [(part.market, part.weights) for part in parts]
        to_market, to_weights = jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *pairs)
        self.rows.add(number, MarketAdjoints(to_market, to_weights, None))
        for rows, (to_market, to_weights) in zip(self._samples, pairs, strict=False):
            to_market = jax.tree.map(lambda leaf: leaf.sum(axis=1, keepdims=True), to_market)
            to_market, to_weights = jax.tree.map(lambda leaf: len(parts) * leaf, (to_market, to_weights))
            rows.add(number, MarketAdjoints(to_market, to_weights, None))

    def through_shifts(self, sample_of: Int[np.ndarray, " block"], key: Any) -> None:
        """Take the gradients to the exposure's sensitivities back along the paths of each of SA-CVA's markets."""
        run, apart, name = self.rows.run, self.rows.apart, at_default(self.rows.to_profiles)
        assert run.aggregator.sa_cva
        shifts = jax.device_get(run.aggregator.sa_cva.shifts)
        to_shifted = shifts.stacked(self.rows.to_profiles) / shifts.sizes[:, None, None, None]
        weighed, count = np.flatnonzero(np.any(to_shifted, axis=(0, 2, 3))), to_shifted.shape[1]
        # Fewer numbers of rows need fewer programs.
        weighed = weighed if 2 * len(weighed) <= count else np.arange(count)
        to_markets = np.concatenate([-to_shifted.sum(axis=0, keepdims=True), to_shifted])
        for turn in np.flatnonzero(np.any(to_markets, axis=(1, 2, 3))).tolist():
            shifted, own = shifted_run(run, turn), copy.copy(self)
            to_profiles = {"epe": 0 * to_markets[turn]} | {name: to_markets[turn]}
            every: list[Rows] = [
                _ShiftedRows(shifted, r.apart, r.to_terms, to_profiles, r.to_market, r.to_weights, {}, weighed=weighed)
                for r in (self.rows, *self._samples)
            ]
            own.rows, own._samples = every[0], every[1:]

            def arguments(part: TaskKey, rows: Rows = own.rows) -> tuple:
                adjoints = rows.adjoints(part, None)
                return part[0], *((adjoints, None) if apart else (None, adjoints)), None, sample_of

            for part, pulled in shifted.each("Shifting markets", Task.pull, arguments, run.parts, (key, apart, turn)):
                own.add(part[1], pulled[not apart])
            for rows in (own.rows, *own._samples):
                rows.to_quotes()

    def finish(self) -> list[Gradient]:
        whole = self.rows.finish()
        samples = [sparse.vstack(rows.finish()).toarray() for rows in self._samples]
        by_row = np.reshape(samples, (len(samples), len(whole), whole[0].shape[1])).swapaxes(0, 1)
        return list(map(Gradient, whole, by_row))


def _side_by_side(run: Run) -> tuple[int, int]:
    """Return the most equal parts of the paths that are whole blocks and whole replications, and those of a device."""
    sampler = run.resolved.sampler
    parts = math.gcd(sampler.chunk_paths // sampler.block, sampler.replications)
    return parts, parts // math.gcd(parts, run.resolved.devices)


def samples_in_one_pass(run: Run) -> int:
    """Return how many independent samples a reverse pass can keep apart for almost nothing, which may be none."""
    # The risk of a fitted mean reversion has a pass of its own, over all paths at once.
    if run.resolved.model.system.moved is not None or (parts := _side_by_side(run)[1]) == 1:
        return 0
    return least_divisor(parts, _SAMPLES)


def _sample_of(run: Run, samples: int, count: int) -> Int[np.ndarray, " count"]:
    """Return the sample of each of a chunk's `count` blocks or replications. Each device has a share of every one."""
    parts, of_device = _side_by_side(run)
    return np.arange(count) * parts // count % of_device * samples // of_device


def gradients(run: Run, own: np.ndarray, shared: np.ndarray, samples: int) -> tuple[list[Gradient], ...]:
    """Return the gradient of the weighted adjustments, for each row of weights [row, metric, netting set in law].

    That of an `own` row is [netting set, quote], and may weigh no coupled metric; that of a `shared` row is [1, quote].
    `samples` is 0, or what `samples_in_one_pass` gives.
    """
    run.resolved.partition.refuse_too_large(jacobian=True)
    run.resolved.warn_beyond_budget()
    kinds = [_Sampled(run, *kind, samples) if len(kind[0]) else None for kind in ((own, True), (shared, False))]
    totals, sharing, key = run.once(_smooth_totals), in_pools(run), (own.tobytes(), shared.tobytes(), samples)
    blocks = run.resolved.sampler.chunk_paths // run.resolved.sampler.block

    def arguments(part: TaskKey, kinds: list[_Sampled | None] = kinds, samples: int = samples) -> tuple:
        pooled = totals[part[0]] if part in sharing else None
        adjoints = (kind and kind.rows.adjoints(part, pooled) for kind in kinds)
        return part[0], *adjoints, pooled, _sample_of(run, samples, blocks)

    if (kind := kinds[1]) and sharing:
        # A first pass finds the gradients to the pools' totals, which the second takes back through every batch.
        to_pooled: dict[int, np.ndarray] = {}
        first = partial(arguments, kinds=[None, kind], samples=0)
        for (chunk, _), pulled in run.each("Pooling", Task.pull, first, sharing, key):
            to_pooled[chunk] = to_pooled.get(chunk, 0.0) + pulled[1][0].pooled
        kind.rows.to_pooled = to_pooled
    for (_, number), pulled in run.each("Differentiating", Task.pull, arguments, run.parts, key):
        for kind, parts in zip(kinds, pulled, strict=True):
            if kind:
                kind.add(number, parts)
    for kind in filter(None, kinds) if run.aggregator.sa_cva else ():
        kind.through_shifts(_sample_of(run, samples, blocks), key)
    return tuple(kind.finish() if kind else [] for kind in kinds)
