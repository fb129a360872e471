"""What a date reads of a monthly price index."""

import datetime as dt

import numpy as np

from xvajax.conventions._assets import Inflation
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import days
from xvajax.market._fixings import Fixings

_MONTH = np.timedelta64(1, "M")


class PriceIndex:
    """`last` is the latest month that has been published. All that today's swaps start from must have been."""

    def __init__(self, name: str, fixings: Fixings, conventions: Conventions) -> None:
        terms = conventions.assets.terms(name)
        assert isinstance(terms, Inflation)
        self.name, self.terms, self._fixings = name, terms, fixings
        this_month = fixings.as_of.astype("M8[M]")
        self.last = this_month - (terms.lag.months - terms.interpolated) * _MONTH
        while self.last + _MONTH < this_month and fixings.has(name, days(self.last + _MONTH)[()]):
            self.last += _MONTH

    def months(self, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[(first, second), date]: the months that each date reads, and their weights."""
        month = dates.astype("M8[M]")
        share = (dates - days(month)) / (days(month + _MONTH) - days(month)) * self.terms.interpolated
        first = month - self.terms.lag.months * _MONTH
        return np.stack([first, first + (share > 0) * _MONTH]), np.stack([1 - share, share])

    def published(self, month: np.datetime64) -> float:
        """The index of a month up to `last`."""
        return self._fixings.value(self.name, days(month)[()])

    def known(self, date: dt.date | np.datetime64) -> float | None:
        """What a date reads, if that has been published."""
        months, weights = (one[:, 0] for one in self.months(days([date])))
        return None if months[1] > self.last else float(weights @ [self.published(month) for month in months])

    def due(self, date: dt.date) -> tuple[np.ndarray, np.ndarray]:
        """The further months that must be published by a later date; and for each, a day that reads it alone."""
        last = self.months(days([date]))[0][0, 0] + self.terms.interpolated * _MONTH
        months = np.arange(self.last + _MONTH, last + _MONTH)
        return days(months), days(months + self.terms.lag.months * _MONTH)

    def season(self, months: np.ndarray) -> np.ndarray:
        """ln of each month's seasonal factor."""
        return np.log1p(self.terms.seasonality)[months.astype(int) % 12]
