"""Finds the quote at fault when a curve cannot be bootstrapped: the first that the shorter ones leave no room for."""

from dataclasses import replace

import numpy as np

from xvajax.curves._bootstrap import CurvePlan, CurveSystem
from xvajax.curves._credit import CreditCurve
from xvajax.curves._credit_contracts import CreditContracts
from xvajax.numerics import Array, Program

NO_DISCOUNT_FACTOR = "no discount factor reprices it, given the shorter quotes; check its value and unit"
NO_HAZARD_RATE = (
    "no hazard rate of 0 or more reprices it, given the shorter quotes; check it against them and the recovery rate"
)
_solve_curves, _solve_credit = Program(CurveSystem.solve), Program(CreditCurve.solve)


def unmet_rate_quote(plan: CurvePlan, quotes: np.ndarray) -> int:
    """Return the position of the first rate quote that cannot be met, taking instruments by their last dates."""
    rank = np.argsort(np.argsort(plan.pillars[: len(plan.system.is_par_rate)], kind="stable"))
    good, bad = 0, len(rank)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if np.all(_solve_curves(plan.system, quotes, rank < middle)[1]) else (good, middle)
    return int(plan.system.quote[np.flatnonzero(rank == good)[0]])


def unmet_credit_quote(curve: CreditCurve, own_quotes: Array, contracts: CreditContracts, levels: Array) -> int:
    """Return the position of the first of one name's credit quotes that cannot be met.

    A position past the job's quotes is that of a proxy's spread.
    """
    for pillar in range(int(curve.used.sum())):
        shorter = replace(curve, used=np.arange(len(curve.used)) <= pillar)
        if not np.all(_solve_credit(shorter, own_quotes, contracts, levels)[1]):
            break
    return int(curve.quote[pillar])
