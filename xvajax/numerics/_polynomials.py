"""Polynomials on paths, with a reverse pass that stores no powers."""

import jax
import jax.numpy as jnp

from xvajax.numerics._arrays import Array


def _horner(coefficients: Array, x: Array) -> Array:
    total = coefficients[..., -1:] * jnp.ones_like(x)
    for power in reversed(range(coefficients.shape[-1] - 1)):
        total = total * x + coefficients[..., power, None]
    return total


@jax.custom_jvp
def polynomial(coefficients: Array, x: Array) -> Array:
    """Σ_n coefficients[..., n] · x[..., path]ⁿ, where the leading axes broadcast."""
    return _horner(coefficients, x)


@polynomial.defjvp
def _polynomial_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (coefficients, x), (d_coefficients, dx) = primals, tangents
    terms = coefficients.shape[-1]
    powers = jnp.stack([x**power for power in range(terms)], axis=-2)
    slope = _horner(coefficients[..., 1:] * jnp.arange(1.0, terms), x)
    return _horner(coefficients, x), jnp.einsum("...n,...np->...p", d_coefficients, powers) + slope * dx
