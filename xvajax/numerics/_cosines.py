"""Fang and Oosterlee's Fourier-cosine method, for a log price X on an interval, from its characteristic function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics._arrays import Array

# ln E e^(iuX), at frequencies u.
Exponent = Callable[[Array], Array]


def _density(exponent: Exponent, low: Array, high: Array, terms: int) -> tuple[Array, Array]:
    """Return the frequencies u, and the density's coefficients of cos u(x − low)."""
    u = np.arange(terms) * np.pi / (high - low)
    return u, jnp.exp(exponent(u) - 1j * u * low).real * np.where(np.arange(terms), 2.0, 1.0) / (high - low)


def put_price(exponent: Exponent, low: Array, high: Array, log_strike: Array, terms: int) -> Array:
    """Return the put's price E (e^log_strike − e^X)⁺.

    Calls are better found from it by parity, since e^high magnifies the series' error.
    """
    (u, density), reach = _density(exponent, low, high, terms), log_strike - low
    sine, cosine = jnp.sin(u * reach), jnp.cos(u * reach)
    level = jnp.append(reach, sine[1:] / u[1:])
    return density @ (jnp.exp(log_strike) * (level - (cosine + u * sine) / (1 + u**2)) + jnp.exp(low) / (1 + u**2))


def survival(exponent: Exponent, low: Array, high: Array, barriers: Array, terms: int) -> Float[jax.Array, " step"]:
    """Return the probability that X has ended each step so far above its barrier.

    `exponent` is that of one step. The survivors' density goes forwards, so a barrier may change. Cutting the density
    off is one convolution of its coefficients.
    """
    u, first = _density(exponent, low, high, terms)
    scale = jnp.exp(exponent(u)) * np.where(np.arange(terms), 2.0, 1.0) / (high - low)
    n = np.arange(1 - terms, 2 * terms + 1)

    def step(density: Array, barrier: Array) -> tuple[Array, Array]:
        share = (barrier - low) / (high - low)
        above = jnp.where(
            n == 0, 1 - share, ((-1.0) ** n - jnp.exp(1j * np.pi * n * share)) / (1j * np.pi * np.where(n == 0, 1, n))
        )
        two_sided = jnp.concatenate([density[:0:-1] / 2, density[:1], density[1:] / 2])
        convolved = jnp.fft.ifft(jnp.fft.fft(two_sided, len(n)) * jnp.fft.fft(above))
        moments = convolved[2 * terms - 2 : 3 * terms - 2] * (high - low)
        return (scale * moments).real, moments[0].real

    return jax.lax.scan(jax.checkpoint(step), first, barriers)[1]
