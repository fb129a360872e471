"""Structured rate coupons. Each is one leg, so a row of type `leg` with the same id makes it a swap."""

from typing import Literal

import jax.numpy as jnp
import numpy as np

from xvajax._records import Date, Number, Rate, Spread
from xvajax.conventions import DayCount, IndexName, Period
from xvajax.numerics import Array
from xvajax.products._contracts import Contract, Flows, Seen, rate, swap_rate
from xvajax.products._payoff import Calendar, Payoff, Periods, limited
from xvajax.products._trade import check_term, limits_of

# Beyond any rate that a path reaches.
NO_LIMIT = 10.0


class _Coupons(Payoff):
    side: Literal["receive", "pay"]
    index: IndexName
    start: Date
    end: Date
    frequency: Period
    day_count: DayCount = "ACT/360"

    def _unpaid(self, calendar: Calendar) -> Periods:
        check_term(self.start, self.end)
        periods = calendar.periods(self.index, self.start, self.end, self.frequency, self.day_count)
        return Periods(*(column[periods.end > calendar.today] for column in periods))

    def _limits(self, low_column: str, high_column: str) -> dict[str, float]:
        low, high = limits_of(self, low_column, high_column, NO_LIMIT)
        return {"low": low, "high": high}


def unlimited_cms_rate(seen: Seen) -> Array:
    """Return a CMS coupon's annual rate before any floor or cap."""
    return seen["gearing"] * (seen["long"] - seen.get("short", 0.0)) + seen["spread"]


def cms_coupon(seen: Seen, state: dict[str, Array]) -> Flows:
    """Return one coupon of a `Cms`."""
    return Flows(seen["accrual"] * limited(unlimited_cms_rate(seen), seen["low"], seen["high"]))


class Cms(_Coupons):
    """Coupons of `gearing` × (the index's swap rate of `tenor`, less that of any `second_tenor`) + `spread`."""

    type: Literal["cms"] = "cms"
    tenor: Period
    second_tenor: Period | None = None
    gearing: Number = 1.0
    spread: Spread = 0.0
    floor: Rate | None = None
    cap: Rate | None = None
    arrears: bool = False

    def contract(self, calendar: Calendar) -> Contract:
        periods, observe = self._unpaid(calendar), {"long": swap_rate(self.index, self.tenor)}
        if self.second_tenor:
            observe["short"] = swap_rate(self.index, self.second_tenor)
        terms = {"accrual": periods.accrual, "gearing": self.gearing, "spread": self.spread}
        return Contract(
            function=cms_coupon,
            dates=calendar.fixing(self.index, periods.end if self.arrears else periods.start),
            paid=periods.end,
            observe=observe,
            currency=self.index[:3],
            terms=terms | self._limits("floor", "cap"),
            delta=float(np.sign(self.gearing)),
        )


def _range_day(seen: Seen, state: dict[str, Array]) -> Flows:
    inside = (1 - seen.above(seen["low"], seen["rate"])) * (1 - seen.above(seen["rate"], seen["high"]))
    accrued = state["accrued"] + seen["coupon"] * inside
    return Flows(accrued * seen["last"], {"accrued": jnp.where(seen["last"], 0.0, accrued)})


class RangeAccrual(_Coupons):
    """Coupons of `rate` × the share of a period's fixings that are from `lower` to `upper`.

    The index is observed each business day, or every `observation` from the period's start.
    """

    type: Literal["range_accrual"] = "range_accrual"
    rate: Rate
    lower: Rate | None = None
    upper: Rate | None = None
    observation: Period | None = None

    def contract(self, calendar: Calendar) -> Contract:
        dates, paid, coupon, last = [], [], [], []
        for start, end, accrual in zip(*self._unpaid(calendar), strict=True):
            days = calendar.business_days(self.index, start, end)
            if self.observation:
                observed = self.observation.after(start, np.arange(len(days)))
                days = np.intersect1d(days, calendar.following(self.index, observed))
            dates += list(days)
            paid += [*days[:-1], end]
            coupon += [self.rate * accrual / len(days)] * len(days)
            last += [0] * (len(days) - 1) + [1]
        return Contract(
            function=_range_day,
            dates=dates,
            paid=paid,
            observe={"rate": rate(self.index)},
            currency=self.index[:3],
            terms={"coupon": coupon, "last": last} | self._limits("lower", "upper"),
            state={"accrued": 0.0},
            delta=-1.0,
        )
