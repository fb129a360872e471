"""Timing, here and in a process of its own."""

import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

from xvajax._cache import LIMIT_SETTING, PROGRAMS, entries
from xvajax._host import dispatch_inline

# Seconds by the `wall` and the `cpu` clock; and for a process, its `peak` memory in megabytes.
Timing = dict[str, float]
Result = TypeVar("Result")
_MOST_REPEATS = 15
_MOVES = count(1)


def timed(work: Callable[[], Any]) -> Timing:
    """Return the seconds of one call."""
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}


def median(measure: Callable[[], Timing], enough: float = 5.0) -> Timing:
    """Return the median seconds and the highest peak of 15 measurements, or of fewer that take `enough` seconds."""
    runs: list[Timing] = []
    while len(runs) < _MOST_REPEATS and sum(run["wall"] for run in runs) < enough:
        runs.append(measure())
    return {key: (max if key == "peak" else statistics.median)(run[key] for run in runs) for key in runs[0]}


def warm(work: Callable[[Any], Any], quotes: Any) -> Timing:
    """Return the median seconds after one call to compile. Each call has new quotes, so that nothing is remembered."""
    import jax

    def once() -> Timing:
        moved = jax.block_until_ready(quotes * (1 + 1e-7 * next(_MOVES)))
        return timed(lambda: jax.block_until_ready(work(moved)))

    once()
    return median(once)


def compilations() -> list[str]:
    """Return a list that grows by one for each program that is compiled, or read from the cache, from now on."""
    import jax

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event) if "backend_compile" in event else None
    )
    return events


@dataclass(frozen=True)
class Scratch:
    """A folder with a cache of its own, which starts empty. Each process that it runs has `limit` seconds at most."""

    folder: Path
    limit: float | None = None

    def __truediv__(self, name: str) -> "Scratch":
        (self.folder / name).mkdir(exist_ok=True)
        return Scratch(self.folder / name, self.limit)

    @property
    def _cache(self) -> dict[str, str]:
        return {"XDG_CACHE_HOME": str(self.folder / "cache")}

    def programs(self) -> set[Path]:
        """Return the files of the compiled programs in the cache."""
        with patch.dict(os.environ, self._cache):
            return {entry.path for entry in entries() if entry.kind == PROGRAMS}

    def python(self, *arguments: str | Path) -> Timing:
        """Run Python in a new process. If it fails, raise an error with the last line that it wrote."""
        unwanted = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE", LIMIT_SETTING
        environment = {name: value for name, value in os.environ.items() if name not in unwanted} | self._cache
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            command, began = [sys.executable, *arguments], time.perf_counter()
            with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log, env=environment) as child:
                (alarm := threading.Timer(self.limit or threading.TIMEOUT_MAX, child.kill)).start()
                try:
                    _, status, usage = os.wait4(child.pid, 0)
                finally:
                    alarm.cancel()
            wall = time.perf_counter() - began
            if status and self.limit and wall >= self.limit:
                raise TimeoutError(f"stopped after {self.limit:g} s")
            if code := os.waitstatus_to_exitcode(status):
                log.seek(0)
                print(written := log.read().strip(), file=sys.stderr)
                last = written.rpartition("\n")[2] or f"exit status {code}"
                raise RuntimeError(f"ended by signal {-code}" if code < 0 else last)
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return {"wall": wall, "cpu": usage.ru_utime + usage.ru_stime, "peak": megabytes}

    def run(self, job: Path) -> Timing:
        """Time the whole of `xvajax run`, from files to files."""
        return self.python("-m", "xvajax", "run", job, "--out", self.folder / "results")

    def call(self, function: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
        """Return what a function gives in a new process, and that process's peak megabytes."""
        (file := self.folder / "call.pickle").write_bytes(pickle.dumps((function, arguments)))
        peak = self.python("-m", __name__, file)["peak"]
        return pickle.loads(file.read_bytes()), peak


def _answer(file: Path) -> None:
    dispatch_inline()
    function, arguments = pickle.loads(file.read_bytes())
    file.write_bytes(pickle.dumps(function(*arguments)))


if __name__ == "__main__":
    _answer(Path(sys.argv[1]))
