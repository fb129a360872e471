"""What funding does on paths: pooling over netting sets, and the discounting of a risky close-out."""

from collections.abc import Callable, Hashable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import positive_part, safe_divide, step


@pytree
class Pools:
    """[netting set]: its pool, and whether it shares that with another."""

    pool: Array
    shares: Array

    @classmethod
    def of(cls, names: Sequence[Hashable]) -> Self | None:
        """`None` if no two netting sets have the same name of a pool."""
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        pool = np.array([numbers[name] for name in names])
        return cls(pool, np.bincount(pool)[pool, None] > 1) if len(numbers) < len(names) else None

    def funded(self, need: Array, survival: Array, expected: Callable[[Array], Array]) -> Array:
        """Each set's part of its pool's positive need, or its own if it is in no pool; in the shape of `need`.

        The pool adds up needs weighted by the counterparties' survival, and those that have a need share it pro rata.
        Each variant of a set is pooled with the `expected` needs of the others.
        """

        def pooled(amounts: Array) -> Array:
            mean = expected(amounts)
            whole = jax.ops.segment_sum(survival[:, None] * mean, self.pool, len(self.pool))[self.pool]
            return whole + survival[:, None] * (amounts - mean)

        own = positive_part(need)
        return own * jnp.where(self.shares, safe_divide(positive_part(pooled(need)), pooled(own)), 1.0)


def risky_discount(accrued: Array, rates: Array, value: Array) -> Array:
    """Add a step's rate for an asset, `rates[0]`, or for a liability to what each path has accrued."""
    return accrued + rates[1, :, None] + (rates[0] - rates[1])[:, None] * step(value)
