"""The forward market model, against Black's and Rebonato's formulas, QuantLib's market model and exact forwards."""

import datetime as dt
from functools import cache
from itertools import pairwise

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import norm

import xvajax
from examples.own_rates_model import SkewedRates
from tests.models.jobs import apart, assert_deltas_match_bumps, in_one_batch, quotes_of, sample, values, years
from tests.support import E6, ESTR, EUR_CURVES, SOFR, credit, profile, receipt, small_job, strip, swap
from xvajax.engine import calculator_of
from xvajax.simulation import Drivers, Dynamics, Steps, Unit, driver_moves

VOLATILITY, DISPLACEMENT, REVERSION, DECORRELATION = 0.009, 0.02, 0.02, 0.08
GIVEN = {"type": "market-model", "forward_volatility": VOLATILITY, "displacement": DISPLACEMENT, "horizon": "10Y"}
# Business days, a year apart.
DATES = [dt.date(year, 10, 15) for year in range(2029, 2033)]
# Standard errors from 16 replications have 15 degrees of freedom, for which this is the 0.03% level.
ERRORS = 4.7


def given(**settings):
    """The sample with no options quoted, and with every parameter given."""
    job = sample("market-model").replace(
        quotes=EUR_CURVES | credit("ACME", 0.012), conventions={ESTR: {"payment_lag": 1}}
    )
    return job.replace(models={"rates": {"EUR": GIVEN | settings}})


def fitted(quotes=None, **settings):
    job = sample("market-model")
    model = {"type": "market-model", "horizon": "15Y"} | settings
    return job.replace(quotes=quotes_of(job) if quotes is None else quotes, models={"rates": {"EUR": model}})


def without(*words):
    return {name: value for name, value in quotes_of(sample("market-model")).items() if not name.startswith(words)}


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: given(factors=4), r"models\.rates\.EUR\.factors"),
        (lambda: fitted(quotes_of(fitted()) | {"correlation/EUR:3/USD": 0.2}, factors=2), "has no factor EUR:3"),
        (lambda: given(tenor="1W"), "tenor: 1W is outside the range 3M to 1Y"),
        (lambda: given(displacement="-1%"), "displacement: .* is outside the range 0 to 4"),
        (lambda: given(factors=1, decorrelation=0.1), "decorrelation: has no effect with one factor"),
        (lambda: given(calibrate_to="caps"), "calibrate_to: has no effect where nothing is fitted"),
        (lambda: fitted(without("swaption", "cap")), "needs a EUR volatility; .* or give forward_volatility"),
        (lambda: fitted(without("cap"), calibrate_to="caps"), "add quotes such as cap/EUR-ESTR/5Y"),
        (lambda: fitted(without("swaption_", "cap_")), "displacement: has no smile to be fitted to"),
        (lambda: fitted(quotes_of(fitted()) | {"correlation/EUR/EUR:3": 0.2}), "is set by the model"),
        (
            lambda: given().replace(
                models={"rates": {"EUR": GIVEN}, "basis": {E6: {"mean_reversion": 0.1, "volatility": 0.001}}}
            ),
            "is not supported with the basis of EUR-EURIBOR-6M",
        ),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(job, message):
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(job())


def duration(reversion, time):
    return -np.expm1(-reversion * time) / reversion


def exact_bonds(substeps, shock, draws, law, reversion):
    """Step the forwards themselves on the same draws, and yield each date's log deflated bonds on the tenor dates."""
    moves, edges = jax.device_get(substeps.inputs(shock, draws)), law.edges
    bonds, a = np.zeros((len(edges), draws.paths)), reversion[:, None]
    logs = np.zeros_like(bonds[1:])
    for n, (start, stop) in enumerate(substeps.span[substeps.span[:, 1] > substeps.span[:, 0]]):
        step, today = substeps.step[n], law.today[:, None]
        if substeps.resets[n, 0]:
            rate = 2 * ((1 + today / 2) * np.exp(logs / 2 / np.diff(edges)[:, None]) - 1)
            scale = (rate + DISPLACEMENT) / (today + DISPLACEMENT) * (1 + today / 2) / (1 + rate / 2)
            scale += (scale - 1) * max(start / 20, 2 / 365) / (2 * start or 1)
        middle, end = (start + stop) / 2, substeps.times[step]
        left, rolled = (np.diff(duration(a, np.clip(edges, middle, last) - end)) for last in (np.inf, end))
        loading = (
            np.pad(np.cumsum(left[..., None] * scale, axis=1), [(0, 0), (1, 0), (0, 0)]) - (rolled @ scale)[:, None]
        )
        convexity = np.tensordot(shock[step] @ shock[step].T * moves["share"][n] / 2, loading, 1)
        change = -np.sum(loading * (moves["move"][n][:, None] + convexity), axis=0)
        bonds, logs = bonds + change, logs - np.diff(change, axis=0)
        if stop == end:
            yield bonds


def test_the_bonds_that_pricers_read_are_those_of_the_simulated_forwards():
    """After five years, at a jump in today's forwards, each path's zero rates are within 3% of their spread."""
    calculator = calculator_of(xvajax.Engine(given().replace(simulation={"paths": 256, "grid": "1Y", "horizon": "5Y"})))
    setup, market = calculator.resolved.setup, jax.device_get(calculator.run().market.value)
    smiles, draws, reversion = setup.smiles, setup.sampler.draws(0), setup.model.parameters.reversion

    @jax.jit
    def reshaped(steps, laws, draws):
        return smiles.reshaped(smiles.prepare(steps, market.volatility, reversion, laws), draws).step

    law, shock = market.smiles["EUR rates"], market.steps.rate_shock
    exact = list(exact_bonds(smiles.substeps, shock[:, :3], draws, law, reversion[:3]))[4]
    loadings = -duration(reversion, law.edges[:, None] - setup.times[:6, None, None]) @ shock[:6]

    def zero_rates(bonds):
        return (bonds[10] - bonds[11:23]) / (law.edges[11:23] - law.edges[10])[:, None]

    def miss(normals):
        bonds = np.sum(loadings @ normals[:6] - np.sum(loadings**2, axis=-1, keepdims=True) / 2, axis=0)
        return np.sqrt(np.mean(zero_rates(bonds - exact) ** 2, axis=1)) / zero_rates(exact).std(axis=1)

    print(fitted := miss(np.asarray(reshaped(market.steps, market.smiles, draws))), gaussian := miss(draws.step))
    assert fitted.max() < 0.03 and gaussian.min() > 0.1


def test_correlations_that_change_with_time_reach_the_steps_and_the_formulas_alike():
    """A foreign currency has two factors, whose mixes of the quoted ones turn after two years."""
    units = [Unit("USD", "USD"), Unit("EUR", "EUR", "EURUSD", "USD"), Unit("EUR:2", "EUR:2", "", "EUR", True)]
    drivers, times = (
        Drivers.of(units, [np.array([2.0] * (n in (1, 2))) for n in range(5)], []),
        np.array([0, 1, 3, 5.0]),
    )
    a, volatility = np.array([0.03, 0.02, 0.5]), np.array([[0.01, 0], [0.012, 0.02], [0.015, 0.01], [0.1, 0], [0, 0]])
    correlation, mixes, angles = (
        np.eye(5),
        np.repeat(np.eye(5)[:, None], 2, axis=1),
        np.array([[0.3, -0.5], [2.5, 1.0]]),
    )
    correlation[[0, 1, 1, 3, 2, 3], [1, 0, 3, 1, 3, 2]] = 0.5, 0.5, 0.4, 0.4, -0.3, -0.3
    mixes[1:3, :, 1:3] = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    dynamics = Dynamics(a, volatility, correlation, drivers.fx_signs, drivers.links, mixes=mixes)

    def to_quoted(time, of_drivers):
        segment = np.array([0, time > 2, time > 2, 0, 0], int)
        return of_drivers * volatility[range(5), segment] @ mixes[range(5), segment]

    def fx_variance(time):
        loadings = to_quoted(time, np.append(duration(a, 5 - time) * [1, -1, -1], [1, 0]))
        return loadings @ correlation @ loadings

    @jax.jit
    def moments(dynamics):
        steps = Steps.of(dynamics, times, nodes := drivers.step_nodes(times))
        forward = drivers.forwards([["EUR"], ["USD"]], times[-1:], times[-1:])
        return steps, dynamics.forward_variance(forward), driver_moves(dynamics, steps, times, nodes)

    steps, by_formula, moves = jax.device_get(moments(dynamics))
    bonds = duration(a, 5 - times[:, None]) * [1, -1, -1]
    by_steps = np.sum((steps.spot_shock[:, 1] + np.einsum("tc,tcd->td", bonds, steps.rate_shock)) ** 2)
    assert [by_formula[0], by_steps] == pytest.approx([quad(fx_variance, 0, 5, points=[2])[0]] * 2, rel=1e-6)
    with_level = quad(lambda time: to_quoted(time, np.eye(5)[2])[1] * np.exp(-a[2] * (3 - time)), 1, 3, points=[2])[0]
    assert moves[2, 1] @ steps.rate_shock[2, 2] * np.sqrt(2) == pytest.approx(with_level, rel=1e-6)


def black(forward, strike, deviation):
    """The price of whichever option is out of the money, on a displaced rate."""
    sign, d = np.where(strike < forward, -1, 1), np.log((forward + DISPLACEMENT) / (strike + DISPLACEMENT)) / deviation
    up, down = norm.cdf(sign * (d + deviation / 2)), norm.cdf(sign * (d - deviation / 2))
    return sign * ((forward + DISPLACEMENT) * up - (strike + DISPLACEMENT) * down)


def growth_covariance(first, second, until, decorrelation=DECORRELATION):
    """The Gaussian covariance of two periods' log growth, from the key forwards' volatility and correlation."""
    keys, a = np.array([0.5, 2.0, 8.0]), np.array([REVERSION, 0.18, 0.7])
    to_factors = np.linalg.inv(np.exp(-np.outer(keys, a)))
    factors = VOLATILITY**2 * to_factors @ np.exp(-decorrelation * abs(keys - keys[:, None])) @ to_factors.T

    def loading(period, time):
        return duration(a, period[1] - time) - duration(a, max(period[0] - time, 0))

    return quad(lambda time: loading(first, time) @ factors @ loading(second, time), 0, until, points=first[:1])[0]


def bachelier(offset, deviation):
    return deviation * norm.pdf(offset / deviation) - abs(offset) * norm.cdf(-abs(offset) / deviation)


def assert_near(row, offset, price, gaussian):
    """Beside sampling error, the steps may cost 2% of what the skew does to a price."""
    column = "ene" if offset < 0 else "epe"
    own, error = row[column], row[f"{column}_std_error"]
    print(f"{offset:+.2%}: {own / price - 1:+.2%} ± {error / price:.2%}, and Gaussian {gaussian / price - 1:+.0%}")
    assert error < 0.015 * price
    assert abs(own - price) < ERRORS * error + 0.02 * abs(gaussian - price) + 0.002 * price


@pytest.mark.validation
@pytest.mark.many_paths
def test_caplets_are_blacks_and_swaptions_are_rebonatos():
    """A swap's exposure on an expiry is an option's price. An overnight caplet expires at the end of its period."""
    job, times = given(decorrelation=DECORRELATION, tenor="1Y"), years(DATES)
    job = job.replace(quotes={f"ois/{ESTR}/12Y": 0.025} | credit("ACME", 0.012), trades=job.trades[1:2])
    discount, accrual = np.asarray(xvajax.Engine(job).market().discount("EUR", times)), np.diff(times)
    periods, trades, expected = list(pairwise(times)), [], []
    for count, expiry in ((1, 0), (1, 1), (3, 0)):
        annuity = accrual[:count] @ discount[1 : count + 1]
        par, weights = (discount[0] - discount[count]) / annuity, discount[:count] / annuity
        covariance = [[growth_covariance(p, q, times[expiry]) for p in periods[:count]] for q in periods[:count]]
        deviation = np.sqrt(weights @ covariance @ weights)
        for offset in (-0.015, 0.0, 0.025):
            terms = {"index": ESTR, "start": DATES[0], "end": DATES[count], "notional": 1, "side": "pay"}
            trades.append(swap(f"S{len(trades)}", rate=(par + offset) * 360 / 365, **terms))
            prices = black(par, par + offset, deviation / (par + DISPLACEMENT)), bachelier(offset, deviation)
            expected.append((DATES[expiry], offset, *annuity * np.array(prices)))
    engine = in_one_batch(apart(job, trades, paths=16384, replications=16, grid="3M", horizon=DATES[1]))
    for trade, (expiry, *prices) in zip(trades, expected, strict=True):
        assert_near(profile(engine, trade.trade).set_index("date").loc[str(expiry)], *prices)


def quantlib_swaptions(discount, times, strikes, displacement, paths=65535):
    """Out-of-the-money swaptions in QuantLib's displaced market model with one factor, by its own simulation."""
    accrual = np.diff(times)
    forwards = (discount[:-1] / discount[1:] - 1) / accrual
    sizes = VOLATILITY * duration(REVERSION, accrual) / accrual * (1 + accrual * forwards) / (forwards + displacement)
    steps, count = np.linspace(0, times[0], 5)[1:].tolist(), len(forwards)
    evolution = ql.EvolutionDescription(times.tolist(), steps)
    correlation = ql.ExponentialForwardCorrelation(times.tolist(), 1.0, 0.0, 0.5, steps)
    shape = 1.0, 0.0, REVERSION, 0.0, sizes.tolist()
    model = ql.AbcdVol(*shape, correlation, evolution, 1, forwards.tolist(), [displacement] * count)
    generator = ql.SobolBrownianGeneratorFactory(ql.SobolBrownianGenerator.Diagonal)
    evolver, rates = ql.LogNormalFwdRateIpc(model, generator, [count] * len(steps)), np.empty((paths, count))
    for path in rates:
        evolver.startNewPath()
        for _ in steps:
            evolver.advanceStep()
        path[:] = evolver.currentState().forwardRates()
    # In units of the last bond, which is the numeraire.
    bonds = np.cumprod(np.hstack([np.ones((paths, 1)), 1 + accrual[::-1] * rates[:, ::-1]]), axis=1)[:, ::-1]
    payer = bonds[:, :1] - 1 - np.outer(bonds[:, 1:] @ accrual, strikes)
    return discount[-1] * np.maximum(np.sign(strikes - forwards.mean()) * payer, 0).mean(axis=0)


@pytest.mark.sweep
def test_swaptions_far_from_the_money_are_quantlibs():
    strikes, terms = np.array([0.01, 0.02, 0.03, 0.05]), {"index": ESTR, "start": DATES[0], "end": DATES[3]}
    trades = [swap(f"K{n}", side="pay", notional=1, rate=k * 360 / 365, **terms) for n, k in enumerate(strikes)]
    job = apart(given(factors=1, tenor="1Y"), trades, paths=32768, replications=16, grid=DATES[:1], horizon=DATES[0])
    engine, times = in_one_batch(job), years(DATES)
    discount = np.asarray(engine.market().discount("EUR", times))
    displaced, gaussian = (quantlib_swaptions(discount, times, strikes, shift) for shift in (DISPLACEMENT, 1.0))
    for n, prices in enumerate(zip(strikes - 0.026, displaced, gaussian, strict=True)):
        assert_near(profile(engine, f"K{n}").iloc[-1], *prices)


@pytest.mark.sweep
def test_flows_are_martingales_beside_a_smile_of_short_rates_and_a_gaussian_currency():
    """The market model's currency is not the job's, and each of its factors is correlated with the others' drivers."""
    quotes = (
        EUR_CURVES | credit("ACME", 0.012) | strip(f"ois/{SOFR}", Y1=0.035, Y12=0.036) | {"ois/GBP-SONIA/12Y": 0.04}
    )
    quotes |= {"fx/EURUSD": 1.16, "fx/GBPUSD": 1.3, "correlation/EUR/USD": 0.5, "correlation/EUR/EURUSD": 0.6}
    quotes |= {"correlation/EUR:2/EURUSD": -0.4, "correlation/EUR:2/GBP": 0.3}
    short = {"mean_reversion": 0.05, "volatility": 0.01}
    quotes |= {f"swaption/{E6}/2Yx1Y": 0.005, f"swaption/{E6}/2Yx9Y": 0.009, f"swaption/{E6}/6Yx1Y": 0.009}
    forwards = GIVEN | {"forward_volatility": None, "factors": 2}
    rates = {"USD": SkewedRates(**short, skew=0.3, vol_of_variance=0.3), "EUR": forwards, "GBP": short}
    fx = {"EURUSD": {"volatility": 0.1}, "GBPUSD": {"volatility": 0.1}}
    coupons = {"side": "receive", "notional": 1, "start": "2035-02-15", "end": "2036-02-15"}
    trades = [receipt(name, name, name, "2036-02-15", 1) for name in rates]
    trades += [
        xvajax.Leg(trade=index, netting_set=index, index=index, frequency="1Y", **coupons) for index in (E6, ESTR)
    ]
    job = given().replace(currency="USD", quotes=quotes, models={"rates": rates, "fx": fx})
    engine = in_one_batch(apart(job, trades, paths=8192, replications=16, grid="1Y", horizon="10Y"))
    for name, value in values(engine)["value"].items():
        path = profile(engine, name)
        error = path["epe_std_error"] + path["ene_std_error"]
        print(name, (abs(path["epe"] - path["ene"] - value) / error)[1:].max(), error.max() / value)
        assert error.max() < 0.004 * value
        np.testing.assert_array_less(abs(path["epe"] - path["ene"] - value), ERRORS * error + 1e-9, name)


@pytest.mark.sweep
def test_initial_margin_grows_with_the_displaced_forward_that_a_trade_is_on():
    """Margin over a threshold is then Black's call on that forward, though the rest of the curve moves apart from it.

    The period is short and near, so the formula misses only a few percent, through discounting.
    """
    period = {"index": ESTR, "start": "2030-01-15", "end": "2030-04-15", "notional": 1, "rate": 0.025}
    margin = {"threshold": 0, "initial_margin": "model", "margin_period": "10D", "initial_margin_threshold": 0}
    job = given(decorrelation=0.3, tenor="3M", horizon="5Y")
    job = job.replace(quotes={f"ois/{ESTR}/12Y": 0.025, "funding/margin/1Y": 0.005} | credit("ACME", 0.012))
    job = apart(job, [swap("FRA", **period)], margin, paths=8192, replications=16, grid="3M", horizon=DATES[0])
    engine, times = xvajax.Engine(job), years([DATES[0], period["start"], period["end"]])
    usual = engine.exposure()["margin_posted"].iloc[-1]
    threshold = 1.2 * usual / float(engine.market().discount("EUR", times[0]))
    over = engine.exposure(parameters={"netting_set/FRA/initial_margin_threshold": threshold})["margin_posted"].iloc[-1]
    deviation = np.sqrt(growth_covariance(times[1:], times[1:], times[0], 0.3)) * 4 / (0.025 + DISPLACEMENT)
    call = black(1 - DISPLACEMENT, 1.2 - DISPLACEMENT, deviation)
    print(over / usual, call)
    assert over / usual == pytest.approx(call, rel=0.1)


@cache
def sample_engine():
    return xvajax.Engine(sample("market-model"))


def parameter(engine, name, quotes=None):
    return engine.model(quotes).set_index("parameter")["value"][name]


@pytest.mark.sweep
def test_the_fit_finds_the_displacement_of_its_own_smiles_and_stops_at_its_bounds():
    """Rebonato's formula prices the quotes here, so this holds the fit's simpler one to it."""
    engine = sample_engine()
    table = engine.calibration().set_index("quote").filter(regex="swaption|cap", axis=0)
    again = parameter(engine, "EUR/displacement", dict(table["implied"]))
    assert again == pytest.approx(parameter(engine, "EUR/displacement"), rel=0.03)
    smile = table.filter(like="smile", axis=0).index
    central = {name: table["value"][name.replace("_smile", "").rpartition("/")[0]] for name in smile}
    slope = {name: 1 if name.endswith(("+100bp", "3.5%")) else -1 for name in smile}
    falling, steep = ({name: central[name] * (1 + skew * slope[name]) for name in smile} for skew in (-0.05, 0.27))
    assert parameter(engine, "EUR/displacement", falling) == pytest.approx(2)
    assert parameter(engine, "EUR/displacement", steep) == pytest.approx(0, abs=1e-12)


@pytest.mark.sweep
def test_quotes_that_it_misses_are_named():
    quotes, odd = quotes_of(sample("market-model")), f"swaption/{E6}/3Yx1Y"
    with pytest.raises(xvajax.InputError, match=r"past the tolerance of 0\.25\. It misses .* by [-+]\d"):
        sample_engine().calibration({f"swaption/{E6}/1Yx10Y": 0.03})
    wing = f"swaption_smile/{E6}/5Yx10Y/-100bp"
    engine = xvajax.Engine(fitted(quotes | {odd: 1.4 * quotes[odd], wing: 1.15 * quotes[wing]}))
    messages = " ".join(engine.warnings().query("warning == 'rough-fit'")["message"])
    assert f"options at the money by over 5%: {odd} by -" in messages
    assert f"{wing} by -" in messages


def test_a_displacement_must_lift_every_forward_above_zero():
    engine = xvajax.Engine(given().replace(simulation={"paths": 256, "grid": "1Y", "horizon": "5Y"}))
    with pytest.raises(xvajax.InputError, match=r"displacement: leaves a forward rate of -0\.[45]\d% with no"):
        engine.npv({f"ois/{ESTR}/1Y": -0.005}, parameters={"EUR/displacement": 0.002})


@pytest.mark.sweep
def test_options_start_at_the_fits_prices_and_are_martingales():
    """With the model's own values, the pricers must agree with the calibration, and with the paths."""
    rate = {"side": "buy", "notional": 1}
    quoted = {"type": "cap", "index": ESTR, "start": "2025-10-17", "end": "2030-10-17", "frequency": "3M"} | rate
    later = {"index": E6, "start": "2030-10-17", "end": "2033-10-17"} | rate
    trades = [quoted | {"trade": f"CAP {strike}", "strike": strike} for strike in ("1%", "3.5%")]
    trades += [
        later | {"trade": "CAP", "type": "cap", "strike": 0.045},
        later | {"trade": "FLOOR", "type": "floor", "strike": 0.015},
        later | {"trade": "EUROPEAN", "type": "swaption", "strike": 0.04, "option": "payer", "exercise": "2030-10-15"},
    ]
    job = sample("market-model")
    job = job.replace(models=job.models.replace(rate_options="model"))
    engine = in_one_batch(
        apart(job, trades, paths=8192, training_paths=16384, replications=16, grid="1Y", horizon="5Y")
    )
    for name, (value, market, noise) in values(engine)[["value", "market_value", "std_error"]].iterrows():
        path = profile(engine, name)
        print(name, f"{value / market - 1:+.2%} ± {noise / value:.2%}", (path["epe"] / value - 1).round(4).tolist())
        if name.startswith("CAP "):
            assert value == pytest.approx(market, rel=0.01)
        else:
            allowed = ERRORS * (path["epe_std_error"] + noise) + 0.02 * value
            np.testing.assert_array_less(abs(path["epe"] - path["ene"] - value), allowed, name)


@pytest.mark.sweep
def test_in_its_gaussian_limit_a_whole_book_has_hull_whites_figures():
    """The draws are the same, so the figures differ only by regression, which Hull-White's Bermudan does without."""
    dates = {"index": E6, "start": "2027-10-19", "end": "2030-10-19", "notional": 1e7}
    call = {"side": "buy", "option": "receiver", "strike": 0.0245, "exercise": "2027-10-15 2028-10-17 2029-10-17"}
    trades = [
        swap("IRS", "CSA", end="2030-10-17"),
        xvajax.Cap(trade="CAP", netting_set="CSA", side="sell", strike=0.03, **dates),
        xvajax.Swaption(trade="BERMUDAN", netting_set="OPEN", **call, **dates),
    ]
    sets = [
        {"netting_set": "CSA", "threshold": 0, "initial_margin": "model"},
        {"netting_set": "OPEN"},
    ]
    job = small_job(trades=trades, netting_sets=[terms | {"counterparty": "A"} for terms in sets])
    quotes = {name: value for name, value in quotes_of(job).items() if "swaption" not in name}
    job = job.replace(quotes=quotes | {"funding/margin/1Y": 0.005}, simulation={"paths": 4096, "grid": "6M"})
    models = GIVEN | {"factors": 1, "displacement": 2}, {"mean_reversion": REVERSION, "volatility": VOLATILITY}
    limit, gaussian = (
        xvajax.Engine(job.replace(models={"rates": {"EUR": model}})).xva().set_index(["netting_set", "metric"])["value"]
        for model in models
    )
    print(gaussian.to_frame().assign(miss=limit / gaussian - 1).dropna())
    for metric in ("cva", "mva", "kva"):
        assert limit["CSA", metric] == pytest.approx(gaussian["CSA", metric], rel=0.002)
    for metric in ("cva", "kva"):
        assert limit["OPEN", metric] == pytest.approx(gaussian["OPEN", metric], rel=0.04)


@pytest.mark.sweep
def test_a_margined_book_and_a_callable_one_have_the_gradients_of_wide_bumps():
    dates = {"index": E6, "start": "2026-10-19", "end": "2028-10-19", "notional": 1e7}
    call = {"side": "buy", "option": "payer", "strike": 0.023, "exercise": "2026-10-15 2027-10-15"}
    trades = [swap("IRS", "CSA", end="2028-10-17"), xvajax.Swaption(trade="CALL", netting_set="OPEN", **call, **dates)]
    sets = [{"netting_set": "CSA", "threshold": 0, "initial_margin": "model"}, {"netting_set": "OPEN"}]
    job = small_job(
        trades=trades,
        netting_sets=[terms | {"counterparty": "A"} for terms in sets],
        models={"rates": {"EUR": GIVEN | {"forward_volatility": None, "factors": 2, "horizon": "3Y"}}},
        simulation={"paths": 4096, "training_paths": 8192, "grid": "6M"},
        capital=None,
    )
    engine = xvajax.Engine(job.replace(quotes=quotes_of(job) | {"funding/margin/1Y": 0.005}))
    assert_deltas_match_bumps(engine, "mva", {f"swaption/{E6}/1Yx9Y": 0.0005})
    assert_deltas_match_bumps(engine, "cva", {f"swaption/{E6}/1Yx9Y": 0.0005, f"swap/{E6}/5Y": 0.002}, within=0.05)
