"""Files are first written to a hidden folder, a stage, and then moved into place under a lock.

If the process is killed during the moves, the next writer undoes them.

A stage holds the files to come in `new`. From the first move to the last it also has `moves.json`, which lists them,
and `old`, which takes the files that they replace.
"""

import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX, _LOCK, _MOVES, _MOVES_VERSION = ".xvajax-", ".xvajax.lock", "moves.json", 1


def _opened(path: Path) -> int:
    flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
    with suppress(PermissionError):
        return os.open(path, flags, 0o666)
    # The file is another user's, and locking needs only to read it. If it has just been removed, make it again.
    with suppress(FileNotFoundError):
        return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    return os.open(path, flags, 0o666)


def _take(path: Path) -> int | None:
    """Wait for the lock on a file, and return its handle, or `None` if the system has no such locks.

    The lock ends with its process.
    """
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        handle = _opened(path)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
            # The last holder removes the file, and a lock on that one would keep nobody out.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(handle), path.stat()):
                    return handle
        except BaseException as error:
            os.close(handle)
            if not isinstance(error, OSError):
                raise
            path.unlink(missing_ok=True)
            return None
        os.close(handle)


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Wait for any other writer in a folder to end, keep others out, and clear up after those that were killed."""
    if (handle := _take(folder / _LOCK)) is None:
        yield
        return
    try:
        for stage in stages(folder):
            # Another user's stage is theirs to clear.
            with suppress(PermissionError):
                clear(stage)
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        os.close(handle)


def stages(folder: Path) -> list[Path]:
    """Return the stages in a folder: those folders that have a stage's name and hold only what a stage does."""
    listed = []
    for path in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            is_named = re.fullmatch(r"\w{8}", path.name.removeprefix(_PREFIX)) and not path.is_symlink()
            if is_named and {part.name for part in path.iterdir()} <= {"new", "old", "replaced", _MOVES}:
                listed.append(path)
    return listed


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Make a stage in a folder, yield its empty folder `new`, and clear the stage at the end."""
    stage = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
    try:
        (stage / "new").mkdir()
        yield stage / "new"
    finally:
        clear(stage)


def _mark(path: Path) -> list[int]:
    """Return a file's size and modification time, which tell a file that was moved from one written since."""
    return [path.stat().st_size, path.stat().st_mtime_ns]


def swap(new: Path, outdated: Sequence[str]) -> None:
    """Move the staged files into the folder that holds the stage."""
    stage, folder, marks = new.parent, new.parent.parent, {path.name: _mark(path) for path in sorted(new.iterdir())}
    (stage / _MOVES).write_text(json.dumps({"version": _MOVES_VERSION, "files": marks}))
    (old := stage / "old").mkdir()
    # All earlier files go before any new one comes, so that two runs are never seen mixed.
    for name in (*marks, *outdated):
        if (folder / name).is_file():
            (folder / name).rename(old / name)
    for name in marks:
        (new / name).rename(folder / name)
    old.rename(stage / "replaced")


def clear(stage: Path) -> None:
    """Remove a stage, after undoing any swap that did not end. If this is cut short too, it can be done again."""
    folder, new, old = stage.parent, stage / "new", stage / "old"
    if old.is_dir():
        marks = _moves(stage)
        for name, mark in (marks or {}).items():
            if not (new / name).exists() and (folder / name).is_file() and _mark(folder / name) == mark:
                (folder / name).rename(new / name)
        earlier = list(old.iterdir())
        if earlier and (marks is None or any(os.path.lexists(folder / path.name) for path in earlier)):
            # What is in the folder may be later than these files, so they neither replace it nor join it.
            old.rename(folder / f"earlier-results-{stage.name.removeprefix(_PREFIX)}")
        else:
            for path in earlier:
                path.rename(folder / path.name)
            old.rmdir()
    shutil.rmtree(stage)


def _moves(stage: Path) -> dict[str, list[int]] | None:
    """Return the files that a swap was to move in, or `None` if it has no list. The first release kept none."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        moves = json.loads((stage / _MOVES).read_text())
        if moves["version"] == _MOVES_VERSION:
            return {Path(name).name: mark for name, mark in moves["files"].items()}
    return None
