"""Timing, here and in a process of its own."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

Timing = dict[str, float]
_MOVES = count(1)


def timed(work: Callable[[Any], Any], quotes: Any) -> Timing:
    """The seconds of one call with new quotes, so that nothing is remembered."""
    import jax

    moved = jax.block_until_ready(quotes * (1 + 1e-7 * next(_MOVES)))
    wall, cpu = time.perf_counter(), time.process_time()
    jax.block_until_ready(work(moved))
    return {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}


def warm(work: Callable[[Any], Any], quotes: Any, repeats: int = 5, *, compiled: bool = False) -> Timing:
    """Median seconds, after one call to compile unless that has been made."""
    runs = [timed(work, quotes) for _ in range(repeats + (not compiled))][-repeats:]
    return {clock: statistics.median(run[clock] for run in runs) for clock in ("wall", "cpu")}


def compilations() -> list[str]:
    """A list that grows by one for each program that is compiled, or read from the cache, from now on."""
    import jax

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event) if "backend_compile" in event else None
    )
    return events


def process(arguments: list[str], cache: Path) -> tuple[Timing, str]:
    """Run Python with a compilation cache: its seconds and peak megabytes, and what it printed."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(name, None)
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True, env=environment) as child:
        assert child.stdout
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(arguments)} failed")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"wall": time.perf_counter() - began, "cpu": usage.ru_utime + usage.ru_stime, "peak": megabytes}, printed


def part(name: str, folder: Path, *arguments: str) -> tuple[Any, float]:
    """What one part of the benchmark returns from a process of its own, and that process's peak megabytes."""
    timing, printed = process(["-m", "benchmarks", "--part", name, str(folder), *arguments], folder / "cache")
    return json.loads(printed.splitlines()[-1]), timing["peak"]
