"""A function that spares rows of zeros keeps all of its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from xvajax.numerics import sparing_zero_rows


def plain(x, steps):
    return jax.lax.scan(lambda y, step: (jnp.sin(y * x[0] + step) * x[1],) * 2, x[2], steps)[1]


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))])
def test_the_derivatives_are_those_of_the_plain_function(derivative):
    points, steps = np.array([[0.3, 1.2, -0.7], [0.9, 0.4, 0.2]]), np.arange(3)
    found, wanted = (
        jax.jit(jax.vmap(derivative(function)))(points)
        for function in (lambda x: sparing_zero_rows(plain, x, steps), lambda x: plain(x, steps))
    )
    np.testing.assert_allclose(found, wanted, atol=1e-14)


def test_a_row_of_zeros_does_not_go_back():
    """The slope of a root at 0 is infinite, and would make NaN of any 0 that it multiplied."""
    _, pull = jax.vjp(lambda x: sparing_zero_rows(lambda x, _: jnp.sqrt(x), x, None), jnp.zeros(()))
    assert jax.vmap(pull)(jnp.array([0.0, 1.0]))[0].tolist() == [0, np.inf]
