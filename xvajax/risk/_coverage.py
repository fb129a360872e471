"""Whether outcomes fell where they were forecast to: Kenyon and Stamm's weighted distance, and Holm's correction."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

# Kenyon and Stamm cut the probabilities into ranges, about 1, 5, 14 and 30% wide from each side. These are their ends.
_ENDS = np.array([3, 15, 51, 128, 205, 241, 253]) / 256
# Anderson and Darling's weights, times the ranges' widths.
_WEIGHTS = (np.append(_ENDS[1:], 1) - np.append(0, _ENDS[:-1])) / 2 / (_ENDS * (1 - _ENDS))


def distance(probabilities: Float[np.ndarray, "*test window"]) -> Float[np.ndarray, "*test"]:
    """Return how far the `probabilities` of n windows are from uniform.

    The distance is n · Σ weight · (the share of them below a range's end − that end)².
    """
    shares = np.stack([np.mean(probabilities < end, axis=-1) for end in _ENDS], axis=-1)
    return probabilities.shape[-1] * (shares - _ENDS) ** 2 @ _WEIGHTS


def sound_distances(starts: np.ndarray, ends: np.ndarray, length: float, count: int) -> Float[np.ndarray, " draw"]:
    """Return `count` sorted draws of the `distance` of a model that is right.

    The model is a Brownian motion, forecast over `length` in windows that may overlap.
    """
    times, place = np.unique(np.stack([starts, ends]), return_inverse=True)
    place, random, distances = place.reshape(2, -1), np.random.default_rng(0), list[np.ndarray]()
    deviations = np.sqrt(np.diff(times, prepend=times[0]) / length)
    for first in range(0, count, 2000):
        walks = np.cumsum(random.standard_normal((min(2000, count - first), len(times))) * deviations, axis=1)
        distances.append(distance(ndtr(walks[:, place[1]] - walks[:, place[0]])))
    return np.sort(np.concatenate(distances))


def p_values(distances: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Return the chance of a distance at least as large, with the observed one counted among the `sound` draws."""
    return (1 + len(sound) - np.searchsorted(sound, distances * (1 - 1e-12))) / (1 + len(sound))


def holm(values: Float[np.ndarray, " test"]) -> Float[np.ndarray, " test"]:
    """Return Holm's adjusted p-values: rejecting those below a level errs at most that often over all the tests.

    >>> holm(np.array([0.01, 0.04, 0.03])).round(2).tolist()
    [0.03, 0.06, 0.06]
    """
    order, adjusted = np.argsort(values), np.empty(len(values))
    adjusted[order] = np.minimum(np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1)), 1)
    return adjusted
