"""The tables' own reverse pass, with its tiles, idle dates and fewer lags, against JAX's reverse pass of `evaluate`."""

import jax
import numpy as np
import pytest

import xvajax
from tests.risk.test_jacobian import dense
from tests.support import E3, E6, EVERY_KIND, SOFR, small_job, swap
from xvajax.pipeline import tile_count

CSA = {"threshold": 1e5, "minimum_transfer": 2e4}


def cap(number, netting_set):
    """Caps end one after another, so that whole tiles of caplets die on the way."""
    terms = {"index": E3, "start": "2025-12-17", "end": f"{2028 + number}-12-17", "strike": 0.02 + number / 2e3}
    return xvajax.Cap(
        trade=f"CAP{number}", netting_set=netting_set, side=("buy", "sell")[number % 3 == 2], notional=5e6, **terms
    )


def job(terms, **changes):
    caps = [cap(number, "AB"[number % 2]) for number in range(7)]
    fields = {
        "quotes": EVERY_KIND | {f"cap/{E3}/5Y": 0.007},
        "models": {"rates": {"EUR": {"mean_reversion": 0.03}, "USD": {"mean_reversion": 0.05}}},
        "trades": [swap(), swap("USD", "B", index=SOFR, start="2025-12-01", end="2030-06-01", rate=0.033), *caps],
        "netting_sets": [{"netting_set": "A", "counterparty": "A"}, {"netting_set": "B", "counterparty": "B"} | terms],
        "simulation": {"paths": 64, "grid": "1Y", "seed": 1},
    }
    return small_job(**(fields | changes))


def assert_is_the_gradient(engine, metrics):
    def figures(quotes):
        values = engine.evaluate(quotes)
        return {metric: values[metric] for metric in metrics}

    table = dense(engine)
    for metric, expected in jax.jit(jax.jacrev(figures))(engine.quotes).items():
        found = table.xs(metric, level="metric").reindex(list(engine.netting_sets)).fillna(0)
        assert np.abs(expected).max() > 0
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max(), err_msg=metric)


def plan_of(engine):
    (batch,) = engine._calculator.resolved.batches
    return batch.plan


@pytest.mark.parametrize(
    ("terms", "metrics"),
    [
        pytest.param({}, ("cva", "kva"), marks=pytest.mark.validation),
        pytest.param(CSA, ("cva", "dva", "kva"), marks=pytest.mark.sweep),
        pytest.param(CSA | {"initial_margin": "model"}, ("cva", "mva", "kva"), marks=pytest.mark.sweep),
    ],
)
def test_tiles_of_caplets_give_the_gradient_of_the_whole(terms, metrics):
    engine = xvajax.Engine(job(terms))
    assert max(tile_count(pricer.on_paths) for pricer in plan_of(engine).pricers.values()) > 1
    assert_is_the_gradient(engine, metrics)


@pytest.mark.sweep
def test_idle_dates_and_a_split_pass_change_nothing_for_options_that_keep_a_state():
    """The set without a CSA is a batch of its own, which has nothing to measure on the other's call dates."""
    terms = {"index": E6, "start": "2027-10-19", "end": "2033-10-19", "strike": 0.026, "notional": 1e7}
    dates = [f"{year}-10-15" for year in range(2027, 2032)]
    bermudan = xvajax.Swaption(trade="BERM", netting_set="A", side="buy", option="payer", exercise=dates, **terms)
    whole = job(CSA)
    whole = whole.replace(trades=[*whole.trades, bermudan])
    together, apart = xvajax.Engine(whole), xvajax.Engine(whole.replace(compute={"batch": 1}))
    assert any(batch.plan.busy is not None for batch in apart._calculator.resolved.batches)
    apart._calculator.resolved.splits = [2, 2]
    expected = dense(together)
    np.testing.assert_allclose(apart.xva()["value"], together.xva()["value"], rtol=1e-9, atol=1e-6)
    np.testing.assert_allclose(
        dense(apart).reindex(expected.index), expected, atol=1e-9 * expected.abs().max(axis=None)
    )


@pytest.mark.sweep
def test_fewer_lags_after_the_monthly_dates_give_the_plain_valuers_figures():
    trades = [swap(), swap("IRS2", "B", side="pay", start="2025-11-05", end="2034-11-05", rate=0.025)]
    sets = [{"netting_set": "A", "counterparty": "A"}, {"netting_set": "B", "counterparty": "B", "threshold": 0}]
    fast, plain = (
        xvajax.Engine(
            small_job(trades=trades, netting_sets=sets, simulation={"paths": 64, "seed": 1, "valuer": valuer})
        )
        for valuer in ("fast", "plain")
    )
    series = plan_of(fast).collapsed.series
    assert series.usual_lags < series.lags
    expected = plain.exposure()["epe"]
    np.testing.assert_allclose(fast.exposure()["epe"], expected, atol=1e-4 * expected.max())
    assert_is_the_gradient(fast, ("cva",))
