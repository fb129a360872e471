"""The sensitivities of hedges to SA-CVA's risk factors on each grid date, as the hedges run off."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from xvajax.capital import Sensitivities, SpreadTenors
from xvajax.curves import CreditContracts, CreditCurve, CurveSystem
from xvajax.numerics import Array, Lookup, Stage, decay_integral, nan_unless, pytree, safe_divide
from xvajax.pipeline._shifts import MovedQuotes, QuoteShifts


class Instruments(Protocol):
    """A pytree that values the hedge instruments that are not on credit."""

    @property
    def curves(self) -> CurveSystem: ...

    def values(self, quotes: Array, levels: Array, dealt: Array, dealt_levels: Array) -> Array: ...


@pytree
class HeldProtections:
    """Some CDS, each on a notional of 1."""

    curves: CreditCurve  # [cds]: of its name
    contracts: CreditContracts
    tenors: SpreadTenors
    maturity: Float[Array, " cds"]  # in years
    given_alive: Bool[Array, " cds"]  # whether its deltas are those for a name that is still alive
    knots: Float[Array, " knot"]  # times that span the grid and the CDS
    log_discount: Lookup  # [knot]

    def deltas(self, levels: Array, quotes: Array, times: Array) -> Float[Array, "cds tenor grid"]:
        def accrued(curve: CreditCurve, own_quotes: Array) -> Array:
            hazards, met = curve.solve(own_quotes, self.contracts, levels)
            return nan_unless(jnp.all(met), curve.accrued(hazards, jnp.append(self.knots, times)))

        hazard, on_grid = jnp.split(jax.vmap(accrued)(self.curves, quotes[self.curves.quote]).T, [len(self.knots)])
        deltas = self.tenors.of_protection(times, self.knots, hazard, -self.log_discount(levels), self.maturity)
        return deltas * jnp.exp(on_grid * self.given_alive).T[:, None]


@pytree
class HeldInstruments:
    """Some hedges that are not on credit, each on a notional of 1.

    A delta to a price lasts until the hedge matures. A vega, or a delta to a curve, shrinks with the time that is left,
    or for a swap with its annuity; and the delta moves to the tenors around that time.
    """

    instruments: Instruments
    chosen: Int[Array, " hedge"]  # among the instruments
    quote: Int[Array, " hedge"]
    moved: MovedQuotes
    shifts: QuoteShifts  # [factor]
    sizes: Float[Array, " factor"]
    maturity: Float[Array, " hedge"]  # in years
    is_par_rate: Bool[Array, " hedge"]
    shrinks: Bool[Array, "hedge factor"]
    same_curve: Float[Array, "factor factor"]
    tenors: Float[Array, "hedge factor grid"]  # each tenor's share of a delta at the time that is left

    def sensitivities(self, levels: Array, quotes: Array, times: Array) -> Float[Array, "hedge factor grid"]:
        curves = self.instruments.curves
        shifted = jnp.vstack([quotes, jax.vmap(self.moved.shifted, (None, 0))(quotes, self.shifts)])
        solved = jax.lax.map(lambda market: curves.solve(market, jnp.ones_like(curves.is_par_rate))[0], shifted)
        values = jax.vmap(self.instruments.values, (0, 0, None, None))(
            shifted, levels + (solved - solved[0]), quotes, levels
        )[:, self.chosen]
        today = (values[1:] - values[0]).T / self.sizes
        rate, maturity = jnp.where(self.is_par_rate, quotes[self.quote], 0.0)[:, None], self.maturity[:, None]
        left = 1 - safe_divide(decay_integral(rate, times), decay_integral(rate, maturity))
        share = jnp.where(self.shrinks[..., None], left[:, None], 1.0) * (times < maturity)[:, None]
        return share * (today[..., None] + (today @ self.same_curve)[..., None] * (self.tenors - self.tenors[..., :1]))


@pytree
class HedgePositions:
    """Hedges that SA-CVA counts, with their notionals: first those of the CDS, and then those of the others."""

    times: Float[Array, " grid"]  # in years
    protections: HeldProtections | None
    others: HeldInstruments | None
    nothing: Sensitivities  # has no rows
    notionals: Float[Array, " position"]

    def units(self, levels: Array, quotes: Array) -> Sensitivities:
        """Return the sensitivities of a notional of 1 in each hedge."""
        return Sensitivities(
            self.protections.deltas(levels, quotes, self.times) if self.protections else self.nothing.spreads,
            self.others.sensitivities(levels, quotes, self.times) if self.others else self.nothing.market,
        )


def sized(units: Sensitivities, notionals: Float[Array, " position"]) -> Sensitivities:
    """Return the sensitivities of some hedges, from those of a notional of 1 in each."""
    protection, others = jnp.split(notionals[:, None, None], [len(units.spreads)])
    return Sensitivities(protection * units.spreads, jnp.sum(others * units.market, axis=0, keepdims=True))


@Stage
def hedge_sensitivities(inputs: tuple[Array, Array], hedges: HedgePositions) -> tuple[Sensitivities, Sensitivities]:
    """Return the hedges' sensitivities, and then those of a notional of 1 in each. `inputs` are levels and quotes."""
    units = hedges.units(*inputs)
    return sized(units, hedges.notionals), units
