"""Corallo's model: cosine series against derived tables, and the adjustments against firms that simply fail."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy.stats import beta, norm, norminvgauss

import xvajax
from tests.models.jobs import assert_deltas_match_bumps, quotes_of, sample
from tests.support import figure
from xvajax.engine import calculator_of
from xvajax.models.credit._first_passage import recovery_at
from xvajax.models.credit._structural import Firm, Structural
from xvajax.numerics._cosines import put_price
from xvajax.simulation._nig import Loaded, Nig, common_process, distribution

# The thesis's barrier, κ, θ and σ; then survival to 1 to 5 years, and spreads in bp to 1, 3 and 5, derived from them.
FIRMS = [
    ((0.65033, 0.23639, -0.20818, 0.18073), (0.94601, 0.85378, 0.76735, 0.69448, 0.63386), (330.7, 519.1, 538.1)),
    ((0.63839, 0.24519, -0.20520, 0.23570), (0.91309, 0.78783, 0.68469, 0.60430, 0.54076), (539.9, 742.1, 732.2)),
    ((0.27956, 0.22369, -0.22369, 0.20034), (0.99978, 0.99819, 0.99356, 0.98494, 0.97239), (1.3, 12.9, 33.4)),
    ((0.76174, 0.80464, -0.18519, 0.14148), (0.86147, 0.74151, 0.65082, 0.58108, 0.52581), (891.9, 864.0, 792.1)),
]


@jax.jit
def table(firm, barrier):
    return firm.survival(0.0, barrier, 4096), firm.par_spreads(0.0, barrier, 0.6, 0.0)


@pytest.mark.parametrize(("terms", "survival", "spreads"), FIRMS)
def test_the_survival_table_comes_out(terms, survival, spreads):
    firm = Firm.of(Structural(variance_rate=terms[1], skew=terms[2], volatility=terms[3]), None, 5.0)
    found = table(firm, np.full(len(firm.knots), np.log(terms[0])))
    np.testing.assert_allclose(found[0][47::48], survival, atol=1e-4)
    np.testing.assert_allclose(1e4 * found[1][47::96], spreads, atol=0.5)


@pytest.mark.parametrize(
    ("terms", "price"), [((0.19686, -0.14939, 0.86128), 0.0804323660), ((0.21107, -0.13590, 0.87215), 0.0831350002)]
)
def test_the_calls_at_the_money_come_out(terms, price):
    process = Loaded(Nig(*terms), common_process(None), 0.0)
    assert put_price(process.exponent, *process.span(1.0, 10), 0.0, 1024) == pytest.approx(price, abs=1e-8)


def test_recovery_has_the_beta_law_and_falls_with_the_overshoot():
    found = recovery_at(norm.ppf(0.5 + (np.arange(100_000) + 0.5) / 200_000), 10.46464464, 15.69696695)
    assert (found.mean(), found.std()) == pytest.approx((0.4, 0.094), abs=1e-5)
    assert (np.diff(found) < 0).all()


@pytest.mark.parametrize("time", [1 / 365, 0.25, 5.0])
def test_the_common_factors_table_is_its_distribution(time):
    scale, slope, (chances, x) = 0.1 * time / 0.5**0.5, -0.08 / 0.01, distribution(0.1, -0.08, 0.5, time)
    law, wanted = (
        norminvgauss(np.hypot(slope, 200**0.5) * scale, slope * scale, 0, scale),
        np.array([1e-3, 0.1, 0.5, 0.99]),
    )
    np.testing.assert_allclose(law.cdf(np.interp(wanted, chances, x)), wanted, rtol=1e-4)


@cache
def engine(twins=False):
    """A sold oil forward, with a firm that fails often enough to be counted. Rates are 0."""
    job = sample("structural")
    quotes = {
        name: 0 if name.startswith("ois") else value
        for name, value in quotes_of(job).items()
        if not any(part in name for part in ("_vol", "_smile", "GAS", "BANK"))
    }
    models = job.models.replace(
        commodity={"USD-OIL": job.models.commodity["USD-GAS"]},
        credit={"ACME": job.models.credit["ACME"], "BETA": job.models.credit["ACME"].replace(recovery_shape=None)},
    )
    names = ("ACME", "BETA")
    for name in names:
        quotes |= {f"cds/{name}/5Y": 0.06, f"recovery/{name}": 0.4, f"firm_loading/{name}": 1}
    return xvajax.Engine(
        job.replace(
            bank=None,
            xva={"integration": "end"},
            quotes=quotes,
            models=models,
            trades=[job.trades[1].replace(trade=name, netting_set=name, end="2026-11-16") for name in names],
            netting_sets=[{"netting_set": name, "counterparty": name} for name in names],
            counterparties=[{"counterparty": name} for name in names],
            simulation={
                "grid": (np.datetime64(job.as_of) + np.rint(np.arange(1, 49) / 48 * 365).astype("m8[D]")).tolist(),
                "horizon": "1Y",
                "paths": 8192 if twins else 32768,
                "replications": 16,
                "importance_sampling": twins,
            },
        )
    )


@pytest.mark.many_paths
@pytest.mark.parametrize(
    "twins", [pytest.param(False, marks=pytest.mark.validation), pytest.param(True, marks=pytest.mark.sweep)]
)
def test_cva_and_survival_are_those_of_firms_that_simply_fail(twins):
    """Within a level of the barrier, the chance of a default on each date is the market's, and the firms say what is
    lost.
    """
    random, paths, step = np.random.default_rng(0), 1_200_000, 1 / 48
    tested = engine(twins=True) if twins else engine()
    barrier = np.log(tested.model().set_index("parameter")["value"]["BETA/barrier"])

    def move(volatility, skew, rate):
        clock = random.wald(step, step**2 / rate, paths)
        return skew * clock + volatility * np.sqrt(clock) * random.standard_normal(paths)

    def growth(volatility, skew, rate, loading=1.0):
        return step * (1 - np.sqrt(1 - 2 * rate * skew * loading - rate * (volatility * loading) ** 2)) / rate

    common, own, oil = (0.1, -0.08, 0.5), (0.15, -0.15, 0.25), (0.19, -0.1, 0.85)
    (firm, price), alive, found = np.zeros((2, paths)), np.ones(paths, bool), []
    hazard = np.asarray(calculator_of(tested).run().credit.value[0].hazard[:49, 0])
    for chance in -np.diff(np.exp(-hazard)):
        shared = move(*common)
        firm += move(*own) + shared - growth(*own) - growth(*common)
        price += move(*oil) + 1.2 * shared - growth(*oil) - growth(*common, 1.2)
        fails = alive & (firm < barrier)
        alive &= ~fails
        loss = 1 - beta.ppf(2 * norm.cdf(-np.minimum((barrier - firm[fails]) / 0.1, 3)), 10.46, 15.7)
        lost = (
            0.6
            * chance
            * 50_000
            * 72
            * np.maximum(-np.expm1(price[fails]), 0)
            * np.stack([1 + 0 * loss, loss / loss.mean()])
        )
        found.append([lost.mean(axis=1), lost.var(axis=1) / fails.sum()])
    assert alive.mean() == pytest.approx(np.exp(-hazard[-1]), abs=2e-3)
    for name, drawn, variance in zip(("BETA", "ACME"), *np.sum(found, axis=0), strict=True):
        value, error = (figure(tested.xva(), name, "cva", column) for column in ("value", "std_error"))
        error = np.sqrt(error**2 + variance)
        print(f"{name}: {value / drawn - 1:+.2%} ± {error / value:.2%}")
        assert error < 0.02 * value
        assert abs(value - drawn) < 4 * error


@pytest.mark.many_paths
@pytest.mark.validation
def test_no_loading_is_independence_and_more_raises_cva():
    tables = [engine().xva({"firm_loading/BETA": one}) for one in (-0.5, 0, 0.5, 1)]
    assert figure(tables[1], "BETA", "cva") == pytest.approx(figure(tables[3], "BETA", "cva", "independent"), rel=1e-9)
    assert (np.diff([figure(one, "BETA", "cva") for one in tables]) > 0).all()
    assert engine().model().set_index("parameter")["value"]["BETA/par_spread"] == pytest.approx(0.06, rel=0.03)


@pytest.mark.sweep
def test_deltas_match_large_bumps():
    sizes = {
        "cds/ACME/5Y": 0.004,
        "cds/BETA/5Y": 0.004,
        "firm_loading/ACME": 0.05,
        "firm_loading/BETA": 0.05,
        "commodity/USD-OIL/1Y": 0.7,
        "commodity_loading/USD-OIL": 0.05,
    }
    assert_deltas_match_bumps(engine(), "cva", sizes)


@pytest.mark.sweep
def test_the_sample_has_every_adjustment_with_and_without_a_csa():
    table = xvajax.Engine(sample("structural")).xva()
    print(table.to_string())
    for metric in ("cva", "dva", "fca", "fba"):
        assert 0 < figure(table, "ACME-CSA", metric) / figure(table, "ACME", metric) < 1
    assert figure(table, "ACME-CSA", "mva") > 0 == figure(table, "ACME", "mva")
    assert figure(table, "ACME-CSA", "cva") > 2 * figure(table, "ACME-CSA", "cva", "independent"), (
        "the gap is wrong-way too"
    )
    assert figure(table, "ACME", "cva") > 2 * figure(table, "ACME", "cva", "independent")
