"""Multiplies each trade's size by a scale, in every array of a plan that depends on it."""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from xvajax.numerics import Array, pytree, safe_sqrt
from xvajax.pipeline._plan import BookPlan
from xvajax.pricers import Holdings

Tree = TypeVar("Tree")
# A `Plan`, or any other record that has its `books` and its `aggregator`.
Sized = TypeVar("Sized", bound=Any)


@pytree
class HedgingSets:
    """SA-CCR's hedging sets that have no options. Each adds √(bᵀ·C·b), for its amounts b in the maturity buckets."""

    buckets: Holdings  # into [hedging set, date, bucket]
    netting_set: Int[Array, " hedging_set"]
    currency: Int[Array, " hedging_set"]
    correlation: Float[Array, "bucket bucket"]  # C

    def add_ons(self, scale: Float[Array, " trade"], shape: tuple[int, ...]) -> Float[Array, "date set currency"]:
        """Return the add-ons, in an array of this `shape`."""
        sizes = len(self.currency), shape[0], len(self.correlation)
        amounts = self.buckets.netted(scale, sizes[0] * sizes[1] * sizes[2]).reshape(sizes)
        add_ons = safe_sqrt(jnp.sum(amounts @ self.correlation * amounts, axis=-1))
        return jnp.zeros(shape).at[:, self.netting_set, self.currency].add(add_ons.T)


@pytree
class TradeParts:
    """Each trade's part of the arrays in a pytree. The keys are those arrays' paths, as from `jax.tree_util.keystr`."""

    signed: dict[str, Holdings]  # these change sign with the trade
    gross: dict[str, Holdings]  # and these do not
    hedging_sets: dict[str, HedgingSets]

    def scaled(self, tree: Tree, scale: Float[Array, " trade"]) -> Tree:
        """Return the pytree with each trade's parts multiplied by its `scale`."""
        # At a scale of 0 this has the slope of a trade that is being added, where `abs` would have none.
        size = jnp.where(scale < 0, -scale, scale)

        def array(path: Any, values: Array) -> Array:
            if (name := jax.tree_util.keystr(path)) in self.hedging_sets:
                return self.hedging_sets[name].add_ons(scale, values.shape)
            for parts, factor in ((self.signed, scale), (self.gross, size)):
                if name in parts:
                    values = values + parts[name].netted(factor - 1, values.size).reshape(values.shape)
            return values

        return jax.tree_util.tree_map_with_path(array, tree)


@pytree
class Sizes:
    """The trades' parts of some batches, and of the book's capital."""

    trades: list[Int[Array, " _trade"]]  # for each batch, the positions of its trades among the job's
    books: list[TradeParts]
    aggregator: TradeParts

    def scaled_books(self, books: list[BookPlan], scale: Float[Array, " trade"]) -> list[BookPlan]:
        """Return the batches' plans with the size of each of the job's trades multiplied by its `scale`."""
        scaled = []
        for book, trades, parts in zip(books, self.trades, self.books, strict=True):
            book = parts.scaled(book, scale)
            options = {name: pricer.scaled(scale[trades]) for name, pricer in book.option_pricers.items()}
            scaled.append(replace(book, pricers=book.pricers | options))
        return scaled

    def scaled(self, plan: Sized, scale: Float[Array, " trade"]) -> Sized:
        """Return a plan with its batches and its capital both scaled."""
        aggregator = self.aggregator.scaled(plan.aggregator, scale)
        return replace(plan, books=self.scaled_books(plan.books, scale), aggregator=aggregator)
