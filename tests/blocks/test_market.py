"""`Market`, from `bootstrap` and from an engine."""

import jax
import numpy as np
import pytest
import QuantLib as ql

import xvajax
from tests.blocks import jobs
from tests.support import E6, EUR_CURVES, EVERY_KIND, TODAY, Bootstrap, credit, ql_today

DAYS = np.array([0, 1, 200, 731, 3000, 6000])


def test_discount_factors_are_quantlibs():
    today, rates = ql_today(), {1: 0.019, 2: 0.0195, 5: 0.021, 12: 0.025}
    helpers = [
        ql.OISRateHelper(2, ql.Period(years, ql.Years), rate, ql.Estr(), paymentLag=1) for years, rate in rates.items()
    ]
    curve = ql.PiecewiseLogLinearDiscount(today, helpers, ql.Actual365Fixed())
    curve.enableExtrapolation()
    quotes = {f"ois/EUR-ESTR/{years}Y": rate for years, rate in rates.items()}
    market = xvajax.bootstrap(quotes, as_of=TODAY, conventions={"EUR-ESTR": {"payment_lag": 1}})
    np.testing.assert_allclose(market.discount("EUR", DAYS / 365), [curve.discount(n / 365) for n in DAYS], rtol=1e-9)


@pytest.mark.parametrize("interpolation", ["log-linear", "linear-zero", "log-cubic"])
def test_traced_times_read_the_curves_that_trades_do(interpolation):
    market = xvajax.bootstrap(EUR_CURVES, TODAY, curves={"interpolation": interpolation})
    expected = Bootstrap(EUR_CURVES, interpolation=interpolation).discount("EUR-ESTR", np.datetime64(TODAY) + DAYS)
    found = jax.jit(lambda market, times: market.discount("EUR", times))(market, DAYS.reshape(2, 3) / 365)
    np.testing.assert_allclose(found, expected.reshape(2, 3), rtol=1e-13)


def test_forwards_give_the_quotes_back():
    market = jobs.engine().market()
    assert market.forward(E6, 2 / 365, 184 / 365) == pytest.approx(EVERY_KIND[f"deposit/{E6}/6M"], abs=1e-12)
    spot, six_months = market.fx("EURUSD", np.array([2, 184]) / 365)
    assert (spot, six_months - spot) == pytest.approx((1.163, EVERY_KIND["fx_points/EURUSD/6M"]), abs=1e-10)
    assert market.fx("USDEUR", 2 / 365) == pytest.approx(1 / 1.163)


def test_survival_follows_the_credit_triangle_and_is_the_jobs():
    flat = xvajax.bootstrap(EUR_CURVES | {"cds/A/10Y": "120bp", "recovery/A": "40%"}, TODAY)
    np.testing.assert_allclose(
        -np.log(flat.survival("A", [1, 5])), 0.012 / 0.6 * 365 / 360 * np.array([1, 5]), rtol=5e-3
    )
    alone = xvajax.bootstrap(EVERY_KIND, TODAY, currency="EUR")
    np.testing.assert_allclose(alone.survival("B", DAYS / 365), jobs.engine().market().survival("B", DAYS / 365), 1e-9)


def test_an_engines_market_takes_jit_grad_and_vmap():
    engine = jobs.engine()

    def figure(quotes):
        market = engine.market(quotes)
        return market.discount("EUR", 4.0) * market.survival("A", 4.0) + market.forward(E6, 1.0, 1.5)

    move = 1e-5 * np.array([name.startswith(("ois/", "swap/", "cds/")) for name in engine.quote_ids])
    down, up = jax.vmap(figure)(np.stack([engine.quotes - move, engine.quotes + move]))
    assert jax.jit(jax.grad(figure))(engine.quotes) @ move == pytest.approx(float(up - down) / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda market: market.discount("USD", 1.0), "needs one USD discount curve"),
        (lambda market: market.discount("EUR", -1.0), "years from today"),
        (lambda market: market.discount("EUR", "2030-01-01"), "years from today"),
        (lambda market: market.forward(E6, 1.0, 1.0), "after its start"),
        (lambda market: market.forward("EUR-EURIBOR-3M", 1.0, 2.0), "needs the EUR-EURIBOR-3M curve"),
        (lambda market: market.survival("AA", 1.0), "no survival curve"),
        (
            lambda _: xvajax.bootstrap(EUR_CURVES | credit("A", 0.01) | {"cds/A/10Y": 1e-4}, TODAY),
            "cds/A/10Y.*no hazard",
        ),
        (lambda _: xvajax.bootstrap(EUR_CURVES | {"ois/EUR-ESTR/12Y": 0.4}, TODAY), "ois/EUR-ESTR/12Y.*no discount"),
        (lambda _: xvajax.bootstrap(credit("A", 0.01), TODAY), "no quote builds a curve"),
        (lambda _: xvajax.bootstrap(EUR_CURVES, TODAY, curve={}), "did you mean 'curves'"),
    ],
)
def test_what_is_not_there_is_refused_by_name(ask, message):
    with pytest.raises(xvajax.InputError, match=message):
        ask(xvajax.bootstrap(EUR_CURVES, TODAY))


def test_the_solvers_have_implicit_derivatives():
    assert jax.grad(lambda a: xvajax.calibration.solve(lambda x: x**3 - a, 1.0))(8.0) == pytest.approx(1 / 12)
    assert np.isnan(xvajax.calibration.solve(lambda x: x**2 + 1, 1.0))
    design, observed = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 4])
    slopes = jax.jacrev(lambda y: xvajax.calibration.least_squares(lambda x: design @ x - y, [0.0, 0.0]))(observed)
    np.testing.assert_allclose(slopes, np.linalg.pinv(design), atol=1e-9)
    assert xvajax.calibration.black_price(1.1, 1.0, 0.3, call=False) == pytest.approx(
        ql.blackFormula(ql.Option.Put, 1.0, 1.1, 0.3)
    )
    assert xvajax.calibration.bachelier_price(0.01, -0.005, 0.02) == pytest.approx(
        ql.bachelierBlackFormula(ql.Option.Call, -0.005, 0.01, 0.02)
    )
