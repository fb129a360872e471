"""Prices in each model, against QuantLib where it has the model and otherwise against closed forms."""

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad

import xvajax
from tests.models.jobs import NO_RATES, apart, in_one_batch, market, sample, values, worth, years
from tests.support import E6, TODAY, ql_date, ql_today
from xvajax.engine import calculator_of

SPX = {"equity/USD-SPX": 100, "dividend/USD-SPX/30Y": 0.015}
OPTION = {"asset": "USD-SPX", "side": "buy", "notional": 1}
END = "2027-10-15"


def black(forward, strike, variance, sign=1):
    return ql.blackFormula(sign, strike, forward, np.sqrt(variance))


def curve(engine, name, method="log_value"):
    """Day by day, and from 1 today."""
    curves, levels = (
        calculator_of(engine).resolved.curves.curves,
        np.asarray(calculator_of(engine).run().market.notes.levels),
    )
    logs, today = getattr(curves, method)(name, curves.as_of + np.arange(32 * 365).astype("m8[D]")) @ levels, ql_today()
    return ql.YieldTermStructureHandle(
        ql.DiscountCurve([today + n for n in range(len(logs))], np.exp(logs - logs[0]), ql.Actual365Fixed())
    )


def spot_market(engine):
    return curve(engine, "USD"), curve(engine, "equity/USD-SPX"), ql.QuoteHandle(ql.SimpleQuote(100))


def priced(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


def vanilla(kind, strike, exercise=END):
    dates = (
        ql.EuropeanExercise(ql_date(exercise))
        if isinstance(exercise, str)
        else ql.BermudanExercise(list(map(ql_date, exercise)))
    )
    return ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), dates)


EXERCISE = ["2026-04-15", "2026-10-15", "2027-04-15", END]
EXOTICS = [
    OPTION | {"trade": "put", "type": "equity_option", "option": "put", "strike": 85, "end": END},
    OPTION | {"trade": "bermudan", "type": "equity_bermudan", "option": "put", "strike": 105, "exercise": EXERCISE},
    OPTION
    | {
        "trade": "barrier",
        "type": "equity_barrier",
        "option": "call",
        "strike": 100,
        "end": END,
        "barrier": 85,
        "knock": "down-and-out",
    },
]
BARRIER = ql.BarrierOption(ql.Barrier.DownOut, 85, 0, ql.PlainVanillaPayoff(1, 100), ql.EuropeanExercise(ql_date(END)))
MANY = {"training_paths": 65536, "replications": 16, "grid": "1Y"}


def assert_exotics(engine, of_vanilla, of_barrier, share):
    """Within 4 standard errors, plus a `share` for the time steps and the exercise rule."""
    expected = {"put": priced(vanilla(-1, 85), of_vanilla), "bermudan": priced(vanilla(-1, 105, EXERCISE), of_vanilla)}
    for name, price in (expected | {"barrier": priced(BARRIER, of_barrier)}).items():
        row = values(engine).loc[name]
        print(f"{name}: {row['value'] / price - 1:+.2%} ± {row['std_error'] / price:.2%}")
        assert row["std_error"] < 0.01 * price
        assert abs(row["value"] - price) < 4 * row["std_error"] + share * price, name


@pytest.mark.many_paths
@pytest.mark.validation
def test_lognormal_equity_options_agree_with_quantlib():
    fixings = ["2026-04-15", "2026-10-15", "2027-04-15", END]
    schedule = {"start": TODAY, "end": END, "frequency": "6M"}
    asian = OPTION | schedule | {"trade": "asian", "type": "equity_asian", "option": "call", "strike": 100}
    cliquet = OPTION | schedule | {"trade": "cliquet", "type": "equity_cliquet", "floor": -0.03, "cap": 0.06}
    engine = xvajax.Engine(market(SPX | {"equity_vol/USD-SPX/2Y": 0.2}, [*EXOTICS, asian, cliquet], simulation=MANY))
    rates, dividends, spot = spot_market(engine)
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(ql_today(), ql.NullCalendar(), 0.2, ql.Actual365Fixed())
    )
    process, found = ql.BlackScholesMertonProcess(spot, dividends, rates, volatility), values(engine)
    assert found["value"]["put"] == pytest.approx(
        priced(vanilla(-1, 85), ql.AnalyticEuropeanEngine(process)), rel=1e-10
    )
    assert found["market_value"]["put"] == pytest.approx(found["value"]["put"])
    assert_exotics(engine, ql.FdBlackScholesVanillaEngine(process, 400, 400), ql.AnalyticBarrierEngine(process), 0.002)
    average = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        0,
        0,
        list(map(ql_date, fixings)),
        ql.PlainVanillaPayoff(1, 100),
        ql.EuropeanExercise(ql_date(END)),
    )
    assert found["value"]["asian"] == pytest.approx(
        priced(average, ql.ChoiAsianEngine(process)), abs=4 * found["std_error"]["asian"] + 1e-3
    )
    times = np.append(0, years(fixings))
    growths = np.exp(np.diff([np.log(dividends.discount(t) / rates.discount(t)) for t in times]))
    spreads = sum(
        black(g, 0.97, 0.04 * t) - black(g, 1.06, 0.04 * t) - 0.03 for g, t in zip(growths, np.diff(times), strict=True)
    )
    assert found["value"]["cliquet"] == pytest.approx(
        spreads * rates.discount(times[-1]), abs=4 * found["std_error"]["cliquet"]
    )


def test_quantos_and_return_swaps_have_their_closed_forms():
    quotes = SPX | {"equity_vol/USD-SPX/2Y": 0.2, "fx_vol/EURUSD/2Y": 0.1, "correlation/EURUSD/USD-SPX": 0.5}
    swap = {"type": "equity_swap", "asset": "USD-SPX", "side": "receive", "notional": 1, "end": END, "frequency": "1Y"}
    trades = [
        EXOTICS[0] | {"currency": "EUR"},
        swap | {"trade": "total", "start": TODAY},
        swap | {"trade": "price", "start": "2026-10-15", "returns": "price"},
        swap | {"trade": "running", "start": "2024-10-15", "end": "2026-10-15", "returns": "price"},
    ]
    engine = xvajax.Engine(market(quotes, trades, fixings=[{"index": "equity/USD-SPX", "date": TODAY, "value": 80}]))
    (rates, dividends, _), found = spot_market(engine), values(engine)["value"]
    forward = 100 * dividends.discount(2.0) / rates.discount(2.0) * np.exp(0.5 * 0.2 * 0.1 * 2)
    assert found["put"] == pytest.approx(worth(engine, "EUR", END) * black(forward, 85, 0.08, -1), rel=1e-9)
    assert found["total"] == pytest.approx(100 / 80 - rates.discount(2.0))
    assert found["price"] == pytest.approx(rates.discount(1.0) * np.exp(-0.015) - rates.discount(2.0))
    assert found["running"] == pytest.approx(100 / 80 * np.exp(-0.015) - rates.discount(1.0))


def heston(kappa, theta, xi, rho, initial=0.04):
    names = "initial_volatility", "mean_reversion", "long_volatility", "vol_of_vol", "correlation"
    return {
        "equity": {"USD-SPX": dict(zip(names, (initial**0.5, kappa, theta**0.5, xi, rho), strict=True), type="heston")}
    }


def heston_model(engine, *parameters, initial=0.04):
    return ql.HestonModel(ql.HestonProcess(*spot_market(engine), initial, *parameters))


def surface(tenors, strikes, volatility=lambda tenor, strike: 0.2):
    ids = {
        f"equity_smile/USD-SPX/{tenor}/{strike}%" if strike != 100 else f"equity_vol/USD-SPX/{tenor}": (tenor, strike)
        for tenor in tenors
        for strike in strikes
    }
    return {name: volatility(*terms) for name, terms in ids.items()}


@pytest.mark.validation
@pytest.mark.parametrize("parameters", [(1.5, 0.04, 0.5, -0.7), (0.5, 0.04, 1.0, -0.9), (0.3, 0.09, 1.5, 0.3)])
def test_hestons_fourier_prices_agree_with_quantlib_from_a_month_to_thirty_years(parameters):
    quotes = surface(["1Y", "5Y", "15Y", "30Y"], [60, 90, 100, 120]) | surface(["1M"], [90, 100, 105])
    engine = xvajax.Engine(
        market(SPX | quotes, EXOTICS[:1], models=heston(*parameters), simulation={"training_paths": 64})
    )
    model, table = heston_model(engine, *parameters), engine.calibration().set_index("quote")
    for name in quotes:
        end, share = str(table["pillar"][name].date()), float(name.split("/")[-1][:-1]) / 100 if "smile" in name else 1
        unit, kind = worth(engine, "USD", end), -1 if share < 1 else 1
        forward = worth(engine, "equity/USD-SPX", end) / unit
        price = priced(vanilla(kind, share * forward, end), ql.AnalyticHestonEngine(model, 1e-12, 100_000)) / unit
        expected = ql.blackFormulaImpliedStdDev(kind, share * forward, forward, price, 1.0, 0.0, 0.2, 1e-12, 1000)
        assert table["implied"][name] == pytest.approx(expected / np.sqrt(years(end)), abs=2e-5), name


@pytest.mark.many_paths
@pytest.mark.validation
def test_options_under_heston_agree_with_quantlib():
    engine = in_one_batch(market(SPX, EXOTICS, models=heston(1.5, 0.04, 0.5, -0.7), simulation=MANY))
    model = heston_model(engine, 1.5, 0.04, 0.5, -0.7)
    assert_exotics(
        engine, ql.FdHestonVanillaEngine(model, 200, 200, 80), ql.FdHestonBarrierEngine(model, 200, 200, 80), 0.005
    )


@pytest.mark.many_paths
@pytest.mark.validation
def test_options_under_local_volatility_agree_with_quantlib():
    """Both have one smooth surface, which is the same function of ln(strike / forward) at every expiry."""

    def volatility(k):
        return 0.2 * np.exp(-0.6 * np.tanh(1.5 * k) / 1.5)

    quotes = surface(["6M", "1Y", "2Y"], range(50, 170, 10), lambda _, strike: volatility(np.log(strike / 100)))
    engine = in_one_batch(
        market(SPX | quotes, EXOTICS, models={"equity": {"USD-SPX": {"type": "local-vol"}}}, simulation=MANY)
    )
    (rates, dividends, spot), today = spot_market(engine), ql_today()
    dates, strikes = [today + 7 * n for n in range(1, 112)], 100 * np.exp(np.linspace(-2.5, 2.5, 201))
    forwards = np.array([100 * dividends.discount(date) / rates.discount(date) for date in dates])
    matrix = ql.Matrix(volatility(np.log(strikes[:, None] / forwards)).tolist())
    own = ql.BlackVarianceSurface(today, ql.NullCalendar(), dates, strikes.tolist(), matrix, ql.Actual365Fixed())
    own.setInterpolation("bicubic")
    own.enableExtrapolation()
    process, grid = (
        ql.BlackScholesMertonProcess(spot, dividends, rates, ql.BlackVolTermStructureHandle(own)),
        (400, 400, 0, ql.FdmSchemeDesc.Douglas(), True, 0.2),
    )
    assert_exotics(
        engine, ql.FdBlackScholesVanillaEngine(process, *grid), ql.FdBlackScholesBarrierEngine(process, *grid), 0.005
    )


G2 = {
    "mean_reversion": 0.04,
    "volatility": 0.01,
    "second_mean_reversion": 0.5,
    "second_volatility": 0.009,
    "correlation": -0.75,
}


@pytest.mark.many_paths
@pytest.mark.validation
def test_g2_agrees_with_quantlib():
    models = {"rates": {"EUR": G2 | {"type": "g2"}}, "rate_options": "model"}
    job = sample("g2").replace(models=models, curves={"discount": {"EUR": E6}})
    terms = {"side": "buy", "notional": 1, "index": E6, "start": "2026-10-19", "end": "2031-10-19", "strike": 0.025}
    dates = ["2026-10-15", "2027-10-15", "2028-10-17", "2029-10-17", "2030-10-17"]
    trades = [
        terms | {"trade": name, "type": "swaption", "option": "payer", "exercise": own}
        for name, own in (("european", dates[:1]), ("bermudan", dates))
    ]
    engine = xvajax.Engine(
        apart(job, [*trades, terms | {"trade": "cap", "type": "cap"}], training_paths=16384, grid="1Y")
    )
    rates, table, found = curve(engine, "EUR"), engine.calibration().set_index("quote"), values(engine)
    model, index = ql.G2(rates, *G2.values()), ql.Euribor6M(rates)
    for name in (name for name in table.index if name.startswith("swaption")):
        expiry, tenor = ql_date(table["pillar"][name].date()), ql.Period(name.split("x")[-1])
        swap = ql.MakeVanillaSwap(tenor, index, None, ql.Period(), effectiveDate=index.valueDate(expiry))
        price = priced(ql.Swaption(swap, ql.EuropeanExercise(expiry)), ql.FdG2SwaptionEngine(model, 60, 90, 90))
        normal = price / abs(swap.fixedLegBPS() * 1e4) * np.sqrt(2 * np.pi / years(table["pillar"][name].date()))
        assert table["implied"][name] == pytest.approx(normal, rel=2e-3), name
    swap = ql.MakeVanillaSwap(ql.Period("5Y"), index, 0.025, ql.Period(), effectiveDate=ql_date(terms["start"]))
    for name, exercise in (
        ("european", ql.EuropeanExercise(ql_date(dates[0]))),
        ("bermudan", ql.BermudanExercise(list(map(ql_date, dates)))),
    ):
        price = priced(ql.Swaption(swap, exercise), ql.FdG2SwaptionEngine(model, 150, 90, 90))
        print(f"{name}: {found['value'][name] / price - 1:+.2%} ± {found['std_error'][name] / price:.2%}")
        assert found["value"][name] == pytest.approx(price, abs=4 * found["std_error"][name] + 0.002 * price)
    caplets = 0.0
    for coupon in map(ql.as_floating_rate_coupon, swap.floatingLeg()):
        start, end = (years(one.ISO()) for one in (coupon.accrualStartDate(), coupon.accrualEndDate()))
        growth = 1 + 0.025 * coupon.accrualPeriod()
        caplets += growth * model.discountBondOption(ql.Option.Put, 1 / growth, start, end)
    # QuantLib's rate fixes two days later.
    assert found["value"]["cap"] == pytest.approx(caplets, rel=2e-3)


SEASONS = [-0.009, -0.006, 0.002, 0.005, 0.004, 0.004, 0, 0, 0.001, 0.002, -0.002, -0.001]
JY = {"mean_reversion": 0.08, "real_volatility": 0.006, "volatility": 0.012}


def inflation(trades, rates=None, model=JY, **terms):
    levels = {"2024-01-01": 124.1, "2024-02-01": 124.9, "2025-07-01": 128.9, "2025-08-01": 129.1}
    quotes = {f"inflation/EUR-HICPXT/{n}Y": 0.02 for n in (1, 5, 10)}
    quotes |= {
        "correlation/EUR/EUR-HICPXT:real": 0.6,
        "correlation/EUR/EUR-HICPXT": 0.2,
        "correlation/EUR-HICPXT/EUR-HICPXT:real": -0.3,
    }
    fixings = [{"index": "inflation/EUR-HICPXT", "date": date, "value": value} for date, value in levels.items()]
    models = {"rates": rates or NO_RATES, "inflation": {"EUR-HICPXT": model}}
    rows = [{"asset": "EUR-HICPXT", "notional": 1e7} | one for one in trades]
    return xvajax.Engine(
        market(quotes, rows, "EUR", models=models, fixings=fixings, assets={"inflation": {"EUR-HICPXT": terms}})
    ), levels


@pytest.mark.validation
@pytest.mark.parametrize("interpolated", [False, True])
def test_inflation_swaps_agree_with_quantlib(interpolated):
    """The curves interpolate differently, which is worth under 0.2 bp of the notional where the quotes are level.

    Real rates are still, since QuantLib has no convexity for a swap that starts later.
    """
    terms = {
        "par": ("2025-10-15", "2030-10-15"),
        "seasoned": ("2024-04-15", "2031-04-15"),
        "forward": ("2026-02-16", "2033-02-16"),
    }
    trades = [
        {"trade": name, "type": "inflation_swap", "side": "pay", "rate": 0.02, "start": start, "end": end}
        for name, (start, end) in terms.items()
    ]
    engine, levels = inflation(
        trades, model=JY | {"real_volatility": 0}, seasonality=SEASONS, interpolated=interpolated
    )
    rates, today, lag, count = curve(engine, "EUR"), ql_today(), ql.Period("3M"), ql.Thirty360(ql.Thirty360.BondBasis)
    index, reading = (
        ql.EUHICPXT(handle := ql.RelinkableZeroInflationTermStructureHandle()),
        ql.CPI.Linear if interpolated else ql.CPI.Flat,
    )
    for date, level in levels.items():
        index.addFixing(ql_date(date), level)
    common = ql.TARGET(), ql.ModifiedFollowing, count
    helpers = [
        ql.ZeroCouponInflationSwapHelper(
            ql.makeQuoteHandle(0.02), lag, today + ql.Period(n, ql.Years), *common, index, reading
        )
        for n in (1, 5, 10)
    ]
    seasons = ql.MultiplicativePriceSeasonality(ql.Date(1, 1, 2025), ql.Monthly, [1 + one for one in SEASONS])
    handle.linkTo(ql.PiecewiseZeroInflation(today, ql_date("2025-08-01"), ql.Monthly, count, helpers, seasons))
    for name, (start, end) in terms.items():
        swap = ql.ZeroCouponInflationSwap(
            ql.Swap.Receiver, 1e7, ql_date(start), ql_date(end), *common, 0.02, index, lag, reading
        )
        assert values(engine)["value"][name] == pytest.approx(priced(swap, ql.DiscountingSwapEngine(rates)), abs=200), (
            name
        )


def test_year_on_year_swaps_and_caps_have_the_closed_forms_of_jarrow_and_yildirim():
    """As Brigo and Mercurio give the mean, in Interest Rate Models (2006), 16.3; the variance is by quadrature."""
    period = {"start": "2029-10-15", "end": "2030-10-15"}
    trades = [
        period | {"trade": "swap", "type": "yoy_swap", "side": "pay", "rate": 0},
        period | {"trade": "cap", "type": "yoy_cap", "side": "buy", "strike": 0.025},
    ]
    engine, _ = inflation(trades, {"EUR": {"mean_reversion": 0.03, "volatility": 0.009}})
    (first, last), (n, nominal), (r, real, index) = years(list(period.values())), (0.03, 0.009), JY.values()

    def bond(a, time):
        return -np.expm1(-a * max(time, 0)) / a

    convexity = bond(r, first) * (
        -0.3 * index - real * bond(r, first) / 2 + 0.6 * nominal / (n + r) * (1 + r * bond(n, first))
    )
    convexity = real * bond(r, last - first) * (convexity - 0.6 * nominal / (n + r) * bond(n, first))
    unit, growth = worth(engine, "EUR", period["end"]), 1.02 * np.exp(convexity)
    matrix = np.array([[1, 0.6, 0.2], [0.6, 1, -0.3], [0.2, -0.3, 1]])

    def square(t):
        own = [
            nominal * (bond(n, last - t) - bond(n, first - t)),
            -real * (bond(r, last - t) - bond(r, first - t)),
            index * (t > first),
        ]
        return own @ matrix @ own

    assert abs(convexity) > 3e-5
    assert values(engine)["value"]["swap"] == pytest.approx(1e7 * unit * (growth - 1), abs=0.01)
    assert values(engine)["value"]["cap"] == pytest.approx(
        1e7 * unit * black(growth, 1.025, quad(square, 0, last, points=[first])[0])
    )


def test_commodity_options_and_swaps_have_their_closed_forms():
    kappa, short, long, rho = 0.8, 0.35, 0.15, 0.3
    quotes = {
        "commodity/USD-BRENT/2025-10-15": 60,
        "commodity/USD-BRENT/2028-10-14": 66,
        "commodity/USD-WTI/1Y": 58,
        "correlation/USD-BRENT/USD-BRENT:long": rho,
    }
    own = {"mean_reversion": kappa, "volatility": short, "long_volatility": long}
    swap = {
        "type": "commodity_swap",
        "asset": "USD-BRENT",
        "side": "pay",
        "notional": 1,
        "start": "2025-10-13",
        "end": "2025-10-20",
        "frequency": "1M",
    }
    trades = [
        OPTION
        | {
            "trade": "call",
            "type": "commodity_option",
            "asset": "USD-BRENT",
            "option": "call",
            "strike": 65,
            "end": END,
            "delivery": "2028-10-14",
        },
        swap | {"trade": "swap", "strike": 59},
        swap | {"trade": "spread", "strike": -1, "second_asset": "USD-WTI"},
    ]
    fixings = [
        {"index": f"commodity/USD-{name}", "date": f"2025-10-{day}", "value": level + day}
        for name, level in (("BRENT", 50), ("WTI", 40))
        for day in (13, 14)
    ]
    calendars = {"commodity": {name: {"calendar": "WEEKENDS"} for name in ("USD-BRENT", "USD-WTI")}}
    engine = xvajax.Engine(
        market(
            quotes, trades, models={"commodity": {"USD-BRENT": own, "USD-WTI": own}}, fixings=fixings, assets=calendars
        )
    )
    found, fading = values(engine)["value"], short * np.exp(-kappa)
    variance = (
        fading**2 * -np.expm1(-4 * kappa) / (2 * kappa)
        + 2 * rho * fading * long * -np.expm1(-2 * kappa) / kappa
        + 2 * long**2
    )
    assert found["call"] == pytest.approx(worth(engine, "USD", END) * black(66, 65, variance), rel=1e-8)
    average, unit = np.mean([63, 64, *(60 * 1.1 ** (np.arange(3) / 1095))]), worth(engine, "USD", swap["end"])
    assert found["swap"] == pytest.approx(unit * (average - 59))
    assert found["spread"] == pytest.approx(unit * (average - np.mean([53, 54, 58, 58, 58]) + 1))


def test_real_world_pfe_is_the_quantile_under_the_users_drifts():
    """Trades keep their market values, and nothing else changes."""
    shares = OPTION | {"trade": "shares", "type": "equity_forward", "strike": 1e-6, "end": "2030-10-15"}
    euros = {
        "trade": "euros",
        "type": "fx_forward",
        "side": "buy",
        "notional": 1,
        "pair": "EURUSD",
        "strike": 1e-8,
        "end": "2030-10-15",
    }
    bond = {
        "trade": "bond",
        "type": "leg",
        "side": "receive",
        "notional": 1,
        "currency": "USD",
        "rate": 0,
        "frequency": "once",
        "day_count": "ACT/360",
    }
    trades = [shares, euros, bond | {"start": TODAY, "end": "2030-10-15", "exchange": "end"}]
    quotes = SPX | {
        "equity_vol/USD-SPX/5Y": 0.2,
        "fx_vol/EURUSD/5Y": 0.1,
        "correlation/USD/USD-SPX": 0.3,
        "correlation/EURUSD/USD-SPX": 0.4,
    }
    job = market(quotes, trades, models={"rates": NO_RATES | {"USD": {"mean_reversion": 0.1, "volatility": 0.01}}})
    table = xvajax.Engine(
        job.replace(real_world={"drifts": {"USD-SPX": "5%", "USDEUR": "2%", "USD": "-20bp"}})
    ).exposure()
    assert table.drop(columns=["pfe_real_world", "pfe_real_world_std_error"]).equals(xvajax.Engine(job).exposure())
    table = table.query("date < '2030-10-15'").set_index("netting_set")
    time = years(table["date"]["bond"].to_numpy())
    rate = -0.002 * -np.expm1(-0.1 * time) / 0.1
    earned = (-0.002 * time - rate) / 0.1
    expected = {
        "shares": 0.05 * time + earned,
        "euros": -0.02 * time + earned,
        "bond": rate * np.expm1(-0.1 * (years("2030-10-15") - time)) / 0.1,
    }
    for name, logs in expected.items():
        np.testing.assert_allclose(
            np.log(table["pfe_real_world"][name] / table["pfe"][name]), logs, atol=1e-6, err_msg=name
        )
    with pytest.raises(xvajax.InputError, match=r"real_world.drifts.EUR: is not supported where the volatility is 0"):
        xvajax.Engine(job.replace(real_world={"drifts": {"EUR": "10bp"}})).exposure()
