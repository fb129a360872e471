"""The bank's borrowing and lending spreads over the discount curve."""

from itertools import pairwise
from typing import Self

import numpy as np

from xvajax._errors import InputError
from xvajax.conventions._tenors import years_between
from xvajax.market._quotes import Quotes
from xvajax.numerics._arrays import Array, pytree


@pytree
class FundingCurve:
    """Zero spreads, linear between their tenors and flat outside them."""

    quote: Array
    weight: Array  # [date, quote]

    @classmethod
    def of(cls, side: str, quotes: Quotes, as_of: np.datetime64, times: np.ndarray) -> Self:
        own = sorted(
            (float(years_between(as_of, quote.parts[1].after(as_of))), position)
            for position, quote in quotes.of("funding")
            if quote.parts[0] == side
        )
        if not own:
            given = next(quotes.of("funding"))[1]
            raise InputError(f"needs both funding curves; add quotes such as funding/{side}/1Y", given.where)
        for (pillar, first), (following, second) in pairwise(own):
            if pillar == following:
                raise InputError(f"ends with {quotes.rows[first].where}; keep one of them", quotes.rows[second].where)
        pillars, positions = zip(*own, strict=True)
        weight = np.stack([times * np.interp(times, pillars, unit) for unit in np.eye(len(own))], axis=1)
        return cls(np.array(positions), weight)

    def accrued(self, quotes: Array) -> Array:
        """Zero spread × time on each date, whose increments are the forward spread × Δt."""
        return self.weight @ quotes[self.quote]
