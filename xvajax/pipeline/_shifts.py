"""The shifted markets from which SA-CVA's sensitivities are projected.

The exposure is simulated again in each market, on the same draws. Its change over the size of the shift is one more
profile, so the adjustments' derivatives need no second derivative along the paths.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from xvajax.calibration import Parameters
from xvajax.numerics import Array, Stage, decay_integral, library_of, pytree, static
from xvajax.pipeline._profiles import SHIFTED, Profiles


@pytree
class QuoteShifts:
    """Shifts of the quotes that any risk factor moves. Several stack on a leading axis."""

    absolute: Float[Array, "*shift moved"]
    relative: Float[Array, "*shift moved"]  # of the logarithm
    level: Float[Array, "*shift moved"]  # of the curve's log discount factors, which a par rate has over its annuity


@pytree
class MovedQuotes:
    """The quotes that any risk factor moves."""

    position: Int[Array, " moved"]
    years: Float[Array, " moved"]  # that each runs for
    is_par_rate: Bool[Array, " moved"]

    def shifted(self, quotes: Array, shift: QuoteShifts) -> jax.Array:
        old = quotes[self.position]
        annuity = decay_integral(jnp.where(self.is_par_rate, old, 0.0), self.years)
        new = old * jnp.exp(shift.relative) + shift.absolute + shift.level / annuity
        return jnp.asarray(quotes).at[self.position].set(new)


@pytree
class Shift:
    """What makes one shifted market. Several stack on a leading axis."""

    quotes: QuoteShifts
    scale: Float[Array, "*shift driver"]  # of the volatilities that are given
    in_force: Float[Array, "*shift driver segment"]  # 1 where the shifted volatility holds, and 0 before that
    references: Float[Array, "*shift name"]  # of the spreads of the names that are simulated

    def of_parameters(self, parameters: Parameters) -> Parameters:
        return replace(parameters, volatility=parameters.volatility * self.scale[:, None])


@pytree
class Shifts:
    """Every shifted market. The first has no shift, and has no name or size."""

    moved: MovedQuotes
    markets: Shift
    sizes: Float[Array, " _shift"]
    names: tuple[str, ...] = static()

    def profiles(self, exposures: Float[Array, "market ..."]) -> Profiles:
        """Return the exposure's derivative to each shift, from the exposure in each market."""
        changes = exposures[1:] - exposures[0]
        changes = changes / self.sizes.reshape(-1, *[1] * (changes.ndim - 1))
        return {SHIFTED + name: changes[number] for number, name in enumerate(self.names)}

    def stacked(self, profiles: Any) -> Float[Array, "_shift ..."]:
        """Return the profiles of `profiles`, or rows of gradients to them, on a first axis."""
        return library_of(profiles).stack([profiles[SHIFTED + name] for name in self.names])


@Stage
def shifted_quotes(quotes: Array, moved: MovedQuotes, shift: Shift, volatilities: Array | None) -> tuple[Array, None]:
    """Return the quotes of a shifted market. Any that are at the positions `volatilities` add to given ones."""
    shifted = moved.shifted(quotes, shift.quotes)
    return shifted if volatilities is None else shifted.at[volatilities].multiply(shift.scale[:, None]), None
