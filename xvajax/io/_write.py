"""Writes files so that they appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from xvajax._errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@")


def csv_text(table: pd.DataFrame) -> str:
    """A table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    texts = table.select_dtypes(exclude=["number", "datetime"]).map(inert)
    return table.assign(**texts).to_csv(index=False, lineterminator="\n")


def check_folder(folder: Path) -> None:
    """Refuse a folder that could not be written to, before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} is not a folder that can be written to; choose another", str(folder))


def write_files(folder: Path, files: Mapping[str, str], outdated: Sequence[str] = ()) -> None:
    """Put the files in a folder, remove any `outdated` ones, and leave the rest.

    On a failure the folder is as it was.
    """
    check_folder(folder)
    is_new = not folder.exists()
    folder.parent.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".xvajax-", dir=folder.parent if is_new else folder))
    new, old = stage / "new", stage / "old"
    try:
        new.mkdir()
        old.mkdir()
        for name, text in files.items():
            if (folder / name).is_dir():
                raise InputError("is a folder, where a result must go; move it", str(folder / name))
            (new / name).write_text(text, encoding="utf-8", newline="")
        if is_new:
            new.rename(folder)
        else:
            _swap(folder, new, old, list(files), outdated)
    finally:
        shutil.rmtree(stage)


def _swap(folder: Path, new: Path, old: Path, names: list[str], outdated: Sequence[str]) -> None:
    try:
        # All earlier files go before any new one comes, so that two runs are never seen mixed.
        for name in (*names, *outdated):
            if (folder / name).is_file():
                (folder / name).rename(old / name)
        for name in names:
            (new / name).rename(folder / name)
    except BaseException:
        for name in names:
            if not (new / name).exists():
                (folder / name).unlink()
        for path in list(old.iterdir()):
            path.rename(folder / path.name)
        raise
