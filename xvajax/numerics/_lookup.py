"""A sparse linear map in a form that JAX can gather with."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from xvajax.numerics._arrays import Array, pytree, ragged


@pytree
class Lookup:
    """A linear map of a vector, whose row r is Σ_k weight[r, k] · vector[column[r, k]]."""

    column: Int[Array, "*row term"]
    weight: Float[Array, "*row term"]

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        """Build the map from the rows of a sparse matrix, padded to a common width."""
        matrix = sparse.csr_array(matrix)
        matrix.eliminate_zeros()
        counts = np.diff(matrix.indptr)
        shape = (len(counts), 4 * max(-(-counts.max(initial=0) // 4), 1))
        column, weight = np.zeros(shape, np.int32), np.zeros(shape)
        column[ragged(counts)], weight[ragged(counts)] = matrix.indices, matrix.data
        return cls(column, weight)

    def matrix(self, columns: int) -> sparse.csr_array:
        """Return the map as a sparse matrix with this many columns."""
        rows, width = self.column.shape
        return sparse.csr_array(
            (np.array(self.weight).ravel(), np.array(self.column).ravel(), np.arange(rows + 1) * width), (rows, columns)
        )

    def __call__(self, vector: Array) -> jax.Array:
        return jnp.sum(self.weight * vector[self.column], axis=-1)

    def from_own(self, vectors: Array, copy: Array) -> jax.Array:
        """Apply the map with a choice of vectors, so that row r reads `vectors[copy[r]]`."""
        return jnp.sum(self.weight * vectors[copy[..., None], self.column], axis=-1)
