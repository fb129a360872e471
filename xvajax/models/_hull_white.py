"""The cross-currency Hull-White model, as driftless Gaussian states.

Each currency has two states: u, the short rate less its mean, and z. With B(τ) = (1 − e^(−aτ))/a, a unit of that
currency paid at T is worth, at t, in the job's currency and divided by the numeraire,

    today's value · exp(ℓ − Var ℓ / 2),    ℓ = z(t) − B(T − t) · u(t),

so today's curves and FX forwards hold exactly. Over a step of length Δ the states move exactly by

    u' = e^(−aΔ) u + Δu,    z' = z − B(Δ) u + Δz,

with jointly normal shocks. The numeraire rolls over the job currency's bond to the next date, so that currency has no
Δz. The *drivers* are the Brownian motions: one for each currency's rates, then one for each quoted FX pair.
"""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.numerics._arrays import Array, pytree, size_class
from xvajax.numerics._kinks import decay_integral, safe_sqrt

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
LONGEST_PIECE = 4.0  # years
# Keeps the Cholesky factor finite when drivers are perfectly correlated.
_JITTER = 1e-12


@pytree
class Quadrature:
    """Gauss-Legendre nodes [interval, piece, node], with intervals cut so that no volatility steps inside a piece."""

    time: Array
    weight: Array
    segment: Array  # [interval, piece, driver]: which of the driver's volatilities holds

    @classmethod
    def over(cls, starts: np.ndarray, ends: np.ndarray, steps: Sequence[np.ndarray], pieces: int = 1) -> Self:
        """`steps` holds, for each driver, the times at which its volatility changes. Spare pieces have no weight."""
        cuts = np.unique(np.concatenate([*steps, np.arange(0, ends.max(initial=0) + 2 * LONGEST_PIECE, LONGEST_PIECE)]))
        first = np.searchsorted(cuts, starts, "right") - 1
        count = size_class(int(np.max(np.searchsorted(cuts, ends) - first, initial=pieces)))
        edges = cuts[np.minimum(first[:, None] + np.arange(count + 1), len(cuts) - 1)]
        edges = np.clip(edges, starts[:, None], ends[:, None])
        low, width = edges[:, :-1, None], np.diff(edges)[..., None]
        segment = np.stack([np.searchsorted(times, (low + width / 2)[..., 0]) for times in steps], axis=-1)
        return cls(low + width * (1 + _NODES) / 2, width * _WEIGHTS / 2, segment)


@pytree
class Forward:
    """An FX forward whose variance to an expiry is wanted. Several stack on a leading axis."""

    long: Array  # [currency]: 1 for the pair's first, −1 for its second
    spot: Array  # [pair]: its log spot rate as a sum of the quoted pairs'
    delivery: Array
    nodes: Quadrature

    def loadings(self, reversion: Array, volatility: Array) -> Array:
        """[piece, node, driver]: the log forward's volatility to each driver."""
        bond = decay_integral(reversion, (self.delivery - self.nodes.time)[..., None])
        spot = jnp.broadcast_to(self.spot, (*self.nodes.time.shape, len(self.spot)))
        return jnp.concatenate([-self.long * bond, spot], axis=-1) * _volatility_at(volatility, self.nodes)

    def variance(self, reversion: Array, volatility: Array, correlation: Array) -> Array:
        """The variance of the log forward at its expiry."""
        loadings = self.loadings(reversion, volatility)
        return jnp.sum(self.nodes.weight[..., None] * (loadings @ correlation) * loadings)


def _volatility_at(volatility: Array, nodes: Quadrature) -> Array:
    return volatility[np.arange(len(volatility)), nodes.segment][..., None, :]


@pytree
class Dynamics:
    """The model's parameters."""

    reversion: Array  # [currency]
    volatility: Array  # [driver, segment]
    correlation: Array  # [driver, driver]
    fx_signs: Array  # [currency, pair]: the log value of a currency as a sum of the pairs' log rates

    def forward_variance(self, forwards: Forward) -> Array:
        """The variance of each log forward at its expiry."""
        return jax.vmap(lambda one: one.variance(self.reversion, self.volatility, self.correlation))(forwards)

    def shock_covariance(self, times: Array, nodes: Quadrature) -> Array:
        """[step, shock, shock] for the shocks Δu of every currency, then Δz of every currency but the job's."""
        count = len(self.reversion)
        remaining = (times[:, None, None] - nodes.time)[..., None]
        volatility = _volatility_at(self.volatility, nodes)
        # Shocks are sums of three kinds of integral: of a rate's decay, of its bond volatility, and of an FX
        # volatility.
        kernels = [jnp.exp(-self.reversion * remaining), decay_integral(self.reversion, remaining)]
        driver = np.concatenate([np.arange(count), np.arange(2 * count - 1)])
        parts = jnp.concatenate([*kernels, jnp.ones((*nodes.time.shape, count - 1))], axis=-1) * volatility[..., driver]
        covariance = jnp.einsum("tqn,tqna,tqnb->tab", nodes.weight, parts, parts) * self.correlation[driver][:, driver]
        eye = np.eye(count)
        foreign = jnp.concatenate([0 * eye, eye[0] - eye, self.fx_signs], axis=1)[1:]
        mix = jnp.concatenate([np.eye(count, 3 * count - 1), foreign])
        return mix @ covariance @ mix.T


@pytree
class Steps:
    """The law of the states on the simulation's dates. The first step has no length: it ends today."""

    rate_shock: Array  # [step, currency, draw]: Δu as a sum of the step's independent normal draws
    spot_shock: Array  # [step, currency, draw]: Δz likewise
    rate_variance: Array  # [step, currency]: Var u
    spot_variance: Array  # Var z
    covariance: Array  # Cov(u, z)

    @classmethod
    def of(cls, dynamics: Dynamics, times: Array, nodes: Quadrature) -> Self:
        """Factorise each step's covariance, rates first, so that Δu needs only the first draws."""
        a, count = dynamics.reversion, len(dynamics.reversion)
        covariance = dynamics.shock_covariance(times, nodes)
        scale = safe_sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
        divisor = jnp.where(scale > 0, scale, 1.0)
        eye = jnp.eye(2 * count - 1)
        correlation = covariance / (divisor[:, :, None] * divisor[:, None, :]) * (1 - eye) * (1 - _JITTER) + eye
        factor = scale[:, :, None] * jnp.linalg.cholesky(correlation)
        rate, spot = factor[:, :count], jnp.pad(factor[:, count:], ((0, 0), (1, 0), (0, 0)))

        def accumulate(moments: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[Array, Array]:
            (uu, zz, uz), (decay, bond, new_uu, new_zz, new_uz) = moments, step
            moments = (
                decay**2 * uu + new_uu,
                zz - 2 * bond * uz + bond**2 * uu + new_zz,
                decay * (uz - bond * uu) + new_uz,
            )
            return moments, moments

        length = jnp.diff(times, prepend=0.0)[:, None]
        added = [jnp.sum(x * y, axis=-1) for x, y in ((rate, rate), (spot, spot), (rate, spot))]
        steps = (jnp.exp(-a * length), decay_integral(a, length), *added)
        return cls(rate, spot, *jax.lax.scan(accumulate, (jnp.zeros(count),) * 3, steps)[1])
