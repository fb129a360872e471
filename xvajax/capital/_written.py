"""Sold credit protection in the leverage exposure (LEV30): its notional, less the bought protection that offsets it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from xvajax.conventions import days, years_between
from xvajax.products import Positions


class CreditProtection(NamedTuple):
    """A credit derivative, bought if `notional` is positive. Only those with equal `terms` offset each other."""

    terms: Hashable
    notional: float
    end: float  # in years
    currency: str = ""
    trade: int = 0


def covers_by_set(positions: Positions, sets: int) -> np.ndarray:
    """Return a list of credit derivatives for each netting set. A contingent CDS that is bought offsets nothing."""
    lists = np.fromiter(([] for _ in range(sets)), object, sets)
    for term, piece in positions.protection:
        if piece.notional < 0 or not piece.swap:
            end = min(float(years_between(positions.as_of, days(piece.dates[-1]))), term.until)
            terms = piece.reference, piece.layer, piece.currency
            lists[term.netting_set].append(CreditProtection(terms, piece.notional, end, piece.currency, term.trade))
    return lists


def uncovered(covers: Sequence[CreditProtection]) -> Float[np.ndarray, " cover"]:
    """Return the sold notional that is left after protection bought on the same terms for at least as long.

    The longest is offset first, and those that end together share the offset by their size.

    >>> sold, longer, shorter = (CreditProtection("ACME", *terms) for terms in [(-10, 5), (4, 7), (20, 3)])
    >>> uncovered([sold, longer, shorter]).tolist()
    [6.0, 0.0, 0.0]
    """
    notionals, left = np.array([cover.notional for cover in covers], float), np.zeros(len(covers))
    alike, spare = defaultdict[tuple, list[int]](list), defaultdict[Hashable, float](float)
    for number, cover in enumerate(covers):
        alike[cover.terms, cover.end].append(number)
    for (terms, _), members in sorted(alike.items(), key=lambda item: -item[0][1]):
        sold, net = np.maximum(-notionals[members], 0), spare[terms] + notionals[members].sum()
        spare[terms] = max(net, 0.0)
        if net < 0:
            left[members] = -net * sold / sold.sum()
    return left


def written_notionals(
    by_set: Iterable[Sequence[CreditProtection]], group: np.ndarray, times: np.ndarray, currencies: Sequence[str]
) -> Float[np.ndarray, "date set currency"]:
    """Return the notional of sold protection that is not offset.

    Netting sets of one `group` offset each other.
    """
    owned = [(number, cover) for number, covers in enumerate(by_set) for cover in covers]
    left = uncovered([cover._replace(terms=(group[number], cover.terms)) for number, cover in owned])
    amounts = np.zeros((len(times), len(group), len(currencies)))
    for (number, cover), notional in zip(owned, left, strict=True):
        amounts[:, number, currencies.index(cover.currency)] += notional * (cover.end > times)
    return amounts
