"""Whole jobs at full size, against other engines and against full revaluation."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import xvajax
from tests.independent_curves import daily_moves, variance_removed

ROOT = Path(__file__).parents[1]
CASES = [*sorted(path.parent for path in ROOT.glob("tests/cases/*/job.toml")), ROOT / "benchmarks" / "book"]


def gamma(engine, netting_set, metric, pair):
    first, second = (np.eye(len(engine.quotes))[engine.quote_ids.index(name)] for name in pair.split())
    gradient = jax.grad(lambda quotes: engine.evaluate(quotes)[metric][engine.netting_sets.index(netting_set)])
    return jax.jvp(gradient, (engine.quotes,), (first,))[1] @ second * 1e-8


@pytest.mark.validation
@pytest.mark.parametrize("case", CASES, ids=lambda path: path.name)
def test_reference_case(case):
    engine = xvajax.Engine(xvajax.load(case))
    found = {("npv", row.netting_set, "npv", row.trade): row.value for row in engine.npv().itertuples()}
    found |= {("xva", row.netting_set, row.metric, ""): row.value for row in engine.xva().itertuples()}
    for row in engine.exposure().itertuples():
        found |= {
            ("exposure", row.netting_set, name, str(row.date.date())): getattr(row, name) for name in ("epe", "ene")
        }
    expected = pd.read_csv(case / "expected.csv", keep_default_na=False)
    if "risk" in set(expected["table"]):
        found |= {
            ("risk", row.netting_set, row.metric, row.quote): row.sensitivity for row in engine.jacobian().itertuples()
        }
    expected["ours"] = [
        float(gamma(engine, *key[1:])) if key[0] == "gamma" else found.get(key, 0.0 if key[0] == "risk" else np.nan)
        for key in expected[["table", "netting_set", "metric", "key"]].itertuples(index=False, name=None)
    ]
    expected["used"] = (expected["ours"] - expected["value"]).abs() / expected["tolerance"]
    print(expected.query("table == 'xva'").eval("relative = ours / value - 1").drop(columns=["key", "source"]))
    print(expected.groupby("table")["used"].max())
    assert (expected["used"] <= 1).all(), expected[~(expected["used"] <= 1)]


def fast_and_plain(job, metric="cva"):
    """A metric by netting set, from each valuer on the same paths."""
    jobs = (job.replace(simulation=job.simulation.replace(paths=512, valuer=valuer)) for valuer in ("fast", "plain"))
    return [xvajax.Engine(one).xva().set_index(["metric", "netting_set"])["value"][metric] for one in jobs]


def demo_sets(with_margin):
    job = xvajax.demo_job()
    sets = {one.netting_set: one for one in job.netting_sets if bool(one.initial_margin) == with_margin}
    return job.replace(netting_sets=[*sets.values()], trades=[one for one in job.trades if one.netting_set in sets])


def without_margin(job):
    return job.replace(netting_sets=[one.replace(initial_margin=None) for one in job.netting_sets])


def fixed_legs(job):
    keys = ("trade", "netting_set", "side", "notional", "start", "end", "rate")
    terms = {"frequency": "1Y", "day_count": "30/360", "exchange": "end"}
    swaps = [one for one in job.trades if one.type == "swap"]
    legs = [xvajax.Leg(**{key: getattr(one, key) for key in keys}, currency=one.index[:3], **terms) for one in swaps]
    return job.replace(trades=legs)


FAST_JOBS = {
    "book": lambda: xvajax.load(CASES[-1]),
    "demo": lambda: demo_sets(with_margin=False),
    "demo's dealers without margin": lambda: without_margin(demo_sets(with_margin=True)),
    "their fixed legs with margin": lambda: fixed_legs(demo_sets(with_margin=True)),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", FAST_JOBS)
def test_the_fast_path_is_the_plain_valuer(name):
    fast, plain = fast_and_plain(FAST_JOBS[name]())
    print(f"largest relative difference in CVA: {(fast / plain - 1).abs().max():.1e}")
    np.testing.assert_allclose(fast, plain, rtol=1e-4)


@pytest.mark.sweep
def test_initial_margin_magnifies_the_convexity_that_the_fast_path_leaves_out_of_running_coupons():
    """It shifts the tail of a close-out's move by under 1e-4 of the margin, and margin leaves nothing but that tail.

    A normal tail beyond z deviations changes by z·P/E for each share that z falls, with P its probability and E the
    mean excess: 6.9 at 99%. Fixed legs have no such term, and are held to 1e-4 above.
    """
    job, z = demo_sets(with_margin=True), norm.ppf(0.99)
    np.testing.assert_allclose(*fast_and_plain(job, "mva"), rtol=1e-5)
    fast, plain = fast_and_plain(job)
    print((fast / plain - 1).to_string())
    np.testing.assert_allclose(fast, plain, rtol=1e-4 * z * 0.01 / (norm.pdf(z) - z * 0.01))


@pytest.mark.sweep
def test_hedges_remove_the_variance_of_the_demo_book():
    engine = xvajax.Engine(xvajax.demo_job())
    removed = variance_removed(engine, engine.hedges(), daily_moves(engine, 200, seed=0))
    print(f"variance removed: {removed:.4%}")
    assert removed >= 0.99
