"""Runs that share a folder, are killed, or run out of room."""

import errno
import gc
import os
import resource
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from xvajax.cli._app import app
from xvajax.io._formats import csv_text, table_files
from xvajax.io._write import write_files

EARLIER = {"a.csv": "old a", "b.csv": "old b"}
KILLED = """
import os, pathlib, signal, sys
from xvajax.io._write import write_files
rename, moves = pathlib.Path.rename, iter(range(99))
def fatal(source, target):
    if next(moves) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return rename(source, target)
pathlib.Path.rename = fatal
write_files(pathlib.Path(sys.argv[1]), dict.fromkeys(["a.csv", "b.csv", "c.csv"], "killed"))
"""


def contents(folder):
    return {path.name: contents(path) if path.is_dir() else path.read_text() for path in folder.iterdir()}


def killed(folder, move):
    assert subprocess.run([sys.executable, "-c", KILLED, folder, str(move)]).returncode == -signal.SIGKILL


@pytest.mark.parametrize("exists", [True, False])
def test_a_writer_waits_for_another_that_is_in_the_middle_of_its_moves(tmp_path, monkeypatch, exists):
    out, rename, second = tmp_path / "out", Path.rename, []
    if exists:
        write_files(out, EARLIER)

    def interrupted(source, target):
        if not second and Path(target) in (out, out / "b.csv"):
            second.append(pool.submit(write_files, out, {"b.csv": "second", "c.csv": "second"}, lambda: ["a.csv"]))
            second[0].add_done_callback(lambda _: done.set())
            assert not done.wait(0.2)
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    done = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        write_files(out, dict.fromkeys(EARLIER, "first"))
        second[0].result()
    assert contents(tmp_path) == {"out": {"b.csv": "second", "c.csv": "second"}}


@pytest.mark.parametrize("move", range(6))
def test_the_next_writer_puts_back_the_results_that_a_killed_one_had_moved(tmp_path, move):
    write_files(tmp_path, EARLIER)
    killed(tmp_path, move)
    write_files(tmp_path, {"check.csv": "next"})
    assert contents(tmp_path) == EARLIER | {"check.csv": "next"}


@pytest.mark.parametrize("made_since", [True, False])
def test_the_stage_of_a_new_folder_is_cleared_too_and_nothing_else(tmp_path, made_since):
    (tmp_path / ".xvajax-settings" / "mine").mkdir(parents=True)
    killed(tmp_path / "out", 0)
    if made_since:
        (tmp_path / "out").mkdir()
    write_files(tmp_path / "out", EARLIER)
    assert contents(tmp_path) == {"out": EARLIER, ".xvajax-settings": {"mine": {}}}


def test_earlier_results_are_set_aside_if_their_place_has_been_taken(tmp_path):
    write_files(tmp_path, EARLIER)
    killed(tmp_path, 4)
    (tmp_path / "a.csv").write_text("edited by hand")
    write_files(tmp_path, {})
    (aside,) = tmp_path.glob("earlier-results-*")
    assert contents(tmp_path) == {"a.csv": "edited by hand", aside.name: EARLIER}


def test_a_full_disk_is_named_with_the_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", full)
    result = CliRunner().invoke(app, ["init", str(tmp_path / "job")])
    place = tmp_path / "job" / "counterparties.csv"
    assert result.stderr.startswith(f"failed: {place}: cannot be written, as the disk is full; free some space")
    assert (result.exit_code, contents(tmp_path)) == (1, {})


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
def test_a_file_past_the_systems_limit_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    write_files(out := tmp_path / "out", EARLIER)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, usual[1]))
    try:
        with pytest.raises(OSError, match=r"out.b\.csv: cannot be written, as .* past the limit .* `ulimit -f`"):
            write_files(out, {"a.csv": "new", "b.csv": "x" * 2**17})
        with pytest.raises(OSError, match=r"results\.xlsx: cannot be written, as it would be past the limit"):
            table_files({"xva": pd.DataFrame({"value": range(3000)})}, ["xlsx"], "results")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        gc.collect()
    assert contents(out) == EARLIER


def test_a_long_table_is_written_as_pandas_writes_it():
    generator = np.random.default_rng(0)
    edges = [0.0, -0.0, 1e-4, 9.999e-5, 1e15, 1e15 - 1, 1e16, 5e-324, 100.0, np.nan, np.inf, -np.inf]
    values = np.append(edges, generator.standard_normal(2000) * 10.0 ** generator.integers(-7, 19, 2000))
    table = pd.DataFrame({"value": values, "rounded": values.round(2), "missing": np.nan, 7: 0.5})
    others = {
        "name": ["a", "b,c", 'say "x"', "two\nlines", "", " ", "é\r", None],
        "awkward": ["a,0\nb", "c"],
        "mixed": [1, True, 1.0, "1"],
        "count": [-1, 0, 2**40],
        "flag": [True, False],
        "date": pd.to_datetime(["2030-01-02", None]),
        "moment": pd.to_datetime(["2030-01-02 00:00", "2030-01-02 12:30"]),
    }
    wider = [
        table.assign(**{name: pd.Series(cells).take(np.arange(len(table)) % len(cells)).to_numpy()})
        for name, cells in others.items()
    ]
    for part in (table, table[:0], table[["missing"]], table[::-1], *wider):
        assert csv_text(part) == part.to_csv(index=False, lineterminator="\n")
