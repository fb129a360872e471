"""The solver that reuses its slopes, and the Hermite series, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import eval_hermitenorm

from xvajax.numerics import hermite_series, root_and_results


def test_a_root_and_its_results_have_first_and_second_derivatives():
    def solved(level):
        x, result, _ = root_and_results(lambda x, a: (x**3 - a, a * x[0] ** 2), jnp.ones(1), level, max_step=1.0)
        return jnp.stack([x[0], result])

    found = jax.jit(lambda level: (solved(level), jax.jacrev(solved)(level), jax.hessian(solved)(level)))(5.0)
    power = np.array([1, 5]) / 3
    np.testing.assert_allclose(found[0], 5**power, rtol=1e-9)
    np.testing.assert_allclose(found[1:], [power * 5 ** (power - 1), power * (power - 1) * 5 ** (power - 2)], rtol=1e-4)


def test_a_chain_of_roots_in_a_scan_has_second_derivatives_in_either_mode():
    def twice(level):
        def step(a, _):
            return root_and_results(lambda x, a: (x**3 - a, a * x[0] ** 2), jnp.ones(1), a, max_step=1.0)[1], None

        return jax.lax.scan(step, level, length=2)[0]

    power, second = (
        25 / 9,
        jax.jit(lambda level: jnp.stack([jax.hessian(twice)(level), jax.grad(jax.grad(twice))(level)])),
    )
    for level in (1.0, 2.0):
        np.testing.assert_allclose(second(level), power * (power - 1) * level ** (power - 2), rtol=1e-3)


def test_a_hermite_series_and_its_slopes():
    def by_scipy(coefficients, x, variance):
        return sum(c * variance ** (n / 2) * eval_hermitenorm(n, x / variance**0.5) for n, c in enumerate(coefficients))

    inputs = np.linspace(1, -1, 6), np.array([-0.7, 1.2]), np.array([0.3, 0.8])
    moves = np.linspace(0.2, 0.9, 6), np.array([0.5, -1.0]), np.array([1.0, 0.4])
    value, slope = jax.jit(lambda: jax.jvp(hermite_series, inputs, moves))()
    up, down = (by_scipy(*(a + step * b for a, b in zip(inputs, moves, strict=True))) for step in (1e-6, -1e-6))
    np.testing.assert_allclose([value, slope], [by_scipy(*inputs), (up - down) / 2e-6], rtol=1e-7)
