"""A user's model of rates that is not Gaussian, against a simulation of Cheyette's equations that shares no code."""

import datetime as dt

import jax
import numpy as np
import pytest

import xvajax
from examples.own_rates_model import SkewedRates
from tests.blocks import jobs
from tests.support import E6, ESTR, EVERY_KIND, SOFR, TODAY, figure, receipt, small_job, swap
from xvajax import desk, models

REVERSION, VOLATILITY, SKEW, VOL_OF_VARIANCE = 0.05, 0.01, 0.3, 0.3
MODEL = SkewedRates(mean_reversion=REVERSION, volatility=VOLATILITY, skew=SKEW, vol_of_variance=VOL_OF_VARIANCE)
# Business days: the swaps start on the first, and pay on the others.
DATES = [dt.date(2030, 10, 15), dt.date(2031, 10, 15), dt.date(2032, 10, 15)]
TIMES = np.array([(date - dt.date.fromisoformat(str(TODAY))).days / 365 for date in DATES])
STRIKES = {"LOW": ("receive", 0.015), "HIGH": ("pay", 0.045)}


def parties(*names):
    return [{"netting_set": name, "counterparty": "A"} for name in names]


def cheyette_swaptions(discount, skew, vol_of_variance, paths=200_000, steps=120):
    """Return the price of the option on each swap of `STRIKES`, for a notional of 1, by Euler's scheme."""
    random, length = np.random.default_rng(0), TIMES[0] / steps
    (x, y, integral), variance = np.zeros((3, paths)), np.ones(paths)
    for _ in range(steps):
        rate_move, variance_move = np.tile(random.standard_normal((2, paths // 2)), 2) * np.repeat([1, -1], paths // 2)
        sigma = VOLATILITY * (1 + np.tanh(skew * x / 0.01)) * np.sqrt(variance)
        later = x + (y - REVERSION * x) * length + sigma * np.sqrt(length) * rate_move
        x, y, integral = later, y + (sigma**2 - 2 * REVERSION * y) * length, integral + (x + later) * length / 2
        variance *= np.exp(vol_of_variance * np.sqrt(length) * variance_move - vol_of_variance**2 * length / 2)
    duration = (-np.expm1(-REVERSION * (TIMES - TIMES[0])) / REVERSION)[:, None]
    bonds = discount[:, None] * np.exp(-integral - duration * x - duration**2 * y / 2)
    payer = {name: bonds[0] - bonds[2] - k * np.diff(TIMES) * 365 / 360 @ bonds[1:] for name, (_, k) in STRIKES.items()}
    return {"LOW": np.maximum(-payer["LOW"], 0).mean(), "HIGH": np.maximum(payer["HIGH"], 0).mean()}


@pytest.mark.validation
@pytest.mark.many_paths
def test_exposures_and_swaptions_far_from_the_money_are_cheyettes():
    terms = {"index": ESTR, "start": DATES[0], "end": DATES[2]}
    trades = [swap(name, name, side=side, rate=strike, **terms) for name, (side, strike) in STRIKES.items()]
    option = {"side": "buy", "option": "payer", "strike": 0.045, "exercise": [DATES[0]], "notional": 1e7}
    job = small_job(
        trades=[*trades, xvajax.Swaption(trade="OPTION", netting_set="HIGH2", **option, **terms)],
        netting_sets=parties(*STRIKES, "HIGH2"),
        models={"rates": {"EUR": MODEL}},
        conventions={ESTR: {"payment_lag": 0}},
        simulation={"paths": 16384, "grid": "1Y", "seed": 1, "training_paths": 16384},
        capital=None,
    )
    engine = xvajax.Engine(job)
    discount = np.asarray(engine.market().discount("EUR", TIMES))
    skewed, gaussian = cheyette_swaptions(discount, SKEW, VOL_OF_VARIANCE), cheyette_swaptions(discount, 0, 0)
    assert skewed["HIGH"] > 1.3 * gaussian["HIGH"] and skewed["LOW"] < 0.8 * gaussian["LOW"]
    for parameters, expected in (({}, skewed), ({"EUR/skew": 0.0, "EUR/vol_of_variance": 0.0}, gaussian)):
        exposure = engine.exposure(parameters=parameters)
        epe = exposure[exposure["date"] == str(DATES[0])].set_index("netting_set")["epe"] / 1e7
        assert dict(epe[list(STRIKES)]) == pytest.approx(expected, rel=0.03)
        assert engine.npv(parameters=parameters)["value"].iloc[-1] / 1e7 == pytest.approx(expected["HIGH"], rel=0.03)


@models.register
class Doubled(SkewedRates):
    """Three quarters of its variance is beyond the Gaussian model's, so a wrong drift shows."""

    type: str = "doubled"

    def multiplier(self, time, move):
        return 2 * super().multiplier(time, move)


@pytest.mark.validation
@pytest.mark.many_paths
def test_bonds_and_running_coupons_are_martingales_at_home_and_abroad():
    doubled = Doubled(mean_reversion=REVERSION, volatility=0.006, skew=SKEW, vol_of_variance=VOL_OF_VARIANCE)
    # Each coupon fixes between two simulated dates, and is paid after the second.
    coupon = {"side": "receive", "notional": 1e6, "start": "2032-06-15", "end": "2032-12-15", "frequency": "6M"}
    trades = [receipt(name, name, name, "2036-10-15") for name in ("EUR", "USD")]
    trades += [
        xvajax.Leg(trade=index, netting_set=index, currency=index[:3], index=index, **coupon) for index in (E6, SOFR)
    ]
    job = small_job(
        quotes=EVERY_KIND | {"correlation/USDEUR/USD": 0.5},
        trades=trades,
        netting_sets=parties("EUR", "USD", E6, SOFR),
        models={"rates": {"EUR": doubled, "USD": doubled.replace(skew=-SKEW)}},
        simulation={"paths": 16384, "grid": "1Y", "seed": 1, "horizon": "2032-10-15"},
        capital=None,
    )
    engine = xvajax.Engine(job)
    for parameters in ({}, {"USD/mean_reversion": 0.2}):
        for name, rows in engine.exposure(parameters=parameters).query("netting_set != '(all)'").groupby("netting_set"):
            # Four times the standard deviation over 16 seeds, on the last date.
            mean, tolerance = np.array(rows["epe"] - rows["ene"]), 1300 if name in ("EUR", "USD") else 130
            np.testing.assert_allclose(mean, mean[0], atol=tolerance, err_msg=name)


@pytest.mark.validation
def test_it_is_in_the_jacobian_and_the_hedges_of_a_mixed_book():
    rates = {"EUR": MODEL.replace(volatility=None), "USD": {"mean_reversion": 0.05}}
    job = jobs.job(trades=jobs.job().trades[:3], models={"rates": rates}, simulation={"paths": 4096, "grid": "1Y"})
    engine = xvajax.Engine(job)
    risk = engine.jacobian(metric="cva").query("netting_set == '(all)'")
    for kind in ("swap/EUR", "swaption/EUR"):
        move = 5e-4 * np.char.startswith(engine.quote_ids, kind)
        down, up = (figure(engine.xva(engine.quotes + sign * move), "(all)", "cva") for sign in (-1, 1))
        per_basis_point = risk["sensitivity"][risk["quote"].str.startswith(kind)].sum()
        assert per_basis_point == pytest.approx((up - down) / 10, rel=0.02)
    assert engine.hedges(metric="cva")["quote"].str.startswith("swaption/EUR").any()
    assert [name for name in (*engine.parameters, *engine.model()["parameter"]) if "rates" in name] == []


@pytest.mark.sweep
def test_its_parameters_have_gradients_and_its_trades_have_shares():
    # The skew's effect is small, so it takes many paths to stand out from the noise of a wide bump.
    rates, simulation = {"EUR": MODEL, "USD": {"mean_reversion": 0.05}}, {"paths": 65536, "grid": "1Y", "seed": 1}
    engine = xvajax.Engine(jobs.job(models={"rates": rates}, simulation=simulation))
    given = {"EUR/skew": SKEW, "EUR/mean_reversion": REVERSION}
    # By netting set, since the skew moves a payer and a receiver in opposite directions.
    slopes = jax.jacrev(lambda parameters: engine.evaluate(parameters=parameters)["cva"])(given)
    for name, value in given.items():
        down, up = (jobs.by_set(engine.xva(parameters={name: value * size}))["cva"] for size in (0.9, 1.1))
        np.testing.assert_allclose(slopes[name], (up - down) / (0.2 * value), rtol=0.02, err_msg=name)
    shares = desk.allocation(engine).query("metric == 'cva'")["marginal"]
    assert shares.sum() == pytest.approx(figure(engine.xva(), "(all)", "cva"), rel=1e-6)


@models.register
class Branching(models.RatesModel):
    type: str = "branching"

    def multiplier(self, time, move):
        return 2.0 if move > 0 else 1.0


HISTORICAL = {
    "netting_sets": [terms | {"threshold": 0, "initial_margin": "historical"} for terms in parties("A", "B")],
    "shocks": [{"scenario": "up", "factor": "EUR/5Y", "shock": "10bp"}],
}


@pytest.mark.parametrize(
    ("eur", "others", "changes", "message"),
    [
        ({"type": "skewed", "skew": 0, "mean_reversion": 0}, {}, {}, "0 is outside the range 0.001 to 1"),
        ({"type": "branching", "mean_reversion": 0.03}, {}, {}, "models.rates.EUR: its multiplier or next_variance"),
        (MODEL, {"basis": {E6: {"mean_reversion": 0.3, "volatility": "10bp"}}}, {}, f"with the basis of {E6}"),
        (MODEL, {}, {"balance_sheet": {}}, "balance_sheet: is not supported with the smile of EUR rates"),
        (MODEL, {}, HISTORICAL, "historical margin is not supported with the smile of EUR rates"),
    ],
)
def test_what_it_cannot_do_is_refused(eur, others, changes, message):
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(small_job(models={"rates": {"EUR": eur}} | others, **changes))


def test_its_parameters_and_its_level_are_checked():
    engine = xvajax.Engine(small_job(models={"rates": {"EUR": Doubled(mean_reversion=0.03, skew=0.1)}}))
    with pytest.raises(xvajax.InputError, match=r"bootstrapped by Hull-White's formulas.*rough-fit"):
        xvajax.Engine(engine.job, strict=True)
    with pytest.raises(xvajax.InputError, match=r"EUR: mean_reversion: 0\.0 is outside the range"):
        engine.model(parameters={"EUR/mean_reversion": 0})
    with pytest.raises(xvajax.InputError, match="its multiplier must be 1 at a move of 0"):
        engine.model()
