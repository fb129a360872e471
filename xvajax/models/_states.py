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


@dataclass(frozen=True)
class Block:
    """The draws as one step of one block of paths sees them."""

    draws: Draws
    step: Array
    first_path: Array
    paths: int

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
    """What takes the states through one step. Stacked over steps it is the input of a scan."""

    decay: Array  # all but `shock` broadcast to [copy, currency, path]
    bond: Array
    shock: Array  # [state, copy, currency, draw]
    covariance: Array
    half_variance: Array
    unit_value: Array

    @classmethod
    def of(cls, steps: Steps, reversion: Array, times: Array, unit_value: Array) -> Self:
        """From steps with a leading axis of copies, and today's value [copy, step, currency] of a unit paid then."""
        length = jnp.diff(times, prepend=0.0)[:, None, None, None]
        a = reversion[:, None]

        def by_step(values: Array) -> Array:
            return jnp.moveaxis(values, 1, 0)[..., None]

        shock = jnp.moveaxis(jnp.stack([steps.rate_shock, steps.spot_shock]), 2, 0)
        moments = by_step(steps.covariance), by_step(steps.spot_variance) / 2
        return cls(jnp.exp(-a * length), decay_integral(a, length), shock, *moments, by_step(unit_value))

    def start(self, paths: int) -> tuple[Array, Array]:
        """u and z today."""
        return (jnp.zeros((*self.covariance.shape[-3:-1], paths)),) * 2

    def advance(self, state: tuple[Array, Array], normals: Array) -> tuple[tuple[Array, Array], Paths]:
        """Step u and z with one step's normals [draw, path]."""
        u, z = state
        du, dz = combine(self.shock, normals)
        u, z = self.decay * u + du, z - self.bond * u + dz
        growth = jnp.exp(z - self.half_variance)
        return (u, z), Paths(u - self.covariance, growth, self.unit_value * growth)


def combine(loadings: Array, normals: Array) -> Array:
    """Σ_d loadings[..., d] · normals[d, path], as one matrix product."""
    flat = loadings.reshape(-1, normals.shape[0]) @ normals
    return flat.reshape(*loadings.shape[:-1], normals.shape[1])
