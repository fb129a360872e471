import tomllib
from pathlib import Path

import pandas as pd
import pytest

import xvajax
from xvajax.io._demo import DEMO
from xvajax.io._formats import csv_text
from xvajax.io._write import write_files

TABLES = ("quotes", "trades", "netting_sets", "counterparties", "fixings")


def test_a_job_from_dataframes_equals_the_one_from_files():
    frames = {name: pd.read_csv(DEMO / f"{name}.csv") for name in TABLES}
    frames["trades"]["end"] = pd.to_datetime(frames["trades"]["end"])
    assert xvajax.Job(**tomllib.loads((DEMO / "job.toml").read_text()), **frames) == xvajax.demo_job()


def test_text_is_not_left_as_a_formula():
    table = pd.DataFrame({"trade": ["=1+1", "@A1", "plain"], "value": [-1.5, 2.0, 3.0]})
    assert csv_text(table) == "trade,value\n'=1+1,-1.5\n'@A1,2.0\nplain,3.0\n"


@pytest.mark.parametrize("failing_move", range(4))
def test_a_failure_while_writing_leaves_the_earlier_results(tmp_path, monkeypatch, failing_move):
    before = {"a.csv": "old a", "b.csv": "old b", "notes.txt": "mine"}
    write_files(tmp_path, before)
    rename, moves = Path.rename, iter(range(99))

    def unreliable(source, target):
        if next(moves) == failing_move:
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", unreliable)
    with pytest.raises(KeyboardInterrupt):
        write_files(tmp_path, {"a.csv": "new a", "b.csv": "new b"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before
    write_files(tmp_path, {"a.csv": "new a"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before | {"a.csv": "new a"}
