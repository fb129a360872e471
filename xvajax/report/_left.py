"""What the tickets do, as the summary and the report both say it."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from xvajax.adjustments import WITHOUT_KVA
from xvajax.hedging import DEVIATION
from xvajax.job import Job
from xvajax.report._ladders import LADDERS, rung_of

_MOST_NAMED = 2
# A sensitivity that is less than this is written as 0.
_NO_RISK = 0.005


class Left(NamedTuple):
    """A risk before and after the tickets, in the job's currency. `per` is its shift, if it is a sensitivity."""

    name: str
    before: float
    after: float
    per: str = ""


def plain_metric(job: Job, tables: Mapping[str, pd.DataFrame], metric: str) -> str:
    """Return a hedged metric's name, which is `total` for the total without KVA if the total holds none."""
    holds_kva = "kva" in job.xva.in_total(tables["xva"]["metric"].unique().tolist())
    return "total" if metric == WITHOUT_KVA and not holds_kva else metric


def deviation(tables: Mapping[str, pd.DataFrame], dealable: bool | None = None) -> Left:
    """Return the standard deviation of a day's P&L: in all, or from the quotes that can or cannot be dealt on."""
    which = {None: "", True: " that can be dealt on", False: " that cannot be dealt on"}[dealable]
    measures = tables["tickets_summary"]
    row = measures[measures["measure"] == DEVIATION + which].iloc[0]
    return Left("Standard deviation of a day's P&L", float(row["before"]), float(row["after"]))


def risks_left(job: Job, tables: Mapping[str, pd.DataFrame], dealable: bool) -> list[Left]:
    """Return each ladder's net sensitivity, over the quotes that can be dealt on or over those that cannot.

    Where only part of a ladder cannot be dealt on, as with the bank's own spreads, its name says which.
    """
    risk, parts, has_instruments = (
        tables["tickets_risk"],
        defaultdict[str, list[tuple[str, float, float]]](list),
        set[str](),
    )
    for quote, before, after, can in zip(job.quotes, risk["before"], risk["after"], risk["dealable"], strict=True):
        rung = rung_of(quote, job.as_of)
        if can:
            has_instruments.add(rung.ladder)
        if can == dealable and max(abs(before), abs(after)) >= _NO_RISK:
            row = "the bank's own" if rung.row == job.bank else rung.row
            parts[rung.ladder].append((row, rung.sign * before, rung.sign * after))
    lines = []
    for ladder in (ladder for ladder in LADDERS if ladder in parts):
        rows, before, after = zip(*parts[ladder], strict=True)
        names = list(dict.fromkeys(rows))
        named = ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        name = f"{ladder}: {named}" if ladder in has_instruments and not dealable else ladder
        lines.append(Left(name, sum(before), sum(after), LADDERS[ladder].shift))
    return lines
