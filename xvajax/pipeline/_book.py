"""A job's trades as pieces and flows, and the netting sets in law that they fall into."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np

from xvajax._errors import InputError, located
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import days, years_between
from xvajax.exposure._valuer import Grouping
from xvajax.job._job import Job
from xvajax.job._parties import NettingSet
from xvajax.market._curves import Curves
from xvajax.market._fixings import Fixings
from xvajax.products._flows import expand
from xvajax.products._options import Options, expand_options
from xvajax.products._pieces import Optionlets, Piece
from xvajax.products._positions import Positions, Term
from xvajax.products._trade import Trade
from xvajax.products._values import check_market

_NEVER = np.datetime64("2199-01-01")


@dataclass(frozen=True)
class Layout:
    """Trades make rows, rows make netting sets in law, and those make the job's."""

    row: np.ndarray  # [trade]
    rows: Grouping
    reported: Grouping
    agreements: list[NettingSet]  # [netting set in law]

    @classmethod
    def of(cls, job: Job, netting_set: np.ndarray) -> Self:
        row, row_set, owner = np.zeros(len(netting_set), int), list[int](), list[int]()
        order = np.argsort(netting_set, kind="stable")
        members = np.split(order, np.searchsorted(netting_set[order], np.arange(1, len(job.netting_sets))))
        by_gross_value = job.capital is not None and job.capital.regime == "basel-2011"
        for number, (terms, trades) in enumerate(zip(job.netting_sets, members, strict=True)):
            apart = not terms.netting or by_gross_value or terms.initial_margin == "schedule"
            count = max(len(trades), 1) if apart else 1
            row[trades] = len(row_set) + np.arange(len(trades)) * apart
            row_set += [len(owner) + n * (not terms.netting) for n in range(count)]
            owner += [number] * (1 if terms.netting else count)
        return cls(row, _grouping(row_set), _grouping(owner), [job.netting_sets[number] for number in owner])

    @property
    def netting_set(self) -> np.ndarray:
        """[trade]: its netting set in law."""
        return self.rows.of(self.row)


def _grouping(group: list[int]) -> Grouping:
    count = group[-1] + 1
    return Grouping(None if count == len(group) else np.array(group), len(group), count)


@dataclass(frozen=True)
class Book:
    """Pieces, flows and options are each owned by a position in `trades`, which holds each trade's first row."""

    trades: list[Trade]
    layout: Layout
    ends: np.ndarray  # [trade]: the break that it is taken to end on
    pieces: list[tuple[int, Piece]]
    flows: np.ndarray
    options: dict[type, Options]

    @classmethod
    def of(cls, job: Job, conventions: Conventions, fixings: Fixings, curves: Curves) -> Self:
        first: dict[str, Trade] = {}
        by_row = []
        for row, trade in enumerate(job.trades):
            with located(trade.where):
                _check_breaks(trade, first.setdefault(trade.trade, trade), job)
                by_row += [(row, piece) for piece in trade.pieces(conventions, fixings)]
        places = [trade.where for trade in job.trades]
        flows = expand(by_row, fixings, places)
        check_market(flows, curves, places)
        numbers = {name: number for number, name in enumerate(first)}
        owners = np.array([numbers[trade.trade] for trade in job.trades], int)
        flows["owner"], pieces = owners[flows["owner"]], [(int(owners[row]), piece) for row, piece in by_row]
        # By trade, which is the order that the regulatory positions of options come in too.
        pieces.sort(key=lambda owned: owned[0])
        trades, sets = list(first.values()), {one.netting_set: number for number, one in enumerate(job.netting_sets)}
        options = expand_options(pieces, fixings, conventions, places := [trade.where for trade in trades])
        flows = np.concatenate([flows, *(one.sure for one in options.values())])
        for one in options.values():
            check_market(one.needs, curves, places)
        options = {kind: one for kind, one in options.items() if len(one.owner)}
        ends = days([trade.mandatory_break or _NEVER for trade in trades])
        if job.xva.mutual_breaks == "exercised":
            ends = np.minimum(ends, days([trade.mutual_break or _NEVER for trade in trades]))
        layout = Layout.of(job, np.array([sets[trade.netting_set] for trade in trades], int))
        return cls(trades, layout, ends, pieces, flows, options)

    def currencies(self, base: str, where: str) -> dict[str, str]:
        """Each currency that must be simulated, with a place that needs it."""
        needed = {base: where}
        flows = np.concatenate([self.flows, *(one.needs for one in self.options.values())])[::-1]
        for column in ("currency", "reset_currency"):
            owners = dict(zip(flows[column], flows["owner"], strict=True))
            needed |= {name: self.trades[owner].where for name, owner in owners.items() if name}
        collateral = {
            one.collateral_currency[0]: one.where for one in self.layout.agreements if one.collateral_currency
        }
        return collateral | needed

    def last_payments(self, as_of: np.datetime64) -> np.ndarray:
        """[trade]: the date of its last payment, were it not broken."""
        last = np.full(len(self.trades), as_of)
        np.maximum.at(last, self.flows["owner"], self.flows["pay"])
        for one in self.options.values():
            np.maximum.at(last, one.owner, one.last_payment)
        return last

    def positions(self, as_of: np.datetime64, times: np.ndarray, currencies: list[str]) -> Positions:
        """The trades as regulation sees them."""
        positions, by_trade = Positions(as_of, times, currencies, len(self.layout.agreements)), defaultdict(list)
        for owner, piece in self.pieces:
            by_trade[owner].append(piece)
        netting_set, until = self.layout.netting_set, years_between(as_of, self.ends)

        def term(owner: int) -> Term:
            date = self.trades[owner].mandatory_break
            return Term(int(netting_set[owner]), until[owner], float(years_between(as_of, date)) if date else np.inf)

        live = self.last_payments(as_of) > as_of
        live[np.concatenate([np.zeros(0, int), *(one.owner for one in self.options.values())])] = True
        for owner in np.flatnonzero(live).tolist():
            positions.add(term(owner), by_trade[owner], self.trades[owner].where)
        if caplets := self.options.get(Optionlets):
            table = caplets.items
            for flow, notional in zip(table.floating, table.held * table.notional, strict=True):
                positions.add_caplet(term(flow["owner"]), flow, notional)
        return positions


def _check_breaks(trade: Trade, first: Trade, job: Job) -> None:
    for key in ("mandatory_break", "mutual_break"):
        date = getattr(trade, key)
        if date and date <= job.as_of:
            raise InputError(f"{date} is not after as_of; give the next break, or remove it", key=key)
        if date != getattr(first, key):
            raise InputError(f"{date} differs from that of {first.where}; give a trade's legs the same", key=key)
