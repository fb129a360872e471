"""Parts of a function that are compiled apart, so that the forward pass of each is compiled and run only once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, Generic, TypeVar

import jax

Value = TypeVar("Value")
Notes = TypeVar("Notes")
Function = TypeVar("Function", bound=Callable[..., Any])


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


def light_jit(function: Function) -> Function:
    """`jax.jit` for work without paths, which takes far longer to optimise than to run. Not for use under a trace."""
    compiled = cache(lambda: jax.jit(function, compiler_options=_light_options()))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    return call  # type: ignore[return-value]


@light_jit
def _pull(pullback: Callable[[Any], Any], cotangents: Any) -> Any:
    return jax.vmap(pullback)(cotangents)[0]


@dataclass(frozen=True)
class Taped(Generic[Value, Notes]):
    """A stage's results, with what its reverse pass needs."""

    value: Value
    pullback: Callable[[Any], Any]
    notes: Notes

    def pull(self, cotangents: Value) -> Any:
        """Take a stack of gradients to the value back to gradients to the stage's input."""
        return _pull(self.pullback, cotangents)


class Stage(Generic[Value, Notes]):
    """Wraps `function(x, *fixed) -> (value, notes)`, whose value is differentiated with respect to x alone."""

    def __init__(self, function: Callable[..., tuple[Value, Notes]]) -> None:
        self.function, self.__doc__ = function, function.__doc__

        @wraps(function)
        def taped(x: Any, *fixed: Any) -> tuple[Any, Any, Any]:
            return jax.vjp(lambda x: function(x, *fixed), x, has_aux=True)

        self._taped = light_jit(taped)

    def __call__(self, x: Any, *fixed: Any) -> Value:
        """The value alone, for use inside a larger traced function."""
        return self.function(x, *fixed)[0]

    def run(self, x: Any, *fixed: Any) -> Taped[Value, Notes]:
        """Run the stage as a program of its own."""
        return Taped(*self._taped(x, *fixed))
