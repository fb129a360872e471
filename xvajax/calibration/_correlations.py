"""The correlation matrix of the model's drivers, from quotes."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError, located
from xvajax.conventions._indices import Conventions
from xvajax.market._fx import FxTree
from xvajax.market._quotes import Quotes
from xvajax.numerics._arrays import Array, pytree, static

# A repaired matrix keeps this much of every direction, so that its Cholesky factor has moderate derivatives.
_REPAIRED_EIGENVALUE = 1e-6
_ROUNDING = 1e-13


@pytree
class Correlations:
    """For each entry of the matrix: the position of its quote, and a sign that is 0 where there is none."""

    quote: Array
    sign: Array
    repair: bool = static()

    @classmethod
    def of(cls, drivers: Sequence[str], quotes: Quotes, fx: FxTree, conventions: Conventions, repair: bool) -> Self:
        position, sign = np.zeros((len(drivers),) * 2, int), np.zeros((len(drivers),) * 2)
        seen: dict[frozenset[str], str] = {}
        for place, quote in quotes.of("correlation"):
            with located(quote.where):
                names = [fx.quoted(n) if len(n) == 6 else conventions.home_index(n).currency for n in quote.parts]
                if names[0] == names[1]:
                    raise InputError("correlates a factor with itself; remove it")
                if (first := seen.setdefault(frozenset(names), quote.where)) != quote.where:
                    raise InputError(f"repeats {first}; keep one of them")
            if set(names) <= set(drivers):
                entries = [drivers.index(name) for name in names], [drivers.index(name) for name in names[::-1]]
                inverted = sum(name != written for name, written in zip(names, quote.parts, strict=True))
                position[entries], sign[entries] = place, (-1) ** inverted
        return cls(position, sign, repair)

    def quoted(self, quotes: Array) -> Array:
        """The matrix as quoted."""
        return jnp.eye(len(self.sign)) + self.sign * quotes[self.quote]

    def matrix(self, quotes: Array) -> tuple[Array, Array]:
        """The matrix to use, and whether it is valid.

        A repair scales all correlations down by the least that will do.
        """
        matrix, eye = self.quoted(quotes), jnp.eye(len(self.sign))
        if len(eye) == 1:
            return eye, jnp.array(True)
        # Holding the eigenvector keeps derivatives finite when other eigenvalues coincide.
        weakest = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))[1][:, 0]
        least = weakest @ matrix @ weakest
        if not self.repair:
            return matrix, least >= -_ROUNDING
        lift = jnp.where(least < -_ROUNDING, _REPAIRED_EIGENVALUE - least, 0.0)
        return (matrix + lift * eye) / (1 + lift), jnp.array(True)
