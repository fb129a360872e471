"""Quoted spreads over the discount curve: the bank's funding, and the rates paid on collateral."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax.conventions import years_between
from xvajax.market._quotes import Quotes
from xvajax.numerics import hats


class Spreads:
    """Curves of zero spreads, linear between their tenors and flat outside them, by names such as `funding/borrow`."""

    def __init__(self, quotes: Quotes, as_of: np.datetime64) -> None:
        rows = list(quotes.of("funding", "collateral"))
        self.quote = np.array([position for position, _ in rows], int)
        curves = defaultdict(list)
        for number, (_, quote) in enumerate(rows):
            name, tenor = quote.parts
            curves[f"{quote.kind}/{name}"].append((float(years_between(as_of, tenor.after(as_of))), number))
        self._curves = {name: sorted(pillars) for name, pillars in curves.items()}
        for pillars in self._curves.values():
            for (pillar, first), (following, second) in pairwise(pillars):
                if pillar == following:
                    raise InputError(f"ends with {rows[first][1].where}; keep one of them", rows[second][1].where)

    def __contains__(self, name: str) -> bool:
        return name in self._curves

    def accrual(self, name: str, times: np.ndarray) -> Float[np.ndarray, "time quote"]:
        """Return the weights on the spread quotes that give a curve's zero spread × time.

        The increments of that product are the forward spread × Δt.
        """
        if name not in self:
            raise InputError(f"needs the {name} curve; add quotes such as {name}/1Y")
        pillars, numbers = zip(*self._curves[name], strict=True)
        weights = np.zeros((len(times), len(self.quote)))
        weights[:, numbers] = times[:, None] * hats(times, np.array(pillars))
        return weights
