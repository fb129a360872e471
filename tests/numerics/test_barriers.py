"""The forms that are only there for speed change no value and no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from xvajax.numerics import gradient_once, once
from xvajax.numerics._black import normal_cdf


def test_the_normal_distribution_on_paths_is_scipys():
    points = np.concatenate([np.linspace(-9, 9, 20_001), [-1e9, -40, 40, 1e9]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(normal_cdf)))(points)
    np.testing.assert_allclose(values, stats.norm.cdf(points), rtol=0, atol=1e-15)
    np.testing.assert_allclose(slopes, stats.norm.pdf(points), rtol=0, atol=1e-15)


@pytest.mark.parametrize("mark", [once, gradient_once])
def test_a_mark_changes_no_derivative_of_the_first_two(mark):
    def marked(x):
        return mark(jnp.sin(x)) ** 2

    found = jax.jit(lambda x: (marked(x), jax.grad(marked)(x), jax.hessian(marked)(x)))(0.3)
    np.testing.assert_allclose(found, [np.sin(0.3) ** 2, np.sin(0.6), 2 * np.cos(0.6)], rtol=1e-14)
