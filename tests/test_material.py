"""The scripts and jobs that users copy from."""

import chex
import numpy as np
import pytest

import xvajax
from calibration import fit_hull_white
from examples import desk_day, desk_hedging
from xvajax.io._demo import STARTER


@pytest.mark.validation
def test_the_optax_loop_recovers_the_parameters_that_made_the_quotes():
    engine = xvajax.Engine(xvajax.load(fit_hull_white.JOB))
    truth = {"EUR/mean_reversion": np.array(0.04), "EUR/volatility": np.array([0.007, 0.009, 0.008])}
    found, miss = fit_hull_white.fit(engine, engine.implied_quotes(parameters=truth))
    assert miss < 0.01
    chex.assert_trees_all_close(found, truth, rtol=2e-3)


@pytest.mark.validation
def test_the_hedging_script_flattens_the_starter_job(capsys):
    exact, short = desk_hedging.main(str(STARTER), "10")
    assert exact["variance_removed"].iloc[-1] > 0.99
    assert short["tickets"].sum() < exact["tickets"].sum()
    assert "cross_gamma" in capsys.readouterr().out


@pytest.mark.validation
def test_the_desks_day_runs_on_the_starter_job(capsys):
    desk_day.main(str(STARTER))
    assert "residual" in capsys.readouterr().out
