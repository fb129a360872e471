"""The months of a price index that each date reads, and their published values."""

import datetime as dt

import numpy as np

from xvajax.conventions import Conventions, Inflation, days
from xvajax.market._fixings import Fixings

_MONTH = np.timedelta64(1, "M")


class PriceIndex:
    """A monthly price index, of which `last` is the latest month that has been published.

    Every month that today's swaps start from must have been published.
    """

    def __init__(self, name: str, fixings: Fixings, conventions: Conventions) -> None:
        terms = conventions.assets.terms(name)
        assert isinstance(terms, Inflation)
        self.name, self.terms, self._fixings = name, terms, fixings
        this_month = fixings.as_of.astype("M8[M]")
        self.last = this_month - (terms.lag.months - terms.interpolated) * _MONTH
        while self.last + _MONTH < this_month and fixings.has(name, days(self.last + _MONTH)[()]):
            self.last += _MONTH

    def months(self, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the two months that each date reads, and their weights, both as [(first, second), date]."""
        month = dates.astype("M8[M]")
        share = (dates - days(month)) / (days(month + _MONTH) - days(month)) * self.terms.interpolated
        first = month - self.terms.lag.months * _MONTH
        return np.stack([first, first + (share > 0) * _MONTH]), np.stack([1 - share, share])

    def published(self, month: np.datetime64) -> float:
        """Return the published index of a month up to `last`."""
        return self._fixings.value(self.name, days(month)[()])

    def known(self, date: dt.date | np.datetime64) -> float | None:
        """Return the index level that a date reads, or `None` if that has not been published."""
        months, weights = (by_date[:, 0] for by_date in self.months(days([date])))
        return None if months[1] > self.last else float(weights @ [self.published(month) for month in months])

    def due(self, date: dt.date) -> tuple[np.ndarray, np.ndarray]:
        """Return the further months that must be published by a later date, and for each a day that reads it alone."""
        last = self.months(days([date]))[0][0, 0] + self.terms.interpolated * _MONTH
        months = np.arange(self.last + _MONTH, last + _MONTH)
        return days(months), days(months + self.terms.lag.months * _MONTH)

    def season(self, months: np.ndarray) -> np.ndarray:
        """Return the log of each month's seasonal factor."""
        return np.log1p(self.terms.seasonality)[months.astype(int) % 12]
