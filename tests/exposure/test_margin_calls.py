"""Margin calls on a random walk, without a market: their derivatives against bumps, and their edge cases."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xvajax
from tests.support import small_job, swap
from xvajax.exposure._collateral import Collateral
from xvajax.numerics import PaddingSizes
from xvajax.numerics._arrays import with_floats
from xvajax.numerics._kinks import positive_part
from xvajax.products._agreements import Agreement
from xvajax.simulation._timeline import Calls, Timeline

MOVE, DATES, PATHS, RUNS, BUMP = 1.5e5, 12, 2048, 16, 0.15
ONE_WAY = {"counterparty_threshold": 0, "counterparty_minimum_transfer": 1e5}
TERMS = {
    "returns have no minimum": ONE_WAY | {"rounding": 1e5},
    "the same with small lots": ONE_WAY | {"rounding": 1e4},
    "deliveries have no minimum": {"counterparty_threshold": 1e5, "bank_minimum_transfer": 2e5, "rounding": 1e5},
    "the same, and seldom returned": {"bank_threshold": 1.5e5, "counterparty_minimum_transfer": 7e5, "rounding": 1.5e5},
    "one side has no minimum": {"threshold": 0, "bank_minimum_transfer": 1e5, "rounding": 1e5},
    "the balance is not whole lots": {"threshold": 2e5, "rounding": 2.5e5, "balance": 1e5},
    "the same with a minimum": {"threshold": 2e5, "rounding": 2.5e5, "balance": -1e5, "minimum_transfer": 5e4},
}


def collateral(*terms):
    unrated = [(np.eye(7)[:1],) * 3] * 2
    return Collateral.of([Agreement(**one) for one in terms], [unrated] * len(terms), ["EUR"])[0]


def funding(csa, drift, walk, smooth):
    """[(need, surplus), netting set], on average over the dates and paths."""
    sets, prices = len(csa.opening), (jnp.ones((1, PATHS)),) * 2
    calls = Calls(True, True, jnp.ones(sets, bool), jnp.zeros(sets, bool), None, None, None)

    def step(state, number):
        value = jnp.tile(3e4 + MOVE * (walk[number] + drift * jnp.sqrt(1.0 * number)), (sets, 1))
        state = csa.call(state, calls, number == 0, value, None, prices)
        cover = csa.cover(state, calls, None, prices)
        return state, jnp.stack([cover.expected(positive_part(sign * (value - cover.cash))) for sign in (1, -1)])

    return jax.lax.scan(step, csa.start(PATHS, False, calls, smooth), jnp.arange(DATES))[1].mean(axis=(0, -1))


def walk(seed):
    steps = np.random.default_rng(seed).standard_normal((DATES, PATHS))
    return np.cumsum(steps, axis=0) - steps[0]


@cache
def slopes():
    """[(derivative, bump), run, (need, surplus), agreement]."""
    csa = collateral(*TERMS.values())

    @jax.jit
    def both(walk):
        up, down = jax.lax.map(lambda drift: funding(csa, drift, walk, False), jnp.array([BUMP, -BUMP]))
        return jax.jvp(lambda drift: funding(csa, drift, walk, True), (0.0,), (1.0,))[1], (up - down) / (2 * BUMP)

    return np.swapaxes([both(walk(seed)) for seed in range(RUNS)], 0, 1)


@pytest.mark.many_paths
@pytest.mark.parametrize("name", TERMS)
def test_derivatives_under_rounding_match_bumps(name):
    derivative, bumped = slopes()[..., list(TERMS).index(name)]
    error, size = (derivative - bumped).std(axis=0, ddof=1) / np.sqrt(RUNS), np.abs(bumped.mean(axis=0))
    np.testing.assert_array_less(np.abs((derivative - bumped).mean(axis=0)), 3 * error + 0.02 * size)
    np.testing.assert_array_less(error, 0.25 * size)


@pytest.mark.parametrize("haircut", [0, 0.04])
def test_whole_lots_all_go_back_in_float32(haircut):
    csa = with_floats(collateral(ONE_WAY | {"bank_minimum_transfer": 1e5, "rounding": 1e5}), "float32")
    values, keep = np.random.default_rng(0).uniform(3e5, 2e6, (20, 1, 256)).astype("f4"), np.float32(1 - haircut)
    held, transfer = np.zeros((1, 1, 256), "f4"), jax.jit(csa.transfer)
    for value in (*values, -values[0]):
        held += transfer(value, held * keep) / keep
    assert np.abs(held).max() < 10


def test_defaults_that_close_out_on_one_day_read_one_balance():
    """Ten business days from a Friday end where ten from the Saturday do."""
    grid = np.array(["2025-10-15", "2026-10-29", "2026-10-30", "2026-10-31", "2026-11-02"], "M8[D]")
    terms = [Agreement(threshold=0, margin_period="10BD")]
    timeline = Timeline.of(grid, terms, grid[0], "TARGET", PaddingSizes())
    calls, close_outs = timeline.calls(terms, grid[-1:]), timeline.positions(terms).close_out[:, 0]
    assert close_outs[2] == close_outs[3]
    np.testing.assert_array_equal(calls.read[close_outs].sum(axis=1), 1)
    np.testing.assert_array_equal(calls.read[close_outs[3]], calls.write[timeline.on_grid[2]])


@pytest.mark.validation
def test_a_netting_set_that_has_ended_holds_no_collateral_while_others_go_on():
    terms = {
        "SMALL": {"threshold": 0, "minimum_transfer": 5e5},
        "QUEUED": {"threshold": 0, "rounding": 1e5, "balance": 3e4, "margin_period": "100D"},
        "POSTED": {"independent_amount": -1e6},
        "LONG": {"independent_amount": -1e6},
    }
    job = small_job(
        netting_sets=[{"netting_set": name, "counterparty": "A"} | own for name, own in terms.items()],
        trades=[swap(name, name, notional=1e8, end=f"{2030 if name == 'LONG' else 2027}-11-17") for name in terms],
        simulation={"paths": 256, "grid": "3M"},
        capital=None,
    )
    table = xvajax.Engine(job).exposure().set_index(["netting_set", "date"])[["epe", "ene", "collateral"]].abs()
    for name in ("SMALL", "QUEUED", "POSTED"):
        assert table.loc[name].loc["2027-10-15", "collateral"] > 0
        assert table.loc[name].loc["2027-11-17":].to_numpy().max() < 1e-6
    assert table.loc["LONG"].loc["2029-10-15", "collateral"] > 8e5
