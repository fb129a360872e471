"""The hedging problem at one set of quotes, and what its answer leaves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from xvajax._errors import InputError
from xvajax.hedging._menu import Menu
from xvajax.hedging._optimiser import Problem, Term, whole_lots
from xvajax.hedging._short_list import ShortList
from xvajax.job import Hedging

DEVIATION = "standard deviation"
# A short list is kept for long, and so is worth this many times what hedges for one day are.
_KEPT = 50


class Measure(NamedTuple):
    """A measure of risk: the length of `target` less `effect` times the positions. Its square has a `weight`."""

    weight: float
    target: Float[np.ndarray, " aim"]
    effect: sparse.csr_array  # [aim, position in use]


class Hedger:
    """Finds the deals that best offset a gradient, on top of a position that is `held`.

    `samples` are independent estimates of the gradient, on whose noise a short list does not deal. `risk` [position,
    quote] has a row for each position of `in_use`. Further `measures` of risk, and a function `kva` of the deals, may
    be added before solving.
    """

    def __init__(
        self,
        menu: Menu,
        gradient: Float[np.ndarray, " quote"],
        samples: Float[np.ndarray, "sample quote"] | None,
        risk: sparse.csr_array,
        moves: sparse.csr_array,
        settings: Hedging,
        held: Float[np.ndarray, " position"],
    ) -> None:
        self.menu, self.gradient, self.samples, self.risk, self.moves = menu, gradient, samples, risk, moves
        self.settings, self.held, self.used = settings, held, in_use(menu, held)
        self.measures = {DEVIATION: Measure(1.0, moves @ gradient, moves @ risk.T)}
        self.kva: Term | None = None
        self.dealable = np.isin(np.arange(menu.count), list(menu.instruments.tickets))
        # A quote's own instrument gains this much for each unit that the quote rises.
        own = np.arange(len(menu.chosen)), np.minimum(menu.chosen, menu.count - 1)
        self.cost = menu.column("cost", 0.0) + menu.column("bid_offer", 0.0) / 2 * np.abs(risk[own])

    def position(self, dealt: np.ndarray) -> Float[np.ndarray, " position"]:
        """Return the held hedges plus these notionals of the chosen instruments."""
        return self.held + np.bincount(self.menu.chosen, dealt, len(self.held))

    def left(self, dealt: np.ndarray) -> dict[str, np.ndarray]:
        """Return what is left of each measure, after the held hedges and these notionals of the chosen instruments."""
        position = self.position(dealt)[self.used]
        return {name: measure.target - measure.effect @ position for name, measure in self.measures.items()}

    def gradient_left(self, dealt: np.ndarray) -> Float[np.ndarray, " quote"]:
        """Return the gradient of the metric less the value of the held hedges and of these deals."""
        return self.gradient - self.position(dealt)[self.used] @ self.risk

    def ranking(self, dealt: np.ndarray) -> dict[int, float]:
        """Return the deals with the share of the variance that each removes, the most useful first.

        What they remove together is split by what each instrument explains beyond those before it, as in a stepwise
        regression. At its own size, one leg of a curve trade would seem to add risk, and the other to remove too much.
        """
        # Less than a hundredth of a unit of currency is rounding.
        deals = np.flatnonzero(np.abs(dealt) >= 0.01)
        before, after = (self.left(notionals)[DEVIATION] for notionals in (0 * dealt, dealt))
        effects = self.measures[DEVIATION].effect[:, deals].toarray()
        overlap, exposed, explained = effects.T @ effects, before @ effects, np.full(len(deals), -1.0)
        least, order = 1e-12 * np.diag(overlap) + np.finfo(float).tiny, []
        for _ in deals:
            own = np.maximum(np.diag(overlap), least)
            order.append(best := np.where(explained < 0, exposed**2 / own, -1).argmax())
            explained[best], made_up = exposed[best] ** 2 / own[best], overlap[best] / own[best]
            overlap, exposed = overlap - np.outer(made_up, overlap[best]), exposed - made_up * exposed[best]
        removed = (before @ before - after @ after) / (before @ before or 1)
        return {int(deals[n]): removed * explained[n] / (explained.sum() or 1) for n in order}

    def solve(self, *, allow_idle: bool = False) -> Float[np.ndarray, " instrument"]:
        """Return the signed notional to deal in each chosen instrument, or in a few of them if the menu is short.

        Otherwise an instrument that has no risk is refused, unless `allow_idle`.
        """
        if self.menu.is_short:
            return self._short_list()
        # By default, being rid of all the unhedged risk is worth one standard deviation of it.
        variance = sum(measure.weight * measure.target @ measure.target for measure in self.measures.values())
        problem = self._problem(self.settings.risk_aversion or 1 / (np.sqrt(variance) or 1), allow_idle=allow_idle)
        return problem.among(np.arange(len(self.cost))).solve()

    def _short_list(self) -> Float[np.ndarray, " instrument"]:
        squares = {name: measure.weight * measure.target @ measure.target for name, measure in self.measures.items()}
        dealable = self.moves @ (self.gradient * self.dealable)
        # Held hedges are a risk of their own once the book that they hedged has gone.
        stray = self.moves @ (self.held[self.used] @ self.risk)
        variance = sum((squares | {DEVIATION: max(dealable @ dealable, stray @ stray)}).values())
        aversion = self.settings.risk_aversion or _KEPT / (np.sqrt(variance) or 1)
        problem, samples = self._problem(aversion, allow_idle=True), self.samples
        noise = np.zeros((len(problem.target), 0 if samples is None else len(samples)))
        if samples is not None and len(samples) > 1:
            errors = (samples - samples.mean(axis=0)) / np.sqrt(len(samples) * (len(samples) - 1))
            noise[: len(dealable)] = np.sqrt(aversion) * (self.moves @ errors.T)
        least = self.settings.least_share * aversion * variance
        return ShortList(problem, self.settings.most_tickets, least, noise).solve(round_off=self.menu.is_usual)

    def _problem(self, aversion: float, *, allow_idle: bool) -> Problem:
        menu, held = self.menu, self.menu.against_limits(self.held)
        scales = {name: np.sqrt(aversion * measure.weight) for name, measure in self.measures.items()}
        target = np.concatenate([scales[name] * left for name, left in self.left(0 * held).items()])
        effects = [scales[name] * measure.effect[:, : len(held)] for name, measure in self.measures.items()]
        effect, limit, lot = sparse.vstack(effects, format="csc"), menu.column("limit", np.inf), menu.column("lot", 0.0)
        lower, upper = np.where(menu.chosen < menu.count, -limit, 0) - held, limit - held
        if not self.settings.may_sell_protection:
            # Protection that is held may be sold again, and a short position need not be closed.
            buys, to_sell = menu.protection_to_sell(self.held)
            lower = np.where(buys > 0, np.maximum(lower, np.minimum(-to_sell, upper)), lower)
            upper = np.where(buys < 0, np.minimum(upper, np.maximum(to_sell, lower)), upper)
        least, most = whole_lots(lower, upper, np.where(lot > 0, lot, 1))
        is_idle, is_stuck = (abs(effect).sum(axis=0) == 0) & (not allow_idle), (lot > 0) & (least > most)
        for row, idle, stuck in zip(menu.terms.values(), is_idle, is_stuck, strict=True):
            if idle:
                raise InputError(
                    f"{row.quote or row.trade} does not move under the covariance; add it there", row.where
                )
            if stuck:
                raise InputError("no whole number of lots brings the position within the limit; raise it", row.where)
        return Problem(target, effect, self.settings.ridge, self.cost, lower, upper, lot, self.kva)


def in_use(menu: Menu, held: np.ndarray) -> np.ndarray:
    """Return the positions of the chosen instruments, and then of any others that are held."""
    return np.append(menu.chosen, np.setdiff1d(np.flatnonzero(held), menu.chosen))
