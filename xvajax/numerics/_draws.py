"""Standard normal draws: scrambled Sobol through a Brownian bridge, or pseudo-random."""

from collections import deque

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from xvajax.numerics._sobol import MOST_DIMENSIONS, sobol_points

_Normals = Float[np.ndarray, "step factor path"]


def pseudo_normals(shape: tuple[int, ...], seed: list[int]) -> np.ndarray:
    """Return independent pseudo-random standard normals."""
    return np.random.default_rng(seed).standard_normal(shape)


def sobol_normals(times: np.ndarray, factors: int, paths: range, seed: list[int]) -> _Normals:
    """Return standardised Brownian increments over the steps that end at `times`.

    Each seed is an independent scramble, of which `paths` picks the points. The first Sobol dimensions drive the
    longest moves.
    """
    count = len(times) * factors
    dimensions = min(count, MOST_DIMENSIONS)
    generator = np.random.default_rng(seed)
    points = sobol_points(dimensions, paths, generator)
    if paths.start:
        generator = np.random.default_rng([*seed, paths.start])
    # Half a cell keeps a point off 0, whose normal is infinite.
    normals = np.concatenate([ndtri(points + 2.0**-31), generator.standard_normal((count - dimensions, len(paths)))])
    return _bridge(times, normals.reshape(len(times), factors, len(paths)))


def _bridge(times: Float[np.ndarray, " step"], normals: _Normals) -> _Normals:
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


def stratified_normals(shape: tuple[int, ...], seed: list[int]) -> np.ndarray:
    """Return normals with one in each equally likely interval along the last axis, shuffled afresh for each row."""
    generator = np.random.default_rng(seed)
    cells = generator.permuted(np.broadcast_to(np.arange(shape[-1]), shape), axis=-1)
    return ndtri((cells + generator.uniform(1e-9, 1 - 1e-9, shape)) / shape[-1])


def refine(times: np.ndarray, normals: np.ndarray, finer: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """Return the standardised increments of the same Brownian paths on the `finer` times.

    Both sets of times leave out 0. `extra` has a row of fresh normals for each finer time.
    """
    ends = np.cumsum(normals * np.sqrt(np.diff(times, prepend=0.0))[:, None, None], axis=0)
    now, walk, steps = 0.0, np.zeros_like(normals[0]), np.empty_like(extra)
    for n, (time, known) in enumerate(zip(finer, np.searchsorted(times, finer), strict=True)):
        steps[n] = extra[n]
        if known < len(times):
            share = (time - now) / (times[known] - now)
            steps[n] = share * (ends[known] - walk) / np.sqrt(time - now) + np.sqrt(1 - share) * extra[n]
        now, walk = time, walk + steps[n] * np.sqrt(time - now)
    return steps


def nearest_paths(times: np.ndarray, later: np.ndarray, elapsed: float) -> np.ndarray:
    """Return the matrix that makes a later day's normals out of an earlier day's.

    It is [later step, step and then fresh draw], and its rows are orthonormal. `later` are times from the later day. Of
    all such mixes, this keeps the Brownian paths nearest on those dates.
    """
    lengths = np.diff(times, prepend=0.0)
    old = np.clip((later[:, None] + elapsed - (times - lengths)) / lengths, 0, 1) * np.sqrt(lengths)
    new = np.tri(len(later)) * np.sqrt(np.diff(later, prepend=0.0))
    left, _, right = np.linalg.svd(np.pad(new.T @ old, ((0, 0), (0, len(later)))), full_matrices=False)
    return left @ right
