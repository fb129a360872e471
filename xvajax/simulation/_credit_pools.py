"""Names whose defaults share one Gaussian factor M, which the market learns from a noisy signal and from the defaults.

A name defaults by t if loading·M + √(1 − loading²)·ε is below Φ⁻¹ of its probability of that. M takes a few values,
so what is known of it on a path is a few probabilities, and every price is an exact martingale.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr, ndtri
from jaxtyping import Float, Int

from xvajax.numerics import Array, pytree

FACTOR = np.linspace(-5, 5, 41)
PRIOR = np.exp(-(FACTOR**2) / 2) / np.exp(-(FACTOR**2) / 2).sum()


@pytree
class References:
    """The hazard rates, loss given default and factor loading of the names that derivatives depend on."""

    hazards: Float[Array, "*copy name pillar"]
    loss: Float[Array, "*copy name"]
    loading: Float[Array, "*copy name"]


@pytree
class Names:
    """Some of the names in `References`, each as one netting set sees it."""

    name: Int[Array, " name"]
    netting_set: Int[Array, " name"]
    since: Float[Array, "name pillar"]  # as in `CreditCurve`
    width: Float[Array, "name pillar"]

    def terms(self, references: References | None) -> References:
        """Return each name's terms, from its netting set's copy of the `references`."""
        assert references
        copy = jnp.minimum(self.netting_set, len(references.loss) - 1)
        return jax.tree.map(lambda values: values[copy, self.name], references)

    def threshold(self, own: References, times: Array) -> Float[Array, "name time"]:
        """Return Φ⁻¹ of each name's probability of default by each time."""
        spans = jnp.clip(times[..., None] - self.since[:, None], 0, self.width[:, None])
        return ndtri(jnp.clip(-jnp.expm1(-jnp.sum(spans * own.hazards[:, None], axis=-1)), 1e-12, 1 - 1e-9))


def given_factor(threshold: Float[Array, "name time"], loading: Array) -> Float[Array, "name time factor"]:
    """Return the threshold below which a name's own ε means default, at each value of M."""
    loading = loading[:, None, None]
    return (threshold[..., None] - loading * FACTOR) / jnp.sqrt(1 - loading**2)


def log_survival(threshold: Float[Array, "name time"], loading: Array) -> Float[Array, "name time factor"]:
    """Return the log probability of survival, at each value of M."""
    return jnp.log(jnp.maximum(ndtr(-given_factor(threshold, loading)), 1e-30))


def further_defaults(log_survival: Array, size: int) -> Float[Array, "... before after"]:
    """Return the binomial law of the number of defaults after a period, given that before, in a pool of `size`.

    Each name that is still alive has the log probability `log_survival` of staying so.
    """
    before, after = np.indices((size + 1,) * 2)
    new_defaults, log_survival = np.maximum(after - before, 0), jnp.minimum(log_survival, -1e-30)[..., None, None]
    ways = gammaln(size - before + 1.0) - gammaln(new_defaults + 1.0) - gammaln(size - after + 1.0)
    logs = ways + new_defaults * jnp.log(-jnp.expm1(log_survival)) + (size - after) * log_survival
    return jnp.exp(jnp.where(after >= before, logs, -jnp.inf))
