"""The exact minimum of a quadratic plus a cost of dealing, within bounds."""

import numpy as np
from jaxtyping import Float


def least_with_costs(
    curvature: Float[np.ndarray, "instrument instrument"],
    pull: Float[np.ndarray, " instrument"],
    cost: Float[np.ndarray, " instrument"],
    bounds: tuple[np.ndarray, np.ndarray],
    start: Float[np.ndarray, " instrument"],
) -> Float[np.ndarray, " instrument"]:
    """Return the x that minimises x·curvature·x − 2·pull·x + cost·|x|, for a positive definite `curvature`.

    This is an active-set method. A notional is either fixed at 0 or at a bound, or free between two of those, where its
    cost is linear. SciPy's solvers take longer to import than a run spends on its tickets.
    """
    (lower, upper), scale = bounds, np.sqrt(np.diag(curvature))
    x, unit = np.clip(start, lower, upper), curvature / np.outer(scale, scale)
    free, side = (x != 0) & (x != lower) & (x != upper), np.sign(x)
    negligible = 1e-11 * np.abs(pull / scale).max()
    # Each turn lowers the objective, so only rounding could bring the search back to where it has been.
    for _ in range(100 * len(x)):
        step = np.zeros(len(x))
        wanted = (pull - curvature @ x - cost * side / 2) / scale
        step[free] = np.linalg.solve(unit[np.ix_(free, free)], wanted[free]) / scale[free]
        low, high = np.where(side > 0, np.maximum(lower, 0), lower), np.where(side < 0, np.minimum(upper, 0), upper)
        edge = np.where(step > 0, high, low)
        reach = np.divide(edge - x, step, np.full(len(x), np.inf), where=step != 0)
        if reach[first := reach.argmin()] < 1:
            x = np.clip(x + reach[first] * step, low, high)
            x[first], free[first] = edge[first], False
            continue
        x = np.clip(x + step, low, high)
        slope, sides = 2 * (curvature @ x - pull), np.where([x >= 0, x > 0], 1, -1)
        gains = np.where([x < upper, x > lower], [[-1], [1]] * (slope + cost * sides) / scale, 0.0) * ~free
        direction, best = np.unravel_index(gains.argmax(), gains.shape)
        if gains[direction, best] <= negligible:
            break
        free[best], side[best] = True, sides[direction, best]
    return x
