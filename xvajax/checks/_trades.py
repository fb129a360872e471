"""What each trade gets wrong, and what the trades need of the market."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from xvajax._errors import MOST_PROBLEMS, InputError, located
from xvajax.checks._findings import Finding, Findings
from xvajax.conventions import Conventions, days, is_asset
from xvajax.job import Job
from xvajax.market import Fixings
from xvajax.products import Piece, Trade, expand, expand_options, uneven_weights
from xvajax.resolve import check_breaks

_AT_ONCE = 4096
Rows = Sequence[tuple[Trade, list[Piece]]]


def stand_in(name: str) -> float:
    """Return a value in the valid range of an index, to stand in for a fixing that is missing."""
    return 0.01 if "-" in name and not is_asset(name) else 1.0


class Forgiving(Fixings):
    """Notes each fixing that is missing, and goes on with a stand-in."""

    def __init__(self, as_of: dt.date, conventions: Conventions) -> None:
        super().__init__((), as_of, conventions)
        self.missing: set[tuple[str, dt.date]] = set()

    def value(self, name: str, date: np.datetime64 | dt.date) -> float:
        try:
            return super().value(name, date)
        except InputError:
            self.missing.add((name, days(date).item()))
            return stand_in(name)

    def taken(self) -> set[tuple[str, dt.date]]:
        """Return the fixings that have been missed since the last call, and forget them."""
        missing, self.missing = self.missing, set()
        self.compounded.clear()
        return missing


class TradeNeeds:
    """The `sound` trades, and each index, currency and missing fixing of theirs, with a trade that needs it."""

    def __init__(
        self, job: Job, conventions: Conventions, fixings: Forgiving, findings: Findings, *, cleared: bool = False
    ) -> None:
        self._conventions, self._fixings, self._findings = conventions, fixings, findings
        self.sound: list[Trade] = []
        self.indices: dict[str, str] = {}
        self.currencies: dict[str, str] = {}
        self.missing: set[tuple[str, dt.date]] = set()
        self._first_to_miss: dict[str, str] = {}
        rows, first = [], dict[str, Trade]()
        for trade in job.cleared_trades if cleared else job.trades:
            with findings.noting(trade.where):
                check_breaks(trade, first.setdefault(trade.trade, trade), job)
                rows.append((trade, trade.booked_pieces(conventions, fixings)))
            if fixings.missing:
                self._note(fixings.taken(), trade)
        for start in range(0, len(rows), _AT_ONCE):
            self._search(rows[start : start + _AT_ONCE])
        for name, date in sorted(self.missing):
            findings[Finding("fixing", self._first_to_miss[name], name, date, "is missing; add it to fixings")] = None

    def _note(self, missing: set[tuple[str, dt.date]], trade: Trade) -> None:
        self.missing |= missing
        self._first_to_miss = {name: trade.where for name, _ in missing} | self._first_to_miss

    def _search(self, rows: Rows) -> None:
        """Expand trades into flows, and record what they need.

        Trades expand far faster together, so they are halved only to find one that fails or lacks a fixing.
        """
        places = [trade.where for trade, _ in rows]
        pieces = [(n, piece) for n, row in enumerate(rows) for piece in row[1]]
        failure, tables = None, []
        try:
            with located(places[0]):
                options = expand_options(pieces, self._fixings, self._conventions, places).values()
                tables = [expand(pieces, self._fixings, places), *(option.needs for option in options)]
        except InputError as error:
            failure = error
        missing = self._fixings.taken()
        if len(rows) > 1 and (failure or {name for name, _ in missing} - self._first_to_miss.keys()):
            for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
                if len(self._findings) < 4 * MOST_PROBLEMS:
                    self._search(half)
            return None
        if failure:
            return self._findings.problem(failure)
        self._note(missing, rows[0][0])
        self.sound += [trade for trade, _ in rows]
        columns = ("index", self.indices), ("currency", self.currencies), ("reset_currency", self.currencies)
        for flows in tables:
            for column, needs in columns:
                for name, owner in dict(zip(flows[column][::-1], flows["owner"][::-1], strict=True)).items():
                    if name:
                        needs.setdefault(name, places[owner])
            for index, (positions, _) in uneven_weights(flows).items():
                self.indices.setdefault(index, places[flows["owner"][positions[0]]])
        return None
