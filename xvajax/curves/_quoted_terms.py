"""The dates and schedules of the instruments that the market quotes by tenor."""

import datetime as dt
from dataclasses import replace
from typing import Any, NamedTuple, Self

from xvajax._errors import InputError
from xvajax.conventions import FxPair, RateIndex, Tenor, adjust, last_business_day
from xvajax.products import Piece, Stream, Style, fixed_style, floating_style


def _starts_at_month_end(start: Any, tenor: Tenor, calendar: str) -> bool:
    return bool(tenor.months and start == last_business_day(start, calendar))


def maturity(start: Any, tenor: Tenor, calendar: str, *, end_of_month: bool = False) -> dt.date:
    """Return `start` plus a tenor, rolled modified following for months and following for days.

    With `end_of_month`, months lead from one month's last business day to another's.
    """
    if end_of_month and _starts_at_month_end(start, tenor, calendar):
        return last_business_day(tenor.after(start), calendar).item()
    return adjust(tenor.after(start), calendar, "following" if tenor.days else "modified-following").item()


def forward_delivery(pair: FxPair, deal: Any, tenor: Tenor) -> dt.date:
    """Return the delivery date of a quoted FX forward, which is spot plus the tenor."""
    return maturity(pair.spot(deal), tenor, pair.delivery_calendar, end_of_month=True)


def fx_expiry(pair: FxPair, deal: Any, tenor: Tenor) -> dt.date:
    """Return the expiry of a quoted FX option. In months, it is the day whose spot is the forward's delivery."""
    if tenor.days:
        return maturity(deal, tenor, pair.calendar)
    return pair.fixing(forward_delivery(pair, deal, tenor)).item()


class SwapTerm(NamedTuple):
    """A quoted swap's start and end, and how the dates between them roll."""

    start: dt.date
    end: dt.date
    end_of_month: bool = False
    rolls_following: bool = False

    @classmethod
    def of(cls, start: Any, tenor: Tenor, calendar: str, *indices: RateIndex) -> Self:
        """Return the term of a swap that runs for a tenor from `start`.

        The end is left unadjusted, since the schedule counts back from it, unless a rule says otherwise.
        """
        if all(index.swaps_keep_month_end for index in indices) and _starts_at_month_end(start, tenor, calendar):
            return cls(start.item(), maturity(start, tenor, calendar, end_of_month=True), end_of_month=True)
        # Periods of a number of days, as Mexico's of 28, have no month to keep to.
        frequency = indices[0].fixed_frequency
        in_days = isinstance(frequency, Tenor) and bool(frequency.days and tenor.days)
        end = maturity(start, tenor, calendar) if tenor.days and not in_days else tenor.after(start).item()
        return cls(start.item(), end, rolls_following=in_days)

    @classmethod
    def dealt(cls, index: RateIndex, deal: Any, tenor: Tenor) -> Self:
        """Return the term of an index's swap that starts at spot from the `deal` date."""
        return cls.of(index.spot(deal), tenor, index.calendar, index)

    def stream(self, style: Style, notional: float, rate: float) -> Stream:
        """Return a leg over this term."""
        schedule = replace(style.schedule, end_of_month=self.end_of_month)
        schedule = replace(schedule, roll="following") if self.rolls_following else schedule
        return Stream(replace(style, schedule=schedule), self.start, self.end, notional, rate)

    def swap(self, index: RateIndex, rate: float) -> list[Piece]:
        """Return the market's swap on an index, paying the fixed rate on a notional of 1."""
        return [self.stream(fixed_style(index), -1.0, rate), self.stream(floating_style(index), 1.0, 0.0)]


def refuse_compounded_rates(index: RateIndex, what: str) -> None:
    """Refuse a BUS/252 index, for instruments whose formulas take interest to be linear in the rate."""
    if "BUS/252" in (index.day_count, index.fixed_day_count):
        raise InputError(f"is not supported on {index.name}, whose BUS/252 rates compound; {what}")
