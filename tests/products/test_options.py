"""Today's values of options, against QuantLib and closed forms."""

from functools import cache

import numpy as np
import pytest
import QuantLib as ql

import xvajax
from tests.support import E6, ESTR, SOFR, Bootstrap, credit, ql_date, ql_today, small_job, strip
from xvajax import payoffs

pytestmark = pytest.mark.validation
A, SIGMA, FX_VOLATILITY = 0.03, 0.009, 0.08
CURVES = {f"deposit/{E6}/6M": 0.021} | strip(f"swap/{E6}", Y2=0.0215, Y5=0.0235, Y20=0.029)
SINGLE = {"discount": {"EUR": E6}}
EXERCISE = ["2028-10-13", "2029-10-15", "2030-10-15", "2031-10-15", "2032-10-14", "2033-10-13", "2034-10-13"]
SWAP = {"index": E6, "start": "2028-10-17", "end": "2035-10-17"}


def valued(trades, **changes):
    """Each trade is given as its record and terms, and is in a netting set of its own."""
    rows = [
        kind(trade=name, netting_set=name, **({"side": "buy", "notional": 1e7} | terms))
        for name, (kind, terms) in trades.items()
    ]
    sets = [{"netting_set": name, "counterparty": "A"} for name in trades]
    return xvajax.Engine(small_job(trades=rows, netting_sets=sets, capital=None, bank=None, **changes))


def enter_swap(seen, state):
    return payoffs.Flows(called=seen["strike"] * seen["fixed"] - seen["rate"] * seen["floating"])


class OwnBermudan(payoffs.Payoff):
    type: str = "own_bermudan"

    def contract(self, calendar):
        start, end, floating = calendar.periods(E6, SWAP["start"], SWAP["end"], "6M")
        fixed = np.column_stack(
            [0 * end[::2].astype(int), calendar.periods(E6, SWAP["start"], SWAP["end"], "1Y", "30/360").accrual]
        ).ravel()
        dates = calendar.fixing(E6, start)
        return payoffs.Contract(
            function=enter_swap,
            dates=dates,
            paid=end,
            observe={"rate": payoffs.rate(E6)},
            currency="EUR",
            terms={"strike": 0.026, "fixed": fixed, "floating": floating},
            calls=dict.fromkeys(dates[::2], "holder"),
        )


@cache
def rates():
    receiver, period = SWAP | {"strike": 0.026, "option": "receiver"}, SWAP | {"strike": 0.028}
    trades = {
        "european": (xvajax.Swaption, receiver | {"exercise": EXERCISE[:1]}),
        "payer": (xvajax.Swaption, receiver | {"exercise": EXERCISE[:1], "option": "payer", "settlement": "cash"}),
        "bermudan": (xvajax.Swaption, receiver | {"exercise": EXERCISE}),
        "own": (OwnBermudan, {}),
        "cancellable": (
            xvajax.CancellableSwap,
            SWAP | {"side": "pay", "rate": 0.026, "exercise": EXERCISE, "cancelled_by": "bank"},
        ),
        "swap": (xvajax.Swap, SWAP | {"side": "pay", "rate": 0.026}),
        "arrears": (xvajax.Swap, SWAP | {"side": "pay", "rate": 0.026, "arrears": True}),
        "capped": (xvajax.Swap, SWAP | {"side": "pay", "rate": 0.026, "cap": 0.028, "floor": 0.015}),
        "cap": (xvajax.Cap, period),
        "floor": (xvajax.Floor, period | {"strike": 0.015}),
        "collar": (xvajax.Collar, period | {"floor": 0.015}),
        "digital": (xvajax.Digital, period | {"option": "call", "rate": 0.01}),
        "cms": (
            xvajax.Cms,
            {
                "index": E6,
                "side": "receive",
                "start": "2030-10-17",
                "end": "2031-10-17",
                "frequency": "1Y",
                "tenor": "10Y",
            },
        ),
        "range": (
            xvajax.RangeAccrual,
            {
                "index": E6,
                "side": "receive",
                "start": "2030-10-17",
                "end": "2031-04-17",
                "frequency": "6M",
                "rate": 0.03,
                "lower": 0.02,
                "upper": 0.04,
                "observation": "2M",
            },
        ),
    }
    models = {"rates": {"EUR": {"mean_reversion": A, "volatility": SIGMA}}, "rate_options": "model"}
    quotes = CURVES | credit("A", 0.012) | {f"swaption/{E6}/3Yx5Y": 0.007, f"swaption/{E6}/3Yx9Y": 0.009}
    return valued(trades, quotes=quotes, curves=SINGLE, models=models, simulation={"paths": 8192, "grid": "6M"})


def value(engine, name, column="value"):
    return engine.npv().set_index("trade")[column][name]


@cache
def curve():
    return Bootstrap(CURVES, **SINGLE).quantlib(E6)


def quantlib_swap(side=ql.Swap.Receiver, start=SWAP["start"], tenor="7Y"):
    ql_today()
    return ql.MakeVanillaSwap(
        ql.Period(tenor), ql.Euribor6M(curve()), 0.026, effectiveDate=ql_date(start), nominal=1e7, swapType=side
    )


def gsr():
    return ql.Gsr(curve(), [], [ql.QuoteHandle(ql.SimpleQuote(SIGMA))], [ql.QuoteHandle(ql.SimpleQuote(A))], 20.0)


@pytest.mark.parametrize(
    ("name", "side", "dates"),
    [("european", ql.Swap.Receiver, 1), ("payer", ql.Swap.Payer, 1), ("bermudan", ql.Swap.Receiver, 7)],
)
def test_swaptions_agree_with_quantlib(name, side, dates):
    swaption = ql.Swaption(quantlib_swap(side), ql.BermudanExercise([ql_date(date) for date in EXERCISE[:dates]]))
    swaption.setPricingEngine(ql.FdHullWhiteSwaptionEngine(ql.HullWhite(curve(), A, SIGMA), 1000, 600))
    print(name, value(rates(), name), swaption.NPV())
    assert value(rates(), name) == pytest.approx(swaption.NPV(), rel=1e-4)


def test_the_market_value_is_bacheliers_on_the_interpolated_quotes():
    swaption = ql.Swaption(quantlib_swap(), ql.EuropeanExercise(ql_date(EXERCISE[0])))
    swaption.setPricingEngine(ql.BachelierSwaptionEngine(curve(), ql.QuoteHandle(ql.SimpleQuote(0.008))))
    assert value(rates(), "european", "market_value") == pytest.approx(swaption.NPV(), rel=1e-5)
    assert value(rates(), ["bermudan", "swap", "cap", "own"], "market_value").isna().all()
    assert value(rates(), "own", "std_error") > value(rates(), "bermudan", "std_error") == 0


def test_a_bermudan_written_as_a_payoff_is_the_built_in_one():
    cva = rates().xva().query("metric == 'cva'").set_index("netting_set")["value"]
    print(value(rates(), ["own", "bermudan"]), cva[["own", "bermudan"]])
    assert value(rates(), "own") == pytest.approx(value(rates(), "bermudan"), rel=0.01)
    assert cva["own"] == pytest.approx(cva["bermudan"], rel=0.01)


def quantlib_strip(kind, strike):
    """Each period is an option on the ratio of two bonds, with the variance that it has up to the fixing."""
    total, today = 0.0, ql_today()
    for coupon in map(ql.as_floating_rate_coupon, quantlib_swap().floatingLeg()):
        fixing, start, end = (
            (date - today) / 365 for date in (coupon.fixingDate(), coupon.accrualStartDate(), coupon.date())
        )
        loading = (np.exp(-A * (start - fixing)) - np.exp(-A * (end - fixing))) / A
        deviation = SIGMA * loading * np.sqrt(-np.expm1(-2 * A * fixing) / (2 * A))
        growth, paid = curve().discount(start) / curve().discount(end), 1e7 * curve().discount(end)
        total += ql.blackFormula(kind, 1 + strike * coupon.accrualPeriod(), growth, deviation, paid)
    return total


def test_caps_floors_and_digitals_agree_with_the_closed_form():
    call, put = ql.Option.Call, ql.Option.Put
    spread = (quantlib_strip(call, 0.028 - 1e-6) - quantlib_strip(call, 0.028 + 1e-6)) / 2e-6
    expected = [quantlib_strip(call, 0.028), quantlib_strip(put, 0.015), 0.01 * spread]
    np.testing.assert_allclose(value(rates(), ["cap", "floor", "digital"]), expected, rtol=1e-7)


def test_packages_are_the_sums_of_their_parts():
    found = rates().npv().set_index("trade")["value"]
    assert found["collar"] == pytest.approx(found["cap"] - found["floor"], rel=1e-12)
    assert found["capped"] == pytest.approx(found["swap"] - found["collar"], rel=1e-10)
    assert found["cancellable"] == pytest.approx(found["swap"] + found["bermudan"], rel=1e-10)
    assert found["payer"] - found["european"] == pytest.approx(found["swap"], abs=10)


def expectation(date, paid, payoff):
    """Today's value of `payoff(y)`, which is set on `date` by the standardised state y of QuantLib's model."""
    model, states = gsr(), np.linspace(-6, 6, 1201)
    weights = np.exp(-(states**2) / 2)
    amounts = [payoff(model, y) * model.zerobond(paid, date, y) / model.numeraire(date, y) for y in states]
    return model.numeraire(0.0) * (weights @ amounts) / weights.sum()


def test_a_cms_coupon_agrees_with_quadrature_in_quantlibs_model():
    ql_today()
    index, date = ql.EuriborSwapIsdaFixA(ql.Period("10Y"), curve()), ql_date("2030-10-15")
    expected = (
        1e7
        * 365
        / 360
        * expectation(
            date, ql_date("2031-10-17"), lambda model, y: model.swapRate(date, ql.Period("10Y"), date, y, index)
        )
    )
    assert abs(value(rates(), "cms") - expected) < 4 * value(rates(), "cms", "std_error") + 1e-4 * expected


def test_a_range_accrual_agrees_with_quadrature_in_quantlibs_model():
    ql_today()
    index, paid = ql.Euribor6M(curve()), ql_date("2031-04-17")

    def inside(date):
        return expectation(date, paid, lambda model, y: 0.02 < model.forwardRate(date, date, y, index) < 0.04)

    expected = (
        1e7 * 0.03 * 182 / 360 * np.mean([inside(ql_date(date)) for date in ("2030-10-17", "2030-12-17", "2031-02-17")])
    )
    assert value(rates(), "range") == pytest.approx(expected, rel=0.01)


def test_coupons_in_arrears_agree_with_quadrature_in_quantlibs_model():
    swap, index = quantlib_swap(), ql.Euribor6M(curve())
    expected = -swap.fixedLegNPV()
    for coupon in map(ql.as_floating_rate_coupon, swap.floatingLeg()):
        date = index.fixingDate(coupon.date())
        expected += (
            1e7
            * coupon.accrualPeriod()
            * expectation(date, coupon.date(), lambda model, y, date=date: model.forwardRate(date, date, y, index))
        )
    assert value(rates(), "arrears") == pytest.approx(expected, abs=50)


FX_CURVES = strip(f"ois/{ESTR}", Y5=0.02) | strip(f"ois/{SOFR}", Y5=0.035) | {"fx/EURUSD": 1.16}
END, DATES = "2027-04-15", ["2026-04-15", "2026-10-15", "2027-04-15"]
BARRIERS = {"down-and-out": (1.1, ql.Barrier.DownOut), "down-and-in": (1.1, ql.Barrier.DownIn)}
BARRIERS |= {"up-and-out": (1.32, ql.Barrier.UpOut), "up-and-in": (1.32, ql.Barrier.UpIn)}


@cache
def fx():
    call = {"pair": "EURUSD", "strike": 1.18, "option": "call"}
    fixings = call | {"start": "2025-10-15", "end": END, "frequency": "6M"}
    trades = {
        knock: (xvajax.FxBarrier, call | {"end": END, "barrier": level, "knock": knock})
        for knock, (level, _) in BARRIERS.items()
    }
    trades |= {
        "call": (xvajax.FxOption, call | {"end": END}),
        "digital": (xvajax.FxDigital, call | {"end": END}),
        "asian": (xvajax.FxAsian, fixings),
        "tarf": (xvajax.FxTarf, fixings | {"strike": 1.15, "target": 0.08, "leverage": 2}),
        "bermudan": (xvajax.FxBermudan, call | {"option": "put", "exercise": DATES}),
    }
    still = {"mean_reversion": 0.03, "volatility": 0}
    return valued(
        trades,
        quotes=FX_CURVES | credit("A", 0.012) | {"fx_vol/EURUSD/1Y": FX_VOLATILITY},
        models={"rates": {"EUR": still, "USD": still}},
        conventions={"EURUSD": {"spot_lag": 0}},
        simulation={"paths": 256, "training_paths": 32768, "grid": "6M"},
    )


@cache
def process():
    market, today = Bootstrap(FX_CURVES), ql_today()
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.TARGET(), FX_VOLATILITY, ql.Actual365Fixed())
    )
    return ql.GarmanKohlagenProcess(
        ql.QuoteHandle(ql.SimpleQuote(1.16)), market.quantlib(ESTR), market.quantlib(SOFR), volatility
    )


def assert_worth(name, dollars, bias=0.0):
    print(name, value(fx(), name), 1e7 * dollars / 1.16, value(fx(), name, "std_error"))
    assert value(fx(), name, "std_error") < 0.02 * abs(value(fx(), name))
    assert abs(value(fx(), name) - 1e7 * dollars / 1.16) < 4 * value(fx(), name, "std_error") + bias + 0.01


@pytest.mark.parametrize("knock", BARRIERS)
def test_barriers_agree_with_quantlib(knock):
    (level, kind), payoff = BARRIERS[knock], ql.PlainVanillaPayoff(ql.Option.Call, 1.18)
    option = ql.BarrierOption(kind, level, 0.0, payoff, ql.EuropeanExercise(ql_date(END)))
    option.setPricingEngine(ql.AnalyticBarrierEngine(process()))
    assert_worth(knock, option.NPV())


@pytest.mark.parametrize(
    ("name", "payoff"),
    [
        ("call", ql.PlainVanillaPayoff(ql.Option.Call, 1.18)),
        ("digital", ql.CashOrNothingPayoff(ql.Option.Call, 1.18, 1.0)),
    ],
)
def test_european_fx_options_agree_with_quantlib(name, payoff):
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(ql_date(END)))
    option.setPricingEngine(ql.AnalyticEuropeanEngine(process()))
    assert_worth(name, option.NPV())
    assert value(fx(), name, "market_value") == pytest.approx(value(fx(), name), rel=1e-9)


def test_a_bermudan_fx_option_agrees_with_quantlib():
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 1.18), ql.BermudanExercise([ql_date(date) for date in DATES])
    )
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process(), 800, 800))
    assert_worth("bermudan", option.NPV())


def test_asians_and_target_forwards_agree_with_a_plain_simulation():
    times, paths = np.array([ql_date(date) - ql_today() for date in DATES]) / 365, 2_000_000
    euro, dollar = (
        np.array([one.discount(time) for time in times])
        for one in (process().dividendYield(), process().riskFreeRate())
    )
    walk = np.cumsum(np.random.default_rng(0).standard_normal((paths, 3)) * np.sqrt(np.diff(times, prepend=0)), axis=1)
    spot = 1.16 * euro / dollar * np.exp(FX_VOLATILITY * walk - FX_VOLATILITY**2 * times / 2)
    gains = np.minimum(np.cumsum(np.maximum(spot - 1.15, 0), axis=1), 0.08)
    alive = np.column_stack([np.ones(paths), gains[:, :-1] < 0.08])
    tarf = (np.diff(gains, prepend=0) - 2 * alive * np.maximum(1.15 - spot, 0)) @ dollar
    for name, values in (("asian", np.maximum(spot.mean(axis=1) - 1.18, 0) * dollar[-1]), ("tarf", tarf)):
        assert_worth(name, values.mean(), 4e7 * values.std() / np.sqrt(paths))
