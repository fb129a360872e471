"""Keeps some netting sets' values on every path, so that a deal in them costs only the valuation of its own trades."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.execution._estimates import adjusted
from xvajax.execution._failures import check_signs
from xvajax.execution._run import Run
from xvajax.numerics import Array, Program, pad, take
from xvajax.pipeline import (
    BookPlan,
    CreditAndFunding,
    Prepared,
    Profiles,
    Simulator,
    TileTotals,
    prepare,
    totals_on_paths,
)
from xvajax.pricers import CalibratedMarket
from xvajax.products import Trade
from xvajax.resolve import Deal, DealingSets, Outstanding, Part
from xvajax.simulation import Draws

T = TypeVar("T")
# The most that is kept of all netting sets' totals. As much again may be kept of the draws.
KEPT_BYTES = 2**28


def _prepared(market: CalibratedMarket, plan: BookPlan, reversion: Array) -> tuple[Prepared, jax.Array]:
    """Return what the paths need, and the value today of the plan's trades. That is NaN if it is not accurate."""
    prepared, today = prepare.function(jax.tree.map(lambda leaf: leaf[None], market), plan, reversion)
    values = [plan.flow_pricers[name].flows.amount * units for name, units in today.unit_values.items()]
    value = sum(jnp.sum(part) for part in (*values, *(kind.value for kind in today.options)))
    met = [kind.market.met for kind in today.options if kind.market]
    return prepared, jnp.where(jnp.concatenate([today.accurate, *met]).all(), value, jnp.nan)


_prepare_sets = Program(_prepared, lambda *_: "some")


@partial(Program, effort=lambda *_: "full")
def _prepare_part(market: CalibratedMarket, plan: BookPlan, reversion: Array) -> tuple[dict[str, Any], jax.Array]:
    prepared, value = _prepared(market, plan, reversion)
    return prepared.pricers, value


# These two take one block of paths at a time, since a loop over blocks inside a program would copy each block's totals.
@partial(Program, effort=lambda *_: "full")
def _add_part(simulator: Simulator, prepared: Prepared, weights: Profiles, draws: Draws) -> TileTotals:
    return jax.tree.map(jnp.add, prepared.totals, totals_on_paths(simulator, prepared, weights, draws))


@partial(Program, effort=lambda *_: "full")
def _measure(
    simulator: Simulator, prepared: Prepared, weights: Profiles, draws: Draws
) -> dict[str, Float[Array, "grid set cell"]]:
    return simulator.walk(prepared, weights, draws).sums


def _blocks(run: Run) -> list[Draws]:
    """Return every block of the run's draws."""
    sampler = run.resolved.sampler
    chunks = (jax.device_get(sampler.blocks(chunk)) for chunk in range(sampler.chunks))
    return [jax.device_put(take(chunk, number)) for chunk in chunks for number in range(len(chunk.step))]


@dataclass(frozen=True)
class SimulatedSets:
    """Some netting sets' figures. The last axis is all paths, and then each replication."""

    outstanding: Outstanding | None
    profiles: dict[str, Float[Array, "grid set sample"]]
    xva: dict[str, Float[np.ndarray, "set_or_book sample"]]
    value: float  # today, of the trades that a deal adds


class KeptSets:
    """Some of a book's netting sets in one market, with the totals of their trades on the book's paths."""

    def __init__(self, run: Run, sets: DealingSets) -> None:
        resolved, self._sets, self.job = run.resolved, sets, sets.setup.job
        names = {terms.netting_set for terms in self.job.netting_sets}
        members = np.flatnonzero([terms.netting_set in names for terms in resolved.layout.agreements])
        levels, spreads, parties, weights = jax.device_get(
            (run.terms.levels, run.terms.spreads, run.terms.parties, run.weights.value if run.weights else {})
        )
        parties, weights = jax.tree.map(lambda by_set: by_set[..., members], (parties, weights))
        self.terms = CreditAndFunding(levels[members], spreads[members], parties)
        self._weights = {name: weights[name] for name in weights if name != "survival" or sets.before.aggregator.pooled}
        self._sampler, self._blocks = resolved.sampler, run.once(_blocks)
        self._market, self._reversion = run.market.value, np.asarray(run.reversion)
        plan = sets.before.plan
        bare = replace(plan.mitigants, collateral=None, rating_weights=None, security=None, pools=None)
        self._bare = replace(plan, mitigants=bare, exposure=None, busy=None, training=None)  # all that a part needs
        with_others = replace(self._bare, training=plan.training)
        self._prepared, self._value = _prepare_sets(self._market, with_others, self._reversion)
        self._totals: list[TileTotals] = []  # by block of paths
        self.bytes = self._bytes(plan)  # that the totals take

    @staticmethod
    def may_fit(run: Run, sets: int) -> bool:
        """Say whether the run's draws, and the values of so many netting sets, are each within `KEPT_BYTES`."""
        sampler = run.resolved.sampler
        return sampler.chunks * max(sampler.chunk_bytes, 8 * sets * sampler.dates * sampler.chunk_paths) <= KEPT_BYTES

    @classmethod
    def of(cls, run: Run, sets: DealingSets, parts: Iterable[Part]) -> tuple[Self, SimulatedSets] | None:
        """Value the `parts` of some netting sets' own trades, and return the sets with their figures.

        The result is `None` if the totals are past `KEPT_BYTES`, or if a trade has no accurate value.
        """
        if (kept := cls(run, sets)).bytes > KEPT_BYTES:
            return None
        nothing = kept._zeros(sets.before.plan)
        totals, value = kept._added([nothing] * len(kept._blocks), parts)
        if not np.isfinite(value + kept._value):
            return None
        kept._totals = jax.device_put(totals)
        return kept, kept._simulated(sets.before, kept._prepared, kept._totals, 0.0)

    def _zeros(self, plan: BookPlan) -> TileTotals:
        """Return zeros for a plan's totals on a block of paths. They take no memory."""
        sampler, currencies = self._sampler, len(self._reversion)

        def zeros(*axes: int) -> np.ndarray:
            return np.broadcast_to(np.zeros((), self.job.compute.precision), (sampler.dates, *axes, sampler.block))

        buckets = plan.exposure and plan.exposure.bucket_shape
        deltas = zeros(plan.sets, 2, currencies) if plan.needs_deltas else None
        return TileTotals(zeros(plan.sets), deltas, zeros(*buckets) if buckets else None)

    def _bytes(self, plan: BookPlan) -> int:
        return len(self._blocks) * sum(zeros.nbytes for zeros in jax.tree.leaves(self._zeros(plan)))

    def with_trades(self, trades: Sequence[Trade]) -> SimulatedSets | None:
        """Return the figures with new trades, or `None` if those need more than that their values are added."""
        if not (deal := self._sets.with_trades(trades)) or self._bytes(deal.plan) > KEPT_BYTES:
            return None
        prepared, totals = self._prepared, self._totals
        if [part.name for part in deal.parts] == ["collapsed"]:
            # Flows on the fast path cost less to value while they are measured than their totals do to write down.
            inputs, value = self._inputs(deal.parts[0])
            prepared = replace(prepared, pricers=prepared.pricers | inputs)
            pricers = deal.plan.pricers | {"collapsed": deal.parts[0].pricers[0]}
            deal = replace(deal, plan=replace(deal.plan, pricers=pricers))
        else:
            totals, value = self._added(totals, deal.parts)
        return self._simulated(deal, prepared, totals, value) if np.isfinite(value) else None

    def _inputs(self, part: Part) -> tuple[dict[str, Any], float]:
        """Return what the paths need of a part's pricers, and its value today."""
        plans = (replace(self._bare, pricers={part.name: pricer}) for pricer in part.pricers)
        pieces = (_prepare_part(self._market, plan, self._reversion) for plan in plans)
        inputs, value = reduce(lambda *both: jax.tree.map(np.add, *both), pieces)
        return inputs, float(value)

    def _on_blocks(self, program: Program[T], plan: BookPlan, prepared: Prepared, totals: list[TileTotals]) -> list[T]:
        sampler, precision = self._sampler, self.job.compute.precision
        cells = sampler.block // math.gcd(sampler.block, sampler.part)
        simulator = Simulator.of(plan, self._reversion, precision, 1, cells=cells).for_tables()
        return [
            program(simulator, replace(prepared, totals=self._fitted(so_far, plan)), self._weights, draws)
            for draws, so_far in zip(self._blocks, totals, strict=True)
        ]

    def _added(self, totals: list[TileTotals], parts: Iterable[Part]) -> tuple[list[TileTotals], float]:
        """Return the totals with those of some parts added, and the parts' value today."""
        value = 0.0
        for part in parts:
            inputs, worth = self._inputs(part)
            value += worth
            plan = replace(self._bare, pricers={part.name: part.pricers[0]}, exposure=part.exposure, busy=part.busy)
            added = self._on_blocks(_add_part, plan, replace(self._prepared, pricers=inputs), totals)
            pairs = zip(added, totals, strict=True)
            totals = added if part.exposure else [replace(new, buckets=old.buckets) for new, old in pairs]
        return totals, value

    def _fitted(self, totals: TileTotals, plan: BookPlan) -> TileTotals:
        """Return the totals with as many hedging sets of options as a plan has."""
        zeros, buckets = self._zeros(plan).buckets, totals.buckets
        if zeros is None or buckets is None:
            return replace(totals, buckets=zeros)
        return totals if buckets.shape == zeros.shape else replace(totals, buckets=pad(buckets, zeros.shape[1], axis=1))

    def _simulated(self, deal: Deal, prepared: Prepared, totals: list[TileTotals], value: float) -> SimulatedSets:
        profiles = jax.tree.map(self._samples, *self._on_blocks(_measure, deal.plan, prepared, totals))
        xva = adjusted(deal.aggregator, self.terms, profiles)[0]
        check_signs(self.job, {name: values[..., 0] for name, values in xva.items()})
        return SimulatedSets(deal.outstanding, profiles, xva, value)

    def _samples(self, *by_block: Float[Array, "grid set cell"]) -> Float[np.ndarray, "grid set sample"]:
        """Return a profile's mean over all paths and then over each replication, from its sums on each block."""
        sampler, cells = self._sampler, np.concatenate(by_block, axis=-1)
        sums = cells.reshape(*cells.shape[:2], sampler.chunks, sampler.replications, -1).sum(axis=(2, 4))
        means = sums / (sampler.part * sampler.chunks)
        return np.concatenate([means.mean(axis=-1, keepdims=True), means], axis=-1)
