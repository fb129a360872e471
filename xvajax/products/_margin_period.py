"""The margin period of risk: `2W` or `10D` in calendar time, or `10BD` in business days."""

import re
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xvajax._errors import InputError, shown
from xvajax._records import Parsed, Spelt
from xvajax.conventions import Tenor, advance, parse_tenor


@dataclass(frozen=True)
class BusinessDays(Spelt):
    """A number of days on which the calendar of the job's currency is open."""

    count: int

    def __str__(self) -> str:
        return f"{self.count}BD"

    @property
    def years(self) -> float:
        """Return the approximate length in years, at five business days a week."""
        return self.count * 7 / 5 / 365


def parse_margin_period(value: object) -> Tenor | BusinessDays:
    """Read a margin period from text such as `2W`, `10BD` or `10 business days`."""
    if match := re.fullmatch(r"(\d{1,5})\s*(?:BD|BUSINESS[ -]DAYS?)", str(value).strip().upper(), re.ASCII):
        return BusinessDays(int(match[1])) if int(match[1]) else Tenor()
    try:
        return parse_tenor(value)
    except InputError:
        raise InputError(f"{shown(value)} is not a margin period; write it like 2W, 10D or 10BD") from None


MarginPeriod = Annotated[Tenor | BusinessDays, Parsed(parse_margin_period)]


def close_out_dates(defaults: np.ndarray, period: Tenor | BusinessDays, calendar: str) -> np.ndarray:
    """Return the close-out date for a default on each date in `defaults`."""
    if isinstance(period, BusinessDays):
        return advance(defaults, period.count, calendar)
    return defaults + np.timedelta64(round(365 * period.years), "D")
