"""Notionals that minimise a sum of squares plus costs, within limits and in whole lots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from xvajax.hedging._least_squares import least_with_costs

# A further cost of the notionals, with its gradient.
Term = Callable[[np.ndarray], tuple[float, np.ndarray]]
_MOST_PAIRS, _STARTS, _LEAST_RIDGE = 2000, 20, 1e-9


@dataclass(frozen=True)
class Problem:
    """Minimise |target − effect @ x|² + ridge · Σ |effect_i · x_i|² + cost · |x| + extra(x).

    `effect` [aim, instrument] may be sparse, and `among` then gives a problem that can be solved.
    """

    target: Float[np.ndarray, " aim"]
    effect: Any
    ridge: float
    cost: Float[np.ndarray, " instrument"]
    lower: Float[np.ndarray, " instrument"]
    upper: Float[np.ndarray, " instrument"]
    lot: Float[np.ndarray, " instrument"]  # 0 if any amount can be dealt
    extra: Term | None = None

    def among(self, chosen: Int[np.ndarray, " chosen"]) -> "Problem":
        """Return the problem in which only some of the instruments are dealt."""
        extra, count, effect = self.extra, len(self.cost), self.effect[:, chosen]

        def of_chosen(x: np.ndarray) -> tuple[float, np.ndarray]:
            assert extra
            value, slopes = extra(np.bincount(chosen, x, count))
            return value, slopes[chosen]

        cost, lower, upper, lot = (column[chosen] for column in (self.cost, self.lower, self.upper, self.lot))
        dense = effect.toarray() if sparse.issparse(effect) else effect
        return Problem(self.target, dense, self.ridge, cost, lower, upper, lot, of_chosen if extra else None)

    @cached_property
    def _curvature(self) -> Float[np.ndarray, "instrument instrument"]:
        gram = self.effect.T @ self.effect
        return gram + self.ridge * np.diag(np.diag(gram))

    def without_lots(self, start: np.ndarray) -> Float[np.ndarray, " instrument"]:
        """Return the best notionals if any amount could be dealt, searching from `start`."""
        return self._continuous(self.lower, self.upper, start)

    def _smooth(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        left, penalty = self.target - self.effect @ x, self.ridge * np.sum(self.effect**2, axis=0) * x
        value, slope = self.extra(x) if self.extra else (0.0, 0.0)
        return left @ left + penalty @ x + value, 2 * (penalty - left @ self.effect) + slope

    def objective(self, x: np.ndarray) -> float:
        return self._smooth(x)[0] + self.cost @ np.abs(x)

    def solve(self) -> Float[np.ndarray, " instrument"]:
        """Return the best notionals.

        Without lots this is the minimum. With them, no move of one or two instruments by a lot improves on it.
        """
        lots = np.flatnonzero(self.lot)
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[lots], upper[lots] = whole_lots(lower[lots], upper[lots], self.lot[lots])
        x, low, high = self._continuous(lower, upper), lower.copy(), upper.copy()
        # The coarsest are rounded first, and the others make up for it.
        for n in lots[np.argsort(-self.lot[lots] * np.linalg.norm(self.effect[:, lots], axis=0), kind="stable")]:
            low[n] = high[n] = np.clip(np.rint(x[n] / self.lot[n]) * self.lot[n], lower[n], upper[n])
            x = self._continuous(low, high, x)
        while (better := self._neighbour(x, lower, upper)) is not None:
            low[lots] = high[lots] = better[lots]
            x = min(better, self._continuous(low, high, better), key=self.objective)
        return x

    def _neighbour(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        """Return the best point a lot or two away, if it is better. `extra` is taken as linear, and then checked."""
        steps = np.diag(self.lot)[self.lot > 0]
        first, second = np.triu_indices(len(steps) * (len(steps) ** 2 <= 2 * _MOST_PAIRS), 1)
        moves = np.concatenate([steps, steps[first] + steps[second], steps[first] - steps[second]])
        moves = np.concatenate([moves, -moves])
        moves = moves[((x + moves >= lower - self.lot / 2) & (x + moves <= upper + self.lot / 2)).all(axis=1)]
        change = moves @ self._smooth(x)[1] + np.sum(moves @ self._curvature * moves, axis=1)
        change += (np.abs(x + moves) - np.abs(x)) @ self.cost
        best = np.clip(x + moves[np.argmin(change)], lower, upper) if len(moves) else x
        return best if self.objective(best) < (now := self.objective(x)) - 1e-12 * abs(now) else None

    def _continuous(self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """Return the minimum without lots."""
        start = np.zeros(len(lower)) if start is None else start
        # Without a ridge, like instruments leave the minimum undetermined.
        if self.extra or self.ridge < _LEAST_RIDGE:
            return self._searched(lower, upper, start)
        return least_with_costs(self._curvature, self.target @ self.effect, self.cost, (lower, upper), start)

    def _searched(self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the minimum by a search over the amounts bought and sold, in which the cost is linear."""
        from scipy.optimize import minimize  # slow to import

        size, norms = np.linalg.norm(self.target) or 1.0, np.linalg.norm(self.effect, axis=0)
        unit = size / np.where(norms > 0, norms, size)
        x = np.clip(start, lower, upper)

        def split(x: np.ndarray) -> np.ndarray:
            return np.maximum([x, -x], 0) / unit

        def scaled(parts: np.ndarray) -> tuple[float, np.ndarray]:
            bought, sold = parts.reshape(2, -1) * unit
            value, slope = self._smooth(bought - sold)
            slopes = np.ravel(np.stack([self.cost + slope, self.cost - slope]) * unit)
            return (value + self.cost @ (bought + sold)) / size**2, slopes / size**2

        bounds = np.sort([split(lower).ravel(), split(upper).ravel()], axis=0).T
        options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 20_000, "maxfun": 40_000, "maxcor": 50}
        best = np.inf
        # The search can stall far from the minimum, and a fresh start from there goes on.
        for _ in range(_STARTS):
            result = minimize(scaled, split(x).ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            x = np.clip(np.subtract(*result.x.reshape(2, -1)) * unit, lower, upper)
            if best - result.fun <= 1e-15:
                break
            best = result.fun
        return x


def whole_lots(lower: np.ndarray, upper: np.ndarray, lot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest multiple of each lot within the limits."""
    return np.ceil(lower / lot - 1e-12) * lot, np.floor(upper / lot + 1e-12) * lot
