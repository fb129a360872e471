"""Survival when the defaults of the counterparty and of the bank depend on each other."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from xvajax.numerics import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def joint_survival(theirs: Array, ours: Array, correlation: Array, share: Array) -> tuple[Array, Array, Array]:
    """Return the bank's survival given the counterparty's default on each date, the reverse, and that of both.

    `theirs` and `ours` are the counterparty's and the bank's integrated hazard rates, as [date, netting set]. The
    Gaussian copula has the `correlation`. A common shock has a `share` of the lower hazard rate; each side then loses
    as if it had survived the other.
    """
    common = jnp.exp(
        share * jnp.cumsum(jnp.minimum(*(jnp.diff(hazard, axis=0, prepend=0.0) for hazard in (theirs, ours))), axis=0)
    )
    # Today has no defaults to condition on, so it is taken a little later.
    hazards = [jnp.maximum(jnp.asarray(hazard).at[0].set(hazard[1] / 8), 1e-12) for hazard in (theirs, ours)]
    x, y = (ndtri(-jnp.expm1(-hazard)) for hazard in hazards)
    alive = (jnp.exp(-theirs), jnp.exp(-ours))
    spread = jnp.sqrt(1 - correlation**2)
    angle = jnp.arcsin(correlation)[:, None] * (1 + _NODES) / 2
    square = (x**2 + y**2)[..., None] - 2 * (x * y)[..., None] * jnp.sin(angle)
    together = jnp.exp(-square / (2 * jnp.cos(angle) ** 2)) @ _WEIGHTS * jnp.arcsin(correlation) / (4 * np.pi)
    return (
        alive[1] * common * ndtr((correlation * x - y) / spread) / ndtr(-y),
        alive[0] * common * ndtr((correlation * y - x) / spread) / ndtr(-x),
        alive[0] * alive[1] * common + together.at[0].set(0.0),
    )
