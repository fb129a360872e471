"""The points of `scipy.stats.qmc.Sobol`, without `scipy.stats`, which takes longer to import than a small job to run.

They are made from SciPy's own table of direction numbers, which is that of Joe and Kuo (2008).
"""

from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy
from jaxtyping import Float, UInt

MOST_DIMENSIONS, _BITS = 21201, 30
_TABLE = Path(scipy.__file__).with_name("stats") / "_sobol_direction_numbers.npz"
# The value of each binary digit, from the first after the point.
_DIGITS = 1 << np.arange(_BITS, dtype=np.uint32)[::-1]


def sobol_points(
    dimensions: int, points: range, generator: np.random.Generator
) -> Float[np.ndarray, "dimension point"]:
    """Return some points of a Sobol sequence in [0, 1), scrambled by a random triangular matrix and a random shift."""
    if not _TABLE.exists():
        from scipy.stats import qmc

        sequence = qmc.Sobol(dimensions, rng=generator)
        if points.start:
            return sequence.fast_forward(points.start).random(len(points)).T
        return sequence.random_base2((len(points) - 1).bit_length())[: len(points)].T
    (own,) = generator.spawn(1)
    shift = own.integers(2, size=(dimensions, _BITS), dtype=np.uint32) @ _DIGITS[::-1]
    rows = ((own.integers(2, size=(dimensions, _BITS, _BITS), dtype=np.uint32) @ _DIGITS) & ~(_DIGITS - 1)) | _DIGITS
    directions = _directions(dimensions)[: points[-1].bit_length()]
    scrambled = (np.bitwise_count(directions[..., None] & rows) & 1) @ _DIGITS
    # A point is the sum, without carries, of the directions in its number's Gray code. The next differs in one.
    numbers = np.arange(points.start + 1, points.stop)
    in_first = ((points.start ^ (points.start >> 1)) >> np.arange(len(scrambled))) % 2 == 1
    first = shift ^ np.bitwise_xor.reduce(scrambled[in_first])
    steps = np.vstack([first, scrambled[np.bitwise_count(numbers ^ (numbers - 1)) - 1]])
    return np.bitwise_xor.accumulate(steps).T * 2.0**-_BITS


@lru_cache(maxsize=4)
def _directions(dimensions: int) -> UInt[np.ndarray, "bit dimension"]:
    """Return the direction numbers, in units of the last digit, by the recurrence of Bratley and Fox (1988)."""
    with np.load(_TABLE) as table:
        polynomial, given = table["poly"][:dimensions], table["vinit"][:dimensions].T
    degree, numbers = np.frexp(polynomial)[1] - 1, np.zeros((_BITS, dimensions), np.int64)
    numbers[: len(given)] = given
    for bit in range(1, _BITS):
        back = np.arange(1, bit + 1)[:, None]
        is_term = (back <= degree) & ((polynomial >> np.maximum(degree - back, 0)) % 2 == 1)
        later = np.bitwise_xor.reduce(is_term * (numbers[bit - 1 :: -1] << back))
        later ^= numbers[np.maximum(bit - degree, 0), np.arange(dimensions)]
        numbers[bit] = np.where(bit < degree, numbers[bit], later)
    numbers[:, 0] = 1
    return numbers.astype(np.uint32) * _DIGITS[:, None]
