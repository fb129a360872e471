"""The contract on a trade's life: as the job's date crosses an event, the value changes only by what was paid.

Each sample is booked many times, moved so that each of its events falls on one of the days that the job is rolled over.
In a market with no uncertainty a trade is worth its unpaid flows, which `term_sheets.py` works out by hand.
The quick tests value the flows and options that the trades resolve into, and the sweeps run the engine on them.
"""

import datetime as dt
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest

import xvajax
from tests.products import certain_market
from tests.products.certain_market import DAY, PRICE_INDEX, RISKY_SPREAD, in_euros
from tests.products.certain_values import certain_values
from tests.products.samples import EVERY_NAME, sample
from tests.products.term_sheets import TermSheet
from tests.support import E6, EUR_CURVES, TODAY, profile, small_engine
from xvajax.desk._roll import settlement_rates
from xvajax.engine import calculator_of
from xvajax.payoffs import Payoff
from xvajax.products._registry import trade_types

NOTIONAL = 1e7
FIRST = "on its first date"
# A sample, and changes to it that bring about the events which its own terms would not.
VARIANTS = {
    "swap with a fee": ("swap", {"fee": -5e4, "fee_date": "2026-04-17", "fee_currency": "USD"}),
    "resetting leg": ("loan", {"amortisation": (), "reset_currency": "USD", "reset_notional": 1.2e7}),
    "payer Bermudan": ("bermudan-swaption", {"option": "payer"}),
    "payer Bermudan, exercised": ("bermudan-swaption", {"option": "payer", "exercised": FIRST}),
    "sold Bermudan, exercised at a loss": ("bermudan-swaption", {"side": "sell", "exercised": FIRST}),
    "cash Bermudan": ("bermudan-swaption", {"option": "payer", "settlement": "cash"}),
    "cash Bermudan, exercised": ("bermudan-swaption", {"option": "payer", "settlement": "cash", "exercised": FIRST}),
    "cash receiver": ("european-swaption", {"option": "receiver", "strike": 0.03}),
    "swaption between fixed dates": (
        "european-swaption",
        {"settlement": "physical", "exercise": ["2028-04-17"], "exercised": FIRST},
    ),
    "swaption with a late premium": (
        "european-swaption",
        {"settlement": "physical", "option": "receiver", "premium": 9e4, "premium_date": "2027-10-19"},
    ),
    "swap that the bank cancels": ("cancellable-swap", {"cancelled_by": "bank"}),
    "swap that was cancelled": ("cancellable-swap", {"cancelled_by": "bank", "exercised": FIRST}),
    "CMS in arrears": ("cms", {"arrears": True}),
    "note that was called": ("callable-range-note", {"exercised": FIRST}),
    "NDF in dollars": ("ndf", {"settlement_currency": "USD", "fixing_date": "2027-10-13"}),
    "FX put": ("fx-option", {"option": "put", "strike": 1.25}),
    "FX put in cash": ("fx-option", {"option": "put", "strike": 1.25, "settlement": "cash"}),
    "FX digital call": ("fx-digital", {"option": "call", "strike": 1.1}),
    "FX Asian put": ("fx-asian", {"option": "put", "strike": 1.22}),
    "FX Bermudan, exercised": ("fx-bermudan", {"strike": 1.22, "exercised": FIRST}),
    "FX Bermudan call": ("fx-bermudan", {"option": "call", "strike": 1.1}),
    "FX barrier, not hit": ("fx-barrier", {"start": "2027-03-15", "strike": 1.1}),
    "FX barrier, knocked out": ("fx-barrier", {"start": "2027-03-15", "strike": 1.1, "barrier": 1.14}),
    "FX barrier, knocked in": (
        "fx-barrier",
        {"start": "2027-03-15", "strike": 1.1, "barrier": 1.14, "knock": "down-and-in"},
    ),
    "target forward, paid in full": ("fx-tarf", {"strike": 1.1, "last_gain": "full"}),
    "target forward, last gain unpaid": ("fx-tarf", {"strike": 1.1, "last_gain": "none"}),
    "equity call": ("equity-option", {"option": "call", "strike": 6000}),
    "equity Asian put": ("equity-asian", {"option": "put", "strike": 7000}),
    "equity Bermudan, exercised": ("equity-bermudan", {"strike": 7000, "exercised": FIRST}),
    "equity barrier, knocked in": (
        "equity-barrier",
        {"start": "2026-10-16", "strike": 6000, "barrier": 6800, "knock": "up-and-in"},
    ),
    "price return, paid late": ("equity-swap", {"returns": "price", "payment_lag": 2}),
    "total return, paid late": ("equity-swap", {"payment_lag": 2}),
    "commodity Asian call": ("commodity-asian", {"option": "call", "strike": 58}),
    "inflation swap, paid late": ("inflation-swap", {"payment_lag": 2}),
    "year-on-year cap, paid late": ("yoy-cap", {"option": "cap", "payment_lag": 2}),
    "CDS on a safe name": ("cds", {"reference": "SAFE"}),
    "contingent CDS on a payer": ("contingent-cds", {"option": "payer"}),
}
CASES = {name: (name, {}) for name in EVERY_NAME} | VARIANTS
# Each kind of payoff compiles apart, so they have a job of their own.
PAYOFFS = [case for case, (name, _) in CASES.items() if isinstance(sample(name).trades[0], Payoff)]
ON_SWAPS = [case for case, (name, _) in CASES.items() if "swaption" in name or "cancel" in case]


class Day(NamedTuple):
    """The job's date, and whether that day's fixings and exercises are in yet."""

    date: dt.date
    is_evening: bool

    def knows(self, date):
        return date < self.date or (date == self.date and self.is_evening)


WEDNESDAY, THURSDAY = Day(TODAY, False), Day(TODAY + DAY, True)
SATURDAY, MONDAY = Day(TODAY + 3 * DAY, False), Day(TODAY + 5 * DAY, False)


def _dates(row):
    """The columns of a row that hold dates, each as a tuple."""
    cells = {key: cell if isinstance(cell, tuple) else (cell,) for key, cell in row}
    return {key: cell for key, cell in cells.items() if cell and isinstance(cell[0], dt.date)}


def _moved(row, old, new):
    """With every date moved by the whole months, and then the days, that take `old` to `new`."""

    def move(date):
        year, month = divmod(12 * (date.year + new.year - old.year) + date.month - 1 + new.month - old.month, 12)
        return dt.date(year, month + 1, 1) + (date.day - 1 + new.day - old.day) * DAY

    moved = {key: tuple(map(move, dates)) for key, dates in _dates(row).items()}
    return row.replace(**{key: dates if key == "exercise" else dates[0] for key, dates in moved.items()})


def _with_past_exercise(row):
    dates = row.exercise if hasattr(row, "exercise") else [TermSheet(row.replace(exercised=row.first_call)).used]
    return row.replace(exercised=dates[0]) if dates[0] < TODAY else row


@cache
def copies(case):
    """The term sheets of each copy's rows. There is a copy for each different set of events in the days rolled over."""
    name, changes = CASES[case]
    first, *others = sample(name).trades
    rows, chosen = [first.replace(**{key: cell for key, cell in changes.items() if cell != FIRST}), *others], {}
    landmarks = {date for dates in _dates(rows[0]).values() for date in dates}
    if (start := getattr(first, "start", None)) and first.end.year > start.year + 1:
        landmarks.add(first.end.replace(year=start.year + 1))
    for landmark in sorted(landmarks):
        for day in (8, 9, 13, 14, 15, 16, 17, 18, 20):
            moved = [_moved(row, landmark, TODAY.replace(day=day)) for row in rows]
            moved[0] = _with_past_exercise(moved[0]) if FIRST in changes.values() else moved[0]
            sheets = list(map(TermSheet, moved))
            events = {("fixing", date) for sheet in sheets for _, date in sheet.fixings} | {("use", sheets[0].used)}
            events |= {("payment", flow.date) for sheet in sheets for flow in sheet.flows}
            events |= {(key, date) for key, dates in _dates(moved[0]).items() for date in dates}
            near = frozenset(event for event in events if event[1] in (WEDNESDAY.date, THURSDAY.date))
            chosen.setdefault((landmark, near, day > 16, day == 18 and name in ("cds", "tranche")), sheets)
    return list(chosen.values())


def booked(sheet, day):
    """The row as a desk would have it on a day: with any exercise that it knows of."""
    row = sheet.row
    if not hasattr(row, "exercised"):
        return row
    is_automatic = getattr(row, "settlement", "cash") == "cash" and hasattr(row, "strike")
    if is_automatic and sheet.used and sheet.used >= row.exercise[-1]:
        return row.replace(exercised=None)
    # An equity option pays on the day of its exercise, which so cannot wait for the evening.
    if sheet.used and (day.knows(sheet.used) or (sheet.used == day.date and row.type == "equity_bermudan")):
        return row.replace(exercised=sheet.used)
    return row.replace(exercised="no") if row.type == "swaption" and not is_automatic else row


@cache
def job(day, of_payoffs, two_factors=False):
    trades, read = [], {(PRICE_INDEX, dt.date(2025, 7, 1))}
    for case in (case for case in (ON_SWAPS if two_factors else CASES) if (case in PAYOFFS) == of_payoffs):
        for number, sheets in enumerate(copies(case)):
            trades += [booked(sheet, day).replace(trade=f"{case} {number}", netting_set=case) for sheet in sheets]
            read = read.union(*(sheet.fixings for sheet in sheets))
    # September's index is published on the Thursday.
    published = dt.date(2025, 8 if day == WEDNESDAY else 9, 1)
    read |= {(PRICE_INDEX, dt.date(2025, month, 1)) for month in (8, 9)}
    known = {(name, date) for name, date in read if (date <= published if name == PRICE_INDEX else day.knows(date))}
    known |= {(name, date) for name, date in read if name.startswith("dividend") and date == day.date}
    second = {"type": "g2", "second_mean_reversion": 0.5, "second_volatility": certain_market.NO_VOLATILITY}
    second["correlation"] = 0.0
    grid = [day.date + count * DAY for count in (1, 2, 5, 6, 370, 1100, 2200)]
    # A regression has up to some 50 terms, and on barely more paths than that it misses even a constant on other paths.
    return certain_market.job(day.date, trades, known, second if two_factors else None, grid=grid, training_paths=1024)


@cache
def engine(day, of_payoffs, two_factors):
    return xvajax.Engine(job(day, of_payoffs, two_factors))


@cache
def resolved(day, of_payoffs):
    return certain_values(job(day, of_payoffs))


@cache
def by_engine(day, of_payoffs, two_factors=False):
    return engine(day, of_payoffs, two_factors).npv().set_index("trade")["value"] * in_euros("EUR", day.date)


def values(case, day, valued):
    """[copy]: the values on a day, discounted to today."""
    return np.array([valued(day, case in PAYOFFS)[f"{case} {number}"] for number in range(len(copies(case)))])


def paid(case, after, until=dt.date.max):
    """[copy]: today's value of the flows between two dates."""
    flows = ([flow for sheet in sheets for flow in sheet.flows] for sheets in copies(case))
    return np.array([sum(flow.value for flow in some if after < flow.date <= until) for some in flows], float)


def hold_to_the_contract(case, before, after, valued):
    """To 20 in 10m, since a term rate is forecast over its coupon's period, and fixes over its index's own."""
    earlier, later = (values(case, day, valued) for day in (before, after))
    np.testing.assert_allclose(earlier - later, paid(case, before.date, after.date), rtol=0, atol=20)
    np.testing.assert_allclose(later, paid(case, after.date), rtol=0, atol=100)


@pytest.mark.parametrize("case", CASES)
def test_the_value_changes_only_by_what_was_paid(case):
    for before, after in pairwise([WEDNESDAY, THURSDAY, SATURDAY, MONDAY]):
        hold_to_the_contract(case, before, after, resolved)


def test_every_type_is_seen_to_pay_as_the_date_is_rolled():
    types = {copies(case)[0][0].row.type for case in CASES if abs(paid(case, TODAY, THURSDAY.date)).max() > 1e3}
    built_in = {name for name, kind in trade_types().items() if kind.__module__.startswith("xvajax")}
    # It pays nothing but at a default.
    assert built_in - types == {"contingent_cds"}


class NoteThatPaysAtOnce(type(sample("callable-range-note").trades[0])):
    def contract(self, calendar):
        return replace(super().contract(calendar), paid=None)


def test_a_call_that_would_be_paid_today_is_not_free():
    """At 0.1% the issuer never calls, so the right is worth nothing on the day of a call too."""
    terms = dict(sample("callable-range-note").trades[0].model_dump(exclude_unset=True))
    terms |= {"start": "2025-04-17", "end": "2026-10-17", "rate": 0.001}
    notes = [NoteThatPaysAtOnce(**terms | {"trade": day, "first_call": day}) for day in ("2025-10-15", "2030-01-01")]
    callable_today, never_callable = certain_values(certain_market.job(TODAY, notes, [])).values()
    assert callable_today == never_callable > 0.9 * NOTIONAL


def test_theta_settles_a_cash_swaption_at_the_quoted_swap_rate_whatever_its_strikes():
    terms = {"trade": "S", "netting_set": "A", "side": "buy", "option": "payer", "notional": 1e7, "index": E6}
    terms |= {"start": "2025-10-17", "end": "2030-10-17", "exercise": TODAY, "settlement": "cash", "strike": 0.01}
    for steps in ((), "2027-10-17:2%"):
        option = xvajax.Swaption(**terms, rate_steps=steps)
        (forecast,) = settlement_rates(calculator_of(small_engine()).run(), [option], THURSDAY.date, [])
        assert (forecast.index, forecast.value) == (f"{E6}/5Y", pytest.approx(EUR_CURVES[f"swap/{E6}/5Y"], abs=1e-9))


AT_RISK = [
    case for case, (name, changes) in CASES.items() if name in ("cds", "contingent-cds") and "reference" not in changes
]
SURE = [case for case in CASES if case not in AT_RISK]


@pytest.mark.sweep
@pytest.mark.parametrize("case", SURE)
def test_the_engines_value_changes_only_by_what_was_paid(case):
    hold_to_the_contract(case, WEDNESDAY, THURSDAY, by_engine)


@pytest.mark.sweep
@pytest.mark.parametrize("case", AT_RISK)
def test_protection_runs_off_by_no_more_than_a_days_spread(case):
    earlier, later = (values(case, day, by_engine) for day in (WEDNESDAY, THURSDAY))
    run_off = earlier - later - paid(case, WEDNESDAY.date, THURSDAY.date)
    assert -20 < run_off.min() <= run_off.max() < RISKY_SPREAD * NOTIONAL / 360
    assert not later[[sheets[0].row.end <= THURSDAY.date for sheets in copies(case)]].any()


@pytest.mark.sweep
@pytest.mark.parametrize("case", ON_SWAPS)
def test_options_on_swaps_have_their_flows_value_with_two_factors(case):
    two_factors = values(case, WEDNESDAY, partial(by_engine, two_factors=True))
    np.testing.assert_allclose(two_factors, paid(case, TODAY), rtol=0, atol=100)


@pytest.mark.sweep
@pytest.mark.parametrize("case", SURE)
def test_paths_from_every_stage_hold_the_flows_still_to_come(case):
    path = profile(engine(WEDNESDAY, case in PAYOFFS, False), case)
    expected = [paid(case, date.date()).sum() for date in path["date"]]
    np.testing.assert_allclose(path["epe"] - path["ene"], expected, rtol=0, atol=100 * len(copies(case)))
