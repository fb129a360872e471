"""A firm's default on each path of the common factor. Its own process is integrated out on a grid, so nothing jumps."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaincinv, ndtr

from xvajax.credit._structural import Firm, Structural
from xvajax.models._nig import Loaded
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._polynomials import polynomial

_CELLS, _ALIASES = 96, 8
# In units of its scale: past this overshoot, the loss grows no more.
_DEEPEST = 3.0


@pytree
class Passage:
    """One firm in one netting set."""

    firm: Firm
    common_row: Array  # [step]: its row in the common factor's levels
    recent: Array  # [date, step]: 1 for the steps whose defaults count as the date's
    latest: Array  # [date]: how many steps have passed
    loss: Array | None  # as a polynomial in the overshoot over its scale
    overshoot_scale: Array

    @classmethod
    def of(cls, model: Structural, firm: Firm, times: np.ndarray, grid: np.ndarray, common_times: np.ndarray) -> Self:
        """`times` are the simulated ones, and the common factor is drawn on `common_times`."""
        watched, loss = whole_days(firm.times), None
        latest = np.searchsorted(watched, times, "right")
        before = np.searchsorted(watched, grid[np.maximum(np.searchsorted(grid, times) - 1, 0)], "right")
        step = np.arange(len(watched))
        recent = (step < np.maximum(latest, 1)[:, None]) & (step >= np.minimum(before, latest - 1)[:, None])
        if model.recovery_shape:
            depth = np.linspace(0.02, _DEEPEST, 200)
            loss = np.polynomial.polynomial.polyfit(depth, 1 - recovery_at(depth, *model.recovery_shape), 5)
        return cls(
            firm, np.searchsorted(common_times, watched), 1.0 * recent, latest, loss, np.array(model.overshoot_scale)
        )

    def _kernel(self, gap: Array) -> Array:
        """[to cell, from cell]: one step of the firm's own process, less its mean, with its exact variance."""
        own, length, cells = self.firm.own, self.firm.times[0], np.arange(_CELLS)
        turns = np.fft.fftfreq(4 * _CELLS) + np.arange(-_ALIASES, _ALIASES + 1)[:, None]
        u = 2 * np.pi * turns / gap
        wave = jnp.sum(jnp.exp(length * (own.exponent(u) - 1j * u * own.skew)) * np.sinc(turns) ** 2, axis=0)
        moves, offset = jnp.fft.fft(wave).real / (4 * _CELLS), np.fft.fftfreq(4 * _CELLS) * 4 * _CELLS
        excess = moves @ offset**2 - length * own.variance / gap**2
        moves = moves.at[np.array([-1, 0, 1])].add(excess * np.array([-0.5, 1, -0.5]))
        inside = moves[cells[:, None] - cells]
        # What would leave the grid stays in the cell at that end.
        below = moves @ (offset[:, None] < -cells)
        return inside.at[0].add(below).at[-1].add(1 - inside.sum(axis=0) - below)

    def weights(self, loading: Array, barrier: Array, common: Array) -> Array:
        """[date, (loss in recent defaults, survival), path], from the common factor's levels [time, path]."""
        firm, horizon = self.firm, self.firm.times[-1]
        drift = firm.growth + Loaded(firm.own, firm.common, loading).drift + firm.own.skew
        usual = barrier[firm.level] - drift * firm.times
        reach = 3 * jnp.abs(loading) * jnp.sqrt(firm.common.variance * horizon) + 3 * self.overshoot_scale * (
            self.loss is not None
        )
        low = jnp.min(usual - loading * firm.common.skew * firm.times) - reach - 0.1
        gap = jax.lax.stop_gradient((3 * jnp.sqrt(firm.own.variance * horizon) - low) / (_CELLS - 1))
        start = jax.lax.stop_gradient(jnp.round(-low / gap))
        kernel, cells = self._kernel(gap), np.arange(_CELLS)[:, None]

        @jax.checkpoint
        def watch(density: Array, level: Array) -> tuple[Array, Array]:
            density, depth = kernel @ density, level / gap + start - cells
            share = jnp.clip(depth, -1, 1)
            lost = density * (0.5 + share * (1 - jnp.abs(share) / 2))
            left = density - lost
            if self.loss is not None:
                lost *= polynomial(self.loss, jnp.clip(depth * gap / self.overshoot_scale, 0, _DEEPEST))
            return left, jnp.stack([lost.sum(axis=0), left.sum(axis=0)])

        first = jnp.broadcast_to(1.0 * (cells == start), (_CELLS, common.shape[-1]))
        found = jax.lax.scan(watch, first, usual[:, None] - loading * common[self.common_row])[1]
        alive = jnp.concatenate([jnp.ones_like(found[:1, 1]), found[:, 1]])[self.latest]
        return jnp.stack([jnp.maximum(self.recent @ found[:, 0], 1e-30), alive], axis=1)


def recovery_at(depth: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """The beta law's quantile at 2Φ(−depth), where `depth` is the overshoot over its scale."""
    return betaincinv(alpha, beta, 2 * ndtr(-depth))


def whole_days(times: np.ndarray) -> np.ndarray:
    """The nearest times that are dates."""
    return np.rint(np.asarray(times) * 365) / 365
