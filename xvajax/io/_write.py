"""Writes files so that they appear whole or not at all."""

import errno
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from xvajax._errors import InputError, WriteError
from xvajax.io._staging import sole_writer, staged, stages, swap

_CAUSES: dict[int | None, str] = {
    errno.ENOSPC: "the disk is full; free some space, or choose a folder on another disk",
    errno.EDQUOT: "your quota on that disk is used up; free some space, or choose a folder on another disk",
    errno.EFBIG: "it would be past the limit on a file's size; raise `ulimit -f`, or choose a folder on another disk",
}


def check_folder(folder: Path) -> None:
    """Refuse a folder that could not be written to, before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} is not a folder that can be written to; choose another", str(folder))


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn the system's failure to write into a `WriteError` that gives the place, the cause and a remedy."""
    try:
        yield
    except (InputError, WriteError):
        raise
    except Exception as failure:
        # The library that writes workbooks wraps the system's error in one of its own.
        if not isinstance(error := failure if isinstance(failure, OSError) else failure.__context__, OSError):
            raise
        cause = _CAUSES.get(error.errno) or f"the system says {error.strerror or error!r}; choose another folder"
        raise WriteError(error.errno, f"cannot be written, as {cause}", str(place)) from error


def write_files(folder: Path, files: Mapping[str, str | bytes], outdated: Callable[[], Sequence[str]] = tuple) -> None:
    """Put the files in a folder, remove those that `outdated` names, and leave the rest.

    On a failure the folder is as it was. Writers take turns, and `outdated` is called once this writer has the lock.
    """
    check_folder(folder)
    with writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        # A new folder is staged beside its place, and appears in one move.
        if not folder.exists() or (os.access(folder.parent, os.W_OK) and stages(folder.parent)):
            with sole_writer(folder.parent):
                if not folder.exists():
                    with staged(folder.parent) as new:
                        _fill(new, folder, files)
                        new.rename(folder)
                    return
        with sole_writer(folder), staged(folder) as new:
            unwanted = outdated()
            _fill(new, folder, files)
            with _uninterrupted():
                swap(new, unwanted)


def _fill(new: Path, folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, text in files.items():
        if (folder / name).is_dir():
            raise InputError("is a folder, where a result must go; move it", str(folder / name))
        with writing(folder / name):
            (new / name).write_bytes(text.encode() if isinstance(text, str) else text)


def write_job(folder: Path, files: Mapping[str, str]) -> None:
    """Write files to a folder, and refuse if any of them exists already."""

    def refuse_existing() -> Sequence[str]:
        for name in (name for name in files if os.path.lexists(folder / name)):
            raise InputError("exists already and would be lost; choose an empty folder", str(folder / name))
        return ()

    write_files(folder, files, outdated=refuse_existing)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and requests to end until the block is over."""
    deferred, is_main = list[int](), threading.current_thread() is threading.main_thread()
    before = {signum: signal.getsignal(signum) for signum in (signal.SIGINT, signal.SIGTERM) if is_main}
    before = {signum: handler for signum, handler in before.items() if handler is not None}
    for signum in before:
        signal.signal(signum, lambda number, _: deferred.append(number))
    try:
        yield
    finally:
        for signum, handler in before.items():
            signal.signal(signum, handler)
        for number in deferred:
            signal.raise_signal(number)
