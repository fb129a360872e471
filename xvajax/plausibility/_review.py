"""Gathers a job's warnings, and gives each one once."""

import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from xvajax._errors import MOST_PROBLEMS, InputError, InputWarning, Problems, counted
from xvajax.job import Counterparty, NettingSet
from xvajax.plausibility._amounts import Sizes
from xvajax.plausibility._coverage import no_live_trade, short_curves
from xvajax.plausibility._cubes import cube_warnings
from xvajax.plausibility._levels import Levels
from xvajax.plausibility._parties import balance_warnings, party_warnings, shock_warnings
from xvajax.plausibility._past import fixing_warnings, history_warnings
from xvajax.plausibility._quotes import quote_warnings
from xvajax.plausibility._settings import setting_warnings
from xvajax.plausibility._trades import break_warnings, trade_warnings, value_warnings
from xvajax.plausibility._unused import unused_input
from xvajax.products import Trade
from xvajax.resolve import Resolved

_MOST_SHOWN = 20


class Doubts(InputError):
    """Warnings that a strict run has made errors."""


class Review:
    """A job's warnings.

    Making a review gives those that need no calibration. If it is `strict`, they are raised as an `InputError`.
    """

    def __init__(self, resolved: Resolved, strict: bool) -> None:
        job = resolved.job
        self._resolved, self._strict, self._settings = resolved, strict or job.warnings.strict, job.warnings
        self._levels = levels = Levels(job, resolved.quotes)
        self._sizes = Sizes(levels)
        self._warnings, problems = list[InputWarning](), Problems()
        # These are generators, so one that finds an outright error raises it inside `noting`, and the rest still run.
        for candidates in (
            unused_input(resolved),
            quote_warnings(levels),
            setting_warnings(levels),
            short_curves(resolved),
            fixing_warnings(levels),
            history_warnings(job.history, job.as_of),
            no_live_trade(resolved),
            trade_warnings(levels, (*job.trades, *job.cleared_trades, *job.hedge_trades)),
            self._sizes.notional_warnings(),
            party_warnings(job.counterparties, job.netting_sets),
            self._sizes.agreement_warnings(job.netting_sets),
            shock_warnings(job),
        ):
            with problems.noting():
                self._warnings += candidates
        problems.refuse()
        self.has_values = False
        self._give(self._warnings)

    def examine(
        self,
        trades: Sequence[Trade],
        netting_sets: Sequence[NettingSet] = (),
        counterparties: Sequence[Counterparty] = (),
    ) -> None:
        """Give the warnings of rows that are not the job's own, such as a new deal. They stay out of the table."""
        of_trades = [*trade_warnings(self._levels, trades), *self._sizes.notional_warnings(trades)]
        of_parties = [*party_warnings(counterparties, netting_sets), *self._sizes.agreement_warnings(netting_sets)]
        self._give(of_trades + of_parties)

    def add_values(self, values: Sequence[float], reports: Mapping[str, Any], implied: Callable[[], Any]) -> None:
        """Give the warnings that show at the job's own quotes, in each trade's value and as in `cube_warnings`."""
        portfolio, by_set = self._resolved.portfolio, defaultdict[str, float](float)
        for trade, value in zip(portfolio.trades, values, strict=True):
            by_set[trade.netting_set] += value
        named = {warning.subject for warning in self._warnings if warning.name == "off-market"}
        trades = [[row for row, _ in rows] for rows in portfolio.rows]
        new = [warning for warning in value_warnings(self._levels, trades, values) if warning.subject not in named]
        new += break_warnings(self._levels, trades, values)
        new += balance_warnings(portfolio.job, by_set)
        new += cube_warnings(self._resolved, reports, implied)
        self._give(new)
        self._warnings, self.has_values = self._warnings + new, True

    def add(self, warning: InputWarning) -> None:
        """Give a warning that only the paths could show."""
        self._give([warning])
        self._warnings.append(warning)

    def table(self) -> pd.DataFrame:
        """Return the warnings as a table of `warning, subject, place, value, message, accepted`."""
        rows = [
            (row.name, row.subject, row.where, row.value, row.problem, self._settings.accepts(row))
            for row in self._warnings
        ]
        table = pd.DataFrame(rows, columns=["warning", "subject", "place", "value", "message", "accepted"])
        return table.astype({"value": float, "accepted": bool})

    def _give(self, candidates: Iterable[InputWarning]) -> None:
        due = [warning for warning in candidates if not self._settings.accepts(warning)]
        if due and self._strict:
            error = Doubts(due[0].explained, due[0].where)
            error.others = [InputError(warning.explained, warning.where) for warning in due[1:MOST_PROBLEMS]]
            raise error
        if rest := due[_MOST_SHOWN:]:
            problem = f"has {counted(len(rest), 'more warning')}; the table `warnings` lists them all"
            due[_MOST_SHOWN:] = [InputWarning("", "", self._resolved.job.where, problem)]
        for warning in due:
            warnings.warn(warning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """Return the stack level of the first caller outside xvajax, so that a warning shows the user's own line."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("xvajax."):
        frame, depth = frame.f_back, depth + 1
    return depth
