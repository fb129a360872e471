"""A price's yearly variance L²(t, k) · v, with k = ln(spot / today's forward): the leverage L, and any factor v."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.models._dupire import NODES, deviation_at
from xvajax.numerics import Array, pytree, read_table, safe_divide
from xvajax.simulation import VolatilityShock, VolatilityStep

# The cubic splines' knots, in standard deviations at the money. Beyond the second from each end, regressions are level.
KNOTS = np.linspace(-5.25, 5.25, 15)


class VarianceFactor(Protocol):
    """The law of v, which starts at 1. It is a pytree of its parameters."""

    @property
    def correlation(self) -> Array:
        """Return the correlation of its driver with the price's."""

    def later(self, start: Array, end: Array, now: Array, shock: VolatilityShock) -> Array:
        """Return v at the `end` of a substep, from its value `now` at the `start`."""


def splines_at(place: Array) -> Float[Array, "knot place"]:
    """Return the cubic B-splines at some places, in standard deviations at the money."""
    away = jnp.abs(jnp.clip(place, KNOTS[1], KNOTS[-2]) - KNOTS[:, None]) / (KNOTS[1] - KNOTS[0])
    return (jnp.maximum(2 - away, 0) ** 3 - 4 * jnp.maximum(1 - away, 0) ** 3) / 6


def _read(table: Array, place: Array) -> Array:
    return read_table(table, (place - NODES[0]) / (NODES[1] - NODES[0]))


def for_step(local: Array, log_mean: Array, start: Array, end: Array) -> Float[Array, " node"]:
    """Return L² for a step that holds it at its start, from the `local` variance and the splines of ln E[v | k].

    Two terms remove the first-order error of Euler's scheme. A path at k has on average come straight from 0, so half a
    step later it is further out, and the local variance is read there. That overstates how far the paths spread, so
    some of the variance's curvature is taken off.
    """
    onward = safe_divide(end - start, 2 * jnp.maximum(start, end - start))
    further, below, above = _read(local, jnp.stack([NODES * (1 + onward), NODES - 1, NODES + 1]))
    return further * (2 * local / (below + above)) ** onward * jnp.exp(-log_mean @ splines_at(NODES))


def averaged(rows: Array, edges: Array, start: Array, end: Array) -> Array:
    """Return the mean from each `start` to its `end` of `rows`, each of which holds between two `edges`.

    The last row holds for ever. An interval of no length, which is padding, has the row that follows it.
    """
    end = jnp.maximum(end, start + 1e-6)
    overlap = jnp.diff(jnp.clip(jnp.append(edges[:-1], jnp.inf), start[:, None], end[:, None]))
    return overlap / (end - start)[:, None] @ rows


@pytree
class Leverage:
    """The fitted law, in standard deviations at the money. After the last expiry it keeps its shape in those."""

    edges: Float[Array, " edge"]  # of the periods
    local: Float[Array, "period node"]  # L² · E[v | k]
    log_mean: Float[Array, "period knot"]  # ln E[v | k]
    expiry: Float[Array, " expiry"]
    deviation: Float[Array, " expiry"]
    factor: Any
    misses: Float[Array, " option"]  # its volatility of each quoted option, less the quote

    def by_substep(self, start: Array, end: Array) -> tuple[Array, ...]:
        scale = 1 / deviation_at(self.expiry, self.deviation, (start + end) / 2)
        local, log_mean = (averaged(rows, self.edges, start, end) for rows in (self.local, self.log_mean))
        return jax.vmap(for_step)(local, log_mean, start, end), scale, start, end

    def first_state(self) -> Array:
        return jnp.ones(())

    def advance(self, inputs: tuple, state: Array, moneyness: Array, shock: VolatilityShock) -> VolatilityStep:
        return advanced(self.factor, inputs, state, moneyness, shock)


def advanced(factor: Any, inputs: tuple, state: Array, moneyness: Array, shock: VolatilityShock) -> VolatilityStep:
    table, scale, start, end = inputs
    variance = _read(table, moneyness * scale)
    return (variance * state, factor.later(start, end, state, shock), 0.0) if factor else (variance, state, 0.0)
