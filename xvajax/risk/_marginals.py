"""Each trade's Euler share of the book's adjustments: the derivative to a scale on its size, by a reverse pass.

The pass goes back through the integrals of the whole book, and then along the paths of one batch at a time.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.execution import Run, finite, in_order, simulate
from xvajax.numerics import Array, Program, pad_rows
from xvajax.pipeline import (
    BookPlan,
    CalibratedModel,
    CreditAndFunding,
    Plan,
    Profiles,
    Sizes,
    TradeParts,
    XvaAggregator,
    expected_profiles,
    for_batch,
    profile_of,
)
from xvajax.resolve import sizes_of


def marginals(run: Run) -> dict[str, Float[np.ndarray, " trade"]]:
    """Return, for each metric, each trade's share of the book's figure in the job's currency."""
    resolved, aggregator, plan = run.resolved, run.aggregator, run.resolved.plan
    sizes, scale = sizes_of(resolved, resolved.inline_batches), np.ones(len(resolved.portfolio.trades))
    profiles = {name: samples[..., 0] for name, samples in run.once(simulate).profiles.items()}
    shares, to_profiles = jax.device_get(_through_integrals(aggregator, sizes.aggregator, run.terms, profiles, scale))
    model = run.model
    by_set = jax.device_get(model.weights), to_profiles
    # Batches that share a funding pool go back together.
    pools = [book.mitigants.pools for book in plan.books]
    pooled = [number for number, pool in enumerate(pools) if pool and pool.spread is not None]
    groups = [[number] for number in range(len(pools)) if number not in pooled] + [pooled] * bool(pooled)
    splits = resolved.splits if resolved.inline_batches is resolved.batches else [0]

    def of_group(turn: int) -> np.ndarray:
        def picked(by_batch: list[Any]) -> list[Any]:
            return [by_batch[number] for number in groups[turn]]

        books, count = picked(plan.books), len(aggregator.metrics)
        parts = [
            for_batch(by_set, np.asarray(members), book.sets)
            for members, book in zip(picked(plan.members), books, strict=True)
        ]
        # The sets keep their padding, so that batches of one shape share a program.
        weights, adjoints = jax.tree.map(lambda *by_batch: np.concatenate(by_batch, axis=-1), *parts)
        ends = np.cumsum([book.sets for book in books])
        inputs = replace(plan, books=books, members=[*np.split(np.arange(ends[-1]), ends[:-1])])
        held = replace(sizes, trades=picked(sizes.trades), books=picked(sizes.books))
        sized, rows = _sized(held, books, scale), min(split or count for split in picked(splits))
        if not jax.tree.leaves(sized):  # nothing in these batches is left to pay
            return np.zeros_like(shares)
        to_scale = []
        for first in range(0, count, rows):
            some = pad_rows({name: values[first : first + rows] for name, values in adjoints.items()}, rows)
            to_sized = _along_paths(inputs, replace(model, weights=weights), sized, some)
            # A result that is spread over several devices cannot go into a program for one.
            to_scale.append(_to_scale(held, books, scale, jax.device_get(to_sized)))
        return np.concatenate(to_scale)[:count]

    shares = finite(shares + sum(in_order(of_group, len(groups), run.workers.threads)))
    return aggregator.settings.with_sums(dict(zip(aggregator.metrics, shares, strict=True)))


@Program
def _through_integrals(
    aggregator: XvaAggregator, parts: TradeParts, terms: CreditAndFunding, profiles: Profiles, scale: Array
) -> tuple[Float[Array, "metric trade"], Profiles]:
    """Return the gradients of the book's metrics to the scales, through its capital alone, and to the profiles."""

    def of_book(scale: Array, profiles: Profiles) -> Array:
        figures = parts.scaled(aggregator, scale).adjust(terms, profiles)[0]
        return jnp.stack([figures[name].sum() for name in aggregator.metrics])

    return jax.jacrev(of_book, (0, 1))(scale, profiles)


def _scaled_arrays(sizes: Sizes, books: list[BookPlan], scale: Array) -> list[BookPlan]:
    """Return the batches' plans at a `scale`, with `None` for each array that does not depend on it."""
    fixed = set(map(id, jax.tree.leaves(books)))
    return jax.tree.map(lambda array: None if id(array) in fixed else array, sizes.scaled_books(books, scale))


_sized = Program(_scaled_arrays)


@Program
def _to_scale(sizes: Sizes, books: list[BookPlan], scale: Array, to_sized: list[BookPlan]) -> Array:
    return jax.vmap(jax.vjp(partial(_scaled_arrays, sizes, books), scale)[1])(to_sized)[0]


@partial(Program, effort=lambda *_: "full")
def _along_paths(plan: Plan, model: CalibratedModel, sized: list[BookPlan], adjoints: Profiles) -> list[BookPlan]:
    """Pull rows of gradients to the profiles of some batches back to the arrays that depend on the trades' sizes."""

    def profiles_at(sized: list[BookPlan]) -> Profiles:
        books = jax.tree.map(
            lambda new, old: old if new is None else new, sized, plan.books, is_leaf=lambda array: array is None
        )
        means = expected_profiles(replace(plan, books=books), model, allocating=True)
        return {name: profile_of(means, name) for name in adjoints}

    return jax.vmap(jax.vjp(profiles_at, sized)[1])(adjoints)[0]
