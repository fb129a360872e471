"""Standard normal draws: scrambled Sobol through a Brownian bridge, or pseudo-random."""

from collections import deque

import numpy as np
from scipy.special import ndtri


def pseudo_normals(shape: tuple[int, ...], seed: list[int]) -> np.ndarray:
    """Independent standard normals."""
    return np.random.default_rng(seed).standard_normal(shape)


def sobol_normals(times: np.ndarray, factors: int, paths: int, seed: list[int]) -> np.ndarray:
    """Standardised Brownian increments over the steps that end at `times`, as [step, factor, path].

    Each seed is an independent scramble. The first Sobol dimensions drive the longest moves.
    """
    from scipy.stats import qmc  # slow to import, and only needed here

    count = len(times) * factors
    dimensions = min(count, qmc.Sobol.MAXDIM)
    generator = np.random.default_rng(seed)
    points = qmc.Sobol(dimensions, rng=generator).random_base2((paths - 1).bit_length())[:paths]
    # Half a cell keeps a point off 0, whose normal is infinite.
    normals = np.concatenate([ndtri(points.T + 2.0**-31), generator.standard_normal((count - dimensions, paths))])
    return _bridge(times, normals.reshape(len(times), factors, paths))


def _bridge(times: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Build Brownian paths end first and then by halves; return their increments over √Δt."""
    t = np.concatenate([[0.0], times])
    walk = np.zeros((len(t), *normals.shape[1:]))
    unused = iter(normals)
    walk[-1] = np.sqrt(t[-1]) * next(unused)
    gaps = deque([(0, len(times))])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            share = (t[middle] - t[left]) / (t[right] - t[left])
            noise = np.sqrt(share * (t[right] - t[middle])) * next(unused)
            walk[middle] = (1 - share) * walk[left] + share * walk[right] + noise
            gaps += [(left, middle), (middle, right)]
    return np.diff(walk, axis=0) / np.sqrt(np.diff(t))[:, None, None]
