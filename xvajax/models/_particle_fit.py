"""Fits a leverage by particles, and reprices the quoted options under it.

With k = ln(spot / today's forward), the yearly variance is L²(t, k) · v. Every option has the surface's price if

    L²(t, k) · E[v | k] = Dupire's variance − 2 · E[(r − f − e^(x − k) · (r' − f')) · 1(x > k)] / p(k),

in the forward measure to t. There x is the path's own k and p its density; r and f are the short rate and today's
forward rate of the currency that the price is in; and r' and f' are those of what is priced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.models._dupire import NODES
from xvajax.models._leverage import KNOTS, Leverage, advanced, averaged, for_step, splines_at
from xvajax.models._particles import ParticleDraws, ParticleRates, Particles
from xvajax.numerics import Array, once, safe_divide
from xvajax.simulation import VolatilityShock

# Local volatility is kept within these multiples of the forward volatility at the money.
_LEAST, _MOST = 0.05, 6.0
# One regression serves so many substeps.
GROUP = 4
_BENDS = np.diff(np.eye(len(KNOTS)), 2, axis=0)
# Keeps a regression straight where particles are few. It has the weight of about one of them.
_PENALTY = _BENDS.T @ _BENDS + 1e-2 * np.eye(len(KNOTS))
# Integrates upwards from each node what has the integral 0 over them all. Below the money that is less the lower tail.
_TAILS = np.triu(np.ones((len(NODES),) * 2)) - np.eye(len(NODES)) / 2 - (NODES < 0)[:, None]


def _stepped(model: tuple[ParticleRates, Any], draws: ParticleDraws, step: Array, inputs: tuple, now: tuple) -> tuple:
    """Take the particles and their v through one substep, just as the job's paths take it."""
    (rates, factor), (particles, state), normals = model, now, draws.normals(step)
    own, inputs = 1 + len(rates.sign), once(inputs)
    shock = VolatilityShock(normals[0], normals[own:] if factor else None, None, rates.factor[-1, -1])
    variance, state = once(advanced(factor, inputs, state, particles.moneyness, shock)[:2])
    return particles.moved(rates, step, inputs[3] - inputs[2], variance, normals), state


def _rates_term(deviation: Array, density: Array, rates: Float[Array, "2 node"]) -> Float[Array, " node"]:
    """Return what moving rates take off Dupire's variance, from E[r | k] and E[r' | k].

    The particles give only those smooth means. The density is the surface's own, so the wings add no noise.
    """
    densities = density * jnp.stack([jnp.ones(len(NODES)), jnp.exp(deviation * NODES)])
    centred = rates - jnp.sum(rates * densities, axis=1, keepdims=True) / densities.sum(axis=1, keepdims=True)
    paid, earned = (centred * densities) @ _TAILS.T / densities
    return 2 * deviation * (NODES[1] - NODES[0]) * (paid - earned)


@jax.jit
def fitted_tables(inputs: tuple, fixed: tuple[Array, Array, ParticleDraws]) -> tuple[Array, Array]:
    """Return `Leverage.local` and `log_mean`, from particles that each step moves with the leverage that they give."""
    (dupire, rates, factor), (times, edges, draws) = inputs, fixed
    penalty, on_nodes = _PENALTY / len(draws.weight), splines_at(NODES)

    def regressed(particles: Particles, state: Array, log_mean: Array, deviation: Array) -> tuple[Array, Array]:
        """Return the splines of ln E[v | k], and both short rates' means at the nodes."""
        splines = splines_at(particles.moneyness / deviation)
        seen = [jnp.sum((rates.sign * side > 0)[:, None] * particles.rates, axis=0) for side in (-1, 1)]
        seen += [state * jnp.exp(-log_mean @ splines) - 1] if factor else []
        moments = (splines * particles.weight) @ jnp.vstack([splines, *seen]).T
        gram, wanted = moments[:, : len(KNOTS)] + penalty, moments[:, len(KNOTS) :]
        found = jnp.linalg.solve(gram, wanted.at[:, 2].add(-penalty @ log_mean) if factor else wanted).T
        # One Newton step on from the last regression, towards E[spline · (v / mean − 1)] = 0. The mean stays above 0.
        return log_mean + jnp.tanh(found[2]) if factor else log_mean, found[:2] @ on_nodes

    def step(now: tuple, row: tuple) -> tuple[tuple, None]:
        number, of_step = row
        return _stepped((rates, factor), draws, number, of_step, now), None

    @jax.checkpoint
    def advance(carried: tuple, group: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (now, log_mean), (steps, start, end, deviation, variance, density) = carried, group
        particles, state = now
        log_mean, means = regressed(particles, state, log_mean, deviation[0])
        # The covariance of rates with the price grows about in step with the time since today.
        since = jnp.minimum(safe_divide(start + end, 2 * start[0]), 2)[:, None]
        local = variance - since * jax.vmap(_rates_term, (0, 0, None))(deviation, density, means)
        central = variance[:, len(NODES) // 2, None]
        local = jnp.clip(local, _LEAST**2 * central, _MOST**2 * central)
        tables = jax.vmap(for_step, (0, None, 0, 0))(local, log_mean, start, end)
        return (jax.lax.scan(step, now, (steps, (tables, 1 / deviation, start, end)))[0], log_mean), (local, log_mean)

    start, end = times[:-1], times[1:]
    first = (Particles.today(draws, rates), jnp.ones(len(draws.weight))), jnp.zeros(len(KNOTS))
    by_step = jnp.arange(len(start)), start, end, *jax.vmap(dupire.at)((start + end) / 2)
    groups = tuple(rows.reshape(-1, GROUP, *rows.shape[1:]) for rows in by_step)
    local, log_mean = jax.lax.scan(advance, first, groups)[1]
    periods = edges[:-1], edges[1:]
    return averaged(local.reshape(len(start), -1), times, *periods), averaged(log_mean, times[::GROUP], *periods)


def _hedge(moneyness: Array, gains: Array, k: Array, deviation: Array) -> Float[Array, "option particle"]:
    """Return what the delta and gamma of each out-of-the-money option make of a step's `Particles.gains`.

    Any greeks leave the mean gain at 0. So these are near to Black's and cheaper, in single precision.
    """
    side: Array = jnp.where(k < 0, -1.0, 1.0)
    columns = (rows[:, None] for rows in (side, k, side / deviation, side * deviation / 2))
    moneyness, gains, side, k, scale, half = once([x.astype("f4") for x in (moneyness, gains, *columns)])
    d = (moneyness - k) * scale + half
    delta = 1 / (1 + jnp.exp(-d * (1.6 + 0.07 * d**2)))
    return side * delta * (gains[0] + (1 - delta) * (1.6 + 0.21 * d**2) * scale * gains[1] / 2)


def option_prices(
    law: Leverage, rates: ParticleRates, times: Array, expiries: tuple[ParticleDraws, Array, Array, Array]
) -> Float[Array, "expiry place"]:
    """Return the law's out-of-the-money prices over the forward. The gain on a hedge is a control variate.

    `expiries` has, for each one: its draws, how many of the steps between `times` reach it, and its options'
    ln(strike / forward) and quoted volatility × √time.
    """
    inputs = law.by_substep(times[:-1], times[1:])

    def at_expiry(expiry: tuple[ParticleDraws, Array, Array, Array]) -> Array:
        draws, steps, k, deviation = expiry

        def advance(step: Array, carried: tuple) -> tuple:
            (particles, state, hedge), now = carried, tuple(rows[step] for rows in inputs)
            later, state = _stepped((rates, law.factor), draws, step, now, (particles, state))
            left = deviation * jnp.sqrt(1 - times[step] / times[steps])
            return later, state, hedge + _hedge(particles.moneyness, later.gains, k, left)

        count = len(draws.weight)
        first = Particles.today(draws, rates), jnp.ones(count), jnp.zeros((len(k), count), "f4")
        particles, _, hedge = jax.lax.fori_loop(0, steps, advance, first)
        payoff = jnp.maximum(jnp.where(k < 0, -1.0, 1.0)[:, None] * (particles.price - jnp.exp(k)[:, None]), 0)
        return payoff @ particles.weight - hedge.astype(float).sum(axis=1)

    return jax.lax.map(at_expiry, expiries)
