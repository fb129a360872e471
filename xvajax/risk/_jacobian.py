"""The derivatives of adjustments to every quote, for the book and for each netting set, stored sparsely."""

import copy
import weakref
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse

from xvajax._errors import InputError
from xvajax.execution import Run
from xvajax.numerics import Array, pad
from xvajax.pipeline import CalibratedModel, Plan, XvaAggregator, expected_profiles, integrate
from xvajax.resolve import Resolved
from xvajax.risk._passes import Gradient, gradients, only, placing, samples_in_one_pass, through_calibration

# A metric that couples netting sets takes a reverse pass for each.
MOST_COUPLED_SETS = 200


def mixes(aggregator: XvaAggregator) -> dict[str, Float[np.ndarray, " metric"]]:
    """Return each of the job's metrics, sums included, as weights on those that the aggregator computes."""
    return aggregator.settings.with_sums(dict(zip(aggregator.metrics, np.eye(len(aggregator.metrics)), strict=True)))


def check_by_set(resolved: Resolved, names: Sequence[str]) -> None:
    """Refuse a jacobian by netting set that the job does not have, or that would take too many passes."""
    aggregator, known = resolved.aggregator, mixes(resolved.aggregator)
    sets, coupled = aggregator.reported.groups, np.isin(aggregator.metrics, aggregator.coupled)
    for name in names:
        if name not in known:
            raise InputError(f"{name} is not a metric of this job; remove it", resolved.job.where, "risk.by_set")
        if sets > MOST_COUPLED_SETS and known[name] @ coupled:
            problem = f"{name} couples {sets:,} netting sets, and so takes a pass for each, past the limit of "
            problem += f'{MOST_COUPLED_SETS}; name only others, as in by_set = ["cva"]'
            raise InputError(problem, resolved.job.where, "risk.by_set")


class Jacobian:
    """Derivatives per unit of each quote, by metric: `by_set` [netting set, quote], and `of_book` [quote]."""

    def __init__(self, run: Run) -> None:
        # The run keeps this, and should be freed as soon as it is let go.
        self._run, self._mixes = weakref.proxy(run), mixes(run.aggregator)
        self.by_set: dict[str, sparse.csr_array] = {}
        self.of_book: dict[str, np.ndarray] = {}
        self._samples: dict[str, np.ndarray] = {}

    def samples(self, names: Sequence[str]) -> dict[str, Float[np.ndarray, "sample quote"]] | None:
        """Return a few independent estimates of the book's derivatives, or `None` if one pass cannot give them."""
        if not samples_in_one_pass(self._run):
            return None
        self.compute([], names, sampled=True)
        if missing := [name for name in names if name not in self._samples]:
            again = copy.copy(self)
            again.by_set, again.of_book = {}, {}
            again.compute([], missing, sampled=True)
            self._samples = again._samples
        return {name: self._samples[name] for name in names}

    def compute(self, by_set: Sequence[str], of_book: Sequence[str], *, sampled: bool = False) -> None:
        """Compute the derivatives of the named metrics that are not yet known, in one run over the batches.

        If it is `sampled`, that run keeps what `samples` gives.
        """
        run, aggregator = self._run, self._run.aggregator
        check_by_set(run.resolved, by_set)
        if aggregator.reported.members == 1:
            by_set = [*by_set, *of_book]
        per_set = self._rows(by_set, self.by_set, by_set=True)
        shared = [] if per_set == list(aggregator.metrics) else self._rows(set(of_book) - set(per_set), self.of_book)
        if not (per_set or shared):
            return
        per_set_mix, shared_mix = self._weights(per_set), self._weights(shared)
        coupled, every = np.isin(aggregator.metrics, aggregator.coupled), np.ones(aggregator.reported.members)
        weights = (per_set_mix * ~coupled)[..., None] * every, shared_mix[..., None] * every
        count = samples_in_one_pass(run) if sampled else 0
        sets, books = gradients(run, *weights, count)
        sets = [rows + more for rows, more in zip(sets, self._coupled(per_set_mix * coupled, count), strict=True)]
        if run.market.value.reversion is not None:
            slopes, to_quotes = run.once(_through_reversion)
            for n, mix in enumerate(per_set_mix):
                sets[n].rows += sparse.csr_array(np.tensordot(mix, slopes, 1)) @ to_quotes
            for n, mix in enumerate(shared_mix):
                books[n].rows += sparse.csr_array([mix @ slopes.sum(axis=1)]) @ to_quotes
        of_sets, of_books = self._named(per_set, sets), self._named(shared, books)
        self.by_set |= {name: gradient.rows for name, gradient in of_sets.items()}
        every_row = (of_sets | of_books).items()
        self.of_book = {name: gradient.rows.sum(axis=0) for name, gradient in every_row} | self.of_book
        if count:
            self._samples = {name: gradient.samples for name, gradient in every_row} | self._samples

    def _weights(self, names: list[str]) -> Float[np.ndarray, "row metric"]:
        return np.reshape([self._mixes[name] for name in names], (-1, len(self._run.aggregator.metrics)))

    def _rows(self, wanted: Sequence[str] | set[str], known: dict, *, by_set: bool = False) -> list[str]:
        """Return the wanted metrics that are missing; or all that the job computes, if they take no more passes."""
        missing = [name for name in self._mixes if name in wanted and name not in known]
        computed = self._run.aggregator.metrics
        coupled = np.isin(computed, self._run.aggregator.coupled)
        adds_passes = by_set and coupled.any() and not any(self._mixes[name] @ coupled for name in missing)
        return missing if len(missing) < len(computed) or adds_passes else list(computed)

    def _named(self, names: list[str], rows: list[Gradient]) -> dict[str, Gradient]:
        named, aggregator = dict(zip(names, rows, strict=True)), self._run.aggregator
        return aggregator.settings.with_sums(named) if names == list(aggregator.metrics) else named

    def _coupled(self, mixes: Float[np.ndarray, "row metric"], samples: int) -> list[Gradient]:
        """Return the derivatives [netting set, quote] of each mix of the metrics that couple netting sets."""
        run, reported, size = self._run, self._run.aggregator.reported, len(self._run.aggregator.metrics)
        owner, used = run.resolved.layout.owner, np.flatnonzero(mixes.any(axis=1))
        wanted, rows = [(mixes[n], number) for n in used for number in range(reported.groups)], []
        for first in range(0, len(wanted), size):
            weights = np.array([np.outer(mix, owner == number) for mix, number in wanted[first : first + size]])
            rows += gradients(run, weights[:0], pad(weights, size), samples)[1][: len(weights)]
        nothing = sparse.csr_array((reported.groups, len(run.quotes))), np.zeros((samples, len(run.quotes)))
        by_mix = [Gradient(*nothing)] * len(mixes)
        for turn, n in enumerate(used):
            of_sets = rows[turn * reported.groups : (turn + 1) * reported.groups]
            stacked = sparse.vstack([gradient.rows for gradient in of_sets], format="csr")
            by_mix[n] = Gradient(stacked, np.sum([gradient.samples for gradient in of_sets], axis=0))
        return by_mix


@jax.jit
def _to_reversion(
    plan: Plan, model: CalibratedModel, direction: Float[Array, " currency"]
) -> Float[Array, "metric set"]:
    def stacked(reversion: Array) -> Array:
        moved = replace(model, reversion=reversion)
        figures = integrate(plan, moved, expected_profiles(plan, moved))
        return jnp.stack([figures[name] for name in plan.aggregator.metrics])

    return jax.jvp(stacked, (model.reversion,), (direction,))[1]


def _through_reversion(run: Run) -> tuple[Float[np.ndarray, "metric set fitted"], sparse.csr_array]:
    """Return the derivatives of the metrics to each fitted mean reversion, and of those reversions to the quotes.

    The first is the effect on the paths alone. The second is [fitted, quote].
    """
    fitted = np.asarray(run.market_plan.moved_reversion)
    directions = np.eye(len(fitted))[fitted]
    slopes = np.stack([_to_reversion(run.resolved.plan, run.model, direction) for direction in directions], axis=-1)
    return slopes, sparse.csr_array(through_calibration(run, only(run, reversion=directions))) @ placing(run)
