"""Resolves a job: names and dates become padded arrays."""

import copy
import math
import warnings
from dataclasses import replace
from functools import cached_property, reduce
from operator import or_

import jax
import numpy as np
from jaxtyping import Int

from xvajax._errors import InputError, located
from xvajax._runtime import cores
from xvajax.curves import CurvePlan
from xvajax.job import Job, conventions_of
from xvajax.market import Fixings, FxTree, Quotes
from xvajax.numerics import PaddingSizes
from xvajax.pipeline import CreditPlan, MarketPlan, Plan
from xvajax.resolve._batches import Batch, batches_for, spread_pools
from xvajax.resolve._memory import GB, SPAN, batch_budget, refuse_beyond_memory
from xvajax.resolve._metrics import aggregator_for, check_settings
from xvajax.resolve._needs import Needs
from xvajax.resolve._partition import Partition
from xvajax.resolve._portfolio import Portfolio
from xvajax.resolve._real_world import real_world_drift
from xvajax.resolve._remembered import RememberedSizes
from xvajax.resolve._sa_cva import check_projection
from xvajax.resolve._setup import SimulationSetup
from xvajax.simulation import HeldDraws, Sampler, nearest_divisor

# Rows of states × paths in one block: small enough to stay in the processor's cache.
_BLOCK_ELEMENTS = 2**16
# Draws are kept in a share of the budget that the tasks leave, or in so many bytes if that is more.
_KEPT_SHARE, _KEPT_BYTES = 0.25, 2**26
# A second derivative of the whole book takes the memory of about so many gradients.
_WHOLE_GRADIENTS = 4


class Resolved:
    """A job's plans, with all that is needed to label its results and to explain its failures."""

    setup: SimulationSetup
    sampler: Sampler

    def __init__(
        self,
        job: Job,
        needs: Needs | None = None,
        earlier: SimulationSetup | None = None,
        like: "Resolved | None" = None,
        sizes: RememberedSizes | None = None,
    ) -> None:
        """Resolve a job.

        Jobs that meet the same further `needs` have the same paths. One that is resolved `like` another has its dates
        padded to the same lengths, and has the same blocks of paths, which size the ramps at jumps. Jobs that
        share their `sizes` pad their other arrays alike wherever they can.
        """
        self.job, self.sizes = job, sizes or RememberedSizes(job)
        with located(job.where):
            check_settings(job)
            self._resolve_market()
            self.partition = Partition(self.portfolio)
            shares = self.partition.shares()
            books = [self.portfolio.book(share.sets) for share in shares]
            needs = reduce(or_, [*(Needs.of(job, book) for book in books), *filter(None, [needs])])
            padding, timeline = self.sizes.of("book"), like.setup.timeline if like else None
            self.setup = setup = SimulationSetup.of(self.portfolio, self.quotes, needs, padding, earlier, timeline)
            if job.capital and job.capital.projects_sa_cva:
                check_projection(setup)
                self.setup = setup = setup.with_sa_cva(self.portfolio, self.quotes, self.curves)
            self.model, self.dates, self.pools = setup.model, setup.dates, len(spread_pools(setup, shares))
            self.drift = real_world_drift(setup, self.portfolio, self.quotes)
            self.credit = setup.credit
            self.batches = batches_for(setup, shares, books, self.sizes)
            self._resolve_plans()
            self._resolve_paths(like.sampler.block if like else 0)
            self._resolve_memory()

    def _resolve_market(self) -> None:
        job, conventions = self.job, conventions_of(self.job)
        for currency, name in job.curves.discount.items():
            if conventions.index(name).currency != currency:
                raise InputError(f"{name!r} is not a {currency} index; name one", key=f"curves.discount.{currency}")
        self.quotes = quotes = Quotes(job.quotes)
        fixings, fx = Fixings(job.fixings, job.as_of, conventions), FxTree(quotes, job.currency, job.models.pairs)
        given = {name: model.mean_reversion for name, model in job.models.rates.items()}
        reversion = {name: speed for name, speed in given.items() if isinstance(speed, float)}
        self.curves, self.as_of = CurvePlan.of(quotes, fx, fixings, conventions, job.curves, reversion), fixings.as_of
        self.portfolio = Portfolio.of(job, conventions, fixings, self.curves.curves)

    def _resolve_plans(self) -> None:
        job, setup, credit = self.job, self.setup, self.credit
        self.layout = layout = self.portfolio.layout(range(len(job.netting_sets)))
        # [batch]: the positions of its netting sets in law.
        self.members = list(map(self.members_of, self.batches))
        order = np.argsort(np.concatenate(self.members))
        outstanding = [batch.outstanding for batch in self.batches]
        self.outstanding = jax.tree.map(lambda *parts: np.concatenate(parts)[order], *outstanding)
        pooled = any(batch.plan.mitigants.pools for batch in self.batches)
        aggregator = aggregator_for(setup, layout, self.outstanding, pooled)
        padding = self.sizes.of("book")
        aggregator = replace(aggregator, room=padding.tight("sets", layout.reported.members))
        # The numbers of quotes and of credit names that the programs before the paths take.
        self.quote_room = padding("quotes", len(job.quotes)) if padding.lasts else len(job.quotes)
        self.name_room = padding.tight("credit names", len(credit.names))
        number = {name: position for position, name in enumerate(credit.names)}
        names = ((terms.counterparty, job.bank) for terms in layout.agreements)
        parties = np.array([[number[name] for name in pair if name] for pair in names])
        steps = setup.drivers.step_nodes(setup.times)
        curves = jax.tree.map(lambda rows: rows[parties], credit.curves)
        market = MarketPlan(setup.times, self.curves.system, self.model.system, steps, setup.spreads.quote)
        references = setup.references.system if setup.references else None
        correlated = bool(setup.wrong_way.positions("credit_correlation"))
        segments = self.model.drivers.segments_of(setup.drivers) if setup.sa_cva else None
        market = replace(market, references=references, segments=segments, with_drivers=correlated)
        self.aggregator, self.market_plan = jax.device_put((aggregator, market))
        dependence = setup.wrong_way.plan(layout.agreements, aggregator.times)
        self.credit_plan = CreditPlan(aggregator.times, credit.contracts, curves, credit.proxies, dependence)
        if len(self.batches) == 1:
            self.batches = [replace(self.batches[0], plan=jax.device_put(self.batches[0].plan))]

    def _resolve_paths(self, block: int) -> None:
        job, sampler, available = self.job, self.setup.sampler, jax.local_device_count()
        if (devices := job.compute.devices or available) > available:
            raise InputError(f"{devices} is more than the {available} that JAX finds; lower it", key="compute.devices")
        _, rows, _, state = self.partition.whole.load
        aim = max(_BLOCK_ELEMENTS / (rows * len(self.model.drivers.currencies) + state), 512)
        # A smile keeps every substep of a block, and fresh memory is slow.
        aim = 512 if self.setup.smiles else aim
        # Ramps and default weights are sized over a block, so then the block may not depend on batches or devices.
        jumps = any(batch.plan.jumps for batch in self.batches)
        ramps = jumps or job.xva.close_out == "risky" or self.setup.wrong_way.weighs_paths
        most = 1024 if ramps else sampler.chunk_paths / max(devices, 2)
        block = block or nearest_divisor(sampler.chunk_paths, min(aim, most))
        self.sampler = replace(sampler, block=block)
        self.devices = max(n for n in range(1, devices + 1) if sampler.chunk_paths // block % n == 0)

    def _resolve_memory(self) -> None:
        partition, sampler, budget = self.partition, self.sampler, batch_budget(self.job)
        self.footprints = [
            batch.footprint(partition.footprint(partition.share_of(batch.sets)), sampler, len(self.aggregator.metrics))
            for batch in self.batches
        ]
        # [batch]: how its reverse pass is split, as in `Footprint.reverse`.
        self.splits = [footprint.split_for(budget, min(cores(), 4)) for footprint in self.footprints]
        # The bytes of the largest task.
        self.need = max(self.footprints[n].need(jacobian=True, split=split) for n, split in enumerate(self.splits))
        self.threads = int(np.clip(budget // self.need, 1, cores()))
        # XLA shares small operations poorly between cores, so a job of one task shares out its blocks.
        alone = self.tasks == jax.local_device_count() == 1 and jax.default_backend() == "cpu"
        self.block_threads = math.gcd(sampler.chunk_paths // sampler.block, self.threads) if alone else 1
        pooled = 32 * self.pools * len(self.setup.times) * self.job.simulation.paths
        refuse_beyond_memory(self.job, pooled, "funding pooled across batches", self._fewer_paths)

    @property
    def _fewer_paths(self) -> str:
        return f"lower simulation.{'tolerance.most_paths' if self.job.simulation.tolerance else 'paths'}"

    def warn_beyond_budget(self) -> None:
        """Warn if the jacobian will take more memory than the job allows, even at the finest split."""
        if (budget := self.job.compute.memory) and self.need > budget:
            warnings.warn(
                f"the jacobian needs about {self.need / GB:.3g} GB however it is split, and so will go past "
                f"compute.memory, {budget / GB:.3g} GB; a coarser simulation.grid needs less",
                stacklevel=2,
            )

    @property
    def tasks(self) -> int:
        """Return the number of tasks, which is one for each batch on each chunk of paths."""
        return len(self.batches) * self.sampler.chunks

    @cached_property
    def kept_draws(self) -> list[HeldDraws]:
        """Return the places of the first chunks' draws. While they are held here, no run makes those draws anew."""
        sampler, spare = self.sampler, batch_budget(self.job) - self.threads * self.need
        count = int(max(_KEPT_SHARE * spare, _KEPT_BYTES) // sampler.chunk_bytes)
        return [sampler.held(n) for n in range(min(max(count, 1), sampler.chunks))]

    def members_of(self, batch: Batch) -> Int[np.ndarray, " set"]:
        """Return the positions of a batch's netting sets in law."""
        return np.flatnonzero(np.isin(self.layout.owner, batch.sets))

    def refuse_all_draws(self, what: str) -> None:
        """Refuse work that holds the draws of every path at once, if they are past the memory budget."""
        draws = 2 * self.sampler.chunks * self.sampler.chunk_bytes
        refuse_beyond_memory(self.job, draws, f"{what} holds the draws of every path, which", self._fewer_paths)

    @cached_property
    def inline_batches(self) -> list[Batch]:
        """Return the pure function's batches: the whole book as one, which compiles soonest, if that fits in memory."""
        job, share = self.job, self.partition.whole
        need = replace(self.partition.footprint(share), metrics=_WHOLE_GRADIENTS).need(jacobian=True)
        if len(self.batches) == 1 or need > batch_budget(job):
            return self.batches
        return [self.whole()]

    def whole(self) -> Batch:
        """Resolve the whole book as one batch."""
        with located(self.job.where):
            book = self.portfolio.book(self.partition.whole.sets)
            return Batch.of(self.setup, book, self.setup.drivers, PaddingSizes())

    @cached_property
    def plan(self) -> Plan:
        """Return the whole job with all of its draws, for the pure function."""
        self.refuse_all_draws("the pure function")
        # This may first be asked for under a caller's trace.
        with jax.ensure_compile_time_eval():
            batches, chunks = self.inline_batches, list(map(self.sampler.blocks, range(self.sampler.chunks)))
            plan = Plan(
                market=self.market_plan,
                credit=self.credit_plan,
                aggregator=self.aggregator,
                parameters=self.model.parameters,
                books=[batch.plan for batch in batches],
                members=list(map(self.members_of, batches)),
                blocks=jax.tree.map(lambda *parts: np.concatenate(parts), *chunks) if chunks[1:] else chunks[0],
                precision=self.job.compute.precision,
                devices=self.devices,
                span=math.gcd(SPAN, self.sampler.dates) if batches[1:] or any(self.splits) else 1,
            )
            return jax.device_put(plan)

    def with_batches(self, batches: list[Batch]) -> "Resolved":
        """Return a copy with other batches of the same netting sets, for the caller to change further."""
        changed = copy.copy(self)
        changed.batches = batches
        for name in ("inline_batches", "plan"):
            changed.__dict__.pop(name, None)
        return changed

    def with_replications(self, replications: range) -> "Resolved":
        """Return a copy that has the paths of only some of the job's replications."""
        fewer = self.with_batches(self.batches)
        fewer.__dict__.pop("kept_draws", None)
        fewer.sampler = sampler = self.sampler.only(replications)
        fewer.devices, fewer.block_threads = math.gcd(self.devices, sampler.chunk_paths // sampler.block), 1
        return fewer

    def with_chunks(self, job: Job) -> "Resolved":
        """Return a copy for a job that differs only in having more chunks of paths, of the same size."""
        longer = self.with_batches(self.batches)
        longer.__dict__.pop("kept_draws", None)
        longer.job, longer.setup, longer.portfolio = job, replace(self.setup, job=job), replace(self.portfolio, job=job)
        longer.sampler = replace(self.sampler, chunks=job.simulation.paths // self.sampler.chunk_paths)
        with located(job.where):
            longer._resolve_memory()
        return longer
