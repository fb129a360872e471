"""Parts of a function that are compiled apart, so that the forward pass of each is compiled and run only once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, Generic, TypeVar

import jax

from xvajax.numerics._programs import Effort, Program, by_size, elements

Value = TypeVar("Value")
Notes = TypeVar("Notes")
# Rows of gradients with more numbers than this between them go back one at a time, which takes less memory.
_MOST_AT_ONCE = 16_000_000


@dataclass(frozen=True)
class Staged(Generic[Value, Notes]):
    """A stage's results: the value that later stages take, and notes on how it was found."""

    value: Value
    notes: Notes


@dataclass(frozen=True)
class Taped(Staged[Value, Notes]):
    """A stage's results, with what its reverse pass needs."""

    _reverse: Program[Any]
    _tape: tuple[Any, ...]

    def pull(self, cotangents: Value) -> Any:
        """Turn a stack of gradients with respect to the stage's value into gradients with respect to its input."""
        return self._reverse(*self._tape, cotangents)


class Stage(Generic[Value, Notes]):
    """Wraps `function(x, *fixed) -> (value, notes)`, whose value is differentiated with respect to x alone."""

    def __init__(self, function: Callable[..., tuple[Value, Notes]], effort: Effort = by_size) -> None:
        self.function, self.__doc__ = function, function.__doc__
        layouts: dict[Any, Any] = {}

        def shapes(inputs: Any) -> Any:
            leaves, layout = jax.tree.flatten(inputs)
            return layout, tuple((leaf.shape, leaf.dtype) for leaf in leaves)

        def forward(x: Any, *fixed: Any) -> tuple[Any, Any, list[Any]]:
            value, pullback, notes = jax.vjp(lambda x: function(x, *fixed), x, has_aux=True)
            residuals, layouts[shapes((x, *fixed))] = jax.tree.flatten(pullback)
            return value, notes, residuals

        def reverse(inputs: tuple[Any, ...], residuals: list[Any], cotangents: Any) -> Any:
            if shapes(inputs) not in layouts:
                jax.eval_shape(forward, *inputs)
            pullback = jax.tree.unflatten(layouts[shapes(inputs)], residuals)
            if elements(cotangents) > _MOST_AT_ONCE:
                return jax.lax.map(pullback, cotangents)[0]
            return jax.vmap(pullback)(cotangents)[0]

        self._forward = Program(wraps(function)(forward), effort)
        reverse.__name__ = reverse.__qualname__ = f"{function.__name__}_reverse"
        self._reverse = Program(reverse, lambda inputs, *_: effort(*inputs))

    def __call__(self, x: Any, *fixed: Any) -> Value:
        """Return the stage's value without its notes, for use inside a larger traced function."""
        return self.function(x, *fixed)[0]

    def run(self, *inputs: Any) -> Taped[Value, Notes]:
        """Run the stage as a program of its own."""
        value, notes, residuals = self._forward(*inputs)
        return Taped(value, notes, self._reverse, (inputs, residuals))
