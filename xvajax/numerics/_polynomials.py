"""Polynomials on paths, with a reverse pass that stores no powers."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.numerics._arrays import Array


def _horner(coefficients: Array, x: Array) -> Array:
    total = coefficients[..., -1:] * jnp.ones_like(x)
    for power in reversed(range(coefficients.shape[-1] - 1)):
        total = total * x + coefficients[..., power, None]
    return total


@jax.custom_jvp
def polynomial(coefficients: Array, x: Array) -> Array:
    """Return Σ_n coefficients[..., n] · x[..., path]ⁿ, where the leading axes broadcast."""
    return _horner(coefficients, x)


@polynomial.defjvp
def _polynomial_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (coefficients, x), (d_coefficients, dx) = primals, tangents
    terms = coefficients.shape[-1]
    basis = jnp.stack([x**power for power in range(terms)], axis=-2)
    slope = _horner(derivative(coefficients), x)
    return _horner(coefficients, x), jnp.einsum("...n,...np->...p", d_coefficients, basis) + slope * dx


def powers(x: Array, count: int) -> jax.Array:
    """Return the first `count` powers 1, x, x², … on a new last axis."""
    return jnp.stack([x**power for power in range(count)], axis=-1)


def derivative(coefficients: Array) -> Array:
    """Return the coefficients of a polynomial's derivative."""
    return coefficients[..., 1:] * np.arange(1, coefficients.shape[-1], dtype=coefficients.dtype)


def hermite_to_monomials(moments: Array, variance: Array) -> Array:
    """Return the coefficients of xᵏ in Σ moment(n)·(−1)ⁿ·Heₙ(x; v)/n!, where v is the `variance`.

    They are (−1)ᵏ/k! · Σ_l moment(k + 2l)·(−v/2)ˡ/l!.
    """
    terms = moments.shape[-1]
    total = jnp.zeros_like(moments)
    for skip in reversed(range((terms + 1) // 2)):
        shifted = jnp.pad(moments[..., 2 * skip :], [(0, 0)] * (moments.ndim - 1) + [(0, 2 * skip)])
        total = shifted - total * variance[..., None] / (2 * skip + 2)
    return total * np.array([(-1.0) ** k / math.factorial(k) for k in range(terms)])
