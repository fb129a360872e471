"""The draws that are independent of the Gaussian model.

They serve smiles, default intensities, and the common factors of firms and of credit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from xvajax.simulation._credit_pools import FACTOR, PRIOR
from xvajax.simulation._nig import distribution


@dataclass(frozen=True)
class OwnDraws:
    """The sizes of the draws that a job needs beside the Gaussian model's. Each kind is left out if its size is 0."""

    noise: tuple[int, int] = (0, 0)  # substeps, and the smiles' noises
    intensities: int = 0  # parties
    references: int = 0  # the names that credit derivatives are on, with each of an index's
    common: tuple[float, ...] = ()  # σ, θ and κ of the factor that firms and commodities share
    watched: tuple[float, ...] = ()  # the times at which firms read it
    substeps: tuple[float, ...] = ()  # the ends of the smiles' substeps

    def size(self, dates: int) -> int:
        """Return how many numbers one path takes, with so many `dates`."""
        by_date = dates * (2 * self.intensities + bool(self.references))
        return math.prod(self.noise) + by_date + self.references + len(self.watched) + len(self.substeps)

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
            laws = (distribution(*self.common, round(step, 9)) for step in np.diff(times))
            moves = [np.interp(chance, *law) for chance, law in zip(chances, laws, strict=True)]
            levels = np.vstack([np.zeros(paths), np.cumsum(np.reshape(moves, chances.shape), axis=0)])
            by_use["common levels"] = levels[np.searchsorted(times, self.watched)]
            by_use["common moves"] = np.diff(levels[np.searchsorted(times, self.substeps)], axis=0, prepend=0.0)
        return by_use
