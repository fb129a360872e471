"""`Profiler` and `xvajax run --profile`."""

import time
from pathlib import Path

import jax
import pandas as pd
import pytest
from typer.testing import CliRunner

import xvajax
from tests.support import small_job, wide_engine
from xvajax.cli._app import app
from xvajax.io._demo import STARTER
from xvajax.numerics._programs import _PROGRAMS
from xvajax.resolve import Resolved, kinds_of_product
from xvajax.resolve._kinds import _KINDS

ROOT = Path(__file__).parents[2]
LINEAR = "swaps and other linear flows"


@pytest.fixture(autouse=True)
def _few_windows(monkeypatch):
    monkeypatch.setattr("xvajax.timing._recorder._ENOUGH_WINDOWS", 10)


def test_a_profile_adds_up_names_each_kind_and_changes_nothing():
    engine = wide_engine()
    plain = engine.xva(), engine.jacobian()
    # Other quotes make the engine forget its latest run.
    engine.npv({"fx/EURUSD": 1.17})
    built, began = sum(len(program._built) for program in _PROGRAMS), time.perf_counter()
    with xvajax.Profiler() as profiler:
        inside = time.perf_counter()
        profiled = engine.xva(), engine.jacobian()
        inside = time.perf_counter() - inside
    outside, stages = time.perf_counter() - began, profiler.stages().set_index("stage")["seconds"]
    for one, other in zip(plain, profiled, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert sum(len(program._built) for program in _PROGRAMS) == built
    assert inside <= stages.sum() <= outside
    assert {"calibration", "preparing", "paths", "adjustments", "reverse pass", "profiling"} <= set(stages.index)
    assert "compiling" not in stages

    parts = profiler.products().set_index("part")
    assert parts.loc[parts["trades"] > 0, "trades"].to_dict() == {
        LINEAR: 7,
        "flows valued one by one": 1,
        "FX options": 1,
    }
    assert parts.loc[LINEAR, "types"].startswith("4 swap, ")
    assert (parts.loc[[LINEAR, "flows valued one by one", "FX options", "model", "capital"], "seconds"] > 0).all()
    assert parts["preparing"].sum() == pytest.approx(stages["preparing"])
    assert 0 < parts["paths"].sum() < stages["paths"]
    assert 0 < parts["reverse_pass"].sum() < stages["reverse pass"]


def test_tracing_and_compiling_are_counted_wherever_they_happen():
    with xvajax.Profiler() as profiler:
        jax.jit(lambda x: x * time.time())(1.0)
    assert {"tracing", "compiling"} <= set(profiler.stages()["stage"])
    assert profiler.products().empty


def test_the_command_prints_a_profile(tmp_path):
    result = CliRunner().invoke(app, ["run", str(STARTER), "--out", str(tmp_path), "--profile"], env={"COLUMNS": "100"})
    assert result.exit_code == 0, result.output
    lines = result.stdout.partition("Time by stage")[2].splitlines()
    for start in ("importing", "reading", "resolving", "paths", "hedges", "report", "writing", f"{LINEAR}  3 swap"):
        assert any(line.startswith(start) for line in lines), start


def test_what_cannot_be_profiled_is_refused(monkeypatch):
    result = CliRunner().invoke(app, ["run", str(STARTER), "--profile", "--scheduler", "no address"])
    assert (result.exit_code, "--profile: is not supported with --scheduler" in result.stderr) == (2, True)
    with xvajax.Profiler() as profiler:
        with pytest.raises(xvajax.InputError, match="not supported with a cluster"):
            xvajax.Engine(small_job(), client=object()).npv()
        with pytest.raises(xvajax.InputError, match="inside another"), xvajax.Profiler():
            pass
        with pytest.raises(xvajax.InputError, match="measured nothing yet"):
            profiler.stages()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with pytest.raises(xvajax.InputError, match="not supported on a gpu"), xvajax.Profiler():
        pass


def test_a_failure_to_record_is_raised_and_does_not_hang_the_run(monkeypatch):
    def busy(*_, **__):
        raise RuntimeError("another profile has been started")

    monkeypatch.setattr(jax.profiler, "trace", busy)
    with pytest.raises(RuntimeError, match="another profile"), xvajax.Profiler():
        wide_engine().npv({"fx/EURUSD": 1.18})


@pytest.mark.validation
def test_the_pricers_of_sample_jobs_have_a_kind_and_trades():
    named = set()
    for name in ("cap", "bermudan-swaption", "equity-option", "inflation-swap", "cds", "fx-tarf", "../models/g2"):
        for batch in Resolved(xvajax.load(ROOT / "products" / name)).batches:
            for kind, trades in kinds_of_product(batch).values():
                assert len(trades), (name, kind)
                named.add(kind)
    assert len(named) > 6
    assert named <= {kind for kind, _ in _KINDS.values()}
