"""Which hedges are protection on a counterparty, and what they pay at its default."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xvajax.market import HAZARDS
from xvajax.products import Cds, Trade
from xvajax.resolve import Resolved


class Cover(NamedTuple):
    """A hedge on a counterparty's credit. `sign` is 1 if a positive notional buys protection, and −1 if it sells."""

    counterparty: str
    sign: int


def covers(resolved: Resolved, trades: Sequence[Trade]) -> dict[int, Cover]:
    """Return the CDS and bond quotes on counterparties by position, and then the CDS on them among the `trades`."""
    names, quotes = {terms.counterparty for terms in resolved.job.netting_sets}, resolved.quotes
    found = {n: Cover(quote.parts[0], -1 if quote.kind == "bond" else 1) for n, quote in quotes.of(*HAZARDS)}
    for n, trade in enumerate(trades, len(quotes.rows)):
        if isinstance(trade, Cds):
            found[n] = Cover(trade.reference, 1 if trade.side == "buy" else -1)
    return {n: cover for n, cover in found.items() if cover.counterparty in names}


def paid_at_default(
    resolved: Resolved, quotes: np.ndarray, trades: Sequence[Trade], names: Sequence[str]
) -> sparse.csr_array:
    """Return what a notional of 1 gains if a counterparty defaults [name, position], for every counterparty."""
    known, row = resolved.quotes, {name: number for number, name in enumerate(names)}
    paid = sparse.lil_array((len(names), len(quotes) + len(trades)))
    for n, (name, sign) in covers(resolved, trades).items():
        kind = known.rows[n].kind if n < len(quotes) else "cds"
        # Protection that was bought for an upfront gains that much less, and a bond falls from its price.
        falls_from = quotes[n] / 100 if kind == "bond" else 1 - quotes[n] if kind == "cds_upfront" else 1.0
        paid[row[name], n] = sign * (falls_from - quotes[known.find("recovery", name)])
    return paid.tocsr()
