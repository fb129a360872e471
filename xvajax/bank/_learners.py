"""Two ways to make a regression basis: splines along a fitted line, and the last layer of a small network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.bank._conditional import projection, standard, with_constant
from xvajax.numerics import Array, safe_divide

# In standard deviations.
_KNOTS, _ROUNDING = np.array([-1.6, -0.8, 0.0, 0.8, 1.6])[:, None], 0.4
# A tail's scale is at least this share of its mean.
_LEAST_SCALE = 0.1
_WIDTH, _LEARNING_RATE = 16, 0.02


def _size(basis: Array, losses: Array, weights: Array) -> Array:
    return jnp.maximum(projection(basis, weights)(jnp.abs(losses)), _LEAST_SCALE * weights @ jnp.abs(losses))


@dataclass(frozen=True)
class Splines:
    """A basis of the variables, with hinges in the first of them and in the line that fits the labels best."""

    def start(self, variables: int) -> None:
        return None

    def basis(self, state: None, variables: Array, labels: Array, weights: Array) -> tuple[None, Array]:
        line = with_constant(standard(variables))
        leads = line[1], standard(projection(line, weights)(labels))
        hinges = (standard(jnp.sqrt((lead - _KNOTS) ** 2 + _ROUNDING**2)) for lead in leads)
        return None, jnp.concatenate([line, *hinges])

    def tail_basis(
        self, state: None, variables: Array, losses: Array, weights: Array, level: float
    ) -> tuple[None, Array, Array]:
        """Return no state, the fitted size of the loss as the tail's only function, and the full basis."""
        full = self.basis(state, variables, jnp.abs(losses), weights)[1]
        return None, _size(full, losses, weights)[None], full


def joint_loss(value_at_risk: Array, shortfall: Array, losses: Array, level: float) -> Array:
    """Return Fissler and Ziegel's loss, whose mean is least at the true value at risk and expected shortfall.

    The `losses` should be scaled to a size of about 1.
    """
    target = value_at_risk + jnp.maximum(losses - value_at_risk, 0) / (1 - level)
    return target - jax.nn.softplus(-shortfall) - jax.nn.sigmoid(-shortfall) * (shortfall - target)


def _layers(network: list[Array], inputs: Array) -> tuple[Array, Array]:
    """Return the network's last hidden layer and its two outputs."""
    for matrix in network[:-1]:
        inputs = jnp.tanh(matrix[:, 1:] @ inputs + matrix[:, :1])
    return inputs, network[-1][:, 1:] @ inputs + network[-1][:, :1]


@dataclass(frozen=True)
class Network:
    """Two hidden layers, trained by Adam for some `steps` on each date, on one default draw's `paths` at a time."""

    steps: int
    paths: int

    def start(self, variables: int) -> list[Array]:
        random, shapes = np.random.default_rng(0), [(_WIDTH, variables), (_WIDTH, _WIDTH), (2, _WIDTH)]
        return [
            jnp.asarray(random.standard_normal((rows, 1 + columns)) / np.sqrt(2 + 2 * columns))
            for rows, columns in shapes
        ]

    def _trained(
        self, network: list[Array], inputs: Array, labels: Array, weights: Array, loss: Callable[..., Array]
    ) -> Any:
        import optax  # slow to import

        adam = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, self.steps))

        def step(number: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            first, size = number * self.paths % len(labels), min(self.paths, len(labels))
            x, y, w = (jax.lax.dynamic_slice_in_dim(array, first, size, -1) for array in (inputs, labels, weights))
            slopes = jax.grad(lambda layers: w @ loss(*_layers(layers, x)[1], y) / w.sum())(state[0])
            change, moments = adam.update(slopes, state[1])
            return optax.apply_updates(state[0], change), moments

        return jax.lax.fori_loop(0, self.steps, step, (network, adam.init(network)))[0]

    def basis(self, state: list[Array], variables: Array, labels: Array, weights: Array) -> tuple[Any, Array]:
        inputs = standard(variables)
        state = self._trained(state, inputs, standard(labels), weights, lambda mean, _, target: (mean - target) ** 2)
        return state, with_constant(inputs, standard(_layers(state, inputs)[0]))

    def tail_basis(
        self, state: list[Array], variables: Array, losses: Array, weights: Array, level: float
    ) -> tuple[Any, Array, Array]:
        """Return the trained network, the tail's two functions, and the full basis.

        The functions are the size of the loss as the last layer fits it, and the network's own expected shortfall.
        """
        inputs, size = standard(variables), 2.5 * jnp.sqrt(weights @ losses**2)
        state = self._trained(state, inputs, safe_divide(losses, size), weights, partial(joint_loss, level=level))
        hidden, (_, shortfall) = _layers(state, inputs)
        full = with_constant(inputs, standard(hidden))
        return state, jnp.stack([_size(full, losses, weights), size * shortfall]), full
