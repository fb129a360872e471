"""Caps, floors, digitals and European swaptions at their cubes' prices, today and on paths. Quotes are synthetic."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.optimize import brentq
from scipy.stats import norm

import xvajax
from examples.own_rates_model import SkewedRates
from tests.support import E3, E6, ESTR, EUR_CURVES, SWAPTIONS, Bootstrap, credit, ql_date, ql_today, receipt, small_job
from xvajax import desk
from xvajax.engine import calculator_of
from xvajax.execution import trade_values
from xvajax.execution._shifted import shifted_run
from xvajax.market import option_price
from xvajax.pricers._own_rates import own_scale, own_strike

EXPIRY, START, END = "2028-10-16", "2028-10-18", "2030-10-18"
CURVES = EUR_CURVES | {f"deposit/{E3}/3M": 0.02, f"basis/{E3}/{E6}/5Y": 0.0007}
SWAPTION, WING, CAP = f"swaption/{E6}/3Yx2Y", f"swaption_smile/{E6}/3Yx2Y/+200bp", f"cap_smile/{E6}/5Y/4%"
SMILE = {WING: 0.0145, f"swaption_smile/{E6}/3Yx2Y/+100bp": 0.0131, f"swaption_smile/{E6}/3Yx2Y/-100bp": 0.0118}
SKEWED = CURVES | credit("A", 0.012) | SWAPTIONS | {SWAPTION: 0.012} | SMILE
SKEWED |= {f"cap/{E6}/2Y": 0.005, f"cap/{E6}/5Y": 0.0062, CAP: 0.0078, f"cap_smile/{E6}/5Y/1%": 0.0064}
HULL_WHITE = {"mean_reversion": 0.03, "coterminal": "10Y"}


def displaced(forward, deviation, shift):
    """Return a model with a skew: its price, and its chance of exercise."""

    def black(part, strike, direction):
        price, chance = option_price(forward, strike, direction, deviation / (forward + shift), shift)
        return (price + (direction > 0) * jnp.maximum(-shift - strike, 0), chance)[part]

    return (lambda *terms: black(0, *terms)), (lambda *terms: black(1, *terms))


def bachelier(forward, strike, deviation):
    d = (forward - strike) / deviation
    return deviation * (d * norm.cdf(d) + norm.pdf(d))


@jax.jit
def own_call(forward, strike, quoted, modelled):
    price = displaced(forward, modelled, 0.02)[0]
    scale, met = own_scale(price, forward, strike, quoted)
    return scale * price(forward + (strike - forward) / scale, jnp.ones_like(scale)), scale, met


def test_an_own_rate_gives_bacheliers_price_at_any_distance_from_the_money():
    away, quoted, modelled = (grid.ravel() for grid in np.meshgrid(
        [-40, -5.5, -4, -1, 0, 1e-9, 2, 4.9, 6, 300], [1e-5, 0.002, 0.03], [1e-5, 0.004, 0.02]
    ))  # fmt: skip
    forward, strike = np.full(len(away), 0.02), 0.02 + away * quoted
    found, scale, met = own_call(forward, strike, quoted, modelled)
    expected, near = bachelier(forward, strike, quoted), np.abs(away) < 5
    assert met.all()
    np.testing.assert_allclose(found[near], expected[near], rtol=1e-7)
    assert (np.abs(found - expected)[~near] < 2e-8 * np.abs(strike - forward)[~near]).all()
    assert (scale[(away == 300) & (quoted > modelled / 50) & (quoted < 50 * modelled)] == 1).all()


def test_the_scale_has_the_derivatives_of_its_root():
    def scale(quoted):
        price = displaced(0.02, 0.008, 0.02)[0]
        return own_scale(price, jnp.full(1, 0.02), jnp.full(1, 0.035), quoted[None])[0][0]

    def by_bisection(quoted):
        def miss(s):
            return s * ql.blackFormula(ql.Option.Call, 0.04 + 0.015 / s, 0.04, 0.2) - bachelier(0.02, 0.035, quoted)

        return brentq(miss, 0.1, 10, xtol=1e-14)

    low, middle, high = (by_bisection(0.012 + bump) for bump in (-1e-5, 0, 1e-5))
    found = jax.jit(lambda at: (scale(at), jax.grad(scale)(at), jax.hessian(scale)(at)))(0.012)
    np.testing.assert_allclose(found, [middle, (high - low) / 2e-5, (high - 2 * middle + low) / 1e-10], rtol=1e-4)


def test_what_cannot_be_met_is_said_and_has_finite_derivatives():
    """The cases: no model volatility; the same far out; expiry; padding; and a smile so steep that no chance fits."""
    forward, strike = np.array([[0.02, 0.02, 0.02, 0, 0.02], [0.02, 0.5, 0.03, 0, 0.02]])
    quoted, modelled, slope = np.array([[0.01, 0.01, 0, 0, 0.01], [0, 0, 0, 0, 0.01], [0, 0, 0, 0, 2]])

    def total(forward, quoted, modelled):
        price, chance = displaced(forward, modelled, 0.02)
        scale, met = own_scale(price, forward, strike, quoted)
        own, digital_met = own_strike(price, chance, forward, strike, quoted, slope)
        return jnp.sum(scale + own), (scale, met, digital_met)

    slopes, (scale, met, digital_met) = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(forward, quoted, modelled)
    assert np.isfinite(slopes).all()
    np.testing.assert_array_equal(scale[:4], 1)
    assert met.tolist() == [False, True, True, True, True]
    assert digital_met.tolist() == [False, True, True, True, False]


@cache
def curves():
    market = Bootstrap(CURVES)
    return market.quantlib(E6), market.quantlib(ESTR)


def quantlib_swap(strike=0.02, side=ql.Swap.Payer, start=START, tenor="2Y"):
    ql_today()
    index, terms = ql.Euribor6M(curves()[0]), {"effectiveDate": ql_date(start), "nominal": 1e7, "swapType": side}
    return ql.MakeVanillaSwap(ql.Period(tenor), index, strike, discountingTermStructure=curves()[1], **terms)


@cache
def par():
    return quantlib_swap().fairRate()


def level(volatility):
    return ql.QuoteHandle(ql.SimpleQuote(volatility))


def quantlib_swaption(volatility, *terms):
    swaption = ql.Swaption(quantlib_swap(*terms), ql.EuropeanExercise(ql_date(EXPIRY)))
    swaption.setPricingEngine(ql.BachelierSwaptionEngine(curves()[1], level(volatility)))
    return swaption.NPV()


def quantlib_strip(kind, strike, volatility, tenor="5Y"):
    strip = kind(quantlib_swap(start="2025-10-17", tenor=tenor).floatingLeg()[1:], [strike])
    strip.setPricingEngine(ql.BachelierCapFloorEngine(curves()[1], level(volatility)))
    return strip.NPV()


def swaption(**terms):
    usual = {"start": START, "end": END, "exercise": EXPIRY, "option": "payer", "strike": par()}
    return xvajax.Swaption, usual | terms


def strip(kind=xvajax.Cap, **terms):
    return kind, {"start": "2026-04-17", "end": "2030-10-17", "strike": 0.04} | terms


def swaptions():
    return {
        "cash": swaption(strike=par() + 0.02, settlement="cash"),
        "physical": swaption(),
        "sold": swaption(strike=par() + 0.01, option="receiver", side="sell"),
        "bermudan": swaption(exercise=[EXPIRY, "2029-10-16"]),
    }


def engine_of(trades, quotes=SKEWED, model=HULL_WHITE, rate_options="market", **changes):
    """Each trade is in a netting set of its own, as is a payment on the day of the swaptions' cash."""
    usual = {"side": "buy", "notional": 1e7, "index": E6}
    rows = [kind(trade=name, netting_set=name, **(usual | terms)) for name, (kind, terms) in trades.items()]
    settings = {"capital": None, "bank": None, "simulation": {"paths": 4096, "grid": "6M", "seed": 1}} | changes
    job = small_job(
        trades=[*rows, receipt("bond", "bond", "EUR", START)],
        netting_sets=[{"netting_set": name, "counterparty": "A"} for name in [*trades, "bond"]],
        quotes=quotes,
        models={"rates": {"EUR": model}, "rate_options": rate_options},
        **settings,
    )
    return xvajax.Engine(job)


def book():
    cancellable = {"start": "2025-10-17", "end": END, "side": "receive", "rate": par()}
    return swaptions() | {
        "cancellable": (xvajax.CancellableSwap, cancellable | {"exercise": EXPIRY, "cancelled_by": "bank"}),
        "far": swaption(strike=0.5, option="receiver"),
        "cap": strip(),
        "floor": strip(xvajax.Floor, strike=0.01),
        "collar": strip(xvajax.Collar, floor=0.01),
        "digital": strip(xvajax.Digital, option="call", rate=0.01),
        "digital put": strip(xvajax.Digital, option="put", rate=0.01),
        "below": strip(strike=0.04 - 1e-6),
        "above": strip(strike=0.04 + 1e-6),
        "unquoted": strip(index=E3),
    }


@cache
def hull_white(rate_options="market"):
    return engine_of(book(), rate_options=rate_options)


def values(engine, column="value", quotes=None):
    return engine.npv(quotes).set_index("trade")[column]


def exposures(engine, column):
    return engine.exposure().pivot(index="date", columns="netting_set", values=column)


def cva(engine, quotes=None):
    return engine.xva(quotes).query("metric == 'cva'").set_index("netting_set")["value"]


def cva_risk(engine):
    risk = engine.jacobian(metric="cva")
    return risk.pivot(index="quote", columns="netting_set", values="sensitivity").fillna(0.0)


RUNNING = {"index": ESTR, "start": "2025-09-15", "end": "2025-12-15", "strike": 0.019}
FLAT = CURVES | credit("A", 0.012) | {f"cap/{E6}/5Y": 0.0062, f"cap/{ESTR}/2Y": 0.0055}
FLAT |= {SWAPTION: 0.012, f"swaption/{E6}/3Yx1Y": 0.0128}


@cache
def flat():
    """A job with quotes at the money alone, which the model is not calibrated to."""
    capped = {"start": "2026-04-17", "end": "2030-10-17", "side": "receive", "rate": 0.02}
    trades = {
        "cash": swaption(strike=0.035, settlement="cash"),
        "amortising": swaption(amortisation="linear"),
        "cap": strip(strike=0.03),
        "capped": (xvajax.Swap, capped | {"cap": 0.03}),
        "swap": (xvajax.Swap, capped),
        "running": strip(**RUNNING),
    }
    fixings = [
        {"index": ESTR, "date": day.item(), "value": 0.019}
        for day in np.arange("2025-09-15", "2025-10-15", dtype="M8[D]")
    ]
    return engine_of(
        trades,
        FLAT,
        {"mean_reversion": 0.03, "volatility": 0.009},
        fixings=[row for row in fixings if row["date"].weekday() < 5],
    )


@pytest.mark.validation
def test_quotes_at_the_money_price_options_at_any_strike():
    found, cap = values(flat()), quantlib_strip(ql.Cap, 0.03, 0.0062)
    assert found["cash"] == pytest.approx(quantlib_swaption(0.012, 0.035), rel=1e-7)
    np.testing.assert_allclose([found["cap"], found["capped"] - found["swap"]], cap, rtol=1e-7)
    np.testing.assert_allclose(values(flat(), "market_value").dropna(), found.drop(["swap", "bond"]), rtol=1e-7)


@pytest.mark.validation
def test_an_amortising_swaption_is_worth_the_plain_ones_that_it_is_made_of():
    """Half of it runs for one year and half for two. Both halves are taken at the money, and to move together."""
    halves = [quantlib_swap(par(), tenor=tenor) for tenor in ("1Y", "2Y")]
    annuities = np.array([abs(half.fixedLegBPS()) * 1e4 / 2 for half in halves])
    deviation = annuities @ [0.0128, 0.012] * np.sqrt((ql_date(EXPIRY) - ql_today()) / 365)
    expected = bachelier(sum(half.NPV() for half in halves) / 2, 0, deviation)
    assert values(flat())["amortising"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.validation
def test_a_running_overnight_caplet_has_the_variance_of_the_days_that_are_left():
    """The rate of each day to come has the quoted volatility up to that day, and is one 91st of the period's."""
    left, (start, end) = np.arange(61) + 0.5, (ql_date(RUNNING[key]) for key in ("start", "end"))
    deviation = 0.0055 * np.sqrt(np.minimum.outer(left, left).sum() / 365) / 91
    past = [day for day in map(start.__add__, range(31)) if ql.TARGET().isBusinessDay(day)]
    growth = np.prod(1 + 0.019 * np.diff([day.serialNumber() for day in past]) / 360) / curves()[1].discount(end)
    paid = curves()[1].discount(ql.TARGET().advance(end, 1, ql.Days))
    expected = 1e7 * 91 / 360 * paid * bachelier((growth - 1) * 360 / 91, 0.019, deviation)
    assert values(flat())["running"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.validation
def test_a_bought_option_has_the_cva_of_a_bond_and_a_cap_has_risk_to_caps():
    """Its discounted value is a martingale that is never negative. So its vega is a share of Bachelier's too."""
    share, risk = cva(flat())["bond"] / values(flat())["bond"], cva_risk(flat())
    assert cva(flat())["cash"] == pytest.approx(share * quantlib_swaption(0.012, 0.035), rel=0.005)
    vega = (quantlib_swaption(0.0121, 0.035) - quantlib_swaption(0.0119, 0.035)) / 2
    assert risk["cash"][SWAPTION] == pytest.approx(share * vega, rel=0.005)
    assert risk["cap"][f"cap/{E6}/5Y"] > risk["cap"][SWAPTION] == 0
    assert_risk_is_that_of_wide_bumps(flat(), (SWAPTION, f"cap/{E6}/5Y", f"swap/{E6}/5Y"), 0.02)


@pytest.mark.sweep
def test_a_held_model_holds_the_options_volatilities_too():
    risk = desk.sensitivities(flat(), model="held", metric="cva").query("netting_set == '(all)'").set_index("factor")
    assert not risk["sensitivity"][risk.index.str.startswith(("swaption", "cap"))].any()
    assert risk["sensitivity"][f"swap/{E6}/5Y"] == pytest.approx(cva_risk(flat())["(all)"][f"swap/{E6}/5Y"], rel=0.01)


@pytest.mark.sweep
def test_a_trades_scale_and_its_share_of_cva_are_in_proportion():
    doubled = flat().npv(parameters={"trade/cash/scale": 2.0, "trade/cap/scale": 2.0}).set_index("trade")
    for column in ("value", "market_value"):
        np.testing.assert_allclose(doubled[column][["cash", "cap"]], 2 * values(flat())[["cash", "cap"]], rtol=1e-7)
    shares = desk.allocation(flat()).query("metric == 'cva'").set_index("trade")["marginal"]
    np.testing.assert_allclose(shares[["cash", "cap"]], cva(flat())[["cash", "cap"]], rtol=1e-3)


@pytest.mark.sweep
def test_sa_cva_shifts_only_the_variance_that_follows_a_date():
    capital, model = (
        {"cost": "10%", "cva": "standardised", "allocation": "book"},
        {"mean_reversion": 0.03, "volatility": 0.009},
    )
    engine = engine_of(
        {"cash": swaption(settlement="cash")}, CURVES | credit("A", 0.012) | {SWAPTION: 0.012}, model, capital=capital
    )
    run, expiry = calculator_of(engine).run(), (ql_date(EXPIRY) - ql_today()) / 365
    for name, start in (("rates vega EUR", 0), ("rates vega EUR from 1Y", 1), ("rates vega EUR from 3Y", 3)):
        later = np.expm1(-0.06 * (expiry - start)) / np.expm1(-0.06 * expiry)
        found = trade_values(shifted_run(run, 1 + run.aggregator.sa_cva.shifts.names.index(name)))[0][0]
        assert found == pytest.approx(quantlib_swaption(0.012 * np.sqrt(1 + later * np.expm1(0.04)), par()), rel=1e-7)


@pytest.mark.sweep
def test_lognormal_quotes_give_blacks_prices():
    quotes = CURVES | credit("A", 0.012) | SWAPTIONS
    quotes |= {f"swaption_lognormal/{E6}/3Yx2Y/2%": 0.25, f"cap_smile_lognormal/{E6}/5Y/4%/2%": 0.15}
    option, days = ql.Swaption(quantlib_swap(par()), ql.EuropeanExercise(ql_date(EXPIRY))), ql.Actual365Fixed()
    option.setPricingEngine(ql.BlackSwaptionEngine(curves()[1], level(0.25), days, 0.02))
    cap = ql.Cap(quantlib_swap(start="2025-10-17", tenor="5Y").floatingLeg()[1:], [0.04])
    cap.setPricingEngine(ql.BlackCapFloorEngine(curves()[1], level(0.15), days, 0.02))
    found = values(engine_of({"swaption": swaption(), "cap": strip()}, quotes))
    np.testing.assert_allclose(found[["swaption", "cap"]], [option.NPV(), cap.NPV()], rtol=1e-7)


@pytest.mark.validation
def test_an_option_that_no_scale_brings_to_its_price_is_refused_with_its_miss():
    miss = f"{-quantlib_swaption(0.012, 0.035):,.2f}"
    with pytest.raises(xvajax.InputError, match=f"misses its market value by {miss} EUR.*rate_options"):
        flat().npv(parameters={"EUR/volatility": 0.0})


@pytest.mark.sweep
def test_the_pure_function_has_finite_derivatives_without_volatility():
    def total(quotes, volatility):
        return flat().present_values(quotes, {"EUR/volatility": volatility}).sum()

    to_quotes, to_volatility = jax.jit(jax.grad(total, (0, 1)))(flat().quotes, 0.0)
    assert np.isfinite([*to_quotes, to_volatility]).all() and to_quotes.any()


def quantlib_swaptions():
    return {
        "cash": quantlib_swaption(SMILE[WING], par() + 0.02),
        "physical": quantlib_swaption(0.012, par()),
        "sold": -quantlib_swaption(0.0131, par() + 0.01, ql.Swap.Receiver),
    }


@pytest.mark.sweep
def test_options_at_quoted_points_are_worth_quantlibs_price_of_the_quotes():
    cap, floor = quantlib_strip(ql.Cap, 0.04, SKEWED[CAP]), quantlib_strip(ql.Floor, 0.01, 0.0064)
    expected = quantlib_swaptions() | {"cap": cap, "floor": floor, "collar": cap - floor}
    expected["far"] = quantlib_swap(0.5, ql.Swap.Receiver).NPV()
    np.testing.assert_allclose(values(hull_white())[list(expected)], list(expected.values()), rtol=1e-7)
    market = values(hull_white(), "market_value")
    assert set(market.index[market.isna()]) == {"bermudan", "unquoted", "bond"}
    np.testing.assert_allclose(values(hull_white())[market.notna()], market.dropna(), rtol=1e-7)


@pytest.mark.sweep
def test_a_digital_is_a_spread_of_caps_along_the_smile():
    found, leg = values(hull_white()), quantlib_swap(start="2025-10-17", tenor="5Y").floatingLeg()[1:]
    assert found["digital"] == pytest.approx(0.01 * (found["below"] - found["above"]) / 2e-6, rel=1e-5)
    coupons = 100 * ql.CashFlows.bps(leg, curves()[1], False)
    assert found["digital"] + found["digital put"] == pytest.approx(coupons, rel=1e-7)


@pytest.mark.sweep
def test_exposure_starts_at_the_market_value_and_stays_there_until_something_is_paid():
    mean, today = exposures(hull_white(), "epe") - exposures(hull_white(), "ene"), values(hull_white())
    np.testing.assert_allclose(mean.iloc[0][today.index], today, rtol=1e-6)
    for name in ("cash", "physical", "sold"):
        np.testing.assert_allclose(mean[name][:"2028-10-15"], today[name], rtol=0.005)
    # A cap's caplets fix and are paid one by one.
    assert mean["floor"][:"2026-10-16"].to_numpy() == pytest.approx(today["floor"], rel=0.005)
    assert exposures(hull_white(), "ene")[["cap", "floor", "digital"]].abs().max().max() < 1e-6


@pytest.mark.sweep
def test_the_model_keeps_its_values_if_asked_and_delivers_the_same_swap_either_way():
    market, model = values(hull_white()), values(hull_white("model"))
    kept = ["bermudan", "unquoted"]
    np.testing.assert_allclose(market[kept], model[kept], rtol=1e-12)
    assert market["physical"] > 1.2 * model["physical"]
    np.testing.assert_allclose(*(values(hull_white(name), "market_value") for name in ("market", "model")), rtol=1e-12)
    for column in ("epe", "ene"):
        after = (exposures(hull_white(name), column)["physical"][START:] for name in ("market", "model"))
        np.testing.assert_allclose(*after, rtol=1e-9)


def assert_a_bought_option_has_the_cva_of_a_bond(engine, tolerance):
    share, risk = cva(engine)["bond"] / values(engine)["bond"], cva_risk(engine)["cash"]
    assert cva(engine)["cash"] == pytest.approx(share * quantlib_swaptions()["cash"], rel=tolerance)
    up, down = (quantlib_swaption(SMILE[WING] + bump, par() + 0.02) for bump in (1e-4, -1e-4))
    assert risk[WING] == pytest.approx(share * (up - down) / 2, rel=tolerance)
    assert risk[[*SWAPTIONS, SWAPTION]].abs().max() < tolerance * risk[WING]


@pytest.mark.sweep
def test_a_bought_swaption_has_its_cva_and_vega_in_closed_form():
    assert_a_bought_option_has_the_cva_of_a_bond(hull_white(), 0.005)


def assert_risk_is_that_of_wide_bumps(engine, quotes, tolerance):
    risk, today = cva_risk(engine), {quote.quote: quote.value for quote in engine.job.quotes}
    for quote in quotes:
        up, down = (cva(engine, {quote: today[quote] + bump}) for bump in (6e-4, -6e-4))
        misses = (risk.loc[quote] - (up - down) / 12).abs() / risk.loc[list(quotes)].abs().max().clip(1e-3)
        # A sold option has a CVA only on the few paths where the swap that it delivered turns in our favour.
        assert misses.drop("sold", errors="ignore").max() < tolerance, (quote, misses)


@pytest.mark.sweep
def test_risk_agrees_with_bumps():
    quotes = SWAPTION, WING, CAP, f"cap/{E6}/2Y", f"swaption/{E6}/3Yx7Y", f"swap/{E6}/5Y"
    assert_risk_is_that_of_wide_bumps(hull_white(), quotes, 0.02)
    sold = (cva_risk(hull_white(name))["sold"].reindex(quotes).fillna(0) for name in ("market", "model"))
    np.testing.assert_allclose(*sold, atol=1e-6)
    assert cva_risk(hull_white())["cap"][CAP] > 20 * cva_risk(hull_white())["cap"][list(SWAPTIONS)].abs().max()


REGRESSED = {
    "g2": {"type": "g2", "mean_reversion": 0.03, "second_mean_reversion": 0.5, "correlation": -0.6}
    | {"volatility": 0.009, "second_volatility": 0.008},
    "skewed": SkewedRates(mean_reversion=0.03, volatility=0.009, skew=-0.2, vol_of_variance=0.4),
}


@cache
def regressed(name, rate_options="market"):
    quotes = {quote: value for quote, value in SKEWED.items() if not quote.startswith("cap")}
    return engine_of(swaptions(), quotes, REGRESSED[name], rate_options)


@pytest.mark.sweep
@pytest.mark.parametrize("name", REGRESSED)
def test_swaptions_by_regression_are_at_the_market_today_and_on_paths(name):
    engine, expected = regressed(name), quantlib_swaptions()
    np.testing.assert_allclose(values(engine)[list(expected)], list(expected.values()), rtol=1e-7)
    assert values(engine, "std_error")["bermudan"] > values(engine, "std_error")[list(expected)].max() == 0
    mean = exposures(engine, "epe") - exposures(engine, "ene")
    for trade, value in expected.items():
        assert mean[trade].iloc[0] == pytest.approx(value, rel=1e-6)
        np.testing.assert_allclose(mean[trade][:"2028-10-15"], value, rtol=0.02)


@pytest.mark.sweep
def test_regression_delivers_the_same_swap_either_way():
    for column in ("epe", "ene"):
        market, model = (exposures(regressed("g2", name), column) for name in ("market", "model"))
        np.testing.assert_allclose(market["physical"][START:], model["physical"][START:], rtol=1e-9)
        np.testing.assert_allclose(market["bermudan"], model["bermudan"], rtol=1e-9)


@pytest.mark.sweep
def test_the_risk_of_swaptions_by_regression():
    assert_risk_is_that_of_wide_bumps(regressed("g2"), (SWAPTION, WING, f"swap/{E6}/5Y"), 0.03)
    assert_a_bought_option_has_the_cva_of_a_bond(regressed("g2"), 0.03)
