"""Importance sampling of the common factor: each path has a twin, which takes one rare fall on the way."""

import numpy as np
from jaxtyping import Float

# A fall's size is measured by how many times a year one as large comes. Twins take those between these rates, evenly
# in the rate's logarithm. That is about evenly in size, and needs no knowledge of where a firm's barrier is.
_RAREST, _COMMONEST = 1e-4, 0.5
_SPAN = np.log1p(_COMMONEST / _RAREST)


def with_a_fall(
    chances: Float[np.ndarray, "step path"], lengths: Float[np.ndarray, " step"], picks: Float[np.ndarray, "2 path"]
) -> Float[np.ndarray, "step path"]:
    """Return the twins' `chances`, which are the cumulative probabilities of the factor's moves.

    The steps have `lengths` in years, of at most 1. The two uniform `picks` choose the time of the fall and its size.
    """
    ends, twins = np.cumsum(lengths), chances.copy()
    step = np.searchsorted(ends[:-1], picks[0] * ends[-1])
    twins[step, np.arange(len(step))] = lengths[step] * _RAREST * np.expm1(_SPAN * picks[1])
    return twins


def share_of(
    chances: Float[np.ndarray, "step path"], lengths: Float[np.ndarray, " step"]
) -> Float[np.ndarray, " path"]:
    """Return the weight p / (p + q) of each path or twin, where p is its density as a path and q that as a twin.

    A figure times this weight, added over a path and its twin, has the figure's own mean.
    """
    rates = chances / lengths[:, None]
    return 1 / (1 + np.sum((rates < _COMMONEST) / (rates + _RAREST), axis=0) / (_SPAN * lengths.sum()))
