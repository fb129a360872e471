"""The distribution of Cheyette's states, carried from one reset to the next on nodes, and swaptions' prices from it.

Between two resets λ is held, so from the states x and y the next ones are exactly

    x' = e^(−aΔ)·(x + B(Δ)·y) + λ·√V·N,    y' = e^(−2aΔ)·y + λ²·V,

where V is Hull-White's variance over the step and N is a standard normal. This is the simulation's own step, so a fit
to these prices has no error from the length of steps. The nodes are in x alone. Each holds the price of reaching it,
times the first few powers of the *excess* of y over Hull-White's.
"""

import math
from functools import cache
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float

from xvajax.models.cheyette._volatility import Variance, local_multiplier
from xvajax.numerics import Array, decay_integral, pytree, safe_divide, safe_sqrt

_NODES, _SPACING = np.linspace(-9, 9, 61, retstep=True)  # in standard deviations
_POWERS = 4
# Each step is blurred by this, so that the nodes resolve it however low its volatility; `_SHARPEN` undoes that.
_BLUR = 0.7 * _SPACING
# The stochastic variance takes the levels of a sum of so many coins, which turn over at random.
_COINS = 8
# A node with less than this price is too faint to give the mean of the excess.
_FAINT = 1e-7


def _stencils() -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices that undo the blur and that differentiate, both by central differences on the nodes."""
    eye, up = np.eye(len(_NODES)), np.eye(len(_NODES), k=1)
    second, blur = up + up.T - 2 * eye, (_BLUR / _SPACING) ** 2 / 2
    weights = 1, -blur, blur / 12 + blur**2 / 2, -(blur / 90 + blur**2 / 12 + blur**3 / 6)
    sharpen = sum(weight * np.linalg.matrix_power(second, n) for n, weight in enumerate(weights))
    return np.asarray(sharpen), (up.T - up) / (2 * _SPACING) @ (eye - second / 6)


_SHARPEN, _SLOPE = _stencils()


@cache
def _coins() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the chance of each number of heads, the standard normal that it stands for, and the coins' eigenvectors.

    The normals are stretched in the tails, so that their first four moments are right.
    """
    heads = np.arange(_COINS + 1)
    chance, plain = np.array([math.comb(_COINS, n) for n in heads]) / 2**_COINS, (2 * heads - _COINS) / _COINS**0.5
    tried = plain + np.linspace(0, 0.05, 501)[:, None] * plain**3
    tried /= np.sqrt(tried**2 @ chance)[:, None]
    polynomials = np.linalg.qr(np.sqrt(chance)[:, None] * np.vander(plain, increasing=True))[0]
    return chance, tried[np.argmin(np.abs(tried**4 @ chance - 3))], polynomials / np.sqrt(chance)[:, None]


@pytree
class Step:
    """The time from one reset to the next. Several stack on leading axes."""

    reversion: Float[Array, "*step"]
    length: Float[Array, "*step"]
    before: Float[Array, "*step"]  # Hull-White's variance of the short rate at the start
    after: Float[Array, "*step"]  # and at the end
    nodes: Float[Array, "*step 2"]  # the standard deviations that the nodes are in, at the start and at the end
    root_variance: Float[Array, "*step level"]  # √v at each of its levels
    turnover: Float[Array, "*step level level"]  # the chance of going from each level to each

    @classmethod
    def between(cls, times: Array, reversion: Array, rate_variance: Array, variance: Variance | None) -> Self:
        """Return the steps between `times`, on which the short rate has Hull-White's `rate_variance`."""
        length, spread = jnp.diff(times), safe_sqrt(rate_variance)
        levels, turnover = jnp.ones((len(length), 1)), jnp.ones((len(length), 1, 1))
        if variance:
            (chance, normal, polynomials), of_log = _coins(), variance.of_log(times)
            deviation = safe_sqrt(of_log)
            levels = jnp.exp(deviation[:-1, None] * normal / 2 - of_log[:-1, None] / 4)
            correlation = jnp.exp(-variance.reversion * length) * safe_divide(deviation[:-1], deviation[1:])
            decay = jnp.stack([correlation**power for power in range(_COINS + 1)], axis=-1)
            turnover = jnp.einsum("in,sn,jn,j->sij", polynomials, decay, polynomials, chance)
            spread *= jnp.exp(deviation / 4)
        ends = rate_variance[:-1], rate_variance[1:], jnp.stack([spread[:-1], spread[1:]], axis=1)
        return cls(reversion + 0 * length, length, *ends, levels, turnover)


@pytree
class Density:
    """Today's price of the excess to the power n, paid on a reset at each node, over that date's discount factor."""

    moments: Float[Array, "*step level power node"]

    @classmethod
    def today(cls, levels: int) -> Self:
        moments = np.zeros((levels, _POWERS, len(_NODES)))
        moments[levels // 2, 0, len(_NODES) // 2] = 1
        return cls(moments)

    def advanced(self, step: Step, coefficients: Array) -> Self:
        """Return the density on the next reset."""
        x, width = _NODES * step.nodes[0], step.nodes[1]
        decay, bond = jnp.exp(-step.reversion * step.length), decay_integral(step.reversion, step.length)
        scale = step.root_variance[:, None] * local_multiplier(coefficients, step.after, x)
        gaussian = step.after - decay**2 * step.before
        variance, added = scale**2 * gaussian, (scale**2 - 1) * gaussian
        # The old excess is the new one less what is added. Its small effects are put in after the move, as a series.
        known = step.before - added / decay**2
        weighted = self.moments * jnp.exp(-bond * x - bond**2 * known / 2)[:, None]
        grown = [
            sum(math.comb(n, k) * decay ** (2 * k) * added ** (n - k) * weighted[:, k] for k in range(n + 1))
            for n in range(_POWERS)
        ]
        mean, per_deviation = decay * (x + bond * known) / width, jax.lax.rsqrt(variance / width**2 + _BLUR**2)
        kernel = jnp.exp(-(((_NODES - mean[..., None]) * per_deviation[..., None]) ** 2) / 2)
        moved = jnp.stack(grown, axis=1) * per_deviation[:, None] @ kernel @ (_SHARPEN * _SPACING / np.sqrt(2 * np.pi))

        def of_excess(moments: Array) -> Array:
            higher = jnp.pad(moments[:, 1:], [(0, 0), (0, 1), (0, 0)])
            return -bond / decay * (higher @ _SLOPE / width + bond / decay * higher / 2)

        return type(self)(jnp.tensordot(step.turnover, moved + of_excess(moved + of_excess(moved) / 2), (0, 0)))

    def prices(self, step: Step, swap: "Swap", offsets: Float[Array, " strike"]) -> Float[Array, " strike"]:
        """Return the out-of-the-money prices, over the annuity, of options on a swap that expire at the `step`'s end.

        The strikes are `offsets` from the par rate. The payoff is blurred as a step is, so that it has no kink.
        """
        price, first, second = jnp.moveaxis(self.moments[:, :3] @ _SHARPEN, 1, 0)
        per_price, beta, width = price / (price**2 + _FAINT**2), swap.duration, step.nodes[1]
        excess, blur = jnp.clip(first * per_price, -step.after, 50 * step.after), (_BLUR * width) ** 2
        spread = jnp.clip(second * per_price - excess**2, 0, (10 * step.after) ** 2)[..., None]
        units = jnp.exp(-beta * (_NODES * width)[:, None] - beta**2 * (step.after + excess - blur)[..., None] / 2)
        weights = jnp.stack([swap.value, swap.annuity])[:, None] * jnp.stack([beta**0, beta, beta**2 / 2])
        at_par, annuity = jnp.einsum("lnf,akf->akln", units, weights)[..., None]
        value, slope, bend = (at_par - offsets * annuity) * jnp.where(offsets < 0, -1.0, 1.0)
        deviation = jnp.sqrt(blur * slope**2 + spread * bend**2 + 1e-30)
        # Bachelier's price, and the first term in the value's curvature.
        d = value / deviation
        on_nodes = value * ndtr(d) + (deviation - d * blur * bend) * jnp.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)
        return jnp.einsum("ln,lns->s", price, on_nodes)


@pytree
class Swap:
    """The flows of a payer swap at par, over its annuity. Several stack on leading axes."""

    value: Float[Array, "*swap flow"]
    annuity: Float[Array, "*swap flow"]  # what 1 more of the fixed rate takes off the value
    duration: Float[Array, "*swap flow"]  # β on the option's expiry
