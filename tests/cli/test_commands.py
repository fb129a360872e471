import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

import xvajax
from xvajax.cli._app import app
from xvajax.cli._desk import report
from xvajax.io._demo import STARTER

COLUMNS = {
    "npv": "trade,netting_set,value",
    "xva": "netting_set,metric,value,std_error",
    "exposure": "netting_set,date,epe,ene,pfe",
    "risk": "netting_set,metric,quote,sensitivity,shift",
    "hedges": "quote,side,notional,currency",
    "unhedged": "quote,sensitivity,shift",
    "calibration": "quote,value,implied,pillar",
}


def test_init_then_run_gives_the_tables_that_python_gives(tmp_path):
    assert CliRunner().invoke(app, ["init", str(tmp_path / "job")]).exit_code == 0
    for name in ("trades", "netting_sets"):
        path = tmp_path / "job" / f"{name}.csv"
        path.write_text(path.read_text().replace("UTILITY,", "[red]U[/blue],"))
    with (tmp_path / "job" / "fixings.csv").open("a") as fixings:
        fixings.write("EUR-EURIBOR-6M,2025-10-15,2.2%\n")
    result = CliRunner().invoke(
        app, ["run", str(tmp_path / "job" / "job.toml"), "--out", str(tmp_path / "out"), "--hedge", "cva"]
    )
    assert result.exit_code == 0, result.output
    assert all(text in result.stdout for text in ("[red]U[/blue]", "to hedge cva", "be dealt on", "standard error"))
    for name, columns in COLUMNS.items():
        assert (tmp_path / "out" / f"{name}.csv").read_text().startswith(columns)
    job, run = xvajax.load(tmp_path / "job"), json.loads((tmp_path / "out" / "run.json").read_text())
    assert (run["version"], run["xvajax"], run["job"]) == (1, xvajax.__version__, job.digest())
    rebuilt = {
        name: [row.model_dump(exclude_unset=True) for row in getattr(job, name)]
        for name in ("quotes", "trades", "fixings")
    }
    engine = xvajax.Engine(job.replace(**rebuilt))
    for name, table in (("xva", engine.xva()), ("risk", engine.jacobian()), ("hedges", engine.hedges(metric="cva"))):
        written = pd.read_csv(tmp_path / "out" / f"{name}.csv")
        pd.testing.assert_frame_equal(written.select_dtypes("number"), table.select_dtypes("number"), rtol=1e-14)


def python(*arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"} | variables
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment)


def test_help_does_not_import_jax():
    result = python("-X", "importtime", "-m", "xvajax", "--help")
    assert (result.returncode, "demo" in result.stdout, " jax" in result.stderr) == (0, True, False)


@pytest.mark.parametrize(
    ("imports", "variables", "expected"),
    [("xvajax, jax", {}, "True"), ("jax, xvajax", {}, "True"), ("jax, xvajax", {"JAX_ENABLE_X64": "0"}, "False")],
)
def test_importing_turns_on_float64_unless_it_was_set(imports, variables, expected):
    assert python("-c", f"import {imports}; print(jax.config.jax_enable_x64)", **variables).stdout.strip() == expected


HOST = """
import importlib.util, os, sys
before = dict(os.environ)
import xvajax
assert "jax" not in sys.modules and importlib.util.find_spec("jax")
import jax
jax.config.update("jax_cpu_enable_async_dispatch", True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 7.0)
chosen, job = jax.config.values, xvajax.load(sys.argv[1])
xvajax.Engine(job)
print(jax.config.jax_enable_x64, type(jax.__loader__).__name__)
print(*(name for name, value in jax.config.values.items() if value != chosen[name]))
jax.config.update("jax_compilation_cache_dir", None)
xvajax.Engine(job)
print(jax.config.jax_compilation_cache_dir, *(name for name in os.environ.keys() - before.keys() if "JAX" in name))
"""


def test_an_engine_leaves_the_hosts_settings_and_environment_alone(tmp_path):
    done = python("-c", HOST, str(STARTER), XDG_CACHE_HOME=str(tmp_path))
    assert done.stdout.splitlines() == ["True SourceFileLoader", "jax_compilation_cache_dir", "None"], done.stderr


def test_every_public_name_exists():
    assert all(getattr(xvajax, name).__doc__ for name in xvajax.__all__)


def test_the_desks_commands_record_their_jobs(tmp_path):
    options = {"out": tmp_path, "before": STARTER, "after": STARTER, "strict": False}
    report(options, lambda *_: {"explain": pd.DataFrame({"value": [1.0]})})
    record = json.loads((tmp_path / "explain.json").read_text())
    assert record["job"] == record["later"]["job"] == xvajax.load(STARTER).digest()
