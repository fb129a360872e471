"""What xvajax needs of the process and the machine. This module does not import JAX."""

import ctypes
import hashlib
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

VERSION = "0.1.0"
DEMO = Path(__file__).with_name("_jobs") / "demo"


@cache
def source_digest() -> str:
    """Return a hash of the package's own code and rules."""
    digest = hashlib.sha256()
    for path in sorted(path for kind in ("*.py", "rules.toml") for path in Path(__file__).parent.rglob(kind)):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def parse_size(text: str) -> int | None:
    """Return the bytes in text such as `500MB` or `8GB`, or `None` if it is not a size. 1MB is 2²⁰ bytes."""
    match = re.fullmatch(r"(\d{1,7}(?:\.\d*)?) *([MGT])I?B", text.strip().upper(), re.ASCII)
    return round(float(match[1]) * 1024 ** (2 + "MGT".index(match[2]))) if match else None


def machine_memory() -> int:
    """Return the bytes that this process may use, or 16 GB if the system does not say."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16 * 2**30)


def return_free_memory() -> None:
    """Have glibc give the system what has been freed. It would keep the gigabyte that a compilation can take."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def share_of_memory_maps() -> float:
    """Return this process's number of memory maps over the most that Linux allows, or 0 on other systems."""
    with suppress(ValueError, OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    return 0.0


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
