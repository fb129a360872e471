"""Holds some of a job's trades as pieces and flows, with the netting sets in law that they fall into."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from xvajax.conventions import days, years_between
from xvajax.job import Job, NettingSet
from xvajax.market import RATED
from xvajax.numerics import Grouping, PaddingSizes, pad
from xvajax.products import (
    Asian,
    AssetOption,
    Barrier,
    Exercisable,
    FxOption,
    Optionlets,
    Options,
    Piece,
    Positions,
    Term,
    Trade,
    Unnetted,
)

# Trades that may be valued as contracts, and that never pay their seller.
_OPTIONS = (FxOption, AssetOption, Barrier, Asian, Exercisable)


def stands_apart(job: Job, terms: NettingSet) -> bool:
    """Say whether a rule needs the value of each of a netting set's trades, and not only their sum."""
    by_gross_value = job.capital is not None and job.capital.regime == "basel-2011"
    return not terms.netting or by_gross_value or terms.initial_margin == "schedule"


@dataclass(frozen=True)
class Layout:
    """How trades are grouped into rows, rows into netting sets in law, and those into the job's netting sets.

    A row is what the pricers value: a whole netting set, or one trade where a rule needs its value. A netting set
    without netting is one netting set in law for each of its trades.
    """

    row: Int[np.ndarray, " trade"]
    rows: Grouping
    reported: Grouping  # without any padding
    agreements: list[NettingSet]  # [netting set in law]

    @classmethod
    def of(cls, job: Job, sets: Sequence[NettingSet], trades: Sequence[int]) -> Self:
        """Lay out some netting sets, one set's trades after another's. `trades` is the number of trades in each."""
        row, row_set, owner = list[int](), list[int](), list[int]()
        for number, (terms, trade_count) in enumerate(zip(sets, trades, strict=True)):
            apart = stands_apart(job, terms)
            count = max(trade_count, 1) if apart else 1
            row += [len(row_set) + n * apart for n in range(trade_count)]
            row_set += [len(owner) + n * (not terms.netting) for n in range(count)]
            owner += [number] * (1 if terms.netting else count)
        return cls(np.array(row, int), _grouping(row_set), _grouping(owner), [sets[number] for number in owner])

    def padded(self, sets: int, padding: PaddingSizes) -> Self:
        """Return the layout padded to `sets` netting sets in law, with empty ones that repeat the agreements.

        If any netting set in law has several rows, spare rows are added too.
        """
        real = len(self.agreements)
        row_set = np.append(self.rows.of(np.arange(self.rows.members)), np.arange(real, sets))
        if self.rows.group is not None:
            row_set = pad(row_set, padding("rows", len(row_set)), row_set[-1])
        agreements = [self.agreements[n % real] for n in range(max(sets, real))]
        return replace(self, rows=_grouping(row_set.tolist()), agreements=agreements)

    @property
    def netting_set(self) -> Int[np.ndarray, " trade"]:
        """Return the position of each trade's netting set in law."""
        return np.asarray(self.rows.of(self.row))

    @property
    def owner(self) -> Int[np.ndarray, " set"]:
        """Return the position of the job's netting set that each netting set in law is part of."""
        return np.asarray(self.reported.of(np.arange(self.reported.members)))


def _credit_class(job: Job, name: str) -> str:
    """Return a credit name's SA-CCR subclass. A name that is unrated, or is not a counterparty, counts as BB."""
    rating = next((party.rating for party in job.counterparties if party.counterparty == name), "unrated")
    if name in job.credit.indices:
        return "investment-grade-index" if rating in RATED[:4] else "speculative-index"
    return "BB" if rating == "unrated" else rating


def _grouping(group: list[int]) -> Grouping:
    count = group[-1] + 1
    return Grouping(None if count == len(group) else np.array(group), len(group), count)


@dataclass(frozen=True)
class Book:
    """Some netting sets, with their trades expanded into pieces, flows and options.

    The owner of each of those is a position in `trades`, which holds each trade's first row.
    """

    sets: Int[np.ndarray, " set"]  # positions among the job's netting sets
    numbers: Int[np.ndarray, " trade"]  # positions among the job's trades
    trades: list[Trade]
    layout: Layout
    ends: Shaped[np.ndarray, " trade"]  # the date of the break that it is taken to end on
    pieces: list[tuple[int, Piece]]
    flows: Shaped[np.ndarray, " flow"]
    options: dict[type, Options]
    # By position: the booked value less the model's, for trades whose exposure is shifted by that.
    breaks: dict[int, float] = field(default_factory=dict)

    def currencies(self, job: Job) -> dict[str, str]:
        """Return each currency that must be simulated, with a place in the input that needs it."""
        agreements = self.layout.agreements
        needed = {terms.collateral_currency[0]: terms.where for terms in agreements if terms.collateral_currency}
        needed[job.currency] = job.where
        for flows in (*(options.needs for options in self.options.values()), self.flows):
            for column in ("currency", "reset_currency"):
                codes, names = pd.factorize(flows[column])
                owners = zip(names, flows["owner"][np.unique(codes, return_index=True)[1]], strict=True)
                needed |= {name: self.trades[owner].where for name, owner in owners if name}
        return needed

    def last_payments(self, as_of: np.datetime64) -> Shaped[np.ndarray, " trade"]:
        """Return the date of each trade's last payment if no break ends it, or `as_of` if that is later."""
        last = np.full(len(self.trades), as_of, "M8[D]")
        # NumPy is far quicker at this with whole numbers than with dates.
        np.maximum.at(last.view(int), self.flows["owner"].astype(int), self.flows["pay"].astype(int))
        for options in self.options.values():
            np.maximum.at(last, options.owner, options.last_payment)
        return last

    def set_ends(self, as_of: np.datetime64) -> Shaped[np.ndarray, " set"]:
        """Return the date on which the last trade of each netting set in law ends, allowing for breaks."""
        ends = np.full(len(self.layout.agreements), as_of)
        np.maximum.at(ends, self.layout.netting_set, np.minimum(self.last_payments(as_of), self.ends))
        return ends

    def set_notionals(self) -> Float[np.ndarray, "set 1"]:
        """Return the sum of the trades' notionals in each netting set in law, in whatever units they have."""
        totals = np.zeros((len(self.layout.agreements), 1))
        np.add.at(totals[:, 0], self.layout.netting_set, [trade.notional for trade in self.trades])
        return totals

    def positions(self, job: Job, times: np.ndarray, currencies: list[str]) -> Positions:
        """Return the trades as regulation sees them."""
        as_of, sets = days(job.as_of)[()], len(self.layout.agreements)
        positions = Positions(as_of, times, currencies, sets, job.assets, partial(_credit_class, job))
        by_trade = defaultdict(list)
        for owner, piece in self.pieces:
            by_trade[owner].append(piece)
        netting_set, until = self.layout.netting_set, years_between(as_of, self.ends)
        last = years_between(as_of, self.last_payments(as_of))

        def term(owner: int) -> Term:
            date = self.trades[owner].mandatory_break
            latest = float(years_between(as_of, date)) if date else np.inf
            return Term(int(owner), int(netting_set[owner]), until[owner], latest, last[owner])

        live = last > 0
        live[np.concatenate([np.zeros(0, int), *(options.owner for options in self.options.values())])] = True
        for owner in np.flatnonzero(live).tolist():
            positions.add(term(owner), by_trade[owner], self.trades[owner].where)
            if not self.layout.agreements[netting_set[owner]].netting:
                is_option = isinstance(self.trades[owner], _OPTIONS)
                positions.unnetted.append(Unnetted(term(owner), by_trade[owner], is_option))
        if caplets := self.options.get(Optionlets):
            table = caplets.items
            columns = table.held * table.notional, table.strike, table.size, table.payout
            for flow, *terms in zip(table.floating, *columns, strict=True):
                positions.add_caplet(term(flow["owner"]), flow, *terms)
        return positions
