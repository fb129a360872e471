"""Particles: paths of one price and of the short rates that it drifts at, on fixed draws, for use inside a fit."""

from functools import lru_cache
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.numerics import Array, once, pseudo_normals, pytree, safe_sqrt, sobol_normals

_POOL = 2**17


@pytree
class ParticleDraws:
    """Standard normals for each step, whose sums over blocks of steps are Sobol points through a Brownian bridge.

    The moves inside a block matter little. They are windows on one pool of numbers, which takes little memory.
    """

    pool: Float[Array, " number"]
    window: Int[Array, "step draw"]  # where each row of normals starts in the pool
    block: Int[Array, " step"]
    root_length: Float[Array, " step"]
    drift: Float[Array, "block draw particle"]  # yearly: it takes each block's sum to its Sobol point
    weight: Float[Array, " particle"]  # each particle's probability

    @classmethod
    def of(cls, lengths: np.ndarray, edges: np.ndarray, shape: tuple[int, int], seed: int, widening: float) -> Self:
        """Draw the normals [draw, particle] of that `shape`, for steps of these `lengths` in years.

        `edges` says how many steps have passed by each edge of a block. The first draw's sum over all blocks has its
        deviation multiplied by `widening`, and the weights undo that, so more particles end far from the money.
        """
        return cls(*_drawn(tuple(lengths), tuple(edges), shape, seed, widening))

    def normals(self, step: Array) -> Float[Array, "draw particle"]:
        """Return one step's normals."""
        pool, window, block, root_length, drift = map(
            jnp.asarray, (self.pool, self.window, self.block, self.root_length, self.drift)
        )
        rows = [jax.lax.dynamic_slice_in_dim(pool, start, len(self.weight)) for start in window[step]]
        rows, root_length, drift = once((rows, root_length[step], drift[block[step]]))
        return once(jnp.stack(rows).astype(float) + root_length * drift.astype(float))


# A desk resolves one job many times over, with other trades.
@lru_cache(maxsize=32)
def _drawn(
    lengths: tuple[float, ...], edges: tuple[int, ...], shape: tuple[int, int], seed: int, widening: float
) -> tuple[np.ndarray, ...]:
    (draws, particles), generator, roots = shape, np.random.default_rng([seed, 0]), np.sqrt(lengths)
    pool = pseudo_normals((_POOL + particles,), [seed, 1]).astype(np.float32)
    window = generator.permutation(_POOL)[: len(roots) * draws].reshape(-1, draws)
    spans = np.diff(np.append(0.0, np.cumsum(lengths))[list(edges)])
    used, moves = np.flatnonzero(spans > 0), np.zeros((len(spans), *shape))
    # The bridge takes the blocks as equally long, so that short expiries get their share of the best dimensions.
    moves[used] = sobol_normals(1.0 + np.arange(len(used)), draws, range(particles), [seed, 2])
    moves *= np.sqrt(spans)[:, None, None]
    end = moves[:, 0].sum(axis=0)
    moves[:, 0] += (widening - 1) * np.outer(spans / spans.sum(), end)
    weight = np.exp(-(widening**2 - 1) * end**2 / (2 * spans.sum()))
    block = np.minimum(np.searchsorted(edges, np.arange(len(roots)), "right"), len(spans)) - 1
    windows = np.lib.stride_tricks.sliding_window_view(pool, particles)
    for step in range(edges[-1]):
        moves[block[step]] -= roots[step] * windows[window[step]]
    moves[used] /= spans[used, None, None]
    return pool, window, block, roots, moves.astype(np.float32), weight / weight.sum()


@pytree
class ParticleRates:
    """The short rates that a price drifts at, in the measure of the currency that it is priced in."""

    sign: Float[Array, " rate"]  # 1 for a factor of what is priced, and −1 for one of that currency
    reversion: Float[Array, " rate"]
    volatility: Float[Array, "step rate"]
    with_price: Float[Array, " rate"]  # correlations
    factor: Float[Array, "driver driver"]  # of the correlation matrix of the rates and then the price


@pytree
class Particles:
    """The particles at one time.

    They are weighted and scaled so that the bond to that time and the forward are exact. That is a control variate,
    and it stands for every drift that is the same on all paths.
    """

    moneyness: Float[Array, " particle"]  # ln(spot / today's forward)
    price: Float[Array, " particle"]  # its exponential
    # Weight × price × the last step's shock to the log price, and × its square, each less its mean.
    gains: Float[Array, "2 particle"]
    weight: Float[Array, " particle"]  # probabilities in the forward measure
    rates: Float[Array, "rate particle"]  # each factor, up to a constant

    @classmethod
    def today(cls, draws: ParticleDraws, rates: ParticleRates) -> Self:
        count = len(draws.weight)
        return cls(
            jnp.zeros(count),
            jnp.ones(count),
            jnp.zeros((2, count)),
            jnp.asarray(draws.weight),
            jnp.zeros((len(rates.sign), count)),
        )

    def moved(self, model: ParticleRates, step: Array, length: Array, variance: Array, normals: Array) -> Self:
        """Take a step with the price's yearly `variance`. `normals` are the price's own, and then the rates'."""
        count, fading = len(model.sign), jnp.exp(-model.reversion * length / 2)[:, None]
        fading, spread = once((fading, fading * model.volatility[step][:, None] * safe_sqrt(length)))
        shocks = model.factor[:, count:] * normals[0] + sum(
            model.factor[:, n, None] * normals[1 + n] for n in range(count)
        )
        shocks, deviation = once((shocks, safe_sqrt(variance * length)))
        quanto = ((model.sign > 0) * model.with_price)[:, None] * deviation
        rates = once(fading**2 * self.rates + spread * (shocks[:count] - quanto))
        accrued = [(self.rates[n] + rates[n]) * length / 2 for n in range(count)]
        weight = self.weight * jnp.exp(-sum((model.sign[n] < 0) * accrued[n] for n in range(count)))
        carry = sum(model.sign[n] * accrued[n] for n in range(count))
        shock, held = deviation * shocks[count], self.weight * self.price
        moneyness, weight = self.moneyness - carry + shock - deviation**2 / 2, weight / weight.sum()
        price = jnp.exp(moneyness)
        mean, gains = weight @ price, held * jnp.stack([shock - held @ shock, shock**2 - deviation**2])
        return type(self)(moneyness - jnp.log(mean), price / mean, gains, weight, rates)
