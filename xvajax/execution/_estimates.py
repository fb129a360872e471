"""A run's adjustments and profiles, with their standard errors, gathered from its batches."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from xvajax._errors import located
from xvajax._stopwatch import timed
from xvajax.execution._failures import check_margin, check_signs
from xvajax.execution._run import Run, TaskKey, finite
from xvajax.execution._shifted import shifted_means
from xvajax.execution._tasks import PoolTotals, Task, pfe_of
from xvajax.numerics import Array, Grouping, Program, standard_error
from xvajax.pipeline import WEIGHTED, CreditAndFunding, Profiles, XvaAggregator, of_book
from xvajax.resolve import draw_means

REPORTED_PROFILES = ("epe", "ene", "collateral", "margin_received", "margin_posted")


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo figure. Its first sample is from all paths, and the rest are the replications that give its error.

    >>> cva = Estimate(np.array([10.0, 9.0, 11.0]))
    >>> float(cva.value), float(cva.error)
    (10.0, 1.0)
    """

    samples: Float[np.ndarray, "... sample"]

    @property
    def value(self) -> np.ndarray:
        return self.samples[..., 0]

    @property
    def error(self) -> Array:
        return standard_error(self.samples[..., 1:])


@dataclass(frozen=True)
class Estimates:
    """All the figures of a run, for each netting set and then the book. Profiles and capital are by grid date."""

    xva: dict[str, Estimate]
    profiles: dict[str, Estimate]
    capital: dict[str, Estimate]


@dataclass(frozen=True)
class SimulatedProfiles:
    """The profiles and PFE that the paths give. The last axis is all paths, and then each replication."""

    profiles: dict[str, Float[Array, "grid set sample"]]  # for each netting set in law
    pfe: Float[np.ndarray, "grid set_or_book sample"]  # for each of the job's netting sets, and then the book
    names: dict[int, list[str]]  # the profiles that each batch has
    pooled: dict[int, PoolTotals]  # by chunk
    chunks: int


def in_pools(run: Run) -> list[TaskKey]:
    """Return the tasks whose batch holds part of a funding pool that is in several batches."""
    pools = [batch.plan.mitigants.pools for batch in run.resolved.batches]
    return [part for part in run.parts if (batch_pools := pools[part[1]]) and batch_pools.spread is not None]


def pool_totals(run: Run, *, smooth: bool, first: int = 0) -> dict[int, PoolTotals]:
    """Return the totals of the funding pools that are in several batches, by chunk of paths from the `first` on."""
    sampler, totals = run.resolved.sampler, dict[int, np.ndarray]()
    if parts := [part for part in in_pools(run) if part[0] >= first]:
        blocks = sampler.chunk_paths // sampler.block
        zeros = np.zeros((blocks, sampler.dates, 2, 2, run.resolved.pools, sampler.block))
        for (chunk, _), part in run.each("Pooling", Task.pooled, lambda part: (part[0], zeros, smooth), parts, smooth):
            totals[chunk] = totals.get(chunk, 0.0) + part
    return totals


@timed("paths")
def simulate(
    run: Run, shift: Float[np.ndarray, "date draw"] | None = None, begun: SimulatedProfiles | None = None
) -> SimulatedProfiles:
    """Walk every batch along every path, with any `shift` added to the draws.

    The first chunks are not walked again if their results are given, as `begun`.
    """
    resolved, level, first = run.resolved, run.resolved.job.simulation.pfe_quantile, begun.chunks if begun else 0
    pooled, parts = pool_totals(run, smooth=False, first=first), [part for part in run.parts if part[0] >= first]
    chunks, replications, sharing = resolved.sampler.chunks, resolved.sampler.replications, set(in_pools(run))
    dates, means, at_risk = len(run.aggregator.times), list[Profiles]({} for _ in resolved.batches), 0.0
    pfe = np.zeros((dates, run.aggregator.reported.groups + 1, 1 + replications))
    if begun:
        share, pooled = first / chunks, begun.pooled | pooled
        pfe += share * begun.pfe
        for number, members in enumerate(resolved.members):
            means[number] = {name: share * begun.profiles[name][:, members, 1:] for name in begun.names[number]}

    def arguments(part: TaskKey) -> tuple:
        return part[0], level, pooled[part[0]] if part in sharing else None, shift

    for (_, number), simulated in run.each("Simulating", Task.simulate, arguments, parts, shift is None):
        run.note(number, simulated.notes)
        at_risk = at_risk + simulated.at_risk
        means[number] |= {name: means[number].get(name, 0.0) + part / chunks for name, part in simulated.means.items()}
        pfe[:, resolved.batches[number].sets] += simulated.pfe / chunks
        if number == len(resolved.batches) - 1:
            alone = pfe.shape[1] == 2
            pfe[:, -1] += (simulated.pfe[:, 0] if alone else pfe_of(at_risk, level, replications)) / chunks
            at_risk = 0.0
    # A shift of the draws is for PFE alone.
    for number, shifted in enumerate(shifted_means(run, parts) if run.aggregator.sa_cva and shift is None else ()):
        means[number] |= {name: means[number].get(name, 0.0) + part for name, part in shifted.items()}
    profiles: Profiles = {
        name: np.concatenate([samples.mean(axis=-1, keepdims=True), samples], axis=-1)
        for name, samples in of_book(means, resolved.members).items()
    }
    return SimulatedProfiles(profiles, pfe, dict(enumerate(map(list, means))), pooled, chunks)


def real_world_pfe(run: Run) -> Estimate:
    """Return the quantile of exposure where the market drifts as the job says, and trades keep their market values."""
    resolved, market, drivers = run.resolved, run.market, run.resolved.model.drivers
    assert resolved.drift is not None
    with located(resolved.job.where):
        means = draw_means(drivers, resolved.drift, market.notes.dynamics, market.value.steps, run.market_plan)
    return Estimate(finite(simulate(run, means).pfe))


def independent(run: Run) -> dict[str, Float[np.ndarray, " set_or_book"]]:
    """Return the adjustments of each netting set and then the book, as if default did not depend on the market."""
    wrong_way, needs, rows = run.resolved.setup.wrong_way, run.resolved.setup.needs, run.resolved.quotes.rows
    loadings = [n for n in wrong_way.positions("credit_loading") if rows[n].parts[0] not in needs.references]
    # Loadings and jumps at default move the trades' values themselves, so the paths are walked again without them.
    quotes = np.array(run.quotes)
    quotes[wrong_way.positions("default_jump") + loadings] = 0.0
    independent_run = run if np.array_equal(quotes, run.quotes) else Run(run.resolved, quotes, run.workers)
    profiles = independent_run.once(simulate).profiles
    plain = {name: profiles[name.removeprefix(WEIGHTED)] for name in profiles}
    parties = [replace(party, dependence=jax.tree.map(np.zeros_like, party.dependence)) for party in run.terms.parties]
    xva, _ = adjusted(run.aggregator, replace(run.terms, parties=parties), plain)
    return {name: samples[..., 0] for name, samples in xva.items()}


@Program
def _adjust_samples(aggregator: XvaAggregator, terms: CreditAndFunding, profiles: Profiles) -> tuple[Profiles, ...]:
    return jax.vmap(partial(aggregator.adjust, terms), -1, -1)(profiles)


def with_book(reported: Grouping, samples: Float[Array, "... set sample"]) -> np.ndarray:
    """Add up the netting sets in law into the job's netting sets, and follow those with the whole book."""
    by_set = reported.host_total(np.asarray(samples), axis=-2)
    return np.concatenate([by_set, by_set.sum(axis=-2, keepdims=True)], axis=-2)


@timed("adjustments")
def adjusted(
    aggregator: XvaAggregator, terms: CreditAndFunding, profiles: Profiles
) -> tuple[dict[str, Float[np.ndarray, "... set_or_book sample"]], ...]:
    """Return the adjustments with their sums, and the capital profiles, for each netting set and then the book."""
    by_set = finite(_adjust_samples(*aggregator.padded(terms, profiles)))
    xva, capital = jax.tree.map(lambda samples: samples[..., : aggregator.reported.members, :], by_set)
    return tuple(
        {name: with_book(aggregator.reported, samples) for name, samples in figures.items()}
        for figures in (aggregator.settings.with_sums(xva), capital)
    )


def estimates(run: Run) -> Estimates:
    """Return a run's adjustments, exposure profiles and capital profiles, after checking them."""
    aggregator, terms, simulation = run.aggregator, run.terms, run.once(simulate)
    xva, capital = adjusted(aggregator, terms, simulation.profiles)
    names = [name for name in REPORTED_PROFILES if name in simulation.profiles]
    shown = {name: with_book(aggregator.reported, simulation.profiles[name]) for name in names}
    profiles = {name: Estimate(samples) for name, samples in (shown | {"pfe": finite(simulation.pfe)}).items()}
    figures = Estimates(jax.tree.map(Estimate, xva), profiles, jax.tree.map(Estimate, capital))
    check_signs(run.resolved.job, {name: adjustment.value for name, adjustment in figures.xva.items()})
    check_margin(run.resolved, {name: profile.value[0] for name, profile in profiles.items()})
    return figures
