"""CMS coupons by replication: today's values against QuantLib, and the paths and gradients that start from them."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import xvajax
from examples.own_rates_model import SkewedRates
from tests.support import (
    E3,
    E6,
    ESTR,
    EUR_CURVES,
    Bootstrap,
    credit,
    figure,
    profile,
    ql_date,
    ql_today,
    small_job,
    strip,
)
from xvajax import desk

NOTIONAL, REVERSION, FLAT, FIXING = 1e7, 0.03, 0.009, 0.024
CURVES = EUR_CURVES | {f"deposit/{E3}/3M": 0.02} | strip(f"swap/{E3}", Y2=0.0205, Y5=0.0225, Y12=0.026)
OFFSETS = (-1600, -800, -400, -200, -100, 100, 200, 400, 800, 1600)
TERM = {"index": E6, "start": "2027-10-18", "end": "2030-10-18", "frequency": "1Y", "tenor": "10Y"}
LEGS = {
    "flat": {"index": E3},
    "flat collar": {"index": E3, "floor": 0.02, "cap": 0.035},
    "flat caplet": {"index": E3, "start": "2029-10-18", "spread": -0.05, "floor": 0.0},
    "plain": {},
    "two years": {"tenor": "2Y"},
    "arrears": {"arrears": True},
    "floor": {"floor": 0.0},
    "cap": {"gearing": 1.5, "spread": -0.002, "cap": 0.05},
    "caplets": {"spread": -0.04, "floor": 0.0},
    "near par": {"spread": -0.028, "floor": -0.012},
    "inverse": {"gearing": -1.0, "spread": 0.06, "floor": 0.01, "cap": 0.025},
    "running": {"start": "2025-04-17", "end": "2028-04-17", "floor": 0.025},
}
OTHERS = {"spread": {"second_tenor": "2Y"}, "floored spread": {"second_tenor": "2Y", "floor": 0.003}}
OTHERS |= {"always floored": {"floor": 0.3}, "no gearing": {"gearing": 0.0, "spread": 0.15, "cap": 0.1}}


def sabr(offset):
    """A normal SABR smile, which is quoted for every expiry."""
    return ql.sabrVolatility(0.5 + offset, 0.5, 5.0, 0.008, 0.0, 0.25, 0.2, ql.Normal)


VOLATILITIES = {f"swaption/{E3}/5Yx10Y": FLAT}
for term in ("1Yx10Y", "6Yx10Y"):
    VOLATILITIES |= {f"swaption/{E6}/{term}": sabr(0.0)}
    VOLATILITIES |= {f"swaption_smile/{E6}/{term}/{offset:+}bp": sabr(offset / 1e4) for offset in OFFSETS}
MODELS = {"rates": {"EUR": {"mean_reversion": REVERSION, "volatility": 0.006}}}
QUOTES = CURVES | VOLATILITIES | credit("A", 0.012)


def job_of(legs, **changes):
    """Each leg is received in a netting set of its own. The model has far less volatility than the market."""
    terms = {"side": "receive", "notional": NOTIONAL} | TERM
    fields = {
        "quotes": QUOTES,
        "trades": [xvajax.Cms(trade=name, netting_set=name, **(terms | own)) for name, own in legs.items()],
        "netting_sets": [{"netting_set": name, "counterparty": "A"} for name in legs],
        "fixings": [{"index": f"{E6}/10Y", "date": "2025-04-15", "value": FIXING}],
        "models": MODELS,
        "simulation": {"paths": 2048, "grid": "6M", "horizon": "2030-10-18", "pfe_quantile": 0.99},
    }
    return small_job(**(fields | {"capital": None, "bank": None} | changes))


@cache
def engine():
    return xvajax.Engine(job_of(LEGS | OTHERS))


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
    for start, end in pairwise(dates):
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


@pytest.mark.validation
@pytest.mark.parametrize("name", LEGS)
def test_todays_value_is_quantlibs_replication(name):
    """QuantLib takes the swap rate's slope from one curve, so the part that is due to volatility differs a little."""
    replicated, certain = np.sum(coupons(name)[1:], axis=1)
    print(f"{name}: {today(name):.1f} against {replicated:.1f}, of which volatility {replicated - certain:.1f}")
    assert today(name) - certain == pytest.approx(replicated - certain, rel=0.01)
    assert today(name, "std_error") == 0
    assert today(name, "market_value") == pytest.approx(today(name), rel=1e-12)


@pytest.mark.validation
def test_each_rate_of_a_spread_has_its_replicated_mean():
    assert today("spread") == pytest.approx(today("plain") - today("two years"), rel=1e-10)
    assert today("spread", "std_error") == 0
    assert today("spread", "market_value") == pytest.approx(today("spread"), rel=1e-12)
    assert np.isnan(today("floored spread", "market_value"))
    assert today("floored spread") > today("spread") + 100 * today("floored spread", "std_error") > today("spread")


@pytest.mark.validation
@pytest.mark.parametrize(("name", "rate"), [("always floored", 0.3), ("no gearing", 0.1)])
def test_a_coupon_that_never_leaves_its_limit_is_a_fixed_one(name, rate):
    dates = [ql_date(f"{year}-10-18") for year in range(2027, 2031)]
    fixed = sum((end - start) / 360 * curve(ESTR).discount(end) for start, end in pairwise(dates))
    assert today(name) == pytest.approx(NOTIONAL * rate * fixed, rel=1e-9)
    np.testing.assert_allclose(profile(engine(), name)["epe"][:5], today(name), rtol=2e-4)


def check_martingale(own, name):
    table, (paid, replicated, certain) = profile(own, name), coupons(name)
    mean, error = table["epe"] - table["ene"], table["epe_std_error"] + table["ene_std_error"]
    left = (paid > table["date"].to_numpy()[:, None]) @ replicated
    print(f"{name}: off by {np.abs(mean - left).max():.0f}, with errors up to {error.max():.0f}")
    assert mean[0] == pytest.approx(own.npv().set_index("trade")["value"][name], rel=1e-7)
    # Beside sampling error, there is the gap to QuantLib that today's value is allowed.
    np.testing.assert_array_less(np.abs(mean - left), 4 * error + 0.01 * abs(np.sum(replicated - certain)))


@pytest.mark.validation
@pytest.mark.parametrize("name", LEGS)
def test_the_mean_on_paths_is_todays_value_of_the_coupons_that_are_left(name):
    check_martingale(engine(), name)


@pytest.mark.validation
def test_a_caplet_has_the_markets_volatility_on_paths_and_a_remote_floor_leaves_the_coupon_alone():
    """With a shift alone, the caplet's PFE would be about a third too low."""
    fixed = profile(engine(), "flat caplet").query("'2029-11' < date < '2030-10'").iloc[0]
    _, replicated, certain = (column[-1] for column in coupons("flat"))
    mean = swap_index(E3, "10Y").fixing(ql_date("2029-10-16")) * replicated / certain
    quantile = NOTIONAL * (mean + FLAT * 4**0.5 * norm.ppf(0.99) - 0.05)
    print(f"the caplet's PFE is {fixed['pfe']:.0f}, and Bachelier's quantile {quantile:.0f}")
    assert fixed["ene"] < 1e-6
    assert fixed["pfe"] == pytest.approx(quantile, rel=0.1)
    plain, floored = (profile(engine(), name)["pfe"] for name in ("plain", "floor"))
    np.testing.assert_allclose(floored, plain, rtol=0.02)


BUMPS = {
    "delta": ((f"swap/{E6}", f"deposit/{E6}"), 0.001),
    "discounting": (("ois/",), 0.001),
    "flat vega": ((f"swaption/{E3}",), 0.001),
    "vega": ((f"swaption/{E6}", "swaption_smile/"), 0.001),
    "one quote": ((f"swaption_smile/{E6}/6Yx10Y/+200bp",), 0.0001),
}


@pytest.mark.sweep
@pytest.mark.parametrize("bump", BUMPS)
def test_the_gradient_of_cva_agrees_with_wide_bumps(bump):
    """The model's volatility is given, so all vega comes through the cube."""
    own, (kinds, size), names = engine(), BUMPS[bump], [*LEGS, *OTHERS]
    risk = own.jacobian(metric="cva").pivot(index="netting_set", columns="quote", values="sensitivity")
    move = np.array([size * name.startswith(kinds) for name in own.quote_ids])
    shifts = np.array([quote.shift(quote.value)[0] for quote in own.job.quotes])
    adjoint = risk.reindex(index=names, columns=own.quote_ids).fillna(0).to_numpy() @ (move / shifts)
    up, down = (own.xva(own.quotes + way * move).query("metric == 'cva'").set_index("netting_set") for way in (1, -1))
    bumped = (up["value"] - down["value"])[names].to_numpy() / 2
    print(*(f"{name} {a:.2f} / {b:.2f}" for name, a, b in zip(names, adjoint, bumped, strict=True)), sep=", ")
    assert np.abs(bumped).max() > 1
    np.testing.assert_allclose(adjoint, bumped, rtol=0.02, atol=2e-3 * np.abs(bumped).max())


def only(*names, **changes):
    return xvajax.Engine(job_of({name: LEGS[name] for name in names}, **changes))


@pytest.mark.sweep
def test_the_model_keeps_its_own_value_if_asked():
    (row,) = only("plain", models=MODELS | {"rate_options": "model"}).npv().itertuples()
    replicated, certain = np.sum(coupons("plain")[1:], axis=1)
    assert row.market_value - certain == pytest.approx(replicated - certain, rel=0.01)
    assert 0.2 < (row.value - certain) / (replicated - certain) < 0.5
    assert row.std_error > 1


SECOND_FACTOR = {"second_mean_reversion": 0.5, "second_volatility": 0.006, "correlation": -0.6}
OTHER_MODELS = {
    "g2": {"type": "g2", "mean_reversion": REVERSION, "volatility": 0.008} | SECOND_FACTOR,
    "cheyette": {"type": "cheyette", "mean_reversion": REVERSION},
    "skewed": SkewedRates(mean_reversion=REVERSION, volatility=0.007, skew=0.2, vol_of_variance=0.4),
}


@pytest.mark.sweep
@pytest.mark.parametrize("model", OTHER_MODELS)
def test_other_models_have_the_same_values_and_keep_them_on_paths(model):
    names, quotes = ("plain", "near par", "caplets"), {key: value for key, value in QUOTES.items() if E3 not in key}
    own = only(*names, quotes=quotes, models={"rates": {"EUR": OTHER_MODELS[model]}})
    for name in names:
        check_martingale(own, name)


@pytest.mark.sweep
def test_csa_discounting_and_initial_margin_start_from_the_replicated_coupons():
    terms = {"flat": {"threshold": 0, "initial_margin": "model"}}
    terms["flat collar"] = {"threshold": 0, "discounting": "csa", "collateral_spread": 0.005}
    sets = [{"netting_set": name, "counterparty": "A"} | terms[name] for name in terms]
    quotes = QUOTES | {"funding/margin/1Y": 0.005}
    own = only(*terms, netting_sets=sets, quotes=quotes)
    paid, replicated, _ = coupons("flat collar")
    years = (paid - np.datetime64(own.job.as_of)).astype(float) / 365
    assert own.npv()["value"][1] == pytest.approx(replicated @ np.exp(-0.005 * years), rel=5e-4)
    # A shift of the coupons hardly changes their delta, until the last has fixed and only its discounting is left.
    modelled = only(*terms, netting_sets=sets, quotes=quotes, models=MODELS | {"rate_options": "model"})
    margin, expected = (profile(each, "flat").query("date < '2029-10-16'")["margin_posted"] for each in (own, modelled))
    assert expected[0] > 1e4
    np.testing.assert_allclose(margin, expected, rtol=0.02)


@pytest.mark.sweep
def test_a_new_deal_and_a_roll_past_a_fixing_keep_to_replication():
    before, both = only("running"), only("running", "arrears")
    change = desk.Change(add=both.job.trades[1:], netting_sets=both.job.netting_sets[1:])
    added = desk.incremental_xva(before, change).set_index(["netting_set", "metric"])["change"]["arrears", "cva"]
    assert added == pytest.approx(figure(both.xva(), "arrears", "cva"), rel=1e-3)
    # The leg is never worth less than 0, so its CVA falls with its life, and with no jump when a coupon fixes.
    spot = swap_index(E6, "10Y").fixing(ql_today(), True)
    fixings = {14: [], 15: [], 16: [{"index": f"{E6}/10Y", "date": "2026-04-15", "value": spot}]}
    tables = (desk.theta(before, f"2026-04-{day}", fixings=fixings[day]) for day in fixings)
    thetas = [figure(table, "running", "cva", "theta") for table in tables]
    assert thetas[0] < 0
    np.testing.assert_allclose(thetas, thetas[0], rtol=0.03)
