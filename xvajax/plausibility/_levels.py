"""Rough levels of today's market, read off the quotes with no calibration. They are near enough to show a slip."""

import datetime as dt
from collections import defaultdict
from functools import cached_property

import numpy as np

from xvajax.job import Job
from xvajax.market import Quotes, curves_of, outliers


class Levels:
    """Today's rates and prices, read off the quotes. Each method returns `None` where the quotes say nothing."""

    def __init__(self, job: Job, quotes: Quotes) -> None:
        self.job, self.quotes, self.values = job, quotes, np.array([quote.value for quote in quotes.rows])
        self.curves = curves_of(quotes, self.values, job.as_of)
        self.outliers = list(outliers(quotes, list(self.curves.values())))
        # A slip in one quote must not put the trades and fixings near it in doubt.
        doubted, self._arrays = {outlier.position for outlier in self.outliers}, {}
        self._found: dict[tuple[tuple[str, ...], float], float] = {}
        for curve, points in self.curves.items():
            sound = [point for point in points if point.position not in doubted] or points
            self._arrays[curve] = np.array([(point.terms[0], point.level) for point in sound]).T

    def on_curve(self, curve: tuple[str, ...], years: float) -> float | None:
        """Return a curve's level at a term in years, linear between its quotes and flat outside them."""
        if curve not in self._arrays:
            return None
        if (level := self._found.get((curve, years))) is None:
            level = self._found[curve, years] = float(np.interp(years, *self._arrays[curve]))
        return level

    def rate(self, index: str, years: float) -> float | None:
        """Return an index's par rate at a term in years, or its forward rate if it has no par quotes."""
        return self.on_curve(("par" if ("par", index) in self.curves else "forward", index), years)

    def currency_rate(self, currency: str, years: float) -> float | None:
        """Return the par rate of the first of a currency's indices, at a term in years."""
        return self.rate(self._first_index.get(currency, ""), years)

    @cached_property
    def _first_index(self) -> dict[str, str]:
        return {name[:3]: name for kind, name, *_ in reversed(self.curves) if kind == "par"}

    @cached_property
    def fixings(self) -> dict[str, list[tuple[dt.date, float]]]:
        """Return each index's fixings up to today, as dates and values. A pair's are there both ways round."""
        series = defaultdict(list)
        for row in (row for row in self.job.fixings if row.date <= self.job.as_of):
            series[row.index].append((row.date, row.value))
            if row.is_fx:
                series[row.index[3:] + row.index[:3]].append((row.date, 1 / row.value))
        return series

    @cached_property
    def _worth(self) -> dict[str, float]:
        return self.quotes.worth(self.job.currency, self.values)

    def price(self, name: str, years: float = 0.0) -> float | None:
        """Return the price of a pair such as `EURUSD`, or an asset such as `equity/USD-SPX`, for delivery in `years`.

        An equity's is its spot price, whatever the term.
        """
        kind, _, asset = name.partition("/")
        if kind == "commodity":
            return self.on_curve((kind, asset), years)
        if kind == "equity":
            position = self.quotes.find(kind, asset)
            return None if position is None else float(self.values[position])
        if name[:3] not in self._worth or name[3:] not in self._worth:
            return None
        spot = self._worth[name[:3]] / self._worth[name[3:]]
        if not years:
            return spot
        foreign, domestic = (self.currency_rate(currency, years) or 0.0 for currency in (name[:3], name[3:]))
        return spot * ((1 + domestic) / (1 + foreign)) ** years
