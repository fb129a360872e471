"""The limit on the EAD of what the bank has sold outside any netting or margin agreement (CRE52.1 and 52.2).

A sold option whose premium has been paid has no EAD. That of sold protection is at most its unpaid premiums.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from xvajax.conventions import days, years_between
from xvajax.numerics import Array, positive_part, pytree
from xvajax.pricers import OptionView
from xvajax.products import (
    Bermudan,
    FxVanilla,
    LinkedOption,
    Notional,
    Optionlets,
    Payment,
    Piece,
    Positions,
    Protection,
    Scripted,
    Unnetted,
)
from xvajax.simulation import Paths


class Sale(NamedTuple):
    """A trade whose EAD is limited."""

    trade: int
    netting_set: int
    applies: Float[np.ndarray, " date"]
    limit: Float[np.ndarray, "date currency"]


def _is_sold(piece: Piece, trade: Unnetted) -> bool:
    """Return whether a piece is an option that the bank has written, or an amount that it owes on one."""
    if isinstance(piece, Optionlets):
        return piece.stream.notional * (1 if piece.payout is None else piece.payout) <= 0
    if isinstance(piece, Bermudan):
        return piece.held < 0
    if isinstance(piece, FxVanilla) or (isinstance(piece, Scripted) and trade.is_option):
        return piece.notional < 0
    return isinstance(piece, LinkedOption | Payment) and piece.amount <= 0


def sales(positions: Positions) -> Iterator[Sale]:
    """Yield the sold options and the sold protection among the trades outside netting."""
    times = positions.times
    for trade in positions.unnetted:
        unpaid, pieces = np.zeros((len(times), len(positions.currencies))), list[Piece]()
        for piece in trade.pieces:
            if isinstance(piece, Payment) and piece.premium:
                due = years_between(positions.as_of, days(piece.date)) > times
                if piece.amount > 0 and due.any():
                    unpaid[:, positions.currencies.index(piece.currency)] += piece.amount * due
            elif not isinstance(piece, Notional):
                pieces.append(piece)
        if len(pieces) == 1 and isinstance(cover := pieces[0], Protection) and cover.notional < 0:
            dates = years_between(positions.as_of, days(cover.dates))
            accrual = (dates[1:] > times[:, None]) @ np.diff(dates) * 365 / 360
            unpaid[:, positions.currencies.index(cover.currency)] -= cover.notional * cover.coupon * accrual
            yield Sale(trade.term.trade, trade.term.netting_set, np.ones(len(times)), unpaid)
        elif pieces and all(_is_sold(piece, trade) for piece in pieces):
            yield Sale(trade.term.trade, trade.term.netting_set, np.where(unpaid.any(axis=1), 0.0, 1.0), 0 * unpaid)


@pytree
class SaleLimits:
    """The limits on the EAD of sold trades, on one date or stacked over the dates."""

    applies: Float[Array, "*date set"]
    limit: Float[Array, "*date set currency"]

    @classmethod
    def of(cls, sold: Sequence[Sale], positions: Positions) -> Self:
        applies, limit = np.zeros((len(positions.times), positions.sets)), positions.zeros()
        for sale in sold:
            applies[:, sale.netting_set], limit[:, sale.netting_set] = sale.applies, sale.limit
        return cls(applies, limit)

    def limited(self, ead: Array, now: Paths, swaptions: dict[str, Array], views: dict[str, OptionView]) -> Array:
        """Return the EAD [netting set, path] after the limits.

        A swaption that has been exercised into its swap is no longer an option, and has no limit.
        """
        applies = self.applies[:, None]
        for name, row in swaptions.items():
            applies = applies * (1 - (row >= 0)[:, None] * views[name].exercised[row])
        return ead - applies * positive_part(ead - now.worth(self.limit))


def sold_swaptions(sold: Sequence[Sale], positions: Positions) -> dict[str, Int[Array, " set"]]:
    """Return, by pricer, the position of each set's sold swaption among that pricer's options, or −1."""
    trades, rows = {sale.trade for sale in sold}, dict[str, np.ndarray]()
    for name in sorted(positions.rate_options.keys() - {"caplets"}):
        for number, option in enumerate(positions.rate_options[name]):
            if option.trade in trades:
                rows.setdefault(name, np.full(positions.sets, -1))[option.netting_set] = number
    return dict(rows)
