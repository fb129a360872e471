"""Security that a netting set shares with a loan."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics import Array, positive_part, pytree, safe_divide
from xvajax.products import Agreement


@pytree
class Security:
    """Assets that are pledged against a netting set's exposure, and perhaps against a loan too."""

    value: Float[Array, "set 1"]  # what is left after any loan that ranks ahead
    sharing: Float[Array, "set 1"]  # the amount of any loan that ranks equally

    @classmethod
    def of(cls, agreements: Sequence[Agreement]) -> Self | None:
        def loans(rank: str) -> np.ndarray:
            return np.array([[(agreement.loan or 0.0) * (agreement.security_rank == rank)] for agreement in agreements])

        value = np.maximum(np.array([[agreement.security or 0.0] for agreement in agreements]) - loans("behind"), 0)
        return cls(value, loans("beside")) if value.any() else None

    def loss(self, exposure: Array, discount: Array) -> Array:
        """Return the loss E·(1 − security / (loan + E))⁺, for an exposure E that is divided by the numeraire."""
        claims = exposure + self.sharing * discount
        share = jnp.where(self.sharing > 0, safe_divide(exposure, claims), 1.0)
        # With no security there is no second kink, and a kernel there would count paths that never cross it.
        return share * jnp.where(self.value > 0, positive_part(claims - self.value * discount), claims)
