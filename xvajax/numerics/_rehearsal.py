"""Compiles a run's later programs on other threads, while Python is still tracing the rest.

A program's shapes are known only once those before it have run. So when the first new program is met, the run is
rehearsed: every program is traced and sent to be compiled, and gives zeros in place of its results.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from xvajax._runtime import cores


class _State(threading.local):
    rehearse: Callable[[], Any] | None = None
    pool: ThreadPoolExecutor | None = None
    is_under_way = False


_STATE = _State()


@contextmanager
def compiling_ahead(rehearse: Callable[[], Any]) -> Iterator[None]:
    """Call `rehearse` at most once within the block, if this thread meets a program that has never been traced.

    It should call the programs that the block will, and it must keep none of their results.
    """
    _STATE.rehearse, _STATE.pool = rehearse, (pool := ThreadPoolExecutor(cores()))
    try:
        yield
    finally:
        _STATE.rehearse = _STATE.pool = None
        pool.shutdown(cancel_futures=True)


def is_rehearsing() -> bool:
    """Say whether the programs that this thread calls give zeros."""
    return _STATE.is_under_way


def compile_ahead(compile_program: Callable[[], Any]) -> None:
    """Start to compile a program, and rehearse the rest of the run if that is still to be done."""
    if not _STATE.pool or not (_STATE.rehearse or _STATE.is_under_way):
        return
    _STATE.pool.submit(compile_program)
    if rehearse := _STATE.rehearse:
        _STATE.rehearse, _STATE.is_under_way = None, True
        try:
            # A check may refuse the zeros. That ends the rehearsal, and any real fault comes up again in the run.
            with suppress(Exception):
                rehearse()
        finally:
            _STATE.is_under_way = False
