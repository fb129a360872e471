"""Market conventions of rate indices and FX pairs: those built in, and a job's own."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from xvajax._errors import InputError, choices, shown
from xvajax._records import Record
from xvajax.conventions._assets import CLASSES, Assets, currency_of
from xvajax.conventions._built_in import MAJOR_INDICES, OTHER_INDICES
from xvajax.conventions._calendars import Calendar, Calendars, Holidays, advance, calendar_name, joined
from xvajax.conventions._day_counts import DayCount
from xvajax.conventions._names import usual_fixing, usual_index
from xvajax.conventions._pairs import NEXT_DAY_CURRENCIES, FxPair
from xvajax.conventions._tenors import Frequency, Period, Tenor


def _business_days(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"{value} is not a number of business days; write it like 2")
    return re.sub(r"(?i)(?<=\d) ?BD$", "", value) if isinstance(value, str) else value


Lag = Annotated[int, Field(ge=0, le=30), BeforeValidator(_business_days)]
Compounding = Literal["average", "flat", "straight"]
_DAY, _YEAR = Tenor(days=1), Tenor(12)
_DECLARING_KEYS = {"tenor", "calendar", "day_count"}


class Convention(Record):
    """Changes to the conventions of an index or an FX pair, or the declaration of a new index.

    Lags are business days.
    """

    tenor: Period | None = None
    calendar: Calendar | None = None
    day_count: DayCount | None = None
    spot_lag: Lag | None = None
    payment_lag: Lag | None = None
    fixed_frequency: Frequency | None = None
    fixed_day_count: DayCount | None = None
    float_frequency: Frequency | None = None
    compounding: Compounding | None = None
    end_of_month: bool | None = None
    swap_end_of_month: bool | None = None
    basis_compounds: bool | None = None
    basis_frequency: Period | None = None
    basis_resets: bool | None = None
    basis_spot_lag: Lag | None = None

    def _given(self) -> dict[str, Any]:
        return {key: value for key in self.field_names() if (value := getattr(self, key)) is not None}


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
    fixed_frequency: Tenor | Literal["once"] = _YEAR
    end_of_month: bool = True  # for deposits and FRAs
    basis_compounds: bool = False  # in a basis swap against a longer tenor
    # By default a term rate pays at its own tenor, and an overnight rate compounds and pays with the fixed leg.
    float_frequency: Tenor | Literal["once"] | None = None
    compounding: Compounding | None = None
    swap_end_of_month: bool | None = None

    @property
    def currency(self) -> str:
        return self.name[:3]

    @property
    def overnight(self) -> bool:
        return self.tenor == _DAY

    @property
    def swaps_keep_month_end(self) -> bool:
        """Return whether a quoted swap that starts on a month's last business day has all its dates on such days."""
        return self.overnight and self.end_of_month if self.swap_end_of_month is None else self.swap_end_of_month

    def spot(self, dates: Any) -> Any:
        """Return the start date of an instrument dealt on each date."""
        return advance(dates, self.spot_lag, self.calendar)


_MAJORS, _OTHERS = (
    {name: RateIndex(name, **terms) for name, terms in table.items()} for table in (MAJOR_INDICES, OTHER_INDICES)
)


class Conventions:
    """The indices, pairs, assets and calendars that one job can name."""

    def __init__(
        self,
        changes: Mapping[str, Convention],
        assets: Assets | None = None,
        calendars: Mapping[str, Holidays] | None = None,
    ) -> None:
        self.assets, self._calendars = assets or Assets(), Calendars(calendars or {})
        self.indices = {
            name: replace(index, calendar=self.calendar(index.calendar)) if calendars else index
            for name, index in (_MAJORS | _OTHERS).items()
        }
        # `home_index` prefers these: the major indices, and those that the job declares.
        self._leading = list(_MAJORS)
        self._pair_changes: dict[frozenset[str], dict[str, Any]] = {}
        self._pairs: dict[str, FxPair] = {}
        names: dict[str, str] = {}
        for written, change in changes.items():
            name = usual_fixing(written)
            if names.setdefault(name, written) != written:
                raise InputError(f"repeats {names[name]}; keep one of them", key=f"conventions.{written}")
            given = change._given()
            is_pair = re.fullmatch("[A-Z]{6}", name)
            allowed = {field.name for field in fields(FxPair if is_pair else RateIndex)}
            for key in sorted(given.keys() - allowed):
                kind = "an FX pair" if is_pair else "an index"
                raise InputError(f"does not apply to {kind}; remove it", key=f"conventions.{name}.{key}")
            if change.calendar:
                given["calendar"] = self.calendar(change.calendar, key=f"conventions.{name}.calendar")
            if is_pair:
                self._pair_changes.setdefault(frozenset((name[:3], name[3:])), {}).update(given)
            else:
                self.indices[name] = _checked(self._declare(name, given))
        for currencies in self._pair_changes:
            for currency in sorted(currencies):
                self.home_index(currency)
        for kind in CLASSES:
            for name, terms in getattr(self.assets, kind).items():
                self.calendar(terms.calendar or "WEEKENDS", key=f"assets.{kind}.{name}.calendar")

    def _declare(self, name: str, given: dict[str, Any]) -> RateIndex:
        is_whole = given.keys() >= _DECLARING_KEYS
        if name in _MAJORS or (name in _OTHERS and not is_whole):
            return replace(self.indices[name], **given)
        if not re.fullmatch(r"[A-Z]{3}-[\w-]+", name) or not is_whole:
            raise InputError(
                f"{shown(name)} is not a known index or pair; {self._choices(name)} (a new index is named like "
                'COP-IBR and needs tenor, calendar and day_count; an overnight one has tenor = "1D")',
                key="conventions",
            )
        self._leading.append(name)
        return RateIndex(name, **({"fixed_day_count": given["day_count"]} | given))

    def _choices(self, name: str) -> str:
        return choices(name, [known for known in self.indices if known[:3] == name[:3]] or self.indices)

    def calendar(self, name: str, key: str = "calendar") -> str:
        """Return a named calendar with the job's own days in it. `key` says where it was named, for the error."""
        try:
            return self._calendars.resolve(name)
        except InputError as error:
            raise InputError(error.problem, key=key) from None

    def has_calendar(self, name: str) -> bool:
        """Return whether one calendar, however it is spelt, is built in or declared."""
        return name in self._calendars

    def index(self, name: str) -> RateIndex:
        """Return the index of that name, in any accepted spelling."""
        if name not in self.indices and (name := usual_index(name)) not in self.indices:
            remedy = f"{self._choices(name)} (or declare it under [conventions])"
            raise InputError(f"{shown(name)} is not a known index; {remedy}")
        return self.indices[name]

    def home_index(self, currency: str) -> RateIndex:
        """Return the index whose calendar stands for a currency: the overnight one, if it has one."""
        candidates = [self.indices[name] for name in self._leading if name[:3] == currency]
        candidates = candidates or [index for index in self.indices.values() if index.currency == currency]
        if not candidates:
            remedy = "correct it, or declare an index for it under [conventions]"
            raise InputError(f"the currency {currency} is not known; {remedy}")
        return min(candidates, key=lambda index: index.tenor)

    def has_overnight_index(self, currency: str) -> bool:
        """Return whether a currency has an overnight index. Without one, it discounts on its main term index."""
        return any(index.overnight and index.currency == currency for index in self.indices.values())

    def asset(self, name: str) -> FxPair:
        """Return an asset's conventions as a pair against its currency, which settles on the day that it fixes."""
        given = self.assets.terms(name).calendar
        return FxPair(name, self.calendar(given) if given else self.home_index(currency_of(name)).calendar, 0)

    def pair(self, name: str) -> FxPair:
        """Return the pair of that name. Its conventions are the same whichever way round it is written."""
        if name not in self._pairs:
            currencies = frozenset((name[:3], name[3:]))
            changes = self._pair_changes.get(currencies, {})
            is_cross = "USD" not in currencies and "calendar" not in changes
            pair = FxPair(
                name,
                joined(self._payment_calendar(name[:3]), self._payment_calendar(name[3:])),
                spot_lag=1 if currencies <= NEXT_DAY_CURRENCIES else 2,
                dollar_calendar=self._payment_calendar("USD") if is_cross else "",
            )
            self._pairs[name] = replace(pair, **changes)
        return self._pairs[name]

    def _payment_calendar(self, currency: str) -> str:
        """Return the calendar on which a currency is paid.

        Dollars move whenever the Federal Reserve is open, although the bond market behind SOFR may be shut.
        """
        calendar = self.home_index(currency).calendar
        return self.calendar("US-FED") if calendar_name(calendar) == "US-SOFR" else calendar


def _checked(index: RateIndex) -> RateIndex:
    """Refuse terms of an index's floating leg that mean nothing together."""
    key = f"conventions.{index.name}"
    if index.day_count == "ACT/ACT-ICMA":
        problem = "ACT/ACT-ICMA is for coupons, and not for an index's rates; choose another"
        raise InputError(problem, key=f"{key}.day_count")
    if index.compounding and (index.compounding == "average") != index.overnight:
        kind, right = ("an overnight", "average") if index.overnight else ("a term", "flat or straight")
        problem = f"{index.compounding!r} does not apply to {kind} index; use {right}, or remove it"
        raise InputError(problem, key=f"{key}.compounding")
    if not index.overnight and index.float_frequency == "once" and not index.compounding:
        raise InputError("'once' needs compounding on a term index; add it", key=f"{key}.float_frequency")
    return index
