"""The names of the model's Brownian motions, and the dates on which their volatilities change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xvajax.models._hull_white import LONGEST_PIECE, Forward, Quadrature
from xvajax.numerics._arrays import pad


@dataclass(frozen=True)
class Drivers:
    """One driver for each currency, the job's first; then one for each quoted pair that links them."""

    currencies: list[str]
    pairs: list[str]
    fx_signs: np.ndarray  # [currency, pair]: the log value of a currency as a sum of the pairs' log rates
    steps: list[np.ndarray]  # for each driver, the times at which its volatility changes

    @property
    def names(self) -> list[str]:
        return self.currencies + self.pairs

    @property
    def bounds(self) -> np.ndarray:
        """[driver, segment + 1]: the times between which each volatility holds."""
        size = 2 + max(map(len, self.steps))
        return np.stack([pad(np.concatenate([[0.0], times]), size, 1e3) for times in self.steps])

    def positions(self, currencies: Sequence[str] | np.ndarray) -> np.ndarray:
        """Each currency's position, or 0 for an empty name."""
        return np.maximum(pd.Index(self.currencies).get_indexer(pd.Index(currencies, dtype=object)), 0)

    def forwards(self, pairs: Sequence[str], expiry: np.ndarray, delivery: np.ndarray) -> Forward:
        """The forwards on pairs of any two simulated currencies."""
        eye = np.eye(len(self.currencies))
        long = eye[self.positions([pair[:3] for pair in pairs])] - eye[self.positions([pair[3:] for pair in pairs])]
        # Room for every cut, so that the shape seldom changes with the expiries.
        pieces = len(np.unique(np.concatenate(self.steps))) + int(expiry.max(initial=0) / LONGEST_PIECE) + 2
        return Forward(long, long @ self.fx_signs, delivery, Quadrature.over(0 * expiry, expiry, self.steps, pieces))

    def step_nodes(self, times: np.ndarray) -> Quadrature:
        """Nodes over the steps that end at `times`, with room for each driver to change its volatility in one."""
        return Quadrature.over(np.concatenate([[0.0], times[:-1]]), times, self.steps, len(self.steps) + 2)
