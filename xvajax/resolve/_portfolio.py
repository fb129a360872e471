"""A job's trades as pieces, before any is expanded into flows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xvajax._errors import InputError, located
from xvajax.conventions import CLASSES, Conventions, days
from xvajax.job import Job
from xvajax.market import Curves, Fixings, FxTree
from xvajax.models import Models
from xvajax.pricers import formulas, with_formula
from xvajax.products import Modelled, Piece, Trade, check_market, expand, expand_options
from xvajax.resolve._book import Book, Layout

_NEVER = np.datetime64("2199-01-01")


@dataclass(frozen=True)
class Portfolio:
    """A job's trades as pieces, with the market that they are read against. `trades` holds each trade's first row."""

    job: Job
    trades: list[Trade]
    rows: list[list[tuple[Trade, list[Piece]]]]  # [trade]: its rows, with their pieces
    members: list[list[int]]  # [netting set]: its trades
    conventions: Conventions
    fixings: Fixings
    curves: Curves
    modelled: Modelled
    breaks: dict[str, float]  # by id, for trades that are shifted to their booked value; 0 until `with_breaks`

    @classmethod
    def of(cls, job: Job, conventions: Conventions, fixings: Fixings, curves: Curves) -> Self:
        rows: dict[str, list[tuple[Trade, list[Piece]]]] = {}
        modelled, with_formulas = _modelled(job.models, curves.fx), formulas()
        for trade in job.trades:
            trade_rows = rows.setdefault(trade.trade, [])
            with located(trade.where):
                check_breaks(trade, trade_rows[0][0] if trade_rows else trade, job)
                pieces = modelled.pieces(trade.booked_pieces(conventions, fixings))
                if type(trade) in with_formulas:
                    pieces = [with_formula(trade, piece, modelled, conventions, fixings.as_of) for piece in pieces]
                trade_rows.append((trade, pieces))
        trades = [booked_rows[0][0] for booked_rows in rows.values()]
        members: dict[str, list[int]] = {terms.netting_set: [] for terms in job.netting_sets}
        for number, trade in enumerate(trades):
            members[trade.netting_set].append(number)
        breaks = {row.trade: 0.0 for row in job.trades if job.xva.shift_to_booked and row.booked_value is not None}
        market = conventions, fixings, curves, modelled
        return cls(job, trades, list(rows.values()), list(members.values()), *market, breaks)

    def booked_values(self) -> dict[str, float]:
        """Return the booked value of each trade that has one, by id. It is the sum over the rows that give it."""
        booked = dict[str, float]()
        for row in self.job.trades:
            if row.booked_value is not None:
                booked[row.trade] = booked.get(row.trade, 0.0) + row.booked_value
        return booked

    def pieces(self, netting_set: int) -> list[Piece]:
        """Return the pieces of all the trades in one netting set."""
        return [piece for trade in self.members[netting_set] for _, pieces in self.rows[trade] for piece in pieces]

    def layout(self, sets: Sequence[int]) -> Layout:
        """Return the layout of the netting sets at some positions, with their trades in the sets' order."""
        return Layout.of(self.job, [self.job.netting_sets[n] for n in sets], [len(self.members[n]) for n in sets])

    def book(self, sets: Sequence[int]) -> Book:
        """Return the netting sets at some positions, with their trades expanded into flows and options."""
        numbers = np.array([trade for n in sets for trade in self.members[n]], int)
        rows = [(owner, row, pieces) for owner, n in enumerate(numbers.tolist()) for row, pieces in self.rows[n]]
        places = [trade.where for _, trade, _ in rows]
        flows = expand(((n, piece) for n, row in enumerate(rows) for piece in row[2]), self.fixings, places)
        check_market(flows, self.curves, places)
        flows["owner"] = np.array([row[0] for row in rows], int)[flows["owner"]]
        trades, pieces = [self.trades[n] for n in numbers], [(row[0], piece) for row in rows for piece in row[2]]
        options = expand_options(pieces, self.fixings, self.conventions, places := [trade.where for trade in trades])
        for table in options.values():
            flows = np.concatenate([flows, table.sure]) if len(table.sure) else flows
            check_market(table.needs, self.curves, places)
        ends = days([trade.mandatory_break or _NEVER for trade in trades])
        if self.job.xva.mutual_breaks == "exercised":
            ends = np.minimum(ends, days([trade.mutual_break or _NEVER for trade in trades]))
        options = {kind: table for kind, table in options.items() if len(table.owner)}
        breaks = {owner: self.breaks[trade.trade] for owner, trade in enumerate(trades) if trade.trade in self.breaks}
        return Book(np.array(sets), numbers, trades, self.layout(sets), ends, pieces, flows, options, breaks)


def _modelled(models: Models, fx: FxTree) -> Modelled:
    smiles = {name for name, pair in fx.link.items() if pair in models.fx and models.fx[pair].has_smile}
    smiles |= {f"{kind}/{name}" for kind in CLASSES for name, model in getattr(models, kind).items() if model.has_smile}
    factored = {name[:3] for name, model in (models.rates | models.basis).items() if model.has_factors}
    rate_smiles = {name for name, model in models.rates.items() if model.has_smile}
    return Modelled(frozenset(smiles), frozenset(factored), frozenset(rate_smiles), fx)


def check_breaks(trade: Trade, first: Trade, job: Job) -> None:
    """Refuse a break that has passed, or that differs from that of the trade's first row."""
    for key in ("mandatory_break", "mutual_break"):
        date = getattr(trade, key)
        if date and date <= job.as_of:
            raise InputError(f"{date} is not after as_of; give the next break, or remove it", key=key)
        if date != getattr(first, key):
            raise InputError(f"{date} differs from that of {first.where}; give a trade's legs the same", key=key)
