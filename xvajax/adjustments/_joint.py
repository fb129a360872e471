"""Survival when the defaults of the counterparty and of the bank depend on each other."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from xvajax.numerics._arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def joint_survival(theirs: Array, ours: Array, correlation: Array, share: Array) -> tuple[Array, Array, Array]:
    """From both integrated hazard rates [date, netting set]: the bank's survival given their default on that date,
    theirs given the bank's, and that of both.

    The Gaussian copula has the `correlation`. A common shock has a `share` of the lower hazard rate; each side then
    loses as if it had survived the other.
    """
    common = jnp.exp(
        share * jnp.cumsum(jnp.minimum(*(jnp.diff(one, axis=0, prepend=0.0) for one in (theirs, ours))), axis=0)
    )
    # Today has no defaults to condition on, so it is taken a little later.
    hazards = [jnp.maximum(one.at[0].set(one[1] / 8), 1e-12) for one in (theirs, ours)]
    (x, y), alive, spread = (
        (ndtri(-jnp.expm1(-one)) for one in hazards),
        (jnp.exp(-theirs), jnp.exp(-ours)),
        jnp.sqrt(1 - correlation**2),
    )
    angle = jnp.arcsin(correlation)[:, None] * (1 + _NODES) / 2
    square = (x**2 + y**2)[..., None] - 2 * (x * y)[..., None] * jnp.sin(angle)
    together = jnp.exp(-square / (2 * jnp.cos(angle) ** 2)) @ _WEIGHTS * jnp.arcsin(correlation) / (4 * np.pi)
    return (
        alive[1] * common * ndtr((correlation * x - y) / spread) / ndtr(-y),
        alive[0] * common * ndtr((correlation * y - x) / spread) / ndtr(-x),
        alive[0] * alive[1] * common + together.at[0].set(0.0),
    )
