import datetime as dt

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st

from tests.support import Bootstrap, ql_date
from xvajax.conventions._calendars import advance
from xvajax.conventions._day_counts import year_fraction
from xvajax.conventions._indices import Conventions
from xvajax.conventions._schedules import Schedule
from xvajax.conventions._tenors import days, parse_tenor

DATES = st.dates(dt.date(2000, 1, 1), dt.date(2070, 1, 1))
CALENDARS = {
    "TARGET": ql.TARGET(),
    "JP": ql.Japan(),
    "UK+US-SOFR": ql.JointCalendar(ql.UnitedKingdom(), ql.UnitedStates(ql.UnitedStates.SOFR)),
}
ROLLS = {
    "modified-following": ql.ModifiedFollowing,
    "following": ql.Following,
    "preceding": ql.Preceding,
    "unadjusted": ql.Unadjusted,
}
DAY_COUNTS = {
    "ACT/360": ql.Actual360(),
    "ACT/365F": ql.Actual365Fixed(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "ACT/ACT": ql.ActualActual(ql.ActualActual.ISDA),
}


def dates_of(schedule, start, end):
    _, starts, ends = schedule.periods(days([start]), days([end]))
    return [str(date) for date in (starts[0], *ends)]


@given(
    DATES,
    st.integers(10, 4000),
    st.sampled_from(["2W", "1M", "3M", "1Y"]),
    st.sampled_from(list(CALENDARS)),
    st.sampled_from(list(ROLLS)),
    st.booleans(),
)
def test_schedules_are_quantlibs(start, length, frequency, calendar, roll, backward):
    end, rule = start + dt.timedelta(length), ql.DateGeneration.Backward if backward else ql.DateGeneration.Forward
    theirs = ql.Schedule(
        ql_date(start), ql_date(end), ql.Period(frequency), CALENDARS[calendar], ROLLS[roll], ROLLS[roll], rule, False
    )
    ours = Schedule(parse_tenor(frequency), calendar, roll, "short-front" if backward else "short-back")
    assert dates_of(ours, start, end) == [date.ISO() for date in theirs]


@pytest.mark.parametrize(
    ("terms", "start", "end", "expected"),
    [
        ({"stub": "long-front"}, "2026-01-05", "2027-03-15", ["2026-01-05", "2026-09-15", "2027-03-15"]),
        ({"stub": "long-back"}, "2026-01-05", "2027-03-15", ["2026-01-05", "2026-07-06", "2027-03-15"]),
        ({"stub": "long-front"}, "2026-03-16", "2027-03-16", ["2026-03-16", "2026-09-16", "2027-03-16"]),
        ({"end_of_month": True}, "2026-06-30", "2027-06-30", ["2026-06-30", "2026-12-31", "2027-06-30"]),
        ({}, "2026-06-30", "2027-06-30", ["2026-06-30", "2026-12-30", "2027-06-30"]),
    ],
)
def test_long_stubs_and_month_ends(terms, start, end, expected):
    assert dates_of(Schedule(parse_tenor("6M"), "TARGET", **terms), start, end) == expected


@given(DATES, st.integers(-5, 5), st.sampled_from(list(CALENDARS)))
def test_business_days_are_quantlibs(date, count, calendar):
    assert str(advance(date, count, calendar)) == CALENDARS[calendar].advance(ql_date(date), count, ql.Days).ISO()


@pytest.mark.parametrize("name", DAY_COUNTS)
def test_day_counts_are_quantlibs_around_month_ends(name):
    dates = [f"{month}-{day}" for month in ("2023-08", "2024-01", "2024-03", "2027-12") for day in (15, 30, 31)]
    dates = sorted([*dates, "2024-02-29", "2025-02-28"])
    pairs = [(start, end) for n, start in enumerate(dates) for end in dates[n + 1 :]]
    theirs = [DAY_COUNTS[name].yearFraction(ql_date(start), ql_date(end)) for start, end in pairs]
    np.testing.assert_allclose(year_fraction(*zip(*pairs, strict=True), name), theirs, atol=1e-13)


def test_a_tenor_in_days_does_not_jump_at_a_month_end():
    assert list(map(str, parse_tenor("200D").after(["2027-04-29", "2027-04-30"]))) == ["2027-11-15", "2027-11-16"]


@pytest.mark.parametrize(
    ("dealt", "delivery"), [("2025-11-10", "2025-11-12"), ("2025-07-02", "2025-07-07"), ("2025-04-16", "2025-04-22")]
)
def test_a_us_holiday_delays_fx_spot_only_on_the_delivery_date(dealt, delivery):
    assert str(Conventions({}).pair("EURUSD").spot(dealt)) == delivery


def test_a_deposit_from_a_month_end_runs_to_a_month_end():
    market = Bootstrap({"deposit/EUR-EURIBOR-6M/6M": 0.02}, dt.date(2026, 2, 25), discount={"EUR": "EUR-EURIBOR-6M"})
    assert str(market.plan.pillars[0]) == ql.Euribor6M().maturityDate(ql.Date(27, 2, 2026)).ISO()
