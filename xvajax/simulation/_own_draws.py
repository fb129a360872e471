"""The draws that are independent of the Gaussian model.

They serve smiles, default intensities, and the common factors of firms and of credit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from xvajax.simulation._credit_pools import FACTOR, PRIOR
from xvajax.simulation._falls import share_of, with_a_fall
from xvajax.simulation._nig import distribution

# The draws whose first axis is the simulated dates.
BY_DATE = "intensities", "credit signal"


@dataclass(frozen=True)
class OwnDraws:
    """The sizes of the draws that a job needs beside the Gaussian model's. Each kind is left out if its size is 0."""

    noise: tuple[int, int] = (0, 0)  # substeps, and the smiles' noises
    intensities: int = 0  # parties
    references: int = 0  # the names that credit derivatives are on, with each of an index's
    common: tuple[float, ...] = ()  # σ, θ and κ of the factor that firms and commodities share
    watched: tuple[float, ...] = ()  # the times at which firms read it
    substeps: tuple[float, ...] = ()  # the ends of the smiles' substeps
    twins: bool = False  # whether each path has a twin, on which that factor takes a rare fall

    def size(self, dates: int) -> int:
        """Return how many numbers one path takes, with so many `dates`."""
        by_date = dates * (2 * self.intensities + bool(self.references))
        common = len(self.watched) + len(self.substeps)
        return math.prod(self.noise) + by_date + self.references + common + self.twins * (common + 2)

    def draws(
        self, lengths: np.ndarray, paths: int, normals: Callable[..., np.ndarray], seed: list[int]
    ) -> dict[str, np.ndarray]:
        """Return the draws of `Draws.own` by their use, for steps of these `lengths` in years."""
        by_use = {"noise": normals((*self.noise, paths), seed)} if self.noise[1] else {}
        if self.intensities:
            by_use["intensities"] = normals((len(lengths), self.intensities, 2, paths), [*seed, 1])
        if self.references:
            factor, *rest = normals((1 + len(lengths) + self.references, paths), [*seed, 2])
            by_use["credit factor"] = FACTOR[np.searchsorted(np.cumsum(PRIOR)[:-1], ndtr(factor))]
            by_use["credit signal"] = np.cumsum(np.sqrt(lengths)[:, None] * rest[: len(lengths)], axis=0)
            by_use["references"] = np.array(rest[len(lengths) :])
        if self.common:
            times = np.unique([0.0, *self.watched, *self.substeps])
            # Stratified over all steps at once, so that the rare large falls come in their due number.
            chances = ndtr(normals(((len(times) - 1) * paths,), [*seed, 3])).reshape(-1, paths)
            by_use |= self._common(times, chances)
            if self.twins:
                twins = with_a_fall(chances, np.diff(times), ndtr(normals((2, paths), [*seed, 4])))
                by_use |= {f"twin {name}": draws for name, draws in self._common(times, twins).items()}
                by_use["shares"] = np.stack([share_of(each, np.diff(times)) for each in (chances, twins)])
        return by_use

    def _common(self, times: np.ndarray, chances: np.ndarray) -> dict[str, np.ndarray]:
        """Return the common factor's levels and moves, from the cumulative probability of each step's move."""
        laws = (distribution(*self.common, round(step, 9)) for step in np.diff(times))
        moves = [np.interp(chance, *law) for chance, law in zip(chances, laws, strict=True)]
        levels = np.vstack([np.zeros(chances.shape[1]), np.cumsum(np.reshape(moves, chances.shape), axis=0)])
        return {
            "common levels": levels[np.searchsorted(times, self.watched)],
            "common moves": np.diff(levels[np.searchsorted(times, self.substeps)], axis=0, prepend=0.0),
        }
