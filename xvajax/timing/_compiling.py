"""Times JAX's tracing and compiling, wherever they happen, from the events that it reports."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jax import monitoring

from xvajax._stopwatch import Stopwatch

_TRACING = "/jax/core/compile/jaxpr_trace_duration", "/jax/core/compile/jaxpr_to_mlir_module_duration"
_COMPILING, _FOUND = "/jax/core/compile/backend_compile_duration", "/jax/compilation_cache/cache_retrieval_time_sec"


@contextmanager
def timed_compiling(stopwatch: Stopwatch) -> Iterator[None]:
    """Count the stages `tracing` and `compiling`; or `loading programs`, for a program that the cache has."""

    def began(event: str, *_: Any, **__: Any) -> None:
        if event in _TRACING:
            stopwatch.enter("tracing")
        elif event == _COMPILING:
            # Whether the cache has it is known only at the end. Until then, its time is kept under the thread's number.
            stopwatch.enter(threading.get_ident())

    def ended(event: str, *_: Any, **__: Any) -> None:
        if event in (_FOUND, _COMPILING) and stopwatch.stage() == threading.get_ident():
            stopwatch.rename("loading programs" if event == _FOUND else "compiling")
        if event in (*_TRACING, _COMPILING):
            stopwatch.leave()

    monitoring.register_scalar_listener(began)
    monitoring.register_event_duration_secs_listener(ended)
    try:
        yield
    finally:
        monitoring.unregister_scalar_listener(began)
        monitoring.unregister_event_duration_listener(ended)
