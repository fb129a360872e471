"""A call as it travels to a cluster's worker, which must compute just what the client would."""

import hashlib
import io
import pickle
import sys
import sysconfig
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import jax
import numpy as np

from xvajax._runtime import VERSION, source_digest
from xvajax.pricers import Shape
from xvajax.products import Seen, amounts

_LIBRARIES = {"xvajax", "jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}
# cloudpickle has one list, for the whole process, of the modules that it pickles by value.
_BY_VALUE_TURN = threading.Lock()


def remote_call(function: Callable[..., Any], arguments: list[Any]) -> tuple[Callable[[bytes], Any], bytes]:
    """Return the function to submit to a cluster, and its argument, which is the pickled call."""
    version, source = VERSION, source_digest()

    # A local function travels by value. So this one runs, and can refuse, whatever the worker has installed.
    def run(call: bytes) -> Any:
        from distributed import get_worker

        worker = f"the worker {get_worker().address}"
        try:
            from xvajax import _runtime
        except ImportError as error:
            raise RuntimeError(f"{worker} cannot import xvajax ({error}); install {version} there") from None
        import jax

        if _runtime.source_digest() != source:
            raise RuntimeError(
                f"{worker} has another version of xvajax: {_runtime.VERSION} with the source "
                f"{_runtime.source_digest()[:12]}, for {version} with {source[:12]} here; "
                "install the same one everywhere, and restart the workers"
            )
        if not jax.config.values["jax_enable_x64"]:
            raise RuntimeError(f"{worker} computes in float32; unset JAX_ENABLE_X64 there")
        try:
            function, arguments = pickle.loads(call)
        except pickle.UnpicklingError as error:
            raise RuntimeError(f"{worker} {error}") from None
        return function(*arguments)

    return run, packed((function, arguments))


def packed(call: Any) -> bytes:
    """Return a pickle whose payoffs are checked, and if need be replaced by the client's, when it is loaded."""
    _CallPickler(file := io.BytesIO()).dump(call)
    return file.getvalue()


def _package(code: Any) -> str:
    return str(getattr(code.func if isinstance(code, partial) else code, "__module__", "")).partition(".")[0]


class _CallPickler(cloudpickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        if not isinstance(part, Shape) or _package(part.function) == "xvajax":
            return super().reducer_override(part)
        function, forms = part.function, []
        with _BY_VALUE_TURN:
            forms.append(cloudpickle.dumps(function))
            # A module may hold something that cannot be pickled. The worker's own copy may yet serve.
            with suppress(Exception):
                forms.append(_by_value(function))
        name = getattr(function, "__qualname__", type(function).__qualname__)
        return _arrived, (name, forms, _digest(part), jax.__version__, tuple(part[1:]))


def _by_value(function: Callable[..., Any]) -> bytes:
    """Return a pickle of the function's code, and of all that it uses from its own package or from no library."""
    added: list[ModuleType] = []

    def is_users(module: ModuleType) -> bool:
        package, file = module.__name__.partition(".")[0], Path(getattr(module, "__file__", None) or "")
        is_installed = {"site-packages", "dist-packages"} & set(file.parts)
        is_library = is_installed or file.is_relative_to(sysconfig.get_path("stdlib"))
        return file.suffix == ".py" and package not in _LIBRARIES and (package == _package(function) or not is_library)

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            module = sys.modules.get(part.__module__) if isinstance(part, FunctionType | type) else part
            is_new = isinstance(module, ModuleType) and module.__name__ not in registered()
            if module is not None and is_new and is_users(module):
                cloudpickle.register_pickle_by_value(module)
                added.append(module)
            return super().reducer_override(part)

    registered = cloudpickle.list_registry_pickle_by_value
    try:
        Pickler(file := io.BytesIO()).dump(function)
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def _digest(shape: Shape) -> str:
    """Return a hash of what a payoff computes on one date, and of its derivative, with every constant."""

    def one_date(values: dict[str, Any], state: dict[str, Any]) -> Any:
        flows = shape.function(Seen(values, False), dict(state))
        return amounts(flows, shape.paid_currencies, 2), dict(flows.state)

    def derivative(*inputs: Any) -> Any:
        results, pullback = jax.vjp(one_date, *inputs)
        return pullback(results)

    paths, digest = np.zeros(2), hashlib.sha256()
    values = {name: paths for name, _ in shape.observed} | dict.fromkeys(shape.terms, np.zeros(()))

    def lowered(function: Callable[..., Any]) -> bytes:
        traced = jax.jit(function).trace(values, dict.fromkeys(shape.state, paths))
        return traced.lower(lowering_platforms=("cpu",)).as_text().encode()

    digest.update(lowered(one_date))
    # A payoff that has no derivative can still be valued.
    with suppress(Exception):
        digest.update(lowered(derivative))
    return digest.hexdigest()


@dataclass(frozen=True)
class _Payoff:
    """A function that equals any other that computes the same. So a worker compiles once for each, and only once."""

    digest: str
    function: Callable[..., Any] = field(compare=False)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _arrived(name: str, forms: list[bytes], digest: str, client_jax: str, rest: tuple[Any, ...]) -> Shape:
    """Return, on the worker, the first pickled form of a payoff that computes what it did for the client."""
    cause = ""
    for form in forms:
        try:
            shape = Shape(pickle.loads(form), *rest)
            if _digest(shape) == digest:
                return shape._replace(function=_Payoff(digest, shape.function))
            cause = "it computes something else there"
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
    if client_jax != jax.__version__:
        cause += f", with JAX {jax.__version__} for {client_jax}"
    raise pickle.UnpicklingError(
        f"cannot run the payoff {name} as the client does ({cause}); "
        "install the same code and data everywhere, and restart the workers"
    )
