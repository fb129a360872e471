"""The examples in the source's docstrings."""

import doctest
import shutil
from importlib import import_module
from pathlib import Path

import pytest

from xvajax.io._demo import STARTER

ROOT = Path(__file__).parents[1]
FILES = [path for path in sorted(ROOT.glob("xvajax/**/*.py")) if ">>> " in path.read_text("utf-8")]


@pytest.mark.parametrize("module", [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in FILES])
def test_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STARTER, "my-job")
    failed, tried = doctest.testmod(import_module(module))
    assert tried and not failed
