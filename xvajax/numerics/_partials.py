"""A faster reverse pass for a long formula that works on each path alone."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from xvajax.numerics._arrays import Array
from xvajax.numerics._barriers import once
from xvajax.numerics._kinks import derivatives_from


def path_by_path(formula: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap an elementwise `formula` so that its partial derivatives are found once and kept.

    Each element of its result must depend only on the same element of its arguments, after broadcasting. Without the
    wrapper, each adjustment's reverse pass goes back through every operation, and reads what each of them kept.
    """

    def rule(arguments: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        def varied(position: int, argument: Array) -> Array:
            return formula(*arguments[:position], argument, *arguments[position + 1 :])

        value = wrapped(*arguments)
        total = jnp.zeros_like(value)
        for position, (argument, change) in enumerate(zip(arguments, changes, strict=True)):
            if not isinstance(change, SymbolicZero):
                slope = jax.jvp(partial(varied, position), (argument,), (jnp.ones_like(argument),))[1]
                total += once(slope) * change
        return once((value, total))

    wrapped = jax.custom_jvp(formula)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_parameters(formula: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Do as `path_by_path` does for `formula(parameters, states)`, whose vector of parameters all paths share.

    The gradients to all the parameters are then one matrix product.
    """

    def rule(arguments: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
        (parameters, states), change = arguments, jax.linearize(formula, *arguments)[1]
        units = jnp.eye(len(parameters), dtype=parameters.dtype)
        to_parameters = jnp.stack([change(unit, jnp.zeros_like(states)) for unit in units])
        to_parameters, to_states = once((to_parameters, change(jnp.zeros_like(parameters), jnp.ones_like(states))))
        return wrapped(*arguments), once(changes[0] @ to_parameters + to_states * changes[1])

    wrapped = jax.custom_jvp(formula)
    wrapped.defjvp(rule)
    return wrapped


def linearised(formula: Callable[[Array, Array], Array], states: Array, parameter: Array) -> Array:
    """Return `formula(states, parameter)` as [..., item, path], with first derivatives alone.

    The arguments are [state, item, path] and [item, 1], and each result must depend on its own item and path alone.
    """
    at_states, at_parameter = jax.lax.stop_gradient((states, parameter))
    value, change = jax.linearize(formula, at_states, at_parameter)
    directions = [jnp.zeros_like(states).at[n].set(1) for n in range(len(states))]
    to_states = jnp.stack([change(direction, jnp.zeros_like(parameter)) for direction in directions], axis=-3)
    to_parameter = change(jnp.zeros_like(states), jnp.ones_like(parameter))
    value, to_states, to_parameter = once((value, to_states, to_parameter))
    return derivatives_from(value, jnp.sum(to_states * states, axis=-3) + to_parameter * parameter)
