"""The cache keeps to its limit, replaces what is damaged, and touches nothing that is not its own."""

import json
import os
import sys
import threading
import time
import zlib
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import QuantLib as ql
from typer.testing import CliRunner

import xvajax
from tests.cli.test_commands import python
from xvajax._cache import entries, store, stored, tidy
from xvajax.cli._app import app
from xvajax.conventions import _holidays
from xvajax.execution._tasks import ProfileAdjoints
from xvajax.execution._workers import Saved
from xvajax.numerics import _earlier, _programs, earlier_programs
from xvajax.numerics._programs import Program

OURS = [
    f"jit_first-{'a' * 64}-cache",
    f"traces/{'b' * 64}.trace",
    f"traces/{'c' * 64}",
    f"runs/{'d' * 32}/{'e' * 32}-name-0.batch",
    f"traces/.{'f' * 32}.part",
    f"jit_last-{'a' * 64}-cache",
]
OTHERS = ["notes.txt", "my-cache", "traces/notes", "runs/mine/results.batch", f"other/jit_f-{'a' * 64}-cache"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache of files of half a megabyte, which were last used in the order of their lists."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for age, name in enumerate(reversed([*OTHERS, *OURS]), 1):
        (path := tmp_path / "xvajax" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(zlib.compress(bytes(2**19), level=0))
        os.utime(path, (time.time() - 1000 * age,) * 2)
    return tmp_path / "xvajax"


def listing(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()} - {".checked"}


def test_the_least_recently_used_entries_go_when_the_cache_is_past_its_limit(folder, monkeypatch):
    monkeypatch.setenv("XVAJAX_CACHE_LIMIT", "1.1MB")
    os.utime(folder / OURS[1], (time.time(), 0))
    tidy()
    assert listing(folder) == {OURS[1], OURS[-1], *OTHERS}
    monkeypatch.setenv("XVAJAX_CACHE_LIMIT", "plenty")
    with pytest.raises(xvajax.InputError, match="XVAJAX_CACHE_LIMIT: 'plenty' is not a size"):
        tidy()


def test_the_command_shows_and_clears_only_what_is_ours(folder, tmp_path):
    (theirs := tmp_path / "jax" / "traces").mkdir(parents=True)
    for name in OURS[:3]:
        (theirs.parent / name).touch()
    variables = {"JAX_COMPILATION_CACHE_DIR": str(theirs.parent), "XVAJAX_CACHE_LIMIT": None}
    shown = " ".join(CliRunner().invoke(app, ["cache"], env=variables).stdout.split())
    assert f"{folder}. Its limit is 2,048.0 MB" in shown
    assert "programs 2 files 1.0 MB traces 4 files 1.5 MB batches of stopped runs 1 file 0.5 MB" in shown
    assert CliRunner().invoke(app, ["cache", "--clear"], env=variables).exit_code == 0
    assert (listing(folder), listing(theirs.parent)) == (set(OTHERS), {OURS[0], OURS[2]})


COMPILE = """
import jax
from xvajax._host import configure_jax
configure_jax()
print(jax.jit(lambda x: 2 * x)(21))
"""


def test_a_truncated_program_is_replaced_without_a_warning(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    assert python("-c", COMPILE).stdout == "42\n"
    (program,) = (entry.path for entry in entries())
    program.write_bytes(program.read_bytes()[:100])
    done = python("-W", "error", "-c", COMPILE)
    assert (done.stdout, done.stderr) == ("42\n", "")
    assert program.stat().st_size > 100


@pytest.fixture
def traces(tmp_path):
    jax.jit(lambda: 0)()  # JAX keeps the folder that it first compiles with.
    usual = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "traces"
    jax.config.update("jax_compilation_cache_dir", usual)


def flip_a_bit(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 1
    path.write_bytes(data)


def test_a_trace_is_json_and_jaxs_own_form_and_is_replaced_if_damaged(traces):
    def doubled(values):
        traced.append(1)
        return ProfileAdjoints({"epe": 2 * values}), {("EUR", 1): [values, None]}

    traced = []
    for count in (1, 1, 2, 2):
        if count > len(traced) > 0:
            flip_a_bit(next(traces.iterdir()), -40)
        seeds, others = Program(doubled)(np.array(3.0))
        assert (seeds.sums, seeds.pooled, others, len(traced)) == ({"epe": 6}, None, {("EUR", 1): [3, None]}, count)
    header, _, serialised = stored(next(traces.iterdir())).partition(b"\n")
    assert json.loads(header)["batched"] is False
    assert jax.export.deserialize(bytearray(serialised)).call(np.array(4.0)) == [8, 4]


def test_a_trace_whose_results_are_of_a_foreign_class_is_not_stored(traces):
    @jax.tree_util.register_dataclass
    @dataclass
    class Foreign:
        values: np.ndarray

    assert Program(lambda values: Foreign(values + 1))(np.array(1.0)).values == 2
    assert not traces.exists()


def test_the_last_runs_programs_are_loaded_on_a_thread_and_used_only_for_the_same_work(traces, monkeypatch):
    def tripled(values):
        return 3 * values

    def run(values):
        threads.clear()
        with earlier_programs("run", "my-job"):
            for loading in _earlier._LOADING.values():
                loading.result()
            return Program(tripled)(np.array(values)).tolist(), threads

    threads, compiled, here = [], _programs._compiled, threading.current_thread()
    monkeypatch.setattr(
        _programs, "_compiled", lambda *given: threads.append(threading.current_thread() is here) or compiled(*given)
    )
    assert run([1.0]) == ([3], [True])
    assert run([2.0]) == ([6], [False])
    assert run([1.0, 2.0]) == ([3, 6], [False, True])
    for trace in traces.glob("*.trace"):
        flip_a_bit(trace, -40)
    assert run([2.0, 3.0]) == ([6, 9], [True])


def test_a_calendar_is_kept_only_as_this_quantlib_gives_it(traces, monkeypatch):
    day = np.searchsorted(_holidays.ALL_DAYS, np.datetime64("2030-03-05"))
    ql.Iceland().addHoliday(ql.Date(5, 3, 2030))
    try:
        assert not _holidays.open_days("IS")[day]
    finally:
        ql.Iceland().resetAddedAndRemovedHolidays()
    assert not traces.exists()
    expected = _holidays.open_days("IS")
    (kept,) = traces.iterdir()
    assert (expected[day], stored(kept)) == (True, expected.tobytes())

    def in_a_new_process():
        # Wrong days in the file show whether it is read.
        store(kept, (~expected).tobytes())
        return _holidays.open_days("IS")

    np.testing.assert_array_equal(in_a_new_process(), expected)
    others = {name: module for name, module in sys.modules.items() if name != "QuantLib"}
    monkeypatch.setattr(_holidays, "sys", SimpleNamespace(modules=others))
    np.testing.assert_array_equal(in_a_new_process(), ~expected)
    patched = [(file, size, changed + 1) for file, size, changed in _holidays._quantlib_files()]
    monkeypatch.setattr(_holidays, "_quantlib_files", lambda: patched)
    np.testing.assert_array_equal(in_a_new_process(), expected)


def test_a_batch_with_a_changed_number_is_computed_again(tmp_path):
    saved = Saved(tmp_path, "a" * 32)
    assert saved.kept("first", lambda: 1.5) == saved.kept("first", lambda: 0) == 1.5
    flip_a_bit(next(tmp_path.iterdir()), -4)
    assert saved.kept("first", lambda: 2.5) == saved.kept("first", lambda: 0) == 2.5
