"""The discounting of a risky close-out, along each path.

A default is then settled at the adjusted value V − A, and that less the collateral is what the bank funds. To first
order, max(G − A, 0) is max(G, 0) − A where the gap G between V and the collateral is positive, and 0 elsewhere. So each
spread discounts the adjustments A for as long as the gap that it is paid on is open. Margin is called on V.
"""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Float

from xvajax.exposure import CollateralPosition
from xvajax.numerics import Array, pytree, step


def _is_open(gap: Array, value: Array) -> Array:
    """Return 1 where `gap` is positive, 0 where negative, and ½ where collateral has closed it but for rounding."""
    size = jnp.abs(value) + jnp.mean(jnp.abs(value), axis=-1, keepdims=True)
    closed = jnp.abs(gap) <= 30 * jnp.finfo(gap.dtype).eps * size
    # A half is also what makes the kernel's derivative right, when the open gaps are all on one side.
    return step(jnp.where(closed, 0.0, gap)) + closed.astype(gap.dtype) / 2


@pytree
class RiskyDiscount:
    """The credit and funding spreads that each path has accrued."""

    accrued: Float[Array, "set path"]  # the integral of the spreads that have applied
    exposed: Float[Array, "2 set path"]  # whether the bank, and the other side, was exposed at the last close-out

    @classmethod
    def start(cls, sets: int, paths: int) -> Self:
        return cls(jnp.zeros((sets, paths)), jnp.zeros((2, sets, paths)))

    @property
    def factor(self) -> Array:
        return jnp.exp(-self.accrued)

    def advance(self, spreads: Array, closes_out: Array, value: Array, collateral: CollateralPosition | None) -> Self:
        """Return the state after a date that accrues `spreads` [(cva, dva, fca, fba), netting set].

        `closes_out` marks the netting sets that close out on that date.
        """
        if collateral:
            held, posted = collateral.at_close_out
            gaps = ((value - held, 1), (posted - value, 2))
            exposed = jnp.stack([collateral.expected_at_close_out(_is_open(gap, value), given) for gap, given in gaps])
            borrows = collateral.expected(_is_open(value - collateral.cash, value))
        else:
            borrows = _is_open(value, value)
            exposed = jnp.stack([borrows, 1 - borrows])
        exposed = jnp.where(closes_out[:, None], exposed, self.exposed)
        applies = jnp.stack([*exposed, borrows, 1 - borrows])
        return type(self)(self.accrued + jnp.sum(spreads[..., None] * applies, axis=0), exposed)
