"""The standard errors of sensitivities, and the samples of the book's gradient."""

import numpy as np
import pandas as pd
import pytest

import xvajax
from tests.cli.test_commands import python
from tests.execution.books import pooled_job
from tests.support import E6, small_engine, small_job
from xvajax.engine import calculator_of
from xvajax.execution import _tasks, estimates

KEYS = ["netting_set", "metric", "quote"]
QUOTES = (f"swap/{E6}/5Y", f"swaption/{E6}/3Yx7Y", "cds/A/5Y", "recovery/B", "funding/borrow/10Y")


def by_replication(engine, quote, bump=1e-8):
    """Central differences of each replication's own adjustments, by metric, as [netting set or book, replication]."""
    calculator, level = calculator_of(engine), float(engine.quotes[engine.quote_ids.index(quote)])
    up, down = (calculator.run({quote: level + shift}).once(estimates).xva for shift in (bump, -bump))
    return {name: (up[name].samples - down[name].samples)[:, 1:] / (2 * bump) for name in up}


def test_an_error_is_the_spread_of_the_replications_own_bumps():
    engine = small_engine()
    plain, table = engine.jacobian(), engine.jacobian(std_errors=True)
    pd.testing.assert_frame_equal(table.drop(columns="std_error"), plain)
    assert table["std_error"].notna().all()
    for quote in QUOTES:
        bumped, rows = by_replication(engine, quote), table[table["quote"] == quote]
        places = [[*engine.netting_sets, "(all)"].index(name) for name in rows["netting_set"]]
        spreads = [bumped[metric][place].std(ddof=1) for metric, place in zip(rows["metric"], places, strict=True)]
        assert max(spreads) > 0
        np.testing.assert_allclose(rows["std_error"], np.array(spreads) / 8**0.5 * rows["shift"], rtol=5e-3, atol=1e-5)


def test_the_job_asks_for_errors_and_the_keyword_overrides_it():
    engine = xvajax.Engine(small_job(risk={"std_errors": True}))
    pd.testing.assert_frame_equal(engine.tables()["risk"], small_engine().jacobian(std_errors=True))
    assert "std_error" not in engine.jacobian(std_errors=False)
    calculator = calculator_of(engine)
    samples = calculator.gradient_samples(calculator.run(), "cva")
    column = engine.quote_ids.index(QUOTES[0])
    np.testing.assert_allclose(samples[:, column], by_replication(engine, QUOTES[0])["cva"][-1], rtol=1e-4)


def test_the_tables_reverse_pass_gives_samples_of_the_books_gradient_too(monkeypatch):
    engine = xvajax.Engine(small_job())
    calculator, risk = calculator_of(engine), engine.tables()["risk"]
    pd.testing.assert_frame_equal(risk, small_engine().jacobian(), rtol=1e-9)
    run = calculator.run()
    with monkeypatch.context() as patch:
        patch.setattr(_tasks, "_reverse", None)
        samples = {name: calculator.gradient_samples(run, name) for name in ("cva", "total", "kva", "total-kva")}
    np.testing.assert_allclose(samples["total-kva"], samples["total"] - samples["kva"])
    np.testing.assert_allclose(samples["cva"].mean(axis=0), calculator.gradient(run, "cva", "(all)"), atol=1e-5)
    for quote in QUOTES[:4]:
        expected = by_replication(engine, quote)["cva"][-1].reshape(len(samples["cva"]), -1).mean(axis=1)
        assert np.ptp(expected) > 0
        np.testing.assert_allclose(samples["cva"][:, engine.quote_ids.index(quote)], expected, rtol=1e-5)


def test_samples_that_are_asked_for_late_are_the_same():
    early, late = (calculator_of(xvajax.Engine(small_job())) for _ in range(2))
    for calculator in (early, late):
        calculator.jacobian(
            calculator.run(), calculator.set_metrics, calculator.set_metrics, sampled=calculator is early
        )
    found, expected = (calculator.gradient_samples(calculator.run(), "total-kva") for calculator in (late, early))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-5)


def test_blocks_that_cut_across_replications_give_no_samples():
    calculator = calculator_of(xvajax.Engine(small_job(simulation={"paths": 3072, "replications": 3})))
    assert calculator.resolved.sampler.block == 1536
    assert calculator.gradient_samples(calculator.run(), "cva") is None


def spread_over_seeds(job, seeds):
    """For each row that has any noise, its root mean square error over its standard deviation between seeds."""
    jobs = (job.replace(simulation=job.simulation.replace(seed=seed)) for seed in range(seeds))
    tables = pd.concat([xvajax.Engine(one).jacobian(std_errors=True) for one in jobs])
    rows = tables.assign(variance=tables["std_error"] ** 2).groupby(KEYS)
    spread, size = rows["sensitivity"].std(), rows["sensitivity"].mean().abs()
    largest = size.groupby(["netting_set", "metric"]).transform("max")
    return (rows["variance"].mean() ** 0.5 / spread)[spread > 1e-7 * largest]


@pytest.mark.parametrize(
    "job", [pytest.param(small_job, marks=pytest.mark.validation), pytest.param(pooled_job, marks=pytest.mark.sweep)]
)
def test_errors_match_the_spread_over_independent_seeds(job):
    """Over 24 seeds a standard deviation is itself uncertain by 15%, and the rows share their paths."""
    ratios = spread_over_seeds(job(), 24)
    print(f"{len(ratios)} errors over the spread: {ratios.quantile([0, 0.05, 0.5, 0.95, 1]).round(2).tolist()}")
    assert 0.85 < ratios.median() < 1.18
    assert ratios.between(0.6, 1.7).mean() > 0.98


@pytest.mark.sweep
def test_errors_and_samples_are_the_same_with_a_pool_in_several_batches():
    simulation = {"paths": 2048, "grid": "6M", "seed": 1}
    whole, cut = (xvajax.Engine(pooled_job(simulation=simulation, compute={"batch": size})) for size in (4, 2))
    assert calculator_of(cut).resolved.pools == 1
    for calculator in map(calculator_of, (whole, cut)):
        calculator.jacobian(calculator.run(), calculator.set_metrics, calculator.set_metrics, sampled=True)
    expected, found = (engine.jacobian(std_errors=True).set_index(KEYS)["std_error"] for engine in (whole, cut))
    assert expected.sub(found, fill_value=0).abs().max() < 1e-8 * expected.max()
    expected, found = (one.gradient_samples(one.run(), "total-kva") for one in map(calculator_of, (whole, cut)))
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
    gradient = calculator_of(cut).gradient(calculator_of(cut).run(), "fva", "(all)")
    mean = calculator_of(cut).gradient_samples(calculator_of(cut).run(), "fva").mean(axis=0)
    np.testing.assert_allclose(mean, gradient, atol=1e-9 * np.abs(gradient).max())


ON_DEVICES = """
import sys, numpy, xvajax, xvajax.resolve
from tests.support import small_job
from xvajax.engine import calculator_of
xvajax.resolve._resolved._BLOCK_ELEMENTS = 512
calculator = calculator_of(engine := xvajax.Engine(small_job(simulation={"grid": "1Y"})))
samples = calculator.gradient_samples(calculator.run(), "cva")
errors = engine.jacobian(metric="cva", std_errors=True)["std_error"]
numpy.savez(sys.argv[1], mean=samples.mean(axis=0), errors=errors, devices=calculator.resolved.devices)
"""


@pytest.mark.sweep
def test_errors_and_samples_on_two_devices_are_those_of_one(tmp_path):
    for devices in "12":
        result = python("-c", ON_DEVICES, str(tmp_path / devices), JAX_NUM_CPU_DEVICES=devices)
        assert result.returncode == 0, result.stderr
    with np.load(tmp_path / "1.npz") as one, np.load(tmp_path / "2.npz") as two:
        assert two["devices"] == 2
        for name in ("mean", "errors"):
            np.testing.assert_allclose(two[name], one[name], atol=1e-9 * np.abs(one[name]).max())
