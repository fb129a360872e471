"""Moves a job to a later date with its quotes unchanged."""

import datetime as dt
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from xvajax.conventions._calendars import adjust, advance, business_days
from xvajax.conventions._day_counts import year_fraction
from xvajax.market._fixings import Fixing
from xvajax.pipeline._run import Run


def forecast_fixings(run: Run, until: dt.date, known: Sequence[Fixing]) -> list[Fixing]:
    """Today's forecasts of the index and FX fixings from today up to but without a date, but for those `known`."""
    curves, conventions, levels = (
        run.resolved.curves.curves,
        run.resolved.portfolio.conventions,
        np.asarray(run.market.notes.levels),
    )
    rows: list[tuple] = []
    for name in dict.fromkeys(one.curve for one in run.resolved.curves.instruments if one.curve in conventions.indices):
        index = conventions.index(name)
        dates = business_days(curves.as_of, until, index.calendar)
        start = dates if index.overnight else index.spot(dates)
        end = (
            advance(start, 1, index.calendar)
            if index.overnight
            else adjust(index.tenor.after(start), index.calendar, "modified-following")
        )
        growth = np.expm1((curves.log_discount(name, start) - curves.log_discount(name, end)) @ levels)
        rows += zip(
            [name] * len(dates), dates.tolist(), growth / year_fraction(start, end, index.day_count), strict=True
        )
    for first, second in combinations(run.resolved.model.drivers.currencies, 2):
        dates = business_days(curves.as_of, until, "WEEKENDS")
        delivery = conventions.pair(first + second).spot(dates)
        forward = np.exp((curves.log_value(first, delivery) - curves.log_value(second, delivery)) @ levels)
        rows += zip([first + second] * len(dates), dates.tolist(), forward, strict=True)
    given = {(name, one.date) for one in known for name in (one.index, one.index[3:] + one.index[:3])}
    return [Fixing(index=name, date=date, value=value) for name, date, value in rows if (name, date) not in given]
