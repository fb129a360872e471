"""Chooses the few instruments that remove most of a risk, one at a time."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from xvajax.hedging._optimiser import Problem

# A risk that is within this many standard errors of 0 is not dealt on.
_STANDARD_ERRORS = 2.0
# Round notionals have no more significant figures than this.
_FIGURES = 3


@dataclass(frozen=True)
class ShortList:
    """A search for at most `most` instruments of a problem, each of which lowers its objective by `least`.

    Each step adds the instrument that gains most once those already on the list are resized, and drops any that then
    gain less than half of `least`. The squares of `noise` add up to the covariance of the target's sampling error.
    """

    problem: Problem
    most: int
    least: float
    noise: Float[np.ndarray, "aim sample"]

    def solve(self, *, round_off: bool) -> Float[np.ndarray, " instrument"]:
        """Return the notional of every instrument, in whole lots. With `round_off`, large deals have larger lots."""
        chosen, notionals = self._search()
        short, dealt = self.problem.among(chosen), np.zeros(len(self.problem.cost))
        if round_off:
            digits = np.floor(np.log10(np.maximum(np.abs(notionals), 1))) + 1
            short = replace(short, lot=np.maximum(short.lot, 10 ** (digits - _FIGURES)))
        dealt[chosen] = short.solve() if len(chosen) else 0.0
        return dealt

    def _search(self) -> tuple[Int[np.ndarray, " chosen"], Float[np.ndarray, " chosen"]]:
        problem = self.problem
        effect = sparse.csc_array(problem.effect)
        own = effect.multiply(effect).sum(axis=0)
        # A position that is past its limit must be cut, whatever that gains.
        needed = np.flatnonzero((problem.lower > 0) | (problem.upper < 0))
        chosen, overlap = needed, (effect.T @ effect[:, needed]).toarray()
        tried, notionals = np.isin(np.arange(len(own)), needed) | (own == 0), np.zeros(len(needed))
        exposed, noise = effect.T @ problem.target, effect.T @ self.noise
        while True:
            notionals = problem.among(chosen).without_lots(notionals) if len(chosen) else notionals
            inverse = np.linalg.pinv(overlap[chosen] + problem.ridge * np.diag(own[chosen]), hermitian=True)
            worth = np.where(np.isin(chosen, needed), np.inf, notionals**2 / np.diag(inverse))
            if len(chosen) and worth.min() < self.least / 2:
                kept = np.arange(len(chosen)) != worth.argmin()
                chosen, notionals, overlap = chosen[kept], notionals[kept], overlap[:, kept]
                continue
            made_up = overlap @ inverse
            slope = 2 * (exposed - overlap @ notionals)
            if problem.extra:
                slope -= problem.extra(np.bincount(chosen, notionals, len(own)))[1]
            curvature = np.maximum(own * (1 + problem.ridge) - np.sum(made_up * overlap, axis=1), 1e-9 * own)
            error = 2 * np.linalg.norm(noise - made_up @ noise[chosen], axis=1)
            gains = np.where(tried | (np.abs(slope) < _STANDARD_ERRORS * error), 0.0, self._gains(slope, curvature))
            if len(chosen) >= self.most or gains.max(initial=0) <= self.least:
                return chosen, notionals
            tried[best := gains.argmax()] = True
            chosen, notionals = np.append(chosen, best), np.append(notionals, 0.0)
            overlap = np.column_stack([overlap, effect.T @ effect[:, [best]].toarray()])

    def _gains(self, slope: np.ndarray, curvature: np.ndarray) -> Float[np.ndarray, " instrument"]:
        """Return the most that a deal of x in each instrument gains, which is (|slope| − cost)·x − curvature·x²."""
        problem = self.problem
        pull, room = np.maximum(np.abs(slope) - problem.cost, 0), np.where(slope > 0, problem.upper, -problem.lower)
        size = np.maximum(np.divide(pull, 2 * curvature, np.zeros(len(pull)), where=curvature > 0), problem.lot)
        size = np.where(room < problem.lot, 0.0, np.minimum(size, room))
        return (pull - curvature * size) * size
