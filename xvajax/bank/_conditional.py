"""Conditional means, value at risk and expected shortfall on one date, on the basis that a learner gives.

The basis takes no derivatives, and the last fit is in closed form. So a fit's derivative is the fit of the labels'
derivatives, plus that of each residual times its score, where the chances of the samples move too.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.numerics import Array, derivatives_from, pytree, safe_divide

frozen = jax.lax.stop_gradient
_RIDGE, _RAMP = 1e-8, 1e-3
# Widths of the rounded pinball loss, as shares of the mean excess; and the shares of a Newton step that are tried.
_ROUNDINGS, _TRIALS = 0.7 ** np.arange(3, 15), np.array([[0], [1 / 16], [1 / 4], [1], [2.5]])


class Learner(Protocol):
    """Makes a basis [function, sample] from some variables. Its state passes from each date to the one before."""

    def start(self, variables: int) -> Any:
        """Return the state to start from at the last date, for a number of variables."""

    def basis(self, state: Any, variables: Array, labels: Array, weights: Array) -> tuple[Any, Array]:
        """Return the new state, and a basis on which to fit the mean of the labels."""

    def tail_basis(
        self, state: Any, variables: Array, losses: Array, weights: Array, level: float
    ) -> tuple[Any, Array, Array]:
        """Return the new state, a few functions for the tail, and a full basis.

        The first of the tail's functions is above 0, and is its scale.
        """


def standard(variables: Array) -> Array:
    """Return each row scaled to a mean of 0 and a variance of 1; or 0, where it varies by rounding alone."""
    centred = variables - variables.mean(axis=-1, keepdims=True)
    spread = jnp.sqrt(jnp.mean(centred**2, axis=-1, keepdims=True))
    return centred * safe_divide(1.0, jnp.where(spread > 1e-9 * jnp.abs(variables[..., :1]), spread, 0.0))


def with_constant(*rows: Array) -> Float[Array, "function sample"]:
    """Return the functions stacked after a row of ones."""
    return jnp.concatenate([jnp.ones_like(rows[0][:1]), *rows])


def _inverse(matrix: Float[Array, "row row"]) -> Float[Array, "row row"]:
    """Return the inverse of a positive definite matrix, by Gauss-Jordan elimination.

    With LAPACK's batched inverse, replications could not run side by side.
    """
    size = len(matrix)

    def eliminate(number: Array, rows: Array) -> Array:
        pivot = rows[number] / rows[number, number]
        return jnp.where((np.arange(size) == number)[:, None], pivot, rows - rows[:, number, None] * pivot)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, np.eye(size)]))[:, size:]


def projection(basis: Float[Array, "function sample"], weights: Float[Array, " sample"]) -> Callable[[Array], Array]:
    """Return a function that gives the weighted least-squares fit of labels [..., sample] on the basis."""
    weighted = basis * weights
    gram = weighted @ basis.T
    inverse = _inverse(gram + np.eye(len(gram)) * (_RIDGE * gram + (gram == 0)))
    return lambda labels: (labels @ weighted.T @ inverse) @ basis


def _in_tail(excess: Array, width: Array) -> Array:
    """Return each sample's share in the tail, by a narrow ramp, so that an atom on the quantile counts in part."""
    return jnp.clip(0.5 + excess / width, 0, 1)


def _quantile(values: Array, weights: Array, chance: float, width: Array, halvings: int) -> Array:
    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        low = weights @ _in_tail(values - middle, width) > chance
        return jnp.where(low, middle, bounds[0]), jnp.where(low, bounds[1], middle)

    lower, upper = jax.lax.fori_loop(0, halvings, halve, (values.min() - width, values.max() + width))
    return (lower + upper) / 2


def _quantile_regression(basis: Array, weights: Array, values: Array, chance: float) -> tuple[Array, Array]:
    """Return the fit that is exceeded with a probability of `chance`, and each sample's share in the tail beyond it.

    Near an atom a step too far costs much, so each Newton step has a line search.
    """
    width = _RAMP * (weights @ jnp.abs(values)) + 1e-12
    first = _quantile(values, weights, chance, width, 14)
    excess = weights @ jnp.maximum(values - first, 0) / chance

    def descend(fit: jax.Array, rounding: Array) -> tuple[jax.Array, None]:
        gap = (values - fit) / rounding
        root = jnp.sqrt(1 + gap**2)
        slope, curvature = (1 + gap / root) / 2 - chance, 1 / (2 * rounding * root**3)
        trials = fit + _TRIALS * projection(basis, weights * curvature)(slope / curvature)
        gaps = values - trials
        return trials[jnp.argmin(((gaps + jnp.sqrt(rounding**2 + gaps**2)) / 2 - chance * gaps) @ weights)], None

    fit = jax.lax.scan(descend, jnp.full_like(values, first), excess * _ROUNDINGS + width)[0]
    fit += _quantile(values - fit, weights, chance, width, 32)
    return fit, _in_tail(values - fit, width)


@pytree
class Sample:
    """One date's samples. Labels and fits are discounted amounts."""

    variables: Float[Array, "variable sample"]  # not discounted
    discount: Float[Array, " sample"]
    fitting: Float[Array, " sample"]  # 1 for the samples that are learned from, and 0 for those held out

    def mean(
        self, learner: Learner, state: Any, labels: Float[Array, "target sample"], ratio: Array | float = 1.0
    ) -> tuple[Any, Array]:
        """Return the learner's new state, and the conditional means of the labels.

        The basis suits the first target. `ratio` is each sample's likelihood ratio.
        """
        fixed, labels = frozen(self), labels / frozen(self.discount)
        weights = fixed.fitting * fixed.discount
        state, basis = learner.basis(state, fixed.variables, frozen(labels[0]), weights / weights.sum())
        project = projection(basis, weights)
        fitted = project(frozen(labels))
        return state, fixed.discount * derivatives_from(fitted, project(ratio * (labels - fitted)))

    def tail(
        self,
        learner: Learner,
        state: Any,
        losses: Array,
        level: float,
        ratio: Array | float = 1.0,
        leading: int | None = None,
    ) -> tuple[Any, Array, Array]:
        """Return the learner's new state, and the conditional value at risk and expected shortfall [sample].

        Expected shortfall is the mean of VaR + (loss − VaR)⁺ / (1 − level). That form is right on an atom, and an error
        in VaR is of the second order in it. VaR takes its derivatives in proportion to it. Few samples are in a tail,
        so it may be fitted on some `leading` variables alone.
        """
        fixed, chance = frozen(self), 1 - level
        weights = fixed.fitting / fixed.fitting.sum()
        state, rows, full = learner.tail_basis(state, fixed.variables, frozen(losses) / fixed.discount, weights, level)
        scale, regressors = fixed.discount * rows[0], jnp.concatenate([rows[1:], fixed.variables[:leading]])
        basis = with_constant(jnp.clip(standard(safe_divide(regressors, rows[0])), -3, 3))
        scaled = safe_divide(losses, scale)
        by_size = safe_divide(weights * scale, weights @ scale)
        quantile, in_tail = _quantile_regression(basis, by_size, frozen(scaled), chance)
        labels = quantile + in_tail * (scaled - quantile) / chance
        fitted = scale * projection(basis, by_size)(frozen(labels))
        # Derivatives have shapes of their own, and their noise biases nothing, so they get the full basis.
        moves = projection(full, weights * fixed.discount)(ratio * (scale * labels - fitted) / fixed.discount)
        shortfall = derivatives_from(fitted, fixed.discount * moves)
        growth = 1 + safe_divide(shortfall - frozen(shortfall), frozen(shortfall))
        return state, scale * quantile * growth, shortfall


def held_out(values: Float[Array, "... sample"], fitting: Float[Array, " sample"]) -> Array:
    """Return the mean over the samples that are not learned from, or 0 if there are none."""
    return safe_divide(frozen(values) @ (1 - fitting), jnp.sum(1 - fitting))
