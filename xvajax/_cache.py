"""The folder of what xvajax can make again: its entries, their limit, and the removal of those that are damaged."""

import atexit
import hashlib
import os
import re
import threading
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from xvajax._errors import InputError, shown
from xvajax._runtime import parse_size

PROGRAMS, TRACES, BATCHES = KINDS = "compiled programs", "traces", "batches of stopped runs"
LIMIT_SETTING, _USUAL_LIMIT = "XVAJAX_CACHE_LIMIT", "2GB"
# A file is ours only if it has such a name in such a place. The first release's traces had no suffix.
_PART = r"\.[0-9a-f]{32}\.part"
_PROGRAM, _TRACE = rf".+-[0-9a-f]{{64}}-cache|{_PART}", rf"[0-9a-f]{{64}}\.(trace|sizes|programs|days)|{_PART}"
_OLD_TRACE, _RUN, _BATCH = "[0-9a-f]{64}", "[0-9a-f]{32}", rf"[0-9a-f]{{32}}-[\w-]+\.batch|{_PART}"
# Its time is that at which the compiled programs were last checked.
_CHECKED = ".checked"
_FORMAT, _ZSTD = b"xvajax cache entry 1\n", b"\x28\xb5\x2f\xfd"
_SECONDS_BETWEEN = 60
_turn, _due = threading.Lock(), float("inf")
_jax_folder: str | None = None


class Entry(NamedTuple):
    """One file of the cache."""

    kind: str
    path: Path
    status: os.stat_result


def cache_folder() -> Path:
    """Return the folder where xvajax keeps what it can make again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser(), "xvajax")


def limit() -> int:
    """Return the most bytes that the entries may take together."""
    given = os.environ.get(LIMIT_SETTING) or _USUAL_LIMIT
    if (size := 0 if given.strip() == "0" else parse_size(given)) is None:
        raise InputError(f"{shown(given)} is not a size; write it like 500MB or 8GB", LIMIT_SETTING)
    return size


def store(path: Path, data: bytes) -> None:
    """Write an entry with its format and its hash, whole or not at all. A full disk costs the entry, not the run."""
    part = path.with_name(f".{uuid.uuid4().hex}.part")
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with part.open("wb") as file:
                file.writelines([_FORMAT, hashlib.sha256(data).digest(), data])
            part.replace(path)
        finally:
            part.unlink(missing_ok=True)
    tidy_if_due()


def stored(path: Path) -> bytes | None:
    """Return the bytes that `store` wrote, or `None` if the entry is missing, damaged or in another format."""
    try:
        with path.open("rb") as file:
            header, data = file.read(len(_FORMAT) + hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    if header != _FORMAT + hashlib.sha256(data).digest():
        return None
    with suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
    return data


def _named(folder: Path, pattern: str) -> list[os.DirEntry[str]]:
    with suppress(OSError), os.scandir(folder) as listing:
        return [item for item in listing if re.fullmatch(pattern, item.name) and not item.is_symlink()]
    return []


def _runs() -> list[Path]:
    return [Path(item) for item in _named(cache_folder() / "runs", _RUN)]


def entries(jax_folder: str | None = None) -> Iterator[Entry]:
    """Yield the entries in xvajax's cache folder, and its traces in any folder that JAX was given.

    The compiled programs in that second folder belong to JAX, and are left out.
    """
    folder = cache_folder()
    places = [(PROGRAMS, folder, _PROGRAM), (TRACES, folder / "traces", f"{_TRACE}|{_OLD_TRACE}")]
    places += [(BATCHES, run, _BATCH) for run in _runs()]
    if jax_folder and Path(jax_folder, "traces").resolve() != (folder / "traces").resolve():
        places.append((TRACES, Path(jax_folder, "traces"), _TRACE))
    for kind, place, pattern in places:
        for item in _named(place, pattern):
            # Another process may remove an entry at any time.
            with suppress(OSError):
                if item.is_file():
                    yield Entry(kind, Path(item), item.stat())


def remove(unwanted: Iterable[Entry]) -> None:
    """Delete what can be deleted of some entries, and the folders of runs that this empties."""
    for entry in unwanted:
        with suppress(OSError):
            entry.path.unlink()
            if entry.kind == BATCHES:
                entry.path.parent.rmdir()


def _is_whole(program: bytes) -> bool:
    """Return whether a compiled program decompresses. JAX uses Zstandard where it is installed, and otherwise zlib."""
    decompress = zlib.decompress
    if program.startswith(_ZSTD):
        for name in ("zstandard", "compression.zstd"):
            with suppress(ImportError):
                decompress = import_module(name).decompress
        if decompress is zlib.decompress:
            return True
    try:
        return bool(decompress(program))
    except Exception:
        return False


def _remove_damaged(programs: list[Entry], checked: int) -> None:
    """Delete the compiled programs that have changed since the time `checked`, in ns, and do not decompress.

    JAX writes a program in place, and never writes over one that it cannot read.
    """
    for entry in programs:
        with suppress(OSError):
            if entry.status.st_ctime_ns >= checked and not _is_whole(entry.path.read_bytes()):
                entry.path.unlink()


def tidy(jax_folder: str | None = None) -> None:
    """Remove the least recently used entries that are past the limit, and any compiled program that is damaged."""
    room, stamp = limit(), cache_folder() / _CHECKED
    # File systems' clocks are coarse, so a change just after this moment may be dated just before it.
    began = time.time_ns() - 2 * 10**9
    kept = sorted(entries(jax_folder), key=lambda entry: -max(entry.status.st_atime, entry.status.st_mtime))
    excess = sum(entry.status.st_size for entry in kept) - room
    while excess > 0:
        excess -= kept[-1].status.st_size
        remove([kept.pop()])
    with suppress(OSError):
        checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
        if programs := [entry for entry in kept if entry.kind == PROGRAMS and entry.path.suffix != ".part"]:
            _remove_damaged(programs, checked)
            stamp.touch()
            os.utime(stamp, ns=(began, began))


def look_after(jax_folder: str | None) -> None:
    """Tidy the cache now, from time to time while it grows, and when the process ends."""
    global _due, _jax_folder
    # A user with no home has no cache folder, and may yet have given JAX one.
    with suppress(RuntimeError):
        tidy(jax_folder)
        _due, _jax_folder = time.monotonic() + _SECONDS_BETWEEN, jax_folder
        atexit.register(tidy, jax_folder)


def tidy_if_due() -> None:
    """Tidy the cache if it is time to. Call this after adding to the cache."""
    global _due
    with _turn:
        if time.monotonic() >= _due:
            tidy(_jax_folder)
            _due = time.monotonic() + _SECONDS_BETWEEN
