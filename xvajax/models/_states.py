"""The model's states on paths, stepped from one date to the next."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp

from xvajax.models._hull_white import Steps
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import decay_integral


@pytree
class Draws:
    """Standard normals [step, draw, path]. `bridge` places fixings between two dates."""

    step: Array
    bridge: Array
    events: Array = (
        None  # for contracts' dates inside steps, the part of the step's normal still to come; row 0 is none
    )

    def block(self, first_path: Array, paths: int) -> Self:
        """Some of the paths."""
        return jax.tree.map(lambda normals: jax.lax.dynamic_slice_in_dim(normals, first_path, paths, axis=2), self)

    @property
    def paths(self) -> int:
        return self.step.shape[-1]


@dataclass(frozen=True)
class Block:
    """The draws as one step of one block of paths sees them."""

    draws: Draws
    step: Array
    first_path: Array
    paths: int
    smooth: bool  # whether jumps are ramps
    first_order: bool = False  # whether only first derivatives are wanted

    def recent(self, steps: int, draws: int) -> Array:
        """[(step's, bridge's) × step × draw, path]: the first draws of the last `steps` steps, or of the first ones."""
        start, size = (jnp.maximum(self.step - steps + 1, 0), 0, self.first_path), (steps, draws, self.paths)
        windows = [jax.lax.dynamic_slice(normals, start, size) for normals in (self.draws.step, self.draws.bridge)]
        return jnp.concatenate(windows).reshape(-1, self.paths)

    @property
    def normals(self) -> Array:
        """[draw, path] for this step."""
        size = (1, self.draws.step.shape[1], self.paths)
        return jax.lax.dynamic_slice(self.draws.step, (self.step, 0, self.first_path), size)[0]


@pytree
class Paths:
    """One date's states, as [copy, currency, path]."""

    rate: Array  # u − Cov(u, z), which has mean 0 when paths are weighted by `growth`
    growth: Array  # exp(z − Var z / 2)
    unit: Array  # the value of one unit of the currency, in the job's currency, divided by the numeraire


@pytree
class Move:
    """What takes the states through one step, for each copy of the market. Stacked over steps, it feeds a scan."""

    shock: Array  # [copy, (Δu, Δz), currency, draw]
    covariance: Array  # [copy, currency], as are the others
    variance: Array
    unit_value: Array

    @classmethod
    def of(cls, steps: Steps, unit_value: Array) -> Self:
        """From steps with a leading axis of copies, and today's value [copy, step, currency] of a unit paid then."""
        shock = jnp.moveaxis(jnp.stack([steps.rate_shock, steps.spot_shock], axis=2), 1, 0)
        return cls(shock, *(jnp.moveaxis(one, 1, 0) for one in (steps.covariance, steps.spot_variance, unit_value)))

    def start(self, paths: int) -> tuple[Array, Array]:
        """u and z today."""
        return (jnp.zeros((*self.covariance.shape[-2:], paths)),) * 2

    def advance(
        self, state: tuple[Array, Array], decay: tuple[Array, Array], normals: Array
    ) -> tuple[tuple[Array, Array], Paths]:
        """Step u and z with one step's `decays` and normals [draw, path]."""
        u, z = state
        du, dz = combine(jnp.moveaxis(self.shock, 1, 0), normals)
        u, z = decay[0] * u + du, z - decay[1] * u + dz
        growth = jnp.exp(z - self.variance[..., None] / 2)
        return (u, z), Paths(u - self.covariance[..., None], growth, self.unit_value[..., None] * growth)


def decays(reversion: Array, times: Array) -> tuple[Array, Array]:
    """e^(−aΔ) and B(Δ), as [step, currency, 1]."""
    length, a = jnp.diff(times, prepend=0.0)[:, None, None], reversion[:, None]
    return jnp.exp(-a * length), decay_integral(a, length)


def combine(loadings: Array, normals: Array) -> Array:
    """Σ_d loadings[..., d] · normals[d, path], as one matrix product."""
    flat = loadings.reshape(-1, normals.shape[0]) @ normals
    return flat.reshape(*loadings.shape[:-1], normals.shape[1])
