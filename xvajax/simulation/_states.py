"""The model's states on paths, stepped from one date to the next."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.numerics import Array, decay_integral, derivatives_from, gradient_once, once, product, pytree, static
from xvajax.simulation._gaussian import Links, Steps

_MOST_INLINE = 64  # loadings
# Up to so many factors, a sum over them is quicker than a matrix product.
_FEW_FACTORS = 2


@pytree
class Draws:
    """Standard normals, which are 0 for today."""

    step: Float[Array, "*block date draw path"]
    bridge: Float[Array, "*block date draw path"] | None  # places fixings between two dates; training paths have none
    # For contracts' dates inside steps, the part of the step's normal that is still to come. Row 0 is all zeros.
    events: Float[Array, "*block event draw path"] | None
    uniform: Float[Array, "*block path"]  # evenly spread from 0 to 1
    own: dict[str, Float[Array, "... path"]] = field(default_factory=dict)  # by use: independent of the Gaussian model
    # Each smile's variance, and for a price its integral, on the dates and then the events. `Smiles` set them.
    smiles: Float[Array, "*block stop 2 smile path"] | None = None
    # Under a smile of rates, each short rate's volatility just after each date, over that of the Gaussian model.
    multipliers: Float[Array, "*block date currency path"] | None = None
    # Under the market model, each short rate's extra shock just after each date, for a unit shock to each of the first
    # factors of its currency.
    spills: Float[Array, "*block date place currency path"] | None = None

    def blocks(self, paths: int) -> Self:
        """Return the draws with a first axis of blocks, each of so many `paths`."""
        shape = self.paths // paths, paths
        return jax.tree.map(lambda draws: np.moveaxis(draws.reshape(*draws.shape[:-1], *shape), -2, 0), self)

    @property
    def paths(self) -> int:
        return self.step.shape[-1]


def rate_draws(draws: int) -> int:
    """Return how many of a step's draws move the short rates. They come first, one for each of the job's currencies."""
    return (draws + 1) // 2


class Reshaping(ABC):
    """What smiles do to the normals of one date, or of all dates stacked for a scan. It is a pytree."""

    @abstractmethod
    def normals(self, step: Array, bridge: Array) -> tuple[Array, Array]:
        """Return one date's normals [draw, path] and those of its bridge, given those with no smile."""

    def shocks(self, loadings: Float[Array, "... draw"], step: Array, bridge: Array) -> tuple[Array, Array]:
        """Return the `loadings` times each of the `normals`. They must be those of states, or sums of those."""
        first, second = (combine(loadings, normals[: loadings.shape[-1]]) for normals in self.normals(step, bridge))
        return first, second


@pytree
class NewNormals(Reshaping):
    """The normals with the smiles in them. A bridge that they leave alone is `None`."""

    step: Float[Array, "*date draw path"]
    bridge: Float[Array, "*date draw path"] | None

    def normals(self, step: Array, bridge: Array) -> tuple[Array, Array]:
        return self.step, bridge if self.bridge is None else self.bridge


@dataclass(frozen=True)
class Block:
    """One step of one block of paths."""

    draws: Draws
    step: Int[Array, ""]
    shocks: Float[Array, "copy lag currency rate_draw"]  # `Steps.rate_shock` of recent steps, with this one last
    smooth: bool  # whether jumps are ramps
    reshaping: Reshaping | None = None

    @property
    def paths(self) -> int:
        return self.draws.paths

    @property
    def normals(self) -> Float[Array, "draw path"]:
        """Return this step's normals, with any smile in them."""
        return once(self.reshaping.normals(*self._gaussian)[0]) if self.reshaping else self.draws.step[self.step]

    @property
    def _gaussian(self) -> tuple[Array, Array]:
        assert self.draws.bridge is not None
        return self.draws.step[self.step], self.draws.bridge[self.step]

    def step_shocks(self, loadings: Float[Array, "... draw"]) -> Array:
        """Return this step's shocks to states that have these `loadings` on its draws."""
        return self.shocks_and_noise(loadings)[0] if self.reshaping else combine(loadings, self.normals)

    def shocks_and_noise(self, loadings: Float[Array, "... draw"]) -> tuple[Array, Array]:
        """Return the `step_shocks` under a smile, and their bridge's noise."""
        assert self.reshaping
        return self.reshaping.shocks(loadings, *self._gaussian)

    @property
    def with_bridge(self) -> Float[Array, "draw path"]:
        """Return this step's `normals` followed by the bridge's."""
        if self.reshaping:
            return once(jnp.concatenate(self.reshaping.normals(*self._gaussian)))
        return self.recent(1, rates_only=False).reshape(-1, self.paths)

    def recent(self, steps: int, *, rates_only: bool = True) -> Float[Array, "2 step draw path"]:
        """Return the standard normals of the last `steps` steps, and then their bridges'.

        They have no smile in them, so they serve only for the shocks of short rates that have none.
        """
        window, count = jnp.maximum(self.step + np.arange(1 - steps, 1), 0), self.draws.step.shape[1]
        both = map(jnp.asarray, (self.draws.step, self.draws.bridge))
        stacked = jnp.stack(once([normals.at[window].get(mode="clip") for normals in both]))
        return stacked[:, :, : rate_draws(count) if rates_only else count]

    def on_recent(self, loadings: Array, steps: int, *, inline: bool) -> Float[Array, "... path"]:
        """Return Σ loading × normal, over the `recent` normals of so many steps.

        If `inline`, a short sum is written out. That copies no draws and wakes no threads, but is slow to reverse.
        """
        if not inline or loadings.size > _MOST_INLINE:
            return combine(loadings, self.recent(steps).reshape(-1, self.paths))
        dates, count = [jnp.maximum(self.step + lag, 0) for lag in range(1 - steps, 1)], self.draws.step.shape[1]
        both = map(jnp.asarray, (self.draws.step, self.draws.bridge))
        rows = (normals[date, draw] for normals in both for date in dates for draw in range(rate_draws(count)))
        return reduce(add, (loadings[..., n, None] * row for n, row in enumerate(rows)))


@pytree
class Paths:
    """One date's states."""

    rate: Float[Array, "#copy currency path"]  # u − Cov(u, z), which has mean 0 when paths are weighted by `growth`
    growth: Float[Array, "#copy currency path"]  # exp(z − Var z / 2)
    unit: Float[Array, "#copy currency path"]  # one unit's value in the job's currency, divided by the numeraire
    discount: Float[Array, "#copy path"]  # the `unit` of the job's currency
    first_order: bool = static()  # whether only first derivatives, in reverse mode, are wanted

    @classmethod
    def of(cls, rate: Array, growth: Array, unit: Array, first_order: bool) -> Self:
        # A branch that read `unit` for the discount alone would give back a gradient to every currency.
        twin = jnp.sum(unit * np.eye(unit.shape[1], 1, dtype=unit.dtype), axis=1)
        return cls(rate, growth, unit, gradient_once(derivatives_from(unit[:, 0], twin)), first_order)

    def worth(self, amounts: Float[Array, "#set currency"]) -> Float[Array, "set path"]:
        """Return the value of `amounts` of each currency, in the same terms as `unit`."""
        if len(self.unit) == 1 and amounts.shape[1] > 1:
            return product(amounts, self.unit[0], self.first_order)
        total = reduce(add, (amounts[:, n, None] * self.unit[:, n] for n in range(amounts.shape[1])))
        # Slices are quicker forwards, and a sum is quicker in reverse.
        return derivatives_from(total, jnp.sum(amounts[..., None] * self.unit[:, : amounts.shape[1]], axis=1))


@pytree
class State:
    """The states u and z in the first copy of the market, and in each if there are several."""

    shared: tuple[Float[Array, "1 currency path"], Float[Array, "1 currency path"]]
    own: tuple[Float[Array, "copy currency path"], Float[Array, "copy currency path"]] | None
    shocks: Float[Array, "copy lag currency rate_draw"]  # as in `Block`


@pytree
class Move:
    """What takes the states through one step, for each copy of the market. Stacked over steps, it feeds a scan."""

    shock: Float[Array, "*date #copy 2 currency draw"]  # Δu and Δz
    covariance: Float[Array, "*date #copy currency"]  # Cov(u, z)
    variance: Float[Array, "*date #copy currency"]  # Var z
    unit_value: Float[Array, "*date #copy currency"]

    @classmethod
    def of(cls, steps: Steps, unit_value: Float[Array, "copy date currency"]) -> Self:
        """Stack the moves by step, from `steps` with a leading axis of copies.

        `unit_value` is today's value of a unit that is paid at the step's end.
        """
        shock = jnp.stack([steps.rate_shock, steps.spot_shock], axis=2)
        return cls(*(jnp.moveaxis(part, 1, 0) for part in (shock, steps.covariance, steps.spot_variance, unit_value)))

    def start(self, paths: int, lags: int) -> State:
        """Return today's state, which remembers the shocks of `lags` steps."""
        copies, _, currencies, draws = self.shock.shape[-4:]
        shared, by_copy = (jnp.zeros((count, currencies, paths), self.shock.dtype) for count in (1, copies))
        shocks = jnp.zeros((copies, lags, currencies, rate_draws(draws)), self.shock.dtype)
        return State((shared, shared), (by_copy, by_copy) if copies > 1 else None, shocks)

    def advance(self, state: State, decay: tuple[Array, Array], shocks_from: Callable[[Array], Array]) -> State:
        """Step u and z with one step's `decays`. `shocks_from` takes loadings on the step's draws to the shocks."""

        def moved(states: tuple[Array, Array], shock: Array) -> tuple[Array, Array]:
            (u, z), new_u, new_z = states, shocks_from(shock[:, 0]), shocks_from(shock[:, 1])
            return decay[0] * u + new_u, z - carried(decay[1], u) + new_z

        shocks = jnp.concatenate([state.shocks, self.shock[:, None, 0, :, : state.shocks.shape[-1]]], axis=1)[:, 1:]
        return State(moved(state.shared, self.shock[:1]), state.own and moved(state.own, self.shock), shocks)

    def paths(self, state: State, first_order: bool) -> Paths:
        """Return the states as pricers read them. With several copies, only first derivatives are right."""
        u, z = state.shared
        growth: Array
        rate, growth = u - self.covariance[:1, :, None], jnp.exp(z - self.variance[:1, :, None] / 2)
        if state.own:
            # All copies have the same paths, so each one's own states serve for its derivatives alone.
            (u, z), (rate, growth) = state.own, jax.lax.stop_gradient((rate, growth))
            twins = u - self.covariance[..., None], growth * (z - self.variance[..., None] / 2)
            rate, growth = map(derivatives_from, jnp.broadcast_arrays(rate, growth, u)[:2], twins)
        return Paths.of(rate, growth, self.unit_value[..., None] * growth, first_order)


def decays(reversion: Array, times: Array, links: Links | None = None) -> tuple[Array, Array]:
    """Return e^(−aΔ) and B(Δ), as [step, currency, 1]; but with links, B(Δ) is [step, currency, factor]."""
    length, a = jnp.diff(times, prepend=0.0)[:, None, None], reversion[:, None]
    bond = decay_integral(a, length)
    return jnp.exp(-a * length), bond.swapaxes(1, 2) * links.bonds if links else bond


def carried(bond: Array, rates: Array) -> Array:
    """Return what the short rates [..., currency, path] take off z in a step, for its B(Δ) from `decays`."""
    if (factors := bond.shape[-1]) == 1:
        return bond * rates
    if factors > _FEW_FACTORS:
        return bond @ rates
    return reduce(add, (bond[:, n, None] * rates[..., n : n + 1, :] for n in range(factors)))


def combine(loadings: Array, normals: Float[Array, "draw path"]) -> Float[Array, "... path"]:
    """Return Σ_d loadings[..., d] · normals[d, path], as one matrix product."""
    flat = loadings.reshape(-1, normals.shape[0]) @ normals
    return flat.reshape(*loadings.shape[:-1], normals.shape[1])
