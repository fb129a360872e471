"""A firm's default on each path of the common factor. Its own process is integrated out on a grid, so nothing jumps."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import betaincinv, ndtr

from xvajax.models.credit._structural import Firm, Structural
from xvajax.numerics import Array, as_floats, polynomial, pytree
from xvajax.simulation import Loaded

_CELLS, _ALIASES = 96, 8
# In units of its scale: past this overshoot, the loss grows no more.
_DEEPEST = 3.0
# Places of the barrier that are spread evenly over a cell. With too few, the mean weight ripples as the barrier moves,
# which hardly changes a value but biases its sensitivities to credit.
_PLACES = (np.arange(16) - 7.5) / 16


@pytree
class Passage:
    """The first passage of one firm below its barrier, as one netting set sees it."""

    firm: Firm
    common_row: Int[Array, " step"]  # its row in the common factor's levels
    recent: Float[Array, "date step"]  # 1 for the steps whose defaults count as the date's
    latest: Int[Array, " date"]  # how many steps have passed
    loss: Float[Array, " term"] | None  # as a polynomial in the overshoot over its scale
    overshoot_scale: Float[Array, ""]

    @classmethod
    def of(
        cls,
        model: Structural,
        firm: Firm,
        times: np.ndarray,
        grid: np.ndarray,
        common_times: np.ndarray,
        exposed: tuple[int, int],
    ) -> Self:
        """Lay out the steps on which the barrier is watched against the simulated `times`, in years.

        The common factor is drawn on `common_times`. A margined set is `exposed` from so many days before a date to so
        many after, and the fatal move falls in those.
        """
        watched, loss = whole_days(firm.times), None
        latest = np.searchsorted(watched, times, "right")
        before = np.searchsorted(watched, grid[np.maximum(np.searchsorted(grid, times) - 1, 0)], "right")
        step = np.arange(len(watched))
        recent = (step < np.maximum(latest, 1)[:, None]) & (step >= np.minimum(before, latest - 1)[:, None])
        if exposed[1]:
            first, last = (np.searchsorted(watched, times + (days + 0.5) / 365) for days in (-exposed[0], exposed[1]))
            first, last = np.minimum(first, len(watched) - 1)[:, None], last[:, None]
            recent = (step >= first) & (step <= np.maximum(last - 1, first))
        if model.recovery_shape:
            depth = np.linspace(0.02, _DEEPEST, 200)
            loss = np.polynomial.polynomial.polyfit(depth, 1 - recovery_at(depth, *model.recovery_shape), 5)
        common_row = np.searchsorted(common_times, watched)
        return cls(firm, common_row, 1.0 * recent, latest, loss, as_floats(model.overshoot_scale))

    def _kernel(self, gap: Array, loading: Array | float) -> Float[Array, "cell cell"]:
        """Return the transition matrix [to cell, from cell] of one step, on a grid whose cells are `gap` apart.

        The step is that of the firm's own process plus a `loading` on the common one, less its mean. The matrix is
        corrected to have the step's variance.
        """
        own, common, length, cells = self.firm.own, self.firm.common, self.firm.times[0], np.arange(_CELLS)
        turns = np.fft.fftfreq(4 * _CELLS) + np.arange(-_ALIASES, _ALIASES + 1)[:, None]
        u = 2 * np.pi * turns / gap
        exponent = own.exponent(u) + common.exponent(loading * u) - 1j * u * (own.skew + loading * common.skew)
        wave = jnp.sum(jnp.exp(length * exponent) * np.sinc(turns) ** 2, axis=0)
        moves, offset = jnp.fft.fft(wave).real / (4 * _CELLS), np.fft.fftfreq(4 * _CELLS) * 4 * _CELLS
        excess = moves @ offset**2 - length * (own.variance + loading**2 * common.variance) / gap**2
        moves = moves.at[np.array([-1, 0, 1])].add(excess * np.array([-0.5, 1, -0.5]))
        inside = moves[cells[:, None] - cells]
        # What would leave the grid stays in the cell at that end.
        below = moves @ (offset[:, None] < -cells)
        return inside.at[0].add(below).at[-1].add(1 - inside.sum(axis=0) - below)

    def weights(self, loading: Array, barrier: Array, common: Float[Array, "time path"]) -> Float[Array, "date 2 path"]:
        """Return the paths' weights of the loss in recent defaults, and of survival.

        `common` holds the common factor's levels. Each weight is divided by its mean, which comes from the same grid,
        because defaults on one date fall on too few paths to estimate it.
        """
        firm, horizon = self.firm, self.firm.times[-1]
        drift = firm.growth + Loaded(firm.own, firm.common, loading).drift + firm.own.skew
        usual = barrier[firm.level] - drift * firm.times
        overshoot = 3 * self.overshoot_scale * (self.loss is not None)
        reach = 3 * jnp.abs(loading) * jnp.sqrt(firm.common.variance * horizon) + overshoot
        low = jnp.min(usual - loading * firm.common.skew * firm.times) - reach - 0.1
        gap = (3 * jnp.sqrt((firm.own.variance + loading**2 * firm.common.variance) * horizon) - low) / (_CELLS - 1)
        start = jax.lax.stop_gradient(jnp.round(-low / gap))
        by_path = self._passed(self._kernel(gap, 0.0), gap, start, usual[:, None] - loading * common[self.common_row])
        # The common factor moves the barrier about within a cell. The places stand for that, and spread no further.
        within = gap * jnp.tanh(loading * jnp.sqrt(firm.common.variance * firm.times) / (gap * _PLACES.std()))
        levels = (usual - loading * firm.common.skew * firm.times)[:, None] + within[:, None] * _PLACES
        return by_path / self._passed(self._kernel(gap, loading), gap, start, levels).mean(axis=-1, keepdims=True)

    def _passed(self, kernel: Array, gap: Array, start: Array, levels: Float[Array, "step path"]) -> Array:
        """Return the `weights` before they are divided by their means, for the barrier's `levels`.

        The firm begins in the cell `start` of a grid whose cells are `gap` apart.
        """
        cells = np.arange(_CELLS)[:, None]

        @jax.checkpoint
        def watch(density: Array, level: Array) -> tuple[Array, Array]:
            density, depth = kernel @ density, level / gap + start - cells
            share = jnp.clip(depth, -1, 1)
            lost = density * (0.5 + share * (1 - jnp.abs(share) / 2))
            left = density - lost
            if self.loss is not None:
                lost *= polynomial(self.loss, jnp.clip(depth * gap / self.overshoot_scale, 0, _DEEPEST))
            return left, jnp.stack([lost.sum(axis=0), left.sum(axis=0)])

        by_step = jax.lax.scan(watch, jnp.broadcast_to(1.0 * (cells == start), (_CELLS, levels.shape[-1])), levels)[1]
        alive = jnp.concatenate([jnp.ones_like(by_step[:1, 1]), by_step[:, 1]])[self.latest]
        return jnp.maximum(jnp.stack([self.recent @ by_step[:, 0], alive], axis=1), 0) + 1e-12


def recovery_at(depth: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Return the recovery rate: the beta law's quantile at 2Φ(−depth), with `depth` the overshoot over its scale."""
    return betaincinv(alpha, beta, 2 * ndtr(-depth))


def whole_days(times: Array) -> np.ndarray:
    """Round times in years to the nearest whole days."""
    return np.rint(np.asarray(times) * 365) / 365
