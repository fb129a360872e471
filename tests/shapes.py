"""Checks jaxtyping's shapes while the tests run: those of each call, and of each record that the source builds.

Within one call or one record, an axis with one name must have one length. JAX also rebuilds records, with axes added
or taken away by `vmap` and `scan`, and those are not checked.
"""

import dataclasses
import inspect
import sys
from functools import wraps
from types import UnionType
from typing import Union, get_args, get_origin

import jax
import jaxtyping
import numpy as np

_jaxtyped = jaxtyping.jaxtyped


def check_shapes_of(package):
    """Have the modules of a package that are imported from now on checked."""
    # The hook decorates every function and class with `jaxtyped`, which would slow those that have no shapes too.
    jaxtyping.jaxtyped = lambda typechecker: checked
    jaxtyping.install_import_hook(package, None)


def checked(target):
    if not isinstance(target, type):
        return _checked_function(target)
    if dataclasses.is_dataclass(target):
        _check_when_built(target)
    return target


def _checked_function(function):
    if not (shapes := _with_shapes(function.__annotations__)):
        return function
    signature = inspect.signature(function)
    for name in shapes.keys() - {"return"}:
        kind = signature.parameters[name].kind.name
        shapes[name] = {"VAR_POSITIONAL": tuple[shapes[name], ...], "VAR_KEYWORD": dict[str, shapes[name]]}.get(
            kind, shapes[name]
        )

    @wraps(function)
    def call(*args, **kwargs):
        result = function(*args, **kwargs)
        _check(function, shapes, signature.bind(*args, **kwargs).arguments | {"return": result})
        return result

    return call


def _check_when_built(record):
    shapes, build = _with_shapes({field.name: field.type for field in dataclasses.fields(record)}), record.__init__

    @wraps(build)
    def build_and_check(self, *args, **kwargs):
        build(self, *args, **kwargs)
        # JAX rebuilds records from its C code too, on behalf of a caller that does not name them.
        caller = sys._getframe(1)
        is_named = type(self).__name__ in caller.f_code.co_names or "cls" in caller.f_code.co_varnames
        if is_named and caller.f_globals["__name__"].startswith(("xvajax", "tests")):
            _check(record, shapes, vars(self))

    if shapes:
        record.__init__ = build_and_check


def _check(owner, shapes, values):
    with _jaxtyped("context"):
        wrong = [name for name, shape in shapes.items() if name in values and not _fits(values[name], shape)]
    if wrong:
        given = {name: jax.tree.map(_described, values[name]) for name in shapes if name in values}
        raise TypeError(f"{owner.__module__}.{owner.__qualname__}: {wrong} do not have their shapes, in {given}")


def _described(value):
    return f"{value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else type(value).__name__


def _with_shapes(annotations):
    return {name: annotation for name, annotation in annotations.items() if _has_shape(annotation)}


def _has_shape(annotation):
    if get_origin(annotation):
        return any(map(_has_shape, get_args(annotation)))
    return isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray)


def _fits(value, annotation):
    origin, parts = get_origin(annotation), get_args(annotation)
    if not _has_shape(annotation):
        return True
    if origin is None:
        return isinstance(np.asarray(value) if isinstance(value, np.generic | float | int) else value, annotation)
    if origin in (Union, UnionType):
        shaped = [part for part in parts if _has_shape(part)]
        is_array = isinstance(value, jax.Array | np.ndarray)
        return any(_fits(value, part) for part in shaped) or (len(shaped) < len(parts) and not is_array)
    if origin is tuple and parts[-1] is not ...:
        return isinstance(value, tuple | list) and len(value) == len(parts) and all(map(_fits, value, parts))
    if origin in (dict, list, tuple):
        items, shape = (value.values(), parts[1]) if isinstance(value, dict) else (value, parts[0])
        return isinstance(value, dict | list | tuple) and all(_fits(item, shape) for item in items)
    return True
