"""The deltas of CVA and of a CDS to a name's par spreads, as they will stand on each later date.

On a later date the name is quoted at today's tenors, and its hazard rate is constant between them. With A the risky
annuity to a tenor and σ its par spread over the loss given default, the curve solves Σ (hazard rate − σ)·ΔA = 0 for
each tenor. A gradient to the hazard rates goes back through those equations to the spreads. The loss given default
cancels. All amounts are discounted to today, and are weighted by the name's survival to the date.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.capital._sa_cva import SPREAD_TENORS
from xvajax.numerics import Array, decay_integral, hats, pytree, safe_divide

# A CDS accrues ACT/360.
ACCRUAL = 365 / 360
_FAR = 1e3  # years


def _extended(at: Array, times: Float[Array, " knot"], accrued: Float[Array, " knot"]) -> Array:
    """Interpolate an accrued rate. Past the last time it goes on at its average."""
    return jnp.interp(at, times, accrued) + jnp.maximum(at - times[-1], 0) * accrued[-1] / times[-1]


class _Legs(NamedTuple):
    """A CDS's legs from each date to each tenor, for a name that is alive on that date.

    The slopes are to the hazard rate that ends at the tenor, and leave out terms that cancel in a contract at par.
    """

    annuity: Float[Array, "grid pillar"]
    protection: Float[Array, "grid pillar"]
    annuity_slope: Float[Array, "grid pillar"]
    protection_slope: Float[Array, "grid pillar"]

    @classmethod
    def between(cls, edges: Float[Array, "grid edge"], times: Array, hazard: Array, discount: Array) -> Self:
        """Value the legs over the periods between `edges`, from the accrued `hazard` and `discount` rates."""
        defaults = _extended(edges, times, hazard)
        decay, width = defaults + _extended(edges, times, discount), jnp.diff(edges)
        mean = jnp.exp(decay[:, :1] - decay[:, :-1]) * decay_integral(jnp.diff(decay), 1.0)
        annuity, protection = mean * width, mean * jnp.diff(defaults)
        # The mean time into a period, under its risky discounting.
        middle = width * (1 / 2 - jnp.diff(decay) / (12 + jnp.diff(decay) ** 2 / 5))
        annuities, protections = jnp.cumsum(annuity, axis=1), jnp.cumsum(protection, axis=1)
        slopes = width * annuities - middle * annuity, annuity + width * protections - middle * protection
        return cls(annuities, protections, *slopes)

    def to_spreads(self, to_hazards: Float[Array, "grid pillar"]) -> Float[Array, "grid pillar"]:
        """Take a gradient to the hazard rates, per unit of loss given default, back to the par spreads."""

        def back(later: tuple[Array, Array], pillar: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
            gradient, spread, to_annuity, to_protection = pillar
            left = gradient - to_protection * later[0] + to_annuity * later[1]
            notional = safe_divide(left, to_protection - spread * to_annuity)
            return (later[0] + notional, later[1] + notional * spread), notional

        spreads, nothing = safe_divide(self.protection, self.annuity), jnp.zeros(len(to_hazards))
        by_pillar = to_hazards.T, spreads.T, self.annuity_slope.T, self.protection_slope.T
        return ACCRUAL * self.annuity * jax.lax.scan(back, (nothing, nothing), by_pillar, reverse=True)[1].T


@pytree
class SpreadTenors:
    """The tenors at which some names are quoted, and how far each of SA-CVA's tenors moves them."""

    ends: Float[Array, "name pillar"]  # in years; padding repeats the last
    moves: Float[Array, "name pillar tenor"]

    @classmethod
    def of(cls, ends: Float[np.ndarray, "name pillar"]) -> Self:
        moves = hats(ends.ravel(), np.array(list(SPREAD_TENORS.values())))
        return cls(ends, moves.reshape(*ends.shape, len(SPREAD_TENORS)))

    def of_cva(
        self,
        times: Float[Array, " grid"],
        hazard: Float[Array, "grid name"],
        discount: Float[Array, "grid name"],
        stake: Float[Array, "grid name"],
    ) -> Float[Array, "name tenor grid"]:
        """Return the deltas of the CVA that is left on each date.

        `hazard` and `discount` are accrued rates. `stake` is what CVA, per unit of loss given default, loses for each
        unit that the hazard accrued by a date rises.
        """

        def of_name(ends: Array, moves: Array, hazard: Array, discount: Array, later: Array) -> Array:
            edges = jnp.append(0.0, ends)
            # The last hazard rate holds for ever.
            reach = times[:, None] + jnp.where(edges < ends[-1], edges, _FAR)
            legs = _Legs.between(times[:, None] + edges, times, hazard, discount)
            return (legs.to_spreads(jnp.diff(jnp.interp(reach, times, later))) @ moves).T

        later = jnp.maximum(times - times[:, None], 0) @ stake
        return jax.vmap(of_name, (0, 0, 1, 1, 1))(self.ends, self.moves, hazard, discount, later)

    def of_protection(
        self,
        times: Float[Array, " grid"],
        knots: Float[Array, " knot"],
        hazard: Float[Array, "knot name"],
        discount: Float[Array, " knot"],
        maturity: Float[Array, " name"],
    ) -> Float[Array, "name tenor grid"]:
        """Return the deltas of protection on each name, bought today at par on a notional of 1.

        `hazard` and `discount` are rates accrued to the `knots`. The first of the `times` must be 0.
        """

        def of_name(ends: Array, moves: Array, hazard: Array, maturity: Array) -> Array:
            edges = times[:, None] + jnp.append(0.0, ends)
            left = jnp.minimum(edges, jnp.maximum(maturity, times[:, None]))
            quoted, held = (_Legs.between(dates, knots, hazard, discount) for dates in (edges, left))
            coupon = held.protection[0, -1] / held.annuity[0, -1]
            value = held.protection[:, -1:] - coupon * held.annuity[:, -1:]
            to_hazards = held.protection_slope - coupon * held.annuity_slope - jnp.diff(left) * value
            return (quoted.to_spreads(to_hazards) @ moves).T * jnp.exp(-jnp.interp(times, knots, hazard + discount))

        return jax.vmap(of_name, (0, 0, 1, 0))(self.ends, self.moves, hazard, maturity)
