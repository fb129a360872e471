"""Cheyette's model: its distribution against a simulation in NumPy, and its exposures against the cube that it fits."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy.fft import idct
from scipy.special import ndtri
from scipy.stats import norm, qmc

import xvajax
from tests.models.jobs import apart, in_one_batch, quotes_of, sample, years
from tests.support import E6, figure, profile, small_job, wide_job
from xvajax.models.cheyette._density import Density, Step, Swap
from xvajax.models.cheyette._volatility import Variance, local_multiplier
from xvajax.simulation import Caplet

STOCHASTIC = {"vol_of_vol": 0.3, "volatility_reversion": 0.3}


def with_keys(job, **keys):
    return job.replace(models={"rates": {"EUR": {"type": "cheyette", "mean_reversion": 0.03} | keys}})


def duration(a, years):
    return -np.expm1(-a * years) / a


@pytest.mark.parametrize(
    ("vol_of_vol", "within"), [(0.0, 0.002), pytest.param(0.35, 0.01, marks=pytest.mark.validation)]
)
def test_the_density_prices_swaptions_as_a_simulation_does(vol_of_vol, within):
    """A swaption of 8 years into 15, on a flat curve, with a strong smile. The nodes have an error of their own."""
    a, reversion, times, pays = 0.03, 0.3, np.linspace(0, 8, 17), np.arange(16.0)
    gaussian, shape = 0.008**2 * duration(2 * a, times), np.array([-0.1, 0.6, 0.8, -0.2, 0.3])
    annuity = np.exp(-0.03 * pays) * (pays > 0) / np.exp(-0.03 * pays[1:]).sum()
    value = (np.eye(16)[0] - np.eye(16)[-1] * np.exp(-0.45)) * annuity[1] / np.exp(-0.03)
    swap, offsets = Swap(value - value.sum() * annuity, annuity, duration(a, pays)), np.array([-0.02, 0.0, 0.02])

    @jax.jit
    def on_nodes():
        steps = Step.between(times, a, gaussian, Variance(vol_of_vol, reversion) if vol_of_vol else None)
        start = Density.today(steps.turnover.shape[1])
        density = jax.lax.scan(lambda now, step: (now.advanced(step, shape), None), start, steps)[0]
        return density.prices(jax.tree.map(lambda rows: rows[-1], steps), swap, offsets)

    points, local = np.vstack([qmc.Sobol(32, seed=seed).random(2**15) for seed in range(16)]), jax.jit(local_multiplier)
    # The first coordinates, which are the best spread, go to the sum of the moves and to their slowest waves.
    draws = idct(ndtri(points.T).reshape(16, 2, -1), axis=0, norm="ortho")
    x, y, log_discount, z = np.zeros((4, len(points)))
    for start, before, after, normals in zip(times, gaussian, gaussian[1:], draws, strict=False):
        decay, bond = np.exp(-a / 2), duration(a, 0.5)
        variance = np.exp(z - 2 * vol_of_vol**2 * duration(2 * reversion, start)) * (after - decay**2 * before)
        variance *= np.asarray(local(shape, after, x)) ** 2
        log_discount -= bond * x + bond**2 * y / 2
        x, y = decay * (x + bond * y) + np.sqrt(variance) * normals[0], decay**2 * y + variance
        z = np.exp(-reversion / 2) * z + 2 * vol_of_vol * np.sqrt(duration(2 * reversion, 0.5)) * normals[1]
    bonds = np.exp(log_discount - swap.duration[:, None] * x - swap.duration[:, None] ** 2 * y / 2)
    payoffs = np.maximum(np.array([[-1], [1], [1]]) * ((swap.value - offsets[:, None] * annuity) @ bonds), 0)
    errors = payoffs.reshape(3, 16, -1).mean(axis=2).std(axis=1, ddof=1) / 4
    print(on_nodes() / payoffs.mean(axis=1) - 1, errors / payoffs.mean(axis=1))
    assert (errors < within / 3 * payoffs.mean(axis=1)).all()
    np.testing.assert_allclose(on_nodes(), payoffs.mean(axis=1), rtol=within)


def test_a_caplets_multiplier_is_that_of_a_displaced_lognormal_rate():
    """With λ = 1 + x / 4%, and a period so short that it is the short rate, the rate plus 4% is lognormal."""
    strikes, deviation, accrual = np.array([-0.015, 0.0, 0.02]), 0.016, 1e-3
    terms = np.broadcast_arrays(0.0, 0.0, accrual, 0.0, 0.0, strikes * accrual, deviation * accrual, 1e-9, 0.0)
    implied = deviation * np.asarray(jax.jit(lambda: Caplet(*terms).implied(lambda time, move: 1 + move / 0.04))())
    d = np.log(0.04 / (0.04 + strikes)) / 0.4 + 0.2
    black = 0.04 * norm.cdf(d) - (0.04 + strikes) * norm.cdf(d - 0.4)
    np.testing.assert_allclose(bachelier(0.0, strikes, implied), black, rtol=2e-3)


def bachelier(forward, strike, deviation):
    d = (forward - strike) / deviation
    return deviation * (d * norm.cdf(d) + norm.pdf(d))


@pytest.mark.many_paths
@pytest.mark.parametrize(
    "keys", [pytest.param({}, marks=pytest.mark.validation), pytest.param(STOCHASTIC, marks=pytest.mark.sweep)]
)
def test_a_swaps_exposure_on_each_reset_is_the_cubes_swaption_200_bp_from_the_money(keys):
    """The swap starts at spot and ends with the quoted swaptions. Two of its resets fall on Easter Monday."""
    unadjusted = np.datetime64("2025-10") + np.arange(0, 121, 6).astype("m8[M]") + np.timedelta64(16, "D")
    dates = np.busday_offset(unadjusted, 0, "forward", holidays=["2028-04-17", "2033-04-18"])
    day_of_month = (dates - dates.astype("M8[M]")).astype(int)
    times, accruals = years(dates), 1 + np.diff(day_of_month[::2]) / 360
    job, strikes = with_keys(sample("cheyette"), **keys), {"LOW": 0.009, "HIGH": 0.049}
    terms = {"type": "swap", "side": "pay", "notional": 1, "index": E6, "start": "2025-10-17", "end": "2035-10-17"}
    swaps = [{"trade": name, "rate": rate} | terms for name, rate in strikes.items()]
    engine = in_one_batch(apart(job, swaps, paths=131072, replications=16, grid=dates[2::2].tolist()))
    market, cube = engine.market(), engine.volatilities()["swaptions", E6]
    discounts = np.asarray(market.discount("EUR", times))
    coupons = np.asarray(market.forward(E6, times[:-1], times[1:])) * np.diff(times) * 365 / 360 * discounts[1:]
    annuity = np.cumsum((accruals * discounts[2::2])[::-1])[::-1][1:]
    forward, expiry = np.cumsum(coupons[::-1])[::-1][2::2] / annuity, times[2:-1:2]
    for name, strike in strikes.items():
        deviation = np.asarray(cube.normal_volatility(expiry, np.arange(9, 0, -1), forward, strike)) * np.sqrt(expiry)
        rows = profile(engine, name).set_index("date").loc[dates[2:-1:2]]
        for column, sign in (("epe", 1), ("ene", -1)):
            price = annuity * bachelier(sign * forward, sign * strike, deviation)
            misses, errors = rows[column].to_numpy() / price - 1, rows[f"{column}_std_error"].to_numpy() / price
            print(name, column, np.round(100 * misses, 2), np.round(100 * errors, 2))
            assert (errors[1:] < 0.025).all()
            np.testing.assert_array_less(np.abs(misses), np.maximum(0.01, 3.5 * errors))


@cache
def of_given_volatility(valuer="fast"):
    """Two currencies with opposite skews, one of which has a stochastic volatility; a CSA with margin; and capital."""
    rates = {
        "EUR": {"type": "cheyette", "mean_reversion": 0.03, "volatility": 0.009, "skew": 0.2, "curvature": 0.03},
        "USD": {"type": "cheyette", "mean_reversion": 0.05, "volatility": 0.01, "skew": -0.2} | STOCHASTIC,
    }
    job, csa = wide_job(valuer=valuer), {"threshold": 0, "margin_period": "2W", "initial_margin": "model"}
    trades = [trade.replace(netting_set="A") for trade in job.trades[:4]]
    return xvajax.Engine(
        job.replace(models={"rates": rates}, trades=trades, netting_sets=[job.netting_sets[0].replace(**csa)])
    )


@pytest.mark.sweep
def test_the_fast_path_has_the_plain_valuers_values_and_margin():
    fast, plain = (of_given_volatility(valuer) for valuer in ("fast", "plain"))
    cubes = np.asarray(fast.cube()), np.asarray(plain.cube())
    print(np.abs(cubes[0] - cubes[1]).max(), np.sqrt(np.mean((cubes[0] - cubes[1]) ** 2)), cubes[1].std())
    assert np.sqrt(np.mean((cubes[0] - cubes[1]) ** 2)) < 1e-3 * cubes[1].std()
    for metric in ("mva", "kva"):
        assert figure(fast.xva(), "A", metric) == pytest.approx(figure(plain.xva(), "A", metric), rel=1e-3)


@pytest.mark.sweep
def test_initial_margin_follows_the_paths_own_volatility():
    """A multiplier of 2 on half the volatility is Hull-White's model, so it must call the same margin."""

    @xvajax.models.register
    class Twice(xvajax.models.RatesModel):
        type: str = "twice"

        def multiplier(self, time, move):
            return 2.0

    job = small_job(capital=None)
    csa = job.netting_sets[0].replace(threshold=0, margin_period="2W", initial_margin="model")
    job = job.replace(trades=job.trades[:1], netting_sets=[csa])
    gaussian, doubled = (
        figure(xvajax.Engine(job.replace(models={"rates": {"EUR": model}})).xva(), "A", "mva")
        for model in ({"mean_reversion": 0.03, "volatility": 0.01}, Twice(mean_reversion=0.03, volatility=0.005))
    )
    assert doubled == pytest.approx(gaussian, rel=0.005)


@pytest.mark.sweep
@pytest.mark.many_paths
@pytest.mark.parametrize("keys", [{}, STOCHASTIC])
def test_bought_caplets_start_at_the_market_and_keep_their_mean(keys):
    caps = {
        f"cap_smile/{E6}/6Y/{strike}": level for strike, level in (("1%", 0.0078), ("2.5%", 0.0072), ("4.5%", 0.0088))
    }
    job = with_keys(sample("cheyette"), **keys).replace(quotes=quotes_of(sample("cheyette")) | caps)
    terms = {"side": "buy", "notional": 1, "index": E6, "start": "2030-11-18", "end": "2031-05-19"}
    options = [
        {"trade": f"{kind} {strike}", "type": kind, "strike": strike} | terms
        for kind, strike in (("floor", 0.01), ("cap", 0.028), ("cap", 0.045))
    ]
    engine = in_one_batch(apart(job, options, paths=65536, replications=16, grid="6M"))
    for trade in engine.npv().itertuples():
        assert trade.value == pytest.approx(trade.market_value, rel=1e-6)
        rows = profile(engine, trade.netting_set).query("date < '2031-05-19'")
        print(
            trade.trade,
            np.round(100 * (rows["epe"].to_numpy() / trade.value - 1), 1),
            rows["epe_std_error"].max() / trade.value,
        )
        np.testing.assert_allclose(rows["epe"], trade.value, rtol=0.06)


@pytest.mark.sweep
def test_with_no_skew_the_fit_leaves_hull_whites_volatility():
    job = with_keys(sample("cheyette"), skew=0, curvature=0)
    job = job.replace(trades=job.trades[:1], simulation={"grid": "6M", "paths": 32768})
    engines = [xvajax.Engine(one) for one in (job, job.replace(models={"rates": {"EUR": {"mean_reversion": 0.03}}}))]
    for table in ("calibration", "xva"):
        own, gaussian = (getattr(engine, table)() for engine in engines)
        column = "implied" if table == "calibration" else "value"
        print(np.nanmax(np.abs(own[column] / gaussian[column] - 1)))
        np.testing.assert_allclose(own[column], gaussian[column], rtol=3e-3)


@pytest.mark.parametrize(
    ("keys", "without", "message"),
    [
        ({"vol_of_vol": 0.3}, "", "needs both vol_of_vol and volatility_reversion"),
        ({"vol_of_vol": 0.9, "volatility_reversion": 0.1}, "", "vol_of_vol: 0.9 gives tails too fat"),
        ({"volatility": 0.008}, "", "remove the volatility, or give skew and curvature"),
        ({}, "swaption_smile", f"add quotes such as swaption_smile/{E6}/5Yx10Y/\\+50bp"),
        ({"skew": 0.1, "curvature": 0}, "swaption", "a bootstrap to caps is not supported with a smile"),
    ],
)
def test_what_it_cannot_fit_is_refused(keys, without, message):
    quotes = quotes_of(sample("cheyette")) | {f"cap/{E6}/5Y": 0.007, f"cap_smile/{E6}/5Y/4%": 0.008}
    quotes = {name: value for name, value in quotes.items() if not (without and name.startswith(without))}
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(with_keys(sample("cheyette"), **keys).replace(quotes=quotes))


@pytest.mark.parametrize(
    ("name", "quotes", "changes", "message"),
    [
        ("cheyette", {f"swaption/{E6}/1Dx10Y": 0.007}, {}, "expires in under 4 days"),
        ("cheyette", {}, {"capital": {"cost": "10%", "cva": "standardised"}}, "with the smile of EUR rates"),
        ("hull-white", {"correlation/EUR:3/EUR": 0.1}, {}, "EUR has no factor '3'"),
        ("market-model", {}, {"real_world": {"drifts": {"EUR:2": "1bp"}}}, "a further factor of the market model"),
        (
            "market-model",
            {},
            {"models": {"rates": {"EUR": {"type": "market-model"}}, "correlations": "history"}},
            "quote the",
        ),
    ],
)
def test_what_a_model_of_rates_would_ignore_is_refused(name, quotes, changes, message):
    parties = [{"counterparty": "ACME", "rating": "BBB", "sector": "industrials"}]
    job = sample(name).replace(quotes=quotes_of(sample(name)) | quotes, counterparties=parties, **changes)
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(job)
