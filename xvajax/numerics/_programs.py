"""Compiled functions whose traces are kept on disk, beside JAX's compiled programs, so that a later run skips both."""

import gc
import re
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields, is_dataclass
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar
from weakref import WeakSet

import jax
import numpy as np

from xvajax._cache import tidy_if_due
from xvajax._host import in_traces
from xvajax._runtime import return_free_memory, share_of_memory_maps, source_digest
from xvajax._stopwatch import WAITING, timed, timed_call
from xvajax.numerics._earlier import loaded_earlier, loading_earlier
from xvajax.numerics._rehearsal import compile_ahead, is_rehearsing
from xvajax.numerics._traces import Trace, read_function, read_trace, write_trace

Result = TypeVar("Result")


_FULL: dict[str, Any] = {
    # XLA's library runs elementwise work on a CPU more slowly than its own loops do.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # That pass would drop the marks of `once` before any loops are fused.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}
_OPTIONS = {
    "full": _FULL,
    "some": _FULL | {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    "none": _FULL | {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
}
# How hard to optimise a program for a CPU, given the shapes of its arguments.
Effort = Callable[..., Literal["none", "some", "full"]]
_FEW_ELEMENTS, _SMALL_BYTES, _ALIGNMENT = 100_000, 2**16, 64
# Taken now: the files may be replaced while this process goes on running the code that it loaded.
_SOURCE = source_digest()
# The host's settings that change what a trace computes.
_SETTINGS = "jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable"
# The share of the process's memory maps that may be in use. The rest is room for the next program to be compiled.
_MOST_MAPS = 0.75
_PROGRAMS: "WeakSet[Program[Any]]" = WeakSet()
_left_over = 0.0
# A batch of LAPACK calls waits for XLA's thread pool from inside it, so two at once can block each other for ever.
# Programs that have one, which is an operand of over two dimensions, take turns.
_BATCHED_LAPACK, LAPACK_TURN = re.compile(r"custom_call @lapack_.* : \(tensor<(\d+x){3}"), threading.Lock()


def elements(*arguments: Any) -> int:
    """Return how many numbers the arguments hold."""
    return sum(leaf.size for leaf in jax.tree.leaves(arguments))


def by_size(*arguments: Any) -> Literal["none", "full"]:
    """Return how hard to optimise a program: fully if its arguments are large, and otherwise not at all.

    On small arguments, work without paths takes far longer to optimise than to run.
    """
    return "none" if elements(arguments) < _FEW_ELEMENTS else "full"


@cache
def _known(name: str) -> bool:
    """Return whether the backend is a CPU, and this version of XLA has the option."""
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0).compile({name: _OPTIONS["none"][name]})
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _aligned(values: Any) -> Any:
    """Return a large NumPy array aligned so that a CPU can read it in place, and anything else unchanged.

    An array that is not aligned is copied, and run, behind the programs in hand.
    """
    if not isinstance(values, np.ndarray) or values.nbytes < _SMALL_BYTES:
        return values
    if values.flags.c_contiguous and values.ctypes.data % _ALIGNMENT == 0:
        return values
    room = np.empty(values.nbytes + _ALIGNMENT, np.uint8)
    copy = room[-room.ctypes.data % _ALIGNMENT :][: values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy


def release_programs(past: float) -> None:
    """Let go of all compiled code, if the process has used that share of its memory maps.

    Each kernel takes a few, and XLA crashes when there are none left. What is needed again comes from the disk cache.
    """
    global _left_over
    # Maps that are not ours to release must not make every program evict the others.
    if share_of_memory_maps() > max(past, _left_over + past / 8):
        for program in list(_PROGRAMS):
            program._built.clear()
        jax.clear_caches()
        gc.collect()
        _left_over = share_of_memory_maps()


def _lowered(exported: Any, name: str) -> Any:
    def stored(*leaves: Any) -> list[Any]:
        return exported.call(*leaves)

    stored.__name__ = name
    return jax.jit(stored).lower(*(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in exported.in_avals))


def _compiled(lowered: Any, effort: str) -> Any:
    return lowered.compile({name: value for name, value in _OPTIONS[effort].items() if _known(name)})


def earlier_programs(*work: object) -> AbstractContextManager[None]:
    """Return a context in which a thread loads the programs that the same `work` took last time."""

    def load(path: Path, name: str, effort: str) -> Any:
        return (exported := read_function(path)) and _compiled(_lowered(exported, name), effort)

    return loading_earlier((work, jax.__version__, *map(jax.config.values.get, _SETTINGS)), load)


class _Code:
    """A program for one set of shapes. It is compiled by the first thread that asks for that."""

    def __init__(self, code: Any, effort: str | None, trace: Trace, *, is_new: bool = False) -> None:
        """Take `code` that is lowered and needs some `effort`, or with `None` code that is compiled already."""
        self._code, self._effort, self._lock, self.is_new = code, effort, threading.Lock(), is_new
        self.results, self.turn = trace.results, LAPACK_TURN if trace.batched else nullcontext()

    def compiled(self) -> Any:
        if self._effort:
            with timed(WAITING), self._lock, timed("loading programs"):
                if self._effort:
                    self._code, self._effort, self.is_new = _compiled(self._code, self._effort), None, False
                    return_free_memory()
                    tidy_if_due()
        return self._code

    def blanks(self) -> list[np.ndarray]:
        """Return results of the right shapes: numbers that are 0, and checks that have passed."""
        return [(np.ones if leaf.dtype == bool else np.zeros)(leaf.shape, leaf.dtype) for leaf in self._code.out_info]


class Program(Generic[Result]):
    """`jax.jit` for a function of pytrees that is never called under a trace. Threads may share it."""

    def __init__(self, function: Callable[..., Result], effort: Effort = by_size) -> None:
        update_wrapper(self, function)
        self._function, self._effort = function, effort
        self._built: dict[Any, _Code] = {}
        self._locks: dict[Any, threading.Lock] = {}
        _PROGRAMS.add(self)

    def __call__(self, *arguments: Any) -> Result:
        leaves, layout = jax.tree.flatten(arguments)
        key = layout, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if not (code := self._built.get(key)):
            with timed(WAITING), self._locks.setdefault(key, threading.Lock()), timed("loading programs"):
                if not (code := self._built.get(key)):
                    release_programs(past=_MOST_MAPS)
                    code = self._built[key] = self._build(*key)
            if code.is_new:
                compile_ahead(code.compiled)
        if is_rehearsing():
            return jax.tree.unflatten(code.results, code.blanks())
        compiled = code.compiled()
        with code.turn:
            values = timed_call(self._function.__name__, compiled, *map(_aligned, leaves))
            values = jax.block_until_ready(values) if code.turn is LAPACK_TURN else values
            return jax.tree.unflatten(code.results, values)

    def _build(self, layout: Any, types: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> _Code:
        shapes = [jax.ShapeDtypeStruct(*array_type) for array_type in types]
        path, name = self._path(layout, types), self._function.__name__
        effort = self._effort(*jax.tree.unflatten(layout, shapes))
        loaded = path and loaded_earlier((path, name, effort))
        if path and loaded and (trace := read_trace(path, with_function=False)):
            return _Code(loaded, None, trace)
        result_layouts = []

        def flat(*leaves: Any) -> list[Any]:
            values, results = jax.tree.flatten(self._function(*jax.tree.unflatten(layout, leaves)))
            result_layouts.append(results)
            return values

        flat.__name__ = name
        exported: Any
        exported, results, batched = (read_trace(path) if path else None) or (None, None, None)
        if exported is None and path:
            exported = jax.export.export(jax.jit(flat))(*shapes)
        lowered = _lowered(exported, name) if exported else jax.jit(flat).lower(*shapes)
        if is_new := batched is None:
            results, batched = result_layouts[0], bool(_BATCHED_LAPACK.search(lowered.as_text()))
            if path:
                write_trace(path, Trace(exported, results, batched))
        return _Code(lowered, effort, Trace(exported, results, bool(batched)), is_new=is_new)

    def _path(self, layout: Any, types: Any) -> Path | None:
        if _holds_code(layout) or jax.local_device_count() > 1:
            return None
        context = _SOURCE, jax.__version__, jax.default_backend(), *map(jax.config.values.get, _SETTINGS)
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        return in_traces((context, name, str(layout), types), "trace")


def _holds_code(part: Any) -> bool:
    """Return whether a layout holds a function, such as a payoff's, whose name says nothing of what it does today."""
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _holds_code((*(part.node_data() or ())[1:], *part.children()))
    if callable(part):
        return True
    if is_dataclass(part):
        return _holds_code([getattr(part, field.name) for field in fields(part)])
    return isinstance(part, tuple | list) and any(map(_holds_code, part))
