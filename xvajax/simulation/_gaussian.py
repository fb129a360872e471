"""The Gaussian core of every model: cross-currency Hull-White, as driftless states.

Each currency has two states: u, the short rate less its mean, and z. With B(τ) = (1 − e^(−aτ))/a, a unit of that
currency paid at T is worth, at t, in the job's currency and divided by the numeraire,

    today's value · exp(ℓ − Var ℓ / 2),    ℓ = z(t) − B(T − t) · u(t),

so today's curves and FX forwards hold exactly. Over a step of length Δ the states move exactly by

    u' = e^(−aΔ) u + Δu,    z' = z − B(Δ) u + Δz,

with jointly normal shocks. The numeraire rolls over the job currency's bond to the next date, so that currency has no
Δz. The *drivers* are the Brownian motions: one for each currency's rates, then one for each quoted FX pair.

An asset is simulated as one more currency, whose short rate is its yield. So is a further factor of a currency's rates,
which shares that currency's z. `Links` then says which short rates each bond depends on.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.numerics import Array, decay_integral, pytree, safe_divide, safe_sqrt, size_class

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
LONGEST_PIECE = 4.0  # years
# Keeps the Cholesky factor finite when drivers are perfectly correlated.
_JITTER = 1e-12


@pytree
class Quadrature:
    """Gauss-Legendre nodes, with intervals cut so that no volatility steps inside a piece."""

    time: Float[Array, "*interval piece node"]
    weight: Float[Array, "*interval piece node"]
    segment: Int[Array, "*interval piece driver"]  # which of the driver's volatilities holds

    @classmethod
    def over(cls, starts: np.ndarray, ends: np.ndarray, steps: Sequence[np.ndarray], pieces: int = 1) -> Self:
        """Place nodes over the intervals from `starts` to `ends`, in years. Spare pieces have no weight.

        `steps` holds, for each driver, the times at which its volatility changes.
        """
        cuts = np.unique(np.concatenate([*steps, np.arange(0, ends.max(initial=0) + 2 * LONGEST_PIECE, LONGEST_PIECE)]))
        first = np.searchsorted(cuts, starts, "right") - 1
        count = size_class(int(np.max(np.searchsorted(cuts, ends) - first, initial=pieces)))
        edges = cuts[np.minimum(first[:, None] + np.arange(count + 1), len(cuts) - 1)]
        edges = np.clip(edges, starts[:, None], ends[:, None])
        low, width = edges[:, :-1, None], np.diff(edges)[..., None]
        segment = np.stack([np.searchsorted(times, (low + width / 2)[..., 0]) for times in steps], axis=-1)
        return cls(low + width * (1 + _NODES) / 2, width * _WEIGHTS / 2, segment)


@pytree
class Links:
    """The short rates that each bond depends on. A bond's ℓ is z − Σ B(T − t)·u over those factors."""

    factor: Int[Array, "currency place"]  # its factors, its own first
    weight: Float[Array, "currency place"]  # 1, or 0 for padding
    owner: Int[Array, " currency"]  # the one whose z it shares, which is itself unless it is a further factor
    fades: Bool[Array, " currency"]  # whether its rate's driver moves the price itself, by e^(−aτ) at maturity τ

    @property
    def bonds(self) -> Float[Array, "currency currency"]:
        """Return the weights as a matrix, with a row for each bond and a column for each short rate."""
        return jnp.einsum("cp,cpf->cf", self.weight, jax.nn.one_hot(self.factor, len(self.owner)))


def _bond_volatility(reversion: Array, remaining: Array, fades: Array | None) -> Array:
    """Return how far a log bond falls when a rate's driver rises, per unit of volatility."""
    bond = decay_integral(reversion, remaining)
    return bond if fades is None else jnp.where(fades, -jnp.exp(-reversion * remaining), bond)


@pytree
class Forward:
    """A forward price whose variance to an expiry is wanted. Several stack on a leading axis."""

    long: Float[Array, "*forward currency"]  # 1 for the factors of the pair's first, −1 for those of its second
    spot: Float[Array, "*forward pair"]  # its log spot rate as a sum of the quoted pairs'
    delivery: Float[Array, "*forward"]
    nodes: Quadrature
    fades: Bool[Array, "*forward currency"] | None  # as in `Links`

    def loadings(self, reversion: Array, volatility: Array, mixes: Array | None) -> Float[Array, "piece node driver"]:
        """Return the log forward's volatility to each driver, or to those that `Dynamics.mixes` makes them of."""
        bond = _bond_volatility(reversion, (self.delivery - self.nodes.time)[..., None], self.fades)
        spot = jnp.broadcast_to(self.spot, (*self.nodes.time.shape, len(self.spot)))
        loadings = jnp.concatenate([-self.long * bond, spot], axis=-1) * _volatility_at(volatility, self.nodes)
        return loadings if mixes is None else loadings @ _mixes_at(mixes, self.nodes)

    def variance(self, reversion: Array, volatility: Array, correlation: Array, mixes: Array | None) -> Array:
        """Return the variance of the log forward at its expiry."""
        loadings = self.loadings(reversion, volatility, mixes)
        return jnp.sum(self.nodes.weight[..., None] * (loadings @ correlation) * loadings)


def _volatility_at(volatility: Array, nodes: Quadrature) -> Array:
    return volatility[np.arange(len(volatility)), nodes.segment][..., None, :]


def _mixes_at(mixes: Array, nodes: Quadrature) -> Float[Array, "... piece driver driver"]:
    return mixes[np.arange(len(mixes)), nodes.segment]


@pytree
class Dynamics:
    """The model's parameters."""

    reversion: Float[Array, " currency"]
    volatility: Float[Array, "driver segment"]
    correlation: Float[Array, "driver driver"]
    fx_signs: Float[Array, "currency pair"]  # the log value of a currency as a sum of the pairs' log rates
    links: Links | None = None
    smiles: dict[str, Any] = field(default_factory=dict)  # by pair or asset
    # The drivers as sums of the factors that correlation quotes name, if the two differ.
    factors: Float[Array, "driver driver"] | None = None
    # The market's volatilities of rates, by `swaptions` or `caps` and by index. They do not depend on the model.
    cubes: dict[tuple[str, str], Any] = field(default_factory=dict)
    # If correlations change with time: each driver, in each of its segments, as a sum of those of `correlation`.
    mixes: Float[Array, "driver segment driver"] | None = None

    def with_volatility(self, where: Any, values: Array) -> Self:
        """Return the model with `volatility[where]` set to `values`."""
        return replace(self, volatility=jnp.asarray(self.volatility).at[where].set(values))

    def forward_variance(self, forwards: Forward) -> Float[Array, " forward"]:
        """Return the variance of each log forward at its expiry."""
        model = self.reversion, self.volatility, self.correlation, self.mixes
        return jax.vmap(lambda forward: forward.variance(*model))(forwards)

    def _parts(self, times: Array, nodes: Quadrature, scale: Array) -> tuple[Array, np.ndarray, Array]:
        """Return the integrands that make up the shocks, the driver of each, and the matrix that sums them to shocks.

        Shocks are sums of three kinds of integral: of a rate's decay, of its bond volatility, and of a spot rate's. The
        integrands are [step, piece, node, part], and are multiplied by each driver's `scale`.
        """
        a, count, links = self.reversion, len(self.reversion), self.links
        remaining, eye = (times[:, None, None] - nodes.time)[..., None], np.eye(count)
        decay = jnp.exp(-a * remaining) * (jnp.where(links.fades, a, 1.0) if links else 1.0)
        bond = _bond_volatility(a, remaining, links.fades if links else None)
        kernels = [decay, bond, jnp.ones((*nodes.time.shape, count - 1))]
        driver, bonds = np.concatenate([np.arange(count), np.arange(2 * count - 1)]), links.bonds if links else eye
        foreign = jnp.concatenate([0 * eye, bonds[0] - bonds, self.fx_signs], axis=1)
        foreign = foreign * (links.owner == np.arange(count))[:, None] if links else foreign
        mix = jnp.concatenate([np.eye(count, 3 * count - 1), foreign[1:]])
        return jnp.concatenate(kernels, axis=-1) * scale[..., driver], driver, mix

    def shock_covariance(self, times: Array, nodes: Quadrature) -> Float[Array, "date shock shock"]:
        """Return the covariance of every currency's Δu, then of Δz for all but the job's."""
        parts, driver, mix = self._parts(times, nodes, _volatility_at(self.volatility, nodes))
        if self.mixes is not None:
            loadings = jnp.einsum("sa,tqna,tqad->tqnsd", mix, parts, _mixes_at(self.mixes, nodes)[:, :, driver])
            return jnp.einsum("tqn,tqnsd,tqnrd->tsr", nodes.weight, loadings @ self.correlation, loadings)
        covariance = jnp.einsum("tqn,tqna,tqnb->tab", nodes.weight, parts, parts) * self.correlation[driver][:, driver]
        return mix @ covariance @ mix.T

    def shock_means(self, times: Array, nodes: Quadrature, drift: Array) -> Float[Array, "date shock"]:
        """Return what the shocks gain if each driver's volatility × dW has a yearly `drift`."""
        parts, _, mix = self._parts(times, nodes, drift)
        return jnp.einsum("tqn,tqna->ta", nodes.weight, parts) @ mix.T


def transitions(reversion: Array, bonds: Array, length: Float[Array, " date"]) -> Float[Array, "date state state"]:
    """Return the matrices that carry the states, every u and then every z, over each `length`."""
    eye, length = jnp.eye(len(reversion)), length[:, None, None]
    decay, bond = eye * jnp.exp(-reversion * length), bonds * decay_integral(reversion, length)
    return jnp.concatenate([jnp.dstack([decay, 0 * decay]), jnp.dstack([-bond, eye + 0 * bond])], axis=1)


def state_covariance(transition: Array, shock: Float[Array, "date state draw"]) -> Float[Array, "date state state"]:
    """Return the states' covariance on each date, from the `transitions` and the shocks of the steps."""

    def accumulate(before: jax.Array, step: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
        return (step[0] @ before @ step[0].T + step[1] @ step[1].T,) * 2

    return jax.lax.scan(accumulate, jnp.zeros_like(transition[0]), (transition, shock))[1]


def as_draws(steps: "Steps", links: Links | None, shocks: Float[Array, "date shock ..."]) -> Array:
    """Return the draws, in the same shape, that give `shocks`. Those are ordered as in `shock_covariance`."""
    is_owner = (links.owner == np.arange(len(links.owner)))[:, None] if links else 1.0
    factor = jnp.concatenate([steps.rate_shock, (is_owner * steps.spot_shock)[:, 1:]], axis=1)
    # A shock that is always 0 is never asked for, so any row that keeps the matrix regular will do for it.
    factor += np.eye(factor.shape[1]) * (jnp.diagonal(factor, axis1=1, axis2=2) == 0)[..., None]
    # Step by step, since batches with a batched LAPACK call could not run side by side.
    return jax.lax.map(lambda step: jax.scipy.linalg.solve_triangular(step[0], step[1], lower=True), (factor, shocks))


def driver_moves(
    dynamics: Dynamics, steps: "Steps", times: Array, nodes: Quadrature
) -> Float[Array, "date driver draw"]:
    """Return the loadings that tie a further Brownian motion to the draws.

    One with the correlations ρ to the drivers moves by ρ · loadings · draws · √Δ, plus a part that is independent of
    the draws.
    """
    parts, driver, mix = dynamics._parts(times, nodes, _volatility_at(dynamics.volatility, nodes))
    eye = np.eye(len(dynamics.volatility))
    mixes = eye if dynamics.mixes is None else _mixes_at(dynamics.mixes, nodes)
    to_factors = mixes[..., driver, :] @ (eye if dynamics.factors is None else dynamics.factors)
    axes = "ad" if dynamics.mixes is None else "tqad"
    covariance = jnp.einsum(f"tqn,tqna,sa,{axes}->tsd", nodes.weight, parts, mix, to_factors)
    root_length = safe_sqrt(jnp.diff(times, prepend=0.0))[:, None, None]
    return safe_divide(as_draws(steps, dynamics.links, covariance), root_length).swapaxes(1, 2)


@pytree
class Steps:
    """The law of the states on the simulation's dates. The first step has no length: it ends today."""

    rate_shock: Float[Array, "date currency draw"]  # Δu as a sum of the step's independent normal draws
    spot_shock: Float[Array, "date currency draw"]  # Δz likewise
    rate_variance: Float[Array, "date currency"]  # Var u
    spot_variance: Float[Array, "date currency"]  # Var z
    covariance: Float[Array, "date currency"]  # Cov(u, z)
    with_owner: Float[Array, "date currency"] | None = None  # Cov(u, the u of its owner), if there are links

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

        length = jnp.diff(times, prepend=0.0)[:, None]
        if links := dynamics.links:
            spot, u, z = spot[:, links.owner], np.arange(count), count + np.arange(count)
            joint = state_covariance(transitions(a, links.bonds, length[:, 0]), jnp.concatenate([rate, spot], axis=1))
            return cls(rate, spot, joint[:, u, u], joint[:, z, z], joint[:, u, z], joint[:, u, links.owner])

        def accumulate(moments: tuple[Array, Array, Array], step: tuple[Array, ...]) -> tuple[Any, Any]:
            (uu, zz, uz), (decay, bond, new_uu, new_zz, new_uz) = moments, step
            later_zz = zz - 2 * bond * uz + bond**2 * uu + new_zz
            moments = decay**2 * uu + new_uu, later_zz, decay * (uz - bond * uu) + new_uz
            return moments, moments

        added = [jnp.sum(x * y, axis=-1) for x, y in ((rate, rate), (spot, spot), (rate, spot))]
        steps = (jnp.exp(-a * length), decay_integral(a, length), *added)
        return cls(rate, spot, *jax.lax.scan(accumulate, (jnp.zeros(count),) * 3, steps)[1])
