"""A tolerance settles the number of paths, and the run is then that of a job with so many."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import xvajax
from tests.execution.books import pooled_job, tables
from tests.support import figure, small_engine, small_job, swap
from xvajax import desk
from xvajax.cli._app import app
from xvajax.execution._tasks import Task
from xvajax.numerics._programs import Program


def with_simulation(job=None, **settings):
    job = job or small_job()
    return job.replace(simulation=job.simulation.replace(**settings))


def error(engine, netting_set="(all)", metric="cva"):
    return figure(engine.xva(), netting_set, metric, "std_error")


def assert_same(found, expected):
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, check_exact=True, obj=name)


@pytest.fixture
def walked(monkeypatch):
    """The number of paths in each task that has been simulated."""
    sizes, simulate = [], Task.simulate

    def counted(task, *arguments):
        sizes.append(task.sampler.chunk_paths)
        return simulate(task, *arguments)

    counted.__name__ = simulate.__name__
    monkeypatch.setattr(Task, "simulate", counted)
    return sizes


def test_paths_are_added_once_each_with_no_new_program_and_equal_a_run_of_so_many(walked, monkeypatch):
    fixed = {paths: xvajax.Engine(with_simulation(paths=paths)) for paths in (4096, 8192, 16384)}
    errors = {paths: error(engine) for paths, engine in fixed.items()}
    amount = errors[16384] * 1.001
    assert min(errors[4096], errors[8192]) > amount
    walked.clear()
    with monkeypatch.context() as patch:
        patch.setattr(Program, "_build", lambda self, *_: pytest.fail(f"{self.__name__} was built again"))
        engine = xvajax.Engine(with_simulation(tolerance={"amount": amount}))
    found = tables(engine)
    assert (engine.job.simulation.paths, walked) == (16384, [4096] * 4)
    assert_same(found, tables(fixed[16384]))
    assert engine.warnings().equals(fixed[16384].warnings())
    # A market that needs fewer paths keeps them all, so that a difference of two markets is smooth.
    safer = {f"cds/B/{tenor}": 0.001 for tenor in ("1Y", "5Y", "10Y")}
    assert engine.xva(safer).equals(fixed[16384].xva(safer))


@pytest.mark.parametrize(("netting_set", "metric"), [(None, "cva"), ("(all)", "total"), ("B", "dva")])
def test_the_chosen_figure_decides(netting_set, metric):
    table, name = small_engine().xva(), netting_set or "(all)"
    amount = figure(table, name, metric, "std_error")
    share = amount / abs(figure(table, name, metric))

    def paths(**limits):
        tolerance = {"metric": metric, "netting_set": netting_set, "most_paths": 8192} | limits
        return xvajax.Engine(with_simulation(tolerance=tolerance)).job.simulation.paths

    assert paths(relative=1.01 * share) == paths(amount=1.01 * amount, relative=0.5 * share) == 4096
    assert paths(relative=0.99 * share, amount=0.99 * amount) == 8192


def test_the_limit_gives_a_warning_that_can_be_accepted_or_made_an_error():
    job = with_simulation(tolerance={"amount": 0.01, "most_paths": 10_000})
    message = r"simulation.tolerance: is not met: on 8,192 paths the cva of the book .* 0.01 is allowed.* 10,000"
    with pytest.warns(xvajax.InputWarning, match=message):
        engine = xvajax.Engine(job)
    row = engine.warnings().set_index("warning").loc["tolerance-not-met"]
    assert (row["subject"], row["value"], engine.job.simulation.paths) == ("cva", error(engine), 8192)
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(job, strict=True)
    xvajax.Engine(job.replace(warnings={"accept": ["tolerance-not-met"]}), strict=True)


@pytest.mark.parametrize(
    ("given", "relative", "amount"),
    [("0.5%", 0.005, None), ("10bp", 0.001, None), (0.005, 0.005, None), (500, None, 500), ("2k", None, 2000)],
)
def test_a_number_alone_is_a_share_or_an_amount(given, relative, amount):
    tolerance = with_simulation(tolerance=given).simulation.tolerance
    assert (tolerance.relative, tolerance.amount, tolerance.metric) == (relative, amount, "cva")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tolerance": 0.5}, 'relative: 0.5 means 50% of the figure.*"0.5%"'),
        ({"tolerance": "150%"}, "relative: .*beyond"),
        ({"tolerance": 0}, "tolerance: 0 is not a standard error"),
        ({"tolerance": -500}, "tolerance: -500 is not a standard error"),
        ({"tolerance": True}, "tolerance: True is not a standard error"),
        ({"tolerance": {"metric": "dva"}}, "tolerance: has no standard error to meet"),
        ({"tolerance": {"amount": "1%"}}, "amount: .* takes no unit"),
        ({"tolerance": {"amount": 9, "max_paths": 8192}}, "max_paths: is not known here.*most_paths"),
        ({"tolerance": {"amount": 9, "most_paths": 2048}}, "most_paths: 2,048 is fewer than the 4,096"),
        ({"tolerance": 9, "replications": 4}, "replications: 4 give too rough"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(xvajax.InputError, match=message):
        with_simulation(**settings)


@pytest.mark.parametrize(
    ("figure", "message"),
    [
        ({"metric": "mva"}, "tolerance.metric: 'mva' is not a metric of this job"),
        ({"metric": "sa_cva"}, "tolerance.metric: sa_cva is the whole book's alone, and is not supported"),
        ({"netting_set": "C"}, "tolerance.netting_set: 'C' is not a netting set"),
    ],
)
def test_a_figure_that_cannot_be_watched_is_refused_before_any_path(figure, message, walked):
    job = with_simulation(small_job(capital={"cost": "10%", "sa_cva": True}), tolerance={"amount": 9} | figure)
    with pytest.raises(xvajax.InputError, match=message):
        xvajax.Engine(job)
    (found,) = xvajax.check(job, calibrate=False).itertuples()
    assert message in f"{found.place}: {found.message}"
    assert not walked


def test_a_check_does_not_simulate(walked):
    assert xvajax.check(with_simulation(tolerance="0.001%"), calibrate=False).empty
    assert not walked


def test_a_job_file_runs_and_its_results_say_how_many_paths_were_used(tmp_path):
    job = with_simulation(tolerance={"amount": 0.01, "most_paths": 8192})
    job.save(tmp_path)
    assert xvajax.load(tmp_path) == job
    done = CliRunner().invoke(
        app, ["run", str(tmp_path), "--out", str(out := tmp_path / "out")], env={"COLUMNS": "200"}
    )
    assert (done.exit_code, "8,192 paths" in done.stdout, "[tolerance-not-met]" in done.stderr) == (0, True, True)
    record = json.loads((out / "run.json").read_text())
    assert (record["paths"], record["job"]) == (8192, job.digest())
    expected = xvajax.Engine(with_simulation(paths=8192)).xva()
    np.testing.assert_allclose(pd.read_csv(out / "xva.csv")["value"], expected["value"], rtol=1e-9)


def test_a_job_without_one_is_saved_without_one(tmp_path):
    small_job().save(tmp_path)
    assert "tolerance" not in (tmp_path / "job.toml").read_text()


@pytest.mark.validation
def test_the_pure_function_and_the_desk_use_the_same_paths():
    engines = [
        xvajax.Engine(with_simulation(**settings))
        for settings in ({"tolerance": {"amount": 0.01, "most_paths": 8192}}, {"paths": 8192})
    ]
    np.testing.assert_array_equal(*(engine.evaluate()["cva"] for engine in engines))
    change = desk.Change(add=[swap("NEW", end="2028-10-17")])
    pd.testing.assert_frame_equal(*(desk.incremental_xva(engine, change) for engine in engines))
    pd.testing.assert_frame_equal(*map(desk.theta, engines))


@pytest.mark.validation
def test_the_jacobian_is_the_gradient_of_evaluate_on_the_final_paths():
    engine = xvajax.Engine(with_simulation(tolerance={"amount": 0.99 * error(small_engine()), "most_paths": 8192}))
    gradient = jax.grad(lambda quotes: engine.evaluate(quotes, metrics=["cva"])["cva"].sum())(engine.quotes)

    def slopes(engine):
        risk = engine.jacobian(metric="cva").query("netting_set == '(all)'").set_index("quote")
        return (risk["sensitivity"] / risk["shift"]).reindex(engine.quote_ids).fillna(0)

    np.testing.assert_allclose(slopes(engine), gradient, rtol=1e-8, atol=1e-6)
    assert not np.allclose(slopes(small_engine()), gradient, rtol=1e-5)


@pytest.mark.sweep
def test_a_small_start_in_batches_with_a_pool_equals_a_run_of_so_many_and_resumes(tmp_path, walked):
    job = with_simulation(pooled_job(compute={"batch": 2}), tolerance={"amount": 0.01, "most_paths": 8192})
    found = tables(xvajax.Engine(job, resume=tmp_path))
    assert walked == [512] * 2 + [4096] * 4
    assert_same(tables(xvajax.Engine(job, resume=tmp_path)), found)
    assert len(walked) == 6
    assert_same(found, tables(xvajax.Engine(with_simulation(job, paths=8192, tolerance=None))))


@pytest.mark.validation
def test_the_true_error_is_about_the_tolerance():
    """Over many seeds, pseudo-random paths miss a far more exact figure from Sobol points by about what was asked."""
    exact, share = figure(xvajax.Engine(with_simulation(paths=16384)).xva(), "(all)", "cva"), 0.01
    engines = [xvajax.Engine(with_simulation(sequence="pseudo", seed=n, tolerance=share)) for n in range(40)]
    misses = np.array([figure(engine.xva(), "(all)", "cva") / exact - 1 for engine in engines]) / share
    assert len({engine.job.simulation.paths for engine in engines}) > 1
    # The root mean square of 40 misses is itself uncertain by 11%.
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.33
    assert abs(misses.mean()) < 3 / np.sqrt(len(misses))
