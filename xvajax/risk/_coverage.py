"""Whether outcomes fell where they were forecast to: Kenyon and Stamm's weighted distance, and Holm's correction."""

import numpy as np
from scipy.special import ndtr

# The ends of their ranges, of about 1, 5, 14 and 30% from each side, as 256ths.
_ENDS = np.array([3, 15, 51, 128, 205, 241, 253]) / 256
# Anderson and Darling's weights, times the ranges' widths.
_WEIGHTS = (np.append(_ENDS[1:], 1) - np.append(0, _ENDS[:-1])) / 2 / (_ENDS * (1 - _ENDS))


def distance(probabilities: np.ndarray) -> np.ndarray:
    """Return how far n `probabilities` [..., window] are from uniform.

    The distance is n · Σ weight · (the share of them below a range's end − that end)².
    """
    shares = np.stack([np.mean(probabilities < end, axis=-1) for end in _ENDS], axis=-1)
    return probabilities.shape[-1] * (shares - _ENDS) ** 2 @ _WEIGHTS


def sound_distances(starts: np.ndarray, ends: np.ndarray, length: float, count: int) -> np.ndarray:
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


def holm(values: np.ndarray) -> np.ndarray:
    """Return Holm's adjusted p-values: rejecting those below a level errs at most that often over all the tests."""
    order, adjusted = np.argsort(values), np.empty(len(values))
    adjusted[order] = np.minimum(np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1)), 1)
    return adjusted
