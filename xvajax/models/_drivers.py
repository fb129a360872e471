"""The names of the model's Brownian motions, and the dates on which their volatilities change."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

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
    steps: list[np.ndarray]  # for each of the job's drivers, the times at which its volatility changes
    own: np.ndarray | None = None  # the positions of these drivers among the job's, if some currencies are left out

    def only(self, currencies: Collection[str]) -> Self:
        """The job's drivers with some of its currencies. The pairs stay, since they may link those."""
        kept = np.flatnonzero([name in currencies for name in self.currencies])
        if len(kept) == len(self.currencies):
            return self
        own = np.concatenate([kept, np.arange(len(self.currencies), len(self.names))])
        return replace(self, currencies=[self.currencies[n] for n in kept], fx_signs=self.fx_signs[kept], own=own)

    @property
    def names(self) -> list[str]:
        return self.currencies + self.pairs

    @property
    def bounds(self) -> np.ndarray:
        """[driver, segment + 1]: the times between which each volatility holds."""
        size = 2 + max(map(len, self.steps))
        bounds = np.stack([pad(np.concatenate([[0.0], times]), size, 1e3) for times in self.steps])
        return bounds if self.own is None else bounds[self.own]

    def positions(self, currencies: Sequence[str] | np.ndarray) -> np.ndarray:
        """Each currency's position, or 0 for an empty name."""
        return np.maximum(pd.Index(self.currencies).get_indexer(pd.Index(currencies, dtype=object)), 0)

    def forwards(self, pairs: Sequence[str], expiry: np.ndarray, delivery: np.ndarray) -> Forward:
        """The forwards on pairs of any two simulated currencies."""
        eye = np.eye(len(self.currencies))
        long = eye[self.positions([pair[:3] for pair in pairs])] - eye[self.positions([pair[3:] for pair in pairs])]
        # Room for every cut, so that the shape seldom changes with the expiries.
        pieces = len(np.unique(np.concatenate(self.steps))) + int(expiry.max(initial=0) / LONGEST_PIECE) + 2
        nodes = Quadrature.over(0 * expiry, expiry, self.steps, pieces)
        nodes = nodes if self.own is None else replace(nodes, segment=nodes.segment[..., self.own])
        return Forward(long, long @ self.fx_signs, delivery, nodes)

    def step_nodes(self, times: np.ndarray) -> Quadrature:
        """Nodes over the steps that end at `times`, with room for each driver to change its volatility in one."""
        return Quadrature.over(np.concatenate([[0.0], times[:-1]]), times, self.steps, len(self.steps) + 2)
