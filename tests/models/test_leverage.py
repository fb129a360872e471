"""Local and local-stochastic volatility return their quotes, in volatility points, on the job's own paths."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import xvajax
from tests.models.jobs import apart, in_one_batch, sample, worth, years
from tests.models.test_contract import ERRORS, quoted_option
from xvajax.calibration import black_price, sides_of
from xvajax.conventions._tenors import days
from xvajax.engine import calculator_of
from xvajax.market._quotes import OPTIONS
from xvajax.models._local_stochastic import _LognormalVariance
from xvajax.simulation import VolatilityShock
from xvajax.verification._repricing import repricing

# Synthetic: at the money, and the risk reversal and butterfly at 25 delta.
LONG = {
    "1M": (0.085, -0.008, 0.0025),
    "6M": (0.09, -0.014, 0.003),
    "1Y": (0.094, -0.018, 0.0035),
    "3Y": (0.103, -0.023, 0.004),
    "5Y": (0.113, -0.026, 0.004),
    "10Y": (0.138, -0.03, 0.004),
}


def long_dated(model, smiles=LONG):
    """Ten years of smiles, whose correlations with both rates add to the forward's variance."""
    quotes = {"ois/EUR-ESTR/15Y": 0.024, "ois/USD-SOFR/15Y": 0.037, "fx/EURUSD": 1.163}
    quotes |= {"correlation/EUR/USD": 0.4, "correlation/EUR/EURUSD": -0.3, "correlation/USD/EURUSD": 0.2}
    for tenor, (central, reversal, butterfly) in smiles.items():
        quotes[f"fx_vol/EURUSD/{tenor}"] = central
        for delta, skew, bend in ((25, reversal, butterfly), (10, 1.9 * reversal, 3.4 * butterfly)):
            quotes[f"fx_smile/EURUSD/{tenor}/{delta}P"] = central + bend - skew / 2
            quotes[f"fx_smile/EURUSD/{tenor}/{delta}C"] = central + bend + skew / 2
    job, credit = sample("local-stochastic"), {"cds/ACME/5Y": 0.012, "recovery/ACME": 0.4}
    # In dollars a put's payoff is bounded, so its price has less noise.
    models = job.models.replace(fx={"EURUSD": model})
    return job.replace(currency="USD", quotes=quotes | credit, models=models, trades=job.trades[2:])


def black_points(price, forward, strike, time, call):
    return 100 * brentq(lambda s: float(black_price(forward, strike, s * time**0.5, call=call)) - price, 0.01, 1)


def in_points(job, paths):
    """By quote: the miss on the job's paths, its standard error, and the miss that the calibration reports."""
    own, quotes = xvajax.Engine(job), [one for one in job.quotes if one.kind in OPTIONS]
    table = own.calibration().set_index("quote")
    expiries = [days(table["pillar"][one.quote].date())[()] for one in quotes]
    options = [quoted_option(own, one, one.value, expiry) for one, expiry in zip(quotes, expiries, strict=True)]
    grid = np.unique(expiries).tolist()
    forwards = apart(job, [one[0] for one in options], paths=paths, replications=16, grid=grid, horizon=grid[-1])
    exposure, rows = in_one_batch(forwards).exposure().set_index(["netting_set", "date"]), {}
    for quote, (trade, is_put, _), expiry in zip(quotes, options, expiries, strict=True):
        asset, unit = (worth(own, side, trade["end"]) for side in sides_of(quote))
        row, column = exposure.loc[quote.quote, expiry], "ene" if is_put else "epe"
        terms = asset, unit * trade["strike"], years(expiry), not is_put
        found, higher = (black_points(row[column] + n * row[f"{column}_std_error"], *terms) for n in (0, 1))
        rows[quote.quote] = (
            found - 100 * quote.value,
            higher - found,
            100 * (table["implied"][quote.quote] - quote.value),
        )
    found = pd.DataFrame(rows, index=["miss", "error", "reported"]).T
    print(found.round(3), found.abs().max().round(3), sep="\n")
    assert {check.verdict for check in repricing(calculator_of(own))[0] if check.subject in OPTIONS} == {"passed"}
    return found


LOCAL = {"type": "local-vol"}
STOCHASTIC = {"type": "local-stochastic", "vol_of_vol": 0.6, "correlation": -0.3}


def stochastic_equity():
    job = sample("local-vol")
    return job.replace(models=job.models.replace(equity={"USD-SPX": STOCHASTIC | {"correlation": -0.7}}))


@pytest.mark.many_paths
@pytest.mark.filterwarnings("ignore:.*off-market")
@pytest.mark.parametrize(
    ("job", "paths"),
    [
        pytest.param(lambda: sample("local-stochastic"), 32768, id="sample", marks=pytest.mark.validation),
        pytest.param(lambda: sample("local-vol"), 65536, id="local sample", marks=pytest.mark.sweep),
        pytest.param(stochastic_equity, 65536, id="equity", marks=pytest.mark.sweep),
        pytest.param(lambda: long_dated(LOCAL), 32768, id="long local", marks=pytest.mark.sweep),
        pytest.param(lambda: long_dated(STOCHASTIC), 131072, id="long stochastic", marks=pytest.mark.sweep),
    ],
)
def test_every_quote_comes_back_within_a_fifth_of_a_point(job, paths):
    found = in_points(job(), paths)
    assert found["error"].max() < 0.08
    assert found[["miss", "reported"]].abs().max(axis=None) < 0.2


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:.*off-market")
def test_a_quote_out_of_reach_is_named_with_the_miss_that_the_paths_have():
    """The calls gain less variance from 5 to 10 years than moving rates alone give them."""
    smiles = {"5Y": (0.11, 0, 0.001), "10Y": (0.105, -0.014, 0.001)}
    with pytest.raises(xvajax.InputError, match=r"In volatility points it misses fx_smile/EURUSD/10Y/10C by \+"):
        xvajax.Engine(long_dated(LOCAL, smiles)).model()
    found = in_points(long_dated(LOCAL | {"tolerance": 0.5}, smiles), 16384)
    assert found["miss"]["fx_smile/EURUSD/10Y/10C"] > 0.4
    np.testing.assert_array_less((found["miss"] - found["reported"]).abs(), 0.1 + ERRORS * found["error"])


@pytest.mark.sweep
def test_the_risk_to_vol_of_vol_matches_a_wide_bump():
    """Under a CSA the exposure is to short moves, whose mean size falls as their volatility gets less even."""
    job, name = sample("local-stochastic"), "EURUSD/vol_of_vol"
    engine = xvajax.Engine(apart(job, job.trades[2:], {"threshold": 0, "margin_period": "14D"}, grid="6M"))
    cva = jax.jit(jax.value_and_grad(lambda nu: engine.evaluate(parameters={name: nu})["cva"].sum()))
    (up, _), (value, slope), (down, _) = jax.device_get([cva(nu) for nu in (0.6, 0.5, 0.4)])
    print(f"{value:.1f}: {slope:.2f} / {(up - down) / 0.2:.2f}")
    assert slope < -0.05 * value
    assert slope == pytest.approx((up - down) / 0.2, rel=0.03)


def test_the_variance_takes_the_exact_steps_of_its_law():
    """Gauss-Hermite nodes stand for the shocks of two unequal steps."""
    kappa, nu, rho, share = 1.5, 0.6, -0.4, 0.8
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    normals, weight = np.reshape(np.meshgrid(*[nodes] * 4), (4, -1)), np.prod(np.meshgrid(*[weights] * 4), 0).ravel()
    law, v, weight = _LognormalVariance(*map(np.array, (kappa, nu, rho))), np.ones(len(weight)), weight / weight.sum()
    for (start, end), (price, noise) in zip([(0, 0.3), (0.3, 1.0)], normals.reshape(2, 2, -1), strict=True):
        v = law.later(np.array(start), np.array(end), v, VolatilityShock(price, noise[None], None, np.array(share)))
    y = np.log(v) / 2 - weight @ np.log(v) / 2
    variance, last = (nu**2 * -np.expm1(-2 * kappa * time) / (2 * kappa) for time in (1, 0.7))
    assert [weight @ v, weight @ y**2, weight @ (y * share * price)] == pytest.approx([1, variance, rho * last**0.5])
