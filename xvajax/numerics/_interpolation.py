"""Interpolation of log discount factors, as weights that do not depend on the curve's values."""

from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy import sparse

from xvajax.numerics._arrays import Array, library_of

Interpolation = Literal["log-linear", "linear-zero", "log-cubic"]


def hats(at: np.ndarray, knots: np.ndarray) -> Float[np.ndarray, "point knot"]:
    """Return the weights of interpolation that is linear between knots, and flat outside them.

    >>> hats(np.array([0.5, 2.0]), np.array([1.0, 5.0])).tolist()
    [[1.0, 0.0], [0.75, 0.25]]
    """
    return np.reshape([np.interp(at, knots, unit) for unit in np.eye(len(knots))], (len(knots), len(at))).T


def knot_values(pillars: np.ndarray, method: Interpolation) -> Float[np.ndarray, "value pillar"]:
    """Return the matrix from zero rates at the pillars to the values that `log_discount_weights` combines.

    These are the zero rates themselves, followed for `log-cubic` by the natural spline's second derivatives of ln P.
    """
    count = len(pillars)
    if method != "log-cubic":
        return np.eye(count)
    width = np.diff(pillars, prepend=0.0)
    slopes = np.diff(np.vstack([np.zeros(count), -np.diag(pillars)]), axis=0) / width[:, None]
    system = np.diag((width[:-1] + width[1:]) / 3) + (np.diag(width[1:-1], 1) + np.diag(width[1:-1], -1)) / 6
    curvature = np.linalg.solve(system, np.diff(slopes, axis=0)) if count > 1 else np.zeros((0, 1))
    return np.vstack([np.eye(count), curvature, np.zeros(count)])


def log_discount_terms(pillars: np.ndarray, times: Array, method: Interpolation) -> tuple[list[Array], list[Array]]:
    """Return positions among the `knot_values`, and weights, whose products add up to ln P(time).

    Past the last pillar the instantaneous forward rate is flat. The times may be traced.
    """
    library, count = library_of(times), len(pillars)
    pillars = library.asarray(pillars)
    right = library.minimum(library.searchsorted(pillars, times), count - 1)
    left = library.maximum(right - 1, 0)
    start, end = library.where(right > 0, pillars[left], 0.0), pillars[right]
    width = end - start
    share = (times - start) / width
    inside, beyond = library.where(share > 1, 1.0, share), library.where(share > 1, share - 1, 0.0)
    if method == "linear-zero":
        # In the first interval both columns are the first pillar's, so the zero rate is flat there.
        columns, weights = [left, right], [-times * (1 - inside) + end * beyond, -times * inside - end * beyond]
    else:
        columns, weights = [left, right], [-start * (1 - share), -end * share]
    if method == "log-cubic":
        columns += [count + left, count + right]
        weights += [
            width**2 / 6 * ((1 - inside) ** 3 - (1 - inside) + beyond) * (right > 0),
            width**2 / 6 * (inside**3 - inside),
        ]
    return columns, weights


def log_discount_weights(pillars: np.ndarray, times: np.ndarray, method: Interpolation) -> sparse.csr_array:
    """Return the matrix from `knot_values` to ln P(time)."""
    columns, weights = log_discount_terms(pillars, times, method)
    starts, shape = len(columns) * np.arange(len(times) + 1), (len(times), len(pillars) * len(columns) // 2)
    matrix = sparse.csr_array((np.ravel(weights, "F"), np.ravel(columns, "F"), starts), shape=shape)
    matrix.sum_duplicates()
    return matrix
