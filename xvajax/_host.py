"""The few JAX settings that xvajax gives a value, where the program that hosts it has not."""

import hashlib
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, cast

from xvajax._errors import InputError
from xvajax._runtime import source_digest

_LEAST_COMPILE_TIME, _JAX_DEFAULT_SECONDS = "jax_persistent_cache_min_compile_time_secs", 1.0
_WAITING: list[Callable[[Any], None]] = []


class _Loader:
    """JAX's own loader, followed by what was waiting for JAX."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        while _WAITING:
            _WAITING.pop(0)(module)


class _Finder:
    """An import hook for JAX alone. It stays once it is spent, as another thread may be going through the hooks."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "jax" or not _WAITING:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                spec.loader = cast(Any, _Loader(spec.loader))
                return spec
        return None


def _with_jax(action: Callable[[Any], None]) -> None:
    """Call a function on the module `jax`: now if it has been imported, or else as soon as it is.

    An environment variable would be simpler, but every child process would inherit it.
    """
    if "jax" in sys.modules:
        action(sys.modules["jax"])
        return
    if not _WAITING:
        sys.meta_path.insert(0, _Finder())
    _WAITING.append(action)


def prefer_float64() -> None:
    """Turn on float64 in this process alone, unless `JAX_ENABLE_X64` has been set either way."""

    def turn_on(jax: Any) -> None:
        if "JAX_ENABLE_X64" not in os.environ:
            jax.config.update("jax_enable_x64", True)

    _with_jax(turn_on)


def dispatch_inline() -> None:
    """Have a CPU run each program on its caller's thread. This is for a process that is ours, before JAX starts.

    Programs that are dispatched share a few threads, so a short one would wait behind a batch.
    """
    _with_jax(lambda jax: jax.config.update("jax_cpu_enable_async_dispatch", False))


def spare_numpys_tools() -> None:
    """Put off importing two large parts of NumPy until they are used. This is for a process that is ours.

    SciPy asks for every name in NumPy, which would import them.
    """
    import numpy as np

    for name in {"f2py", "testing"} - vars(np).keys():
        stand_in = ModuleType(f"numpy.{name}")
        vars(stand_in)["__getattr__"] = partial(_from_module, stand_in.__name__)
        setattr(np, name, stand_in)


def _from_module(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def require_float64() -> None:
    """Refuse to go on if the host has turned float64 off."""
    import jax

    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise InputError("calibration in float32 is not supported; turn on jax_enable_x64, or unset JAX_ENABLE_X64")


def in_traces(key: object, suffix: str) -> Path | None:
    """Return the cache's file for a `key`, or `None` if no programs are kept on disk."""
    settings = sys.modules["jax"].config.values if "jax" in sys.modules else {}
    folder = settings.get("jax_compilation_cache_dir")
    if not folder or not settings["jax_enable_compilation_cache"] or "://" in folder:
        return None
    return Path(folder, "traces", f"{hashlib.sha256(repr(key).encode()).hexdigest()}.{suffix}")


def beside_programs(key: object, suffix: str) -> Path | None:
    """Do as `in_traces` does, for what this source of xvajax makes of a `key`."""
    return in_traces((source_digest(), key), suffix)


@cache
def configure_jax() -> None:
    """Keep compiled programs in our cache folder, unless JAX has another. Later changes by the host stand."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    from xvajax._cache import cache_folder, look_after

    settings = jax.config.values
    look_after(settings["jax_compilation_cache_dir"])
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        compilation_cache.set_cache_dir(str(cache_folder()))
        if settings[_LEAST_COMPILE_TIME] == _JAX_DEFAULT_SECONDS and _LEAST_COMPILE_TIME.upper() not in os.environ:
            jax.config.update(_LEAST_COMPILE_TIME, 0.1)
        compilation_cache.reset_cache()
