"""Calendars, day counts, schedules and the market conventions of indices and FX pairs."""

from xvajax.conventions._assets import CLASSES, AssetName, Assets, Equity, Inflation, currency_of, is_asset, parse_asset
from xvajax.conventions._built_in import MAJOR_INDICES, OTHER_INDICES
from xvajax.conventions._calendars import (
    Calendar,
    Calendars,
    Holidays,
    Roll,
    adjust,
    advance,
    business_days,
    calendar_name,
    check_sections_apply,
    last_business_day,
    parse_calendar,
)
from xvajax.conventions._day_counts import DayCount, compounding_years, implied_rate, interest, year_fraction
from xvajax.conventions._indices import Compounding, Convention, Conventions, Lag, RateIndex
from xvajax.conventions._names import IndexName, usual_fixing, usual_index
from xvajax.conventions._pairs import FxPair
from xvajax.conventions._schedules import Schedule, Stub, third_wednesday
from xvajax.conventions._tenors import Frequency, Period, Tenor, days, parse_period, parse_tenor, years_between
