"""Polynomials on paths, with a reverse pass that stores no powers."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.numerics._arrays import Array
from xvajax.numerics._barriers import once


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


def _hermites(x: Array, variance: Array, count: int) -> jax.Array:
    """Return the first `count` of Heₙ(x; variance), as [..., n, path]."""
    terms = [jnp.ones_like(x), x]
    for n in range(1, count - 1):
        terms.append(x * terms[n] - n * variance * terms[n - 1])
    return jnp.stack(terms[:count], axis=-2)


@jax.custom_jvp
def hermite_series(coefficients: Array, x: Array, variance: Array) -> Array:
    """Return Σ_n coefficients[..., n] · Heₙ(x; variance), where both of those are [..., path].

    The variance may have either sign, and at 0 this is `polynomial`. He₃(x; v) is x³ − 3vx:

    >>> print(hermite_series(np.array([0.0, 0.0, 0.0, 1.0]), np.array([2.0]), np.array([0.5])))
    [5.]
    """
    total = later = jnp.zeros((*coefficients.shape[:-1], 1), x.dtype) * x
    for n in reversed(range(coefficients.shape[-1])):
        total, later = coefficients[..., n, None] + x * total - (n + 1) * variance * later, total
    return total


@hermite_series.defjvp
def _hermite_series_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (coefficients, x, variance), (d_coefficients, dx, d_variance) = primals, tangents
    slope, bend = (
        hermite_series(c, x, variance) for c in (derivative(coefficients), derivative(derivative(coefficients)))
    )
    slope, bend, basis = once((slope, bend, _hermites(x, variance, coefficients.shape[-1])))
    of_coefficients = jnp.einsum("...n,...np->...p", d_coefficients, basis)
    return hermite_series(*primals), once(of_coefficients + slope * dx - bend / 2 * d_variance)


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
