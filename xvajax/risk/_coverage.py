"""Whether outcomes fell where they were forecast to: Kenyon and Stamm's weighted distance, and Holm's correction."""

import numpy as np
from scipy.special import ndtr

# The ends of their ranges, of about 1, 5, 14 and 30% from each side, as 256ths.
_ENDS = np.array([3, 15, 51, 128, 205, 241, 253]) / 256
# Anderson and Darling's weights, times the ranges' widths.
_WEIGHTS = (np.append(_ENDS[1:], 1) - np.append(0, _ENDS[:-1])) / 2 / (_ENDS * (1 - _ENDS))


def distance(probabilities: np.ndarray) -> np.ndarray:
    """n · Σ weight · (the share of the n `probabilities` [..., window] below a range's end − that end)²."""
    shares = np.stack([np.mean(probabilities < end, axis=-1) for end in _ENDS], axis=-1)
    return probabilities.shape[-1] * (shares - _ENDS) ** 2 @ _WEIGHTS


def sound_distances(starts: np.ndarray, ends: np.ndarray, length: float, count: int) -> np.ndarray:
    """`count` draws of that, in order, for a Brownian motion that is forecast over `length` in windows that may
    overlap.
    """
    times, place = np.unique(np.stack([starts, ends]), return_inverse=True)
    place, random, found = place.reshape(2, -1), np.random.default_rng(0), list[np.ndarray]()
    for first in range(0, count, 2000):
        moves = random.standard_normal((min(2000, count - first), len(times))) * np.sqrt(
            np.diff(times, prepend=times[0]) / length
        )
        walks = np.cumsum(moves, axis=1)
        found.append(distance(ndtr(walks[:, place[1]] - walks[:, place[0]])))
    return np.sort(np.concatenate(found))


def p_values(distances: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """The chance of a distance at least as large, with the observed one counted among the draws."""
    return (1 + len(sound) - np.searchsorted(sound, distances * (1 - 1e-12))) / (1 + len(sound))


def holm(values: np.ndarray) -> np.ndarray:
    """p-values that are adjusted, so that to reject those below a level errs at most that often in all."""
    order, adjusted = np.argsort(values), np.empty(len(values))
    adjusted[order] = np.minimum(np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1)), 1)
    return adjusted
