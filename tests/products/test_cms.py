"""CMS coupons by replication: today's values against QuantLib, and the paths and gradients that start from them."""

from functools import cache

import numpy as np
import pytest
import QuantLib as ql

import xvajax
from tests.support import E3, E6, ESTR, EUR_CURVES, Bootstrap, credit, profile, ql_date, ql_today, small_job, strip

pytestmark = pytest.mark.validation
NOTIONAL, REVERSION, FLAT, FIXING = 1e7, 0.03, 0.009, 0.024
CURVES = EUR_CURVES | {f"deposit/{E3}/3M": 0.02} | strip(f"swap/{E3}", Y2=0.0205, Y5=0.0225, Y12=0.026)
OFFSETS = (-1600, -800, -400, -200, -100, 100, 200, 400, 800, 1600)
TERM = {"index": E6, "start": "2027-10-18", "end": "2030-10-18", "frequency": "1Y", "tenor": "10Y"}
LEGS = {
    "flat": {"index": E3},
    "flat collar": {"index": E3, "floor": 0.02, "cap": 0.035},
    "plain": {},
    "two years": {"tenor": "2Y"},
    "arrears": {"arrears": True},
    "floor": {"floor": 0.0},
    "cap": {"gearing": 1.5, "spread": -0.002, "cap": 0.05},
    "caplets": {"spread": -0.04, "floor": 0.0},
    "inverse": {"gearing": -1.0, "spread": 0.06, "floor": 0.01, "cap": 0.025},
    "running": {"start": "2025-04-17", "end": "2028-04-17", "floor": 0.025},
}
SPREADS = {"spread": {"second_tenor": "2Y"}, "floored spread": {"second_tenor": "2Y", "floor": 0.003}}


def sabr(offset):
    """A normal SABR smile, which is quoted for every expiry."""
    return ql.sabrVolatility(0.5 + offset, 0.5, 5.0, 0.008, 0.0, 0.25, 0.2, ql.Normal)


VOLATILITIES = {f"swaption/{E3}/5Yx10Y": FLAT}
for term in ("1Yx10Y", "6Yx10Y"):
    VOLATILITIES |= {f"swaption/{E6}/{term}": sabr(0.0)}
    VOLATILITIES |= {f"swaption_smile/{E6}/{term}/{offset:+}bp": sabr(offset / 1e4) for offset in OFFSETS}


def job_of(legs, **changes):
    """Each leg is received in a netting set of its own. The model has far less volatility than the market."""
    terms = {"side": "receive", "notional": NOTIONAL} | TERM
    fields = {
        "quotes": CURVES | VOLATILITIES | credit("A", 0.012),
        "trades": [xvajax.Cms(trade=name, netting_set=name, **(terms | own)) for name, own in legs.items()],
        "netting_sets": [{"netting_set": name, "counterparty": "A"} for name in legs],
        "fixings": [{"index": f"{E6}/10Y", "date": "2025-04-15", "value": FIXING}],
        "models": {"rates": {"EUR": {"mean_reversion": REVERSION, "volatility": 0.006}}},
        "simulation": {"paths": 2048, "grid": "6M", "horizon": "2030-10-18"},
    }
    return small_job(**(fields | {"capital": None, "bank": None} | changes))


@cache
def engine():
    return xvajax.Engine(job_of(LEGS | SPREADS))


def today(name, column="value"):
    return engine().npv().set_index("trade")[column][name]


@cache
def curve(name):
    return Bootstrap(CURVES).quantlib(name)


def swap_index(index, tenor):
    floating = ql.Euribor(ql.Period(index[-2:]), curve(index))
    fixed = ql.Period("1Y"), ql.ModifiedFollowing, ql.Thirty360(ql.Thirty360.BondBasis)
    return ql.SwapIndex(index, ql.Period(tenor), 2, ql.EURCurrency(), ql.TARGET(), *fixed, floating, curve(ESTR))


@cache
def volatilities(index):
    level, points = FLAT if index == E3 else sabr(0.0), [ql.Period("1Y"), ql.Period("10Y")]
    axes = ql.TARGET(), ql.ModifiedFollowing, points, points
    flat = ql.SwaptionVolatilityMatrix(*axes, ql.Matrix(2, 2, level), ql.Actual365Fixed(), True, ql.Normal)
    flat.enableExtrapolation()
    if index == E3:
        return ql.SwaptionVolatilityStructureHandle(flat)
    offsets = np.linspace(-0.16, 0.16, 641)
    smile = [ql.QuoteHandle(ql.SimpleQuote(sabr(offset) - level)) for offset in offsets]
    indices = swap_index(E6, "10Y"), swap_index(E6, "1Y")
    at_the_money = ql.SwaptionVolatilityStructureHandle(flat)
    cube = ql.InterpolatedSwaptionVolatilityCube(at_the_money, points, points, offsets, [smile] * 4, *indices, False)
    cube.enableExtrapolation()
    return ql.SwaptionVolatilityStructureHandle(cube)


@cache
def coupons(name):
    """Each coupon's payment date, its value by QuantLib's linear model, and its value with no volatility."""
    terms, rows = TERM | LEGS[name], []
    ql_today()
    smile, index = volatilities(terms["index"]), swap_index(terms["index"], terms["tenor"])
    index.addFixing(ql_date("2025-04-15"), FIXING)
    dates = ql.MakeSchedule(ql_date(terms["start"]), ql_date(terms["end"]), ql.Period("1Y"), calendar=ql.TARGET())
    gearing, spread, cap, floor = terms.get("gearing", 1.0), terms.get("spread", 0.0), *map(terms.get, ("cap", "floor"))
    for start, end in zip(list(dates)[:-1], list(dates)[1:], strict=True):
        limits = [ql.nullDouble() if level is None else level for level in (cap, floor)]
        rest = start, end, ql.Actual360(), terms.get("arrears", False)
        coupon = ql.CappedFlooredCmsCoupon(end, NOTIONAL, start, end, 2, index, gearing, spread, *limits, *rest)
        forward = index.fixing(coupon.fixingDate())
        years = max(smile.timeFromReference(coupon.fixingDate()), 0.01)
        reach = 8 * years**0.5 * (FLAT if terms["index"] == E3 else sabr(0.0))
        settings = ql.LinearTsrPricerSettings()
        settings.withRateBound(forward - reach, forward + reach)
        coupon.setPricer(ql.LinearTsrPricer(smile, ql.QuoteHandle(ql.SimpleQuote(REVERSION)), curve(ESTR), settings))
        certain = NOTIONAL * coupon.accrualPeriod() * np.clip(gearing * forward + spread, floor, cap or 1)
        rows.append((np.datetime64(end.ISO()), *(np.array([coupon.amount(), certain]) * curve(ESTR).discount(end))))
    return tuple(map(np.array, zip(*rows, strict=True)))


@pytest.mark.parametrize("name", LEGS)
def test_todays_value_is_quantlibs_replication(name):
    """QuantLib takes the swap rate's slope from one curve, so the part that is due to volatility differs a little."""
    _, replicated, certain = (column.sum() if column.dtype == float else None for column in coupons(name))
    print(f"{name}: {today(name):.1f} against {replicated:.1f}, of which volatility {replicated - certain:.1f}")
    assert today(name) - certain == pytest.approx(replicated - certain, rel=0.01)
    assert today(name, "std_error") < 1e-6


def test_each_rate_of_a_spread_has_its_replicated_mean():
    assert today("spread") == pytest.approx(today("plain") - today("two years"), rel=1e-10)
    assert today("spread", "std_error") < 1e-6
    assert today("floored spread") > today("spread") + 100 * today("floored spread", "std_error") > today("spread")


@pytest.mark.parametrize("name", LEGS)
def test_the_mean_on_paths_is_todays_value_of_the_coupons_that_are_left(name):
    table, (paid, replicated, certain) = profile(engine(), name), coupons(name)
    mean, error = table["epe"] - table["ene"], table["epe_std_error"] + table["ene_std_error"]
    left = (paid > table["date"].to_numpy()[:, None]) @ replicated
    print(f"{name}: off by {np.abs(mean - left).max():.0f}, with errors up to {error.max():.0f}")
    assert mean[0] == pytest.approx(today(name), rel=1e-7)
    np.testing.assert_array_less(np.abs(mean - left), 4 * error + 0.01 * abs(np.sum(replicated - certain)))
