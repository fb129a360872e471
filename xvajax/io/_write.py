"""Writes files so that they appear whole or not at all."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from xvajax._errors import InputError


def check_folder(folder: Path) -> None:
    """Refuse a folder that could not be written to, before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} is not a folder that can be written to; choose another", str(folder))


def write_files(folder: Path, files: Mapping[str, str | bytes], outdated: Sequence[str] = ()) -> None:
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
            (new / name).write_bytes(text.encode() if isinstance(text, str) else text)
        if is_new:
            new.rename(folder)
        else:
            with _uninterrupted():
                _swap(folder, new, old, list(files), outdated)
                shutil.rmtree(old)
    finally:
        # If even putting the earlier files back has failed, this is their only copy.
        if not any(old.glob("*")):
            shutil.rmtree(stage)


def write_job(folder: Path, files: Mapping[str, str]) -> None:
    """Write files that may replace none."""
    for name in files:
        if os.path.lexists(folder / name):
            raise InputError("exists already and would be lost; choose an empty folder", str(folder / name))
    write_files(folder, files)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and requests to end until the block is over."""
    held, is_main = list[int](), threading.current_thread() is threading.main_thread()
    before = {one: signal.getsignal(one) for one in (signal.SIGINT, signal.SIGTERM) if is_main}
    before = {one: handler for one, handler in before.items() if handler is not None}
    for one in before:
        signal.signal(one, lambda number, _: held.append(number))
    try:
        yield
    finally:
        for one, handler in before.items():
            signal.signal(one, handler)
        for number in held:
            signal.raise_signal(number)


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
