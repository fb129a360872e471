"""The check of shapes that the other tests run under."""

import jax
import numpy as np
import pytest
from jaxtyping import Float

from tests.shapes import checked
from xvajax.numerics import Array, pytree, totals


@checked
@pytree
class Cube:
    values: Float[Array, "date path"]
    discount: Float[Array, " date"] | None


def test_the_source_is_checked():
    assert totals(np.ones(3), np.array([0, 1, 1]), 2).tolist() == [1, 2]
    with pytest.raises(TypeError, match=r"totals: \['values'\]"):
        totals(np.ones(3, int), np.array([0, 1, 1]), 2)


def test_a_record_is_checked_where_it_is_built_but_not_where_jax_adds_an_axis():
    stacked = jax.vmap(lambda values: Cube(values, None))(np.ones((4, 2, 3)))
    assert stacked.values.shape == (4, 2, 3)
    with pytest.raises(TypeError, match=r"Cube: \['discount'\]"):
        Cube(np.ones((2, 3)), np.ones(3))
