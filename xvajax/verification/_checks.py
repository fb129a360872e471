"""Verdicts, and the room that a comparison leaves for sampling error."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

PASSED, FAILED, INCONCLUSIVE, SKIPPED = VERDICTS = "passed", "failed", "inconclusive", "skipped"
# The chance that sampling error alone fails any comparison of one family.
FALSE_ALARM = 0.01
# By the paths' precision, the share of a netting set's largest adjustment that a difference may owe to rounding.
ROUNDING = {"float64": 1e-7, "float32": 1e-5}


class Check(NamedTuple):
    """A row of the table of checks."""

    check: str
    subject: str
    metric: str
    verdict: str
    comparisons: int = 0
    tolerance_used: float = np.nan
    resolution: float = np.nan
    note: str = ""


def errors_allowed(comparisons: int, samples: int) -> float:
    """Return how many standard errors each of so many comparisons may be out by: Student's t, with Bonferroni's bound.

    >>> round(errors_allowed(1, 8), 2), round(errors_allowed(300, 8), 2)
    (3.5, 9.35)
    """
    return float(-stdtrit(samples - 1, FALSE_ALARM / 2 / max(comparisons, 1)))


def tolerance_used(rows: pd.DataFrame) -> pd.Series:
    """Return each row's `difference` as a share of its `tolerance`, without a sign."""
    return (rows["difference"].abs() / rows["tolerance"]).where(rows["difference"] != 0, 0.0)


def outcome(checks: pd.DataFrame) -> str:
    """Return a sentence with the verdict on a whole table of checks, and the number of each verdict."""
    counts = checks["verdict"].value_counts()
    listed = ", ".join(f"{counts.get(verdict, 0):,} {verdict}" for verdict in VERDICTS)
    return f"{'Failed' if FAILED in counts else 'No check failed'}: {listed}."
