"""A trace on disk: a line of JSON that says how its results nest, and then JAX's own serialised form of it."""

import json
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax

from xvajax._cache import store, stored

_CONTAINERS: dict[str, Any] = {"tuple": tuple, "list": list, "dict": dict}


class Trace(NamedTuple):
    """A function from arrays to arrays; the pytree that its results make; and whether it has a batched LAPACK call."""

    exported: Any
    results: Any
    batched: bool


def _described(part: Any) -> Any:
    """Return a pytree as JSON: a scalar as it is, and anything else as its type's name, followed by its parts."""
    kind = type(part)
    if part is None or kind in (bool, int, float, str):
        return part
    if kind in _CONTAINERS.values():
        return [kind.__name__, *map(_described, part.items() if kind is dict else part)]
    parts = [getattr(part, field.name) for field in fields(part)] if is_dataclass(part) else part
    return [f"{kind.__module__}:{kind.__qualname__}", *map(_described, parts)]


def _built(described: Any) -> Any:
    """Rebuild a pytree from `_described`. It imports nothing, and builds only our own dataclasses and named tuples."""
    if not isinstance(described, list):
        return described
    name, parts = described[0], list(map(_built, described[1:]))
    if name in _CONTAINERS:
        return _CONTAINERS[name](parts)
    module, _, title = name.partition(":")
    kind: Any = getattr(sys.modules[module], title)
    if not (kind.__module__.startswith("xvajax.") and (is_dataclass(kind) or issubclass(kind, tuple))):
        raise TypeError(f"{name} is not a pytree of xvajax")
    return kind(*parts)


def write_trace(path: Path, trace: Trace) -> None:
    """Keep a trace, unless the pytree of its results would not be read back the same."""
    try:
        results = _described(jax.tree.unflatten(trace.results, [0] * trace.results.num_leaves))
        if jax.tree.structure(_built(results)) != trace.results:
            return
    except (AttributeError, KeyError, TypeError):
        return
    header = json.dumps({"results": results, "batched": trace.batched})
    store(path, header.encode() + b"\n" + trace.exported.serialize())


def read_function(path: Path) -> Any:
    """Return the function of the trace in a file, if there is one. The classes of its results need not be imported."""
    return (data := stored(path)) and jax.export.deserialize(bytearray(data.partition(b"\n")[2]))


def read_trace(path: Path, *, with_function: bool = True) -> Trace | None:
    """Return the trace in a file, or `None` if it holds none that can be read."""
    # Whatever is wrong with a stored trace, the remedy is to trace again.
    with suppress(Exception):
        if data := stored(path):
            line, _, serialised = data.partition(b"\n")
            header = json.loads(line)
            exported = jax.export.deserialize(bytearray(serialised)) if with_function else None
            return Trace(exported, jax.tree.structure(_built(header["results"])), header["batched"])
    return None
