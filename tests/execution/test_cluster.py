"""A Dask cluster on loopback, and runs that are cut short."""

import os
import re
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from typer.testing import CliRunner

import xvajax
from benchmarks import _bank
from tests.capital.projected import HEDGES, projected_job
from tests.execution.books import distance, pooled_job, tables
from tests.execution.test_batches import many_alike
from tests.execution.test_remote import payoff_in, shape_of
from xvajax._cache import cache_folder
from xvajax.cli._app import app
from xvajax.execution._workers import Workers

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **settings) as cluster, Client(cluster) as own:
        yield own


@pytest.fixture(scope="module")
def bank(tmp_path_factory):
    """A job's folder, and the files of an undisturbed run."""
    folder = _bank.write(tmp_path_factory.mktemp("bank"), 48, 12, currencies=1, csa=False, settings="compute.batch = 1")
    assert CliRunner().invoke(app, ["run", str(folder), "--out", str(folder / "first")]).exit_code == 0
    return folder, files(folder / "first")


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("book", [many_alike, pytest.param(pooled_job, marks=pytest.mark.sweep)])
def test_a_cluster_that_loses_a_worker_gives_the_figures_of_one_process(client, book):
    killed = []

    def kill_a_busy_worker(doing, done, total):
        if doing == "Differentiating" and done == 1 and not killed:
            busy = max(client.processing().items(), key=lambda worker: len(worker[1]))[0]
            killed.append(client.run(os.getpid, workers=[busy])[busy])
            os.kill(killed[0], signal.SIGKILL)

    engine = xvajax.Engine(book(compute={"batch": 1}), client=client, progress=kill_a_busy_worker)
    assert distance(tables(engine), tables(xvajax.Engine(book()))) < 1e-10
    assert killed
    assert killed[0] not in client.run(os.getpid).values()


@pytest.mark.sweep
def test_a_cluster_gives_the_errors_of_one_process(client):
    engines = xvajax.Engine(many_alike(compute={"batch": 1}), client=client), xvajax.Engine(many_alike())
    found, expected = (engine.jacobian(std_errors=True).rename(columns={"sensitivity": "value"}) for engine in engines)
    assert distance({"risk": found}, {"risk": expected}) < 1e-10


@pytest.mark.sweep
def test_a_cluster_gives_the_sa_cva_and_the_tickets_of_one_process(client):
    job = projected_job(HEDGES[:1], compute={"batch": 1}, risk={"by_set": ["cva"]})
    job = job.replace(simulation=job.simulation.replace(paths=1024))
    found, expected = xvajax.Engine(job, client=client).tables(), xvajax.Engine(job).tables()
    assert len(expected["tickets"])
    for name in ("xva", "capital", "risk", "tickets", "tickets_summary", "tickets_risk", "ticket_trades"):
        pd.testing.assert_frame_equal(found[name], expected[name], rtol=1e-9, atol=1e-6)


def on_a_worker(client, *call):
    (result,) = Workers(1, client).each("Testing", "test", [lambda: call])
    return result


def test_a_worker_with_other_code_is_refused_by_name(client, monkeypatch):
    monkeypatch.setattr("xvajax.execution._remote.VERSION", "9.9")
    monkeypatch.setattr("xvajax.execution._remote.source_digest", lambda: "abc")
    problem = rf"has another version of xvajax: {xvajax.__version__} with the source \w{{12}}, for 9.9 with abc here"
    with pytest.raises(RuntimeError, match=problem) as refusal:
        on_a_worker(client, abs, 1)
    assert re.search(r"the worker (\S+)", str(refusal.value))[1] in client.nthreads()


def test_a_worker_runs_the_clients_payoff_and_not_the_one_that_it_had(client, tmp_path, monkeypatch):
    def start(folder):
        sys.path.insert(0, folder)
        return __import__("desk_payoffs").coupon.__name__

    def pay(shape):
        return shape.function({"rate": 0.25}, {}).pay

    first = shape_of(payoff_in(tmp_path, monkeypatch, gearing=1.0))
    client.wait_for_workers(2)
    assert set(client.run(start, str(tmp_path)).values()) == {"coupon"}
    assert on_a_worker(client, pay, first) == 0.25
    assert on_a_worker(client, pay, shape_of(payoff_in(tmp_path, monkeypatch, gearing=3.0))) == 0.75


def test_the_command_takes_a_scheduler(client, bank, tmp_path):
    before = len(client.get_task_stream())
    arguments = ["run", str(bank[0]), "--out", str(tmp_path), "--scheduler", client.scheduler.address]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    assert len(client.get_task_stream()) - before == 24
    found, expected = (
        {name: pd.read_csv(one / f"{name}.csv") for name in ("xva", "risk")} for one in (tmp_path, bank[0] / "first")
    )
    assert distance(found, expected) < 1e-10


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_command_leaves_earlier_results_and_its_rerun_gives_identical_files(bank, tmp_path, how):
    (folder, expected), out = bank, tmp_path / "out"
    out.mkdir()
    (out / "xva.csv").write_text("earlier")
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(cache_folder()),
        "XDG_CACHE_HOME": str(tmp_path),
    }
    command = [sys.executable, "-m", "xvajax", "run", str(folder), "--out", str(out)]
    settings = {"env": os.environ | cache | {"PYTHONHASHSEED": str(int(how))}, "text": True}
    # A test run in the background ignores Ctrl-C, and its children would too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE, **settings) as process:
        while process.poll() is None and not list(tmp_path.rglob("*.batch")):
            time.sleep(0.01)
        process.send_signal(how)
        errors = process.communicate()[1]
    assert process.returncode == (1 if how == signal.SIGINT else -how)
    assert ("stopped: nothing was written" in errors, "Traceback" in errors) == (how == signal.SIGINT, False)
    assert files(out) == {"xva.csv": b"earlier"}
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.batch")}
    assert kept
    settings["env"]["PYTHONHASHSEED"] = "77"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **settings) as process:
        while process.poll() is None and not set(tmp_path.rglob("*.batch")) - set(kept):
            time.sleep(0.01)
        assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert process.returncode == 0
    assert files(out) == expected
    assert not list(tmp_path.rglob("*.batch"))
