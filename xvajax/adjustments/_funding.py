"""Pools the funding needs of several netting sets, path by path."""

from collections.abc import Callable, Hashable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.numerics import Array, Kink, pytree, safe_divide


@pytree
class Pools:
    """The funding pool of each netting set in a batch, and whether the set shares it with another."""

    pool: Int[Array, " set"]
    shares: Bool[Array, "set 1"]
    spread: Float[Array, "set pool"] | None  # 1 if the set is in that pool, of those that span several batches

    @classmethod
    def of(cls, names: Sequence[Hashable], spread: Sequence[Hashable]) -> Self | None:
        """Build from each set's pool and the pools that are `spread` over batches. Return `None` if none is shared."""
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        pool = np.array([numbers[name] for name in names])
        member = np.array([[name == spread_pool for spread_pool in spread] for name in names], float)
        shares = (np.bincount(pool)[pool] > 1) | member.any(axis=1)
        return cls(pool, shares[:, None], member if member.any() else None) if shares.any() else None

    def funded(
        self, need: Array, kink: Kink, survival: Array, expected: Callable[[Array], Array], totals: Array | None
    ) -> tuple[Array, Array | None]:
        """Return each set's part of its pool's positive need, or its own if it is in no pool, in the shape of `need`.

        The pool adds up needs weighted by the counterparties' survival, and those that have a need share it pro rata.
        Each variant of a set is pooled with the `expected` needs of the others. Pools of several batches are given
        their `totals` [(needs, positive needs), pool, path], and this batch's part of those is returned too.
        """
        positive_need, wholes, parts = kink.positive_part(need), [], []
        for kind, amounts in enumerate((need, positive_need)):
            mean = survival[:, None] * expected(amounts)
            whole = jax.ops.segment_sum(mean, self.pool, len(self.pool))[self.pool]
            if self.spread is not None and totals is not None:
                whole = jnp.where(self.spread.any(axis=1, keepdims=True), self.spread @ totals[kind], whole)
                parts.append(self.spread.T @ mean)
            wholes.append(whole + (survival[:, None] * amounts - mean))
        pool_need = Kink(kink.tie, noise=kink.noise).positive_part(wholes[0])
        share = jnp.where(self.shares, safe_divide(pool_need, wholes[1]), 1.0)
        return positive_need * share, jnp.stack(parts) if parts else None
