"""Loads the programs of a command's last run on a thread, while Python imports the rest and reads the job."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from xvajax._cache import store, stored
from xvajax._host import beside_programs, configure_jax
from xvajax._runtime import share_of_memory_maps

# A program's trace, its function's name, and how hard it is optimised.
Key = tuple[Path, str, str]
_MOST_MAPS = 0.5
_LOADING: dict[Key, Future[Any]] = {}
_used: list[Key] | None = None


@contextmanager
def loading_earlier(work: object, load: Callable[[Path, str, str], Any]) -> Iterator[None]:
    """Start to `load` the programs that the same `work` took last time, and note those that it takes now."""
    global _used
    configure_jax()
    if not (path := beside_programs(work, "programs")):
        yield
        return
    earlier = [(path.with_name(trace), name, effort) for trace, name, effort in json.loads(stored(path) or b"[]")]
    # Loading a program imports these, and two threads that import one package can wait on each other.
    for package in ("flatbuffers", "scipy.linalg"):
        import_module(package)
    pool, used = ThreadPoolExecutor(1), list[Key]()
    for key in earlier:
        _LOADING[key] = pool.submit(lambda key: load(*key) if share_of_memory_maps() < _MOST_MAPS else None, key)
    _used = used
    try:
        yield
    finally:
        _used = None
        _LOADING.clear()
        pool.shutdown(wait=False, cancel_futures=True)
    if used and used != earlier:
        store(path, json.dumps([(trace.name, name, effort) for trace, name, effort in dict.fromkeys(used)]).encode())


def loaded_earlier(key: Key) -> Any:
    """Note that a program is needed. Return it if the thread has begun to load it, and otherwise `None`."""
    if _used is not None:
        _used.append(key)
    if (loading := _LOADING.pop(key, None)) and not loading.cancel():
        # Whatever went wrong there, the remedy is to build the program as usual.
        with suppress(Exception):
            return loading.result()
    return None
