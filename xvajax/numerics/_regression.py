"""Least squares on a spline of one variable, lines in others, and their products with running states."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import safe_divide, safe_sqrt

# In standard deviations. The hinges are rounded, and straight far out, so the fit never swings in the tails.
_KNOTS, _ROUNDING = np.array([-2.2, -1.5, -0.9, -0.3, 0.3, 0.9, 1.5, 2.2]), 0.3
RIDGE = 1e-7


@pytree
class Regression:
    """A fit that is differentiable in the sample it was made from."""

    mean: Float[Array, "variable 1"]
    scale: Float[Array, "variable 1"]
    state_scale: Float[Array, "state 1"]
    coefficients: Float[Array, "target term"]
    lead: Float[Array, "1 given"] | None = None  # the mix of the given variables that gets the spline, if not the first

    @classmethod
    def fit(
        cls, variables: Array, states: Array, targets: Array, *, rotated: bool = False, ridge: float = RIDGE
    ) -> Self:
        """Fit `targets` [target, path] to `variables` [variable, path] and running `states` [state, path].

        The first variable gets the spline; or if `rotated`, the line that best fits the first target.
        """
        if rotated:
            centred = jax.lax.stop_gradient(variables - variables.mean(axis=1, keepdims=True))
            gram = centred @ centred.T
            gram += np.eye(len(gram)) * (RIDGE * gram + 1e-30)
            lead = jnp.linalg.solve(gram, centred @ jax.lax.stop_gradient(targets[0] - targets[0].mean()))[None]
            lead *= safe_divide(1.0, jnp.abs(lead).max())
            fitted = cls.fit(jnp.concatenate([lead @ variables, variables]), states, targets, ridge=ridge)
            return replace(fitted, lead=lead)
        mean = variables.mean(axis=1, keepdims=True)
        variance = jnp.mean((variables - mean) ** 2, axis=1, keepdims=True)
        scale = safe_divide(1.0, safe_sqrt(jnp.where(variance > 1e-20, variance, 0.0)))
        state_scale = safe_divide(1.0, safe_sqrt(jnp.mean(states**2, axis=1, keepdims=True)))
        basis = _basis((variables - mean) * scale, states * state_scale)
        moments = jnp.concatenate([basis, targets]) @ basis.T / basis.shape[1]
        gram = moments[: len(basis)] + ridge * np.eye(len(basis))
        return cls(mean, scale, state_scale, jnp.linalg.solve(gram, moments[len(basis) :].T).T)

    def __call__(self, variables: Array, states: Array) -> Float[Array, "target path"]:
        """Return the fitted values."""
        variables = variables if self.lead is None else jnp.concatenate([self.lead @ variables, variables])
        return self.coefficients @ _basis((variables - self.mean) * self.scale, states * self.state_scale)


def _basis(standard: Array, states: Array) -> Float[jax.Array, "term path"]:
    """Return the functions that are fitted, from the standardised variables and the scaled states."""
    constant = jnp.ones_like(standard[:1])
    hinges = jnp.sqrt((standard[0] - _KNOTS[:, None]) ** 2 + _ROUNDING**2)
    market = jnp.concatenate([constant, standard, hinges, standard[1:] * standard[0]])
    # As one product with a new axis, its reverse pass would be a sum over that axis, which is slow on a CPU.
    return jnp.concatenate([market, *(state * market for state in states)])
