"""Compiled functions whose traces are kept on disk, beside JAX's compiled programs, so that a later run skips both."""

import hashlib
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from xvajax._runtime import replace_file, source_digest

Result = TypeVar("Result")


@cache
def _light_options() -> dict[str, Any]:
    """Of the options that shorten XLA's compilation for a CPU, those that this version has."""
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        wanted: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
        for name, value in wanted.items():
            try:
                jax.jit(lambda: ()).lower().compile({name: value})
            except jax.errors.JaxRuntimeError:
                continue
            options[name] = value
    return options


class Program(Generic[Result]):
    """`jax.jit` for a function of pytrees that is never called under a trace. Threads may share it.

    A `light` one has no paths, and takes far longer to optimise than to run.
    """

    def __init__(self, function: Callable[..., Result], *, light: bool = False) -> None:
        update_wrapper(self, function)
        self._function, self._light = function, light
        self._built: dict[Any, tuple[Callable[..., Any], Any]] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Result:
        leaves, layout = jax.tree.flatten(arguments)
        key = layout, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if key not in self._built:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._built:
                    self._built[key] = self._build(*key)
        compiled, results = self._built[key]
        return jax.tree.unflatten(results, compiled(*leaves))

    def _build(self, layout: Any, types: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> tuple[Any, Any]:
        shapes, path, found = [jax.ShapeDtypeStruct(*one) for one in types], self._path(layout, types), []

        def flat(*leaves: Any) -> list[Any]:
            values, results = jax.tree.flatten(self._function(*jax.tree.unflatten(layout, leaves)))
            found.append(results)
            return values

        flat.__name__ = self._function.__name__
        exported, results = _read(path)
        if exported is None and path:
            exported, results = jax.export.export(jax.jit(flat))(*shapes), found[0]
            with suppress(OSError):
                replace_file(path, pickle.dumps((bytes(exported.serialize()), results)))

        def stored(*leaves: Any) -> list[Any]:
            return exported.call(*leaves)

        stored.__name__ = flat.__name__
        lowered = jax.jit(stored if exported else flat).lower(*shapes)
        return lowered.compile(_light_options() if self._light else None), found[0] if found else results

    def _path(self, layout: Any, types: Any) -> Path | None:
        folder, described = jax.config.values["jax_compilation_cache_dir"], str(layout)
        # A user's function is known here by its address alone, which says nothing of its code.
        if not folder or "://" in folder or " at 0x" in described or jax.local_device_count() > 1:
            return None
        context = source_digest(), jax.__version__, jax.default_backend(), jax.config.values["jax_enable_x64"]
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        return Path(folder, "traces", hashlib.sha256(repr((context, name, described, types)).encode()).hexdigest())


def _read(path: Path | None) -> tuple[Any, Any]:
    # Whatever is wrong with a stored trace, the remedy is to trace again.
    with suppress(Exception):
        if path:
            serialised, results = pickle.loads(path.read_bytes())
            return jax.export.deserialize(bytearray(serialised)), results
    return None, None


def light_program(function: Callable[..., Result]) -> Program[Result]:
    """A `Program` for work without paths."""
    return Program(function, light=True)
