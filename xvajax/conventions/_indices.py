"""Market conventions of rate indices and FX pairs: those built in, and a job's own."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any

from pydantic import Field

from xvajax._errors import InputError, choices, shown
from xvajax._records import Record
from xvajax.conventions._assets import Assets, currency_of
from xvajax.conventions._calendars import Calendar, adjust, advance, parse_calendar
from xvajax.conventions._day_counts import DayCount
from xvajax.conventions._names import usual_fixing, usual_index
from xvajax.conventions._tenors import Period, Tenor

Lag = Annotated[int, Field(ge=0, le=30)]
_DAY, _QUARTER, _YEAR = Tenor(days=1), Tenor(3), Tenor(12)


class Convention(Record):
    """Changes to the conventions of an index or an FX pair, or the declaration of a new index.

    Lags are business days.
    """

    tenor: Period | None = None
    calendar: Calendar | None = None
    day_count: DayCount | None = None
    spot_lag: Lag | None = None
    payment_lag: Lag | None = None
    fixed_frequency: Period | None = None
    fixed_day_count: DayCount | None = None
    end_of_month: bool | None = None
    basis_compounds: bool | None = None
    basis_frequency: Period | None = None
    basis_resets: bool | None = None
    basis_spot_lag: Lag | None = None


@dataclass(frozen=True)
class RateIndex:
    """An overnight or term rate, with the conventions of its quoted swaps. A term rate fixes `spot_lag` days ahead."""

    name: str
    tenor: Tenor
    calendar: str
    day_count: DayCount
    fixed_day_count: DayCount
    spot_lag: int = 2
    payment_lag: int = 0
    fixed_frequency: Tenor = _YEAR
    end_of_month: bool = True  # for deposits and FRAs
    basis_compounds: bool = False  # in a basis swap against a longer tenor

    @property
    def currency(self) -> str:
        return self.name[:3]

    @property
    def overnight(self) -> bool:
        return self.tenor == _DAY

    def spot(self, dates: Any) -> Any:
        """The start of an instrument dealt on each date."""
        return advance(advance(dates, 0, self.calendar), self.spot_lag, self.calendar)


@dataclass(frozen=True)
class FxPair:
    """An FX pair, with the conventions of its quoted cross-currency basis swaps."""

    name: str
    calendar: str
    spot_lag: int = 2
    basis_frequency: Tenor = _QUARTER
    basis_resets: bool = True
    basis_spot_lag: int | None = None

    def spot(self, dates: Any) -> Any:
        """The delivery date of a spot trade dealt on each date."""
        return adjust(advance(dates, self.spot_lag, self._dealing_calendar), self.calendar)

    def fixing(self, deliveries: Any) -> Any:
        """The date on which the spot rate is for each delivery date."""
        return advance(adjust(deliveries, self.calendar, "preceding"), -self.spot_lag, self._dealing_calendar)

    @property
    def _dealing_calendar(self) -> str:
        """A US holiday between the deal and its delivery does not delay it."""
        return "+".join(name for name in self.calendar.split("+") if not name.startswith("US")) or self.calendar


_BUILT_IN = (
    RateIndex("EUR-ESTR", _DAY, "TARGET", "ACT/360", "ACT/360", payment_lag=1),
    RateIndex("USD-SOFR", _DAY, "US-SOFR", "ACT/360", "ACT/360", payment_lag=2),
    RateIndex("GBP-SONIA", _DAY, "UK", "ACT/365F", "ACT/365F", spot_lag=0),
    RateIndex("JPY-TONA", _DAY, "JP", "ACT/365F", "ACT/365F", payment_lag=2),
    RateIndex("CHF-SARON", _DAY, "CH", "ACT/360", "ACT/360", payment_lag=2),
    *(RateIndex(f"EUR-EURIBOR-{months}M", Tenor(months), "TARGET", "ACT/360", "30/360") for months in (1, 3, 6, 12)),
)


class Conventions:
    """The indices, pairs and assets that one job can name."""

    def __init__(self, changes: Mapping[str, Convention], assets: Assets | None = None) -> None:
        self.assets = assets or Assets()
        self.indices = {index.name: index for index in _BUILT_IN}
        self._pair_changes: dict[frozenset[str], dict[str, Any]] = {}
        self._pairs: dict[str, FxPair] = {}
        names: dict[str, str] = {}
        for written, change in changes.items():
            name = usual_fixing(written)
            if names.setdefault(name, written) != written:
                raise InputError(f"repeats {names[name]}; keep one of them", key=f"conventions.{written}")
            given = {key: value for key in change.field_names() if (value := getattr(change, key)) is not None}
            is_pair = re.fullmatch("[A-Z]{6}", name)
            allowed = {field.name for field in fields(FxPair if is_pair else RateIndex)}
            for key in sorted(given.keys() - allowed):
                kind = "an FX pair" if is_pair else "an index"
                raise InputError(f"does not apply to {kind}; remove it", key=f"conventions.{name}.{key}")
            if is_pair:
                self._pair_changes.setdefault(frozenset((name[:3], name[3:])), {}).update(given)
            else:
                self.indices[name] = self._declare(name, given)
        for currencies in self._pair_changes:
            for currency in sorted(currencies):
                self.home_index(currency)

    def _declare(self, name: str, given: dict[str, Any]) -> RateIndex:
        if name in self.indices:
            return replace(self.indices[name], **given)
        if not re.fullmatch(r"[A-Z]{3}-[\w-]+", name) or not {"tenor", "calendar", "day_count"} <= given.keys():
            raise InputError(
                f"{shown(name)} is not a known index or pair; {choices(name, self.indices)} (a new index is named like "
                'AUD-AONIA and needs tenor, calendar and day_count; an overnight one has tenor = "1D")',
                key="conventions",
            )
        return RateIndex(name, **({"fixed_day_count": given["day_count"]} | given))

    def index(self, name: str) -> RateIndex:
        """The index of that name."""
        if name not in self.indices and (name := usual_index(name)) not in self.indices:
            remedy = f"{choices(name, self.indices)} (or declare it under [conventions])"
            raise InputError(f"{shown(name)} is not a known index; {remedy}")
        return self.indices[name]

    def home_index(self, currency: str) -> RateIndex:
        """The index whose calendar stands for a currency: the overnight one, if it has one."""
        own = [index for index in self.indices.values() if index.currency == currency]
        if not own:
            raise InputError(
                f"the currency {currency} is not known; correct it, or declare an index for it under [conventions]"
            )
        return min(own, key=lambda index: index.tenor)

    def asset(self, name: str) -> FxPair:
        """An asset against its currency, which settles on the day that it fixes."""
        return FxPair(name, self.assets.terms(name).calendar or self.home_index(currency_of(name)).calendar, 0)

    def pair(self, name: str) -> FxPair:
        """The pair of that name. Its conventions are the same whichever way round it is written."""
        if name not in self._pairs:
            currencies = name[:3], name[3:]
            calendar = parse_calendar("+".join(self.home_index(currency).calendar for currency in currencies))
            pair = FxPair(name, calendar, spot_lag=1 if set(currencies) == {"USD", "CAD"} else 2)
            self._pairs[name] = replace(pair, **self._pair_changes.get(frozenset(currencies), {}))
        return self._pairs[name]
