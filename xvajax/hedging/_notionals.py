"""The notionals whose value moves as an adjustment does."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from xvajax.calibration import StrikeOptions
from xvajax.execution import Run, finite
from xvajax.hedging._instruments import HedgeInstruments, MarketHedges
from xvajax.numerics import Array, Program
from xvajax.pipeline import by_quote_on_host
from xvajax.risk import placing, through_levels

# An option is no hedge if its vega times its volatility is under this, for each unit of annuity and of the root of
# time. It is then some five standard deviations from the money, and its notional would be absurd.
_LEAST_VEGA = 1e-8


@Program
def _unit_slopes(hedges: MarketHedges, quotes: Array, levels: Array) -> tuple[Array, Array]:
    return jax.jacrev(hedges.by_own_quotes, (0, 1))(quotes, levels, quotes, levels)


@partial(Program, effort=lambda *_: "none")
def _slopes_on_cubes(hedges: MarketHedges, quotes: Array, levels: Array, cubes: Any) -> tuple[Array, Array, Array]:
    """Return the slopes of the options on cubes to their own quotes and to the levels, and whether each has a vega.

    A cube returns each quote, whose strike may move with the forward rate. So to the first order, an option that is
    dealt is worth the quoted one, less the move of that strike times the slope in strike. No other quote matters.
    """
    spot, parts = jnp.exp(hedges.log_spot(levels)), []
    for options in hedges.cubes.smiles:
        strips, strike = options.strips(levels)
        to_strike = jax.jvp(partial(options.on_cubes, cubes, strips), (strike,), (jnp.ones_like(strike),))[1]

        def slopes(row: tuple[Array, Array, Array], options: StrikeOptions = options) -> tuple[Array, Array]:
            number, quoted, to_strike = row
            option = options.only(number)

            def value(quoted: Array, levels: Array) -> Array:
                strips, strike = option.strips(levels)
                price = strips.prices(strike, option.direction, quoted[None, None], option.shift)
                return jnp.sum((price - to_strike * strike) * spot[option.currency])

            return jax.grad(value, (0, 1))(quoted, levels)

        vega, to_levels = jax.lax.map(slopes, (jnp.arange(len(strike)), quotes[options.quote], to_strike))
        size = spot[options.currency] * jnp.sum(strips.unit * jnp.sqrt(strips.expiry), axis=-1)
        parts.append((vega, to_levels, vega * quotes[options.quote] > _LEAST_VEGA * size))
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)


@dataclass(frozen=True)
class UnitRisk:
    """The risk of a notional of 1 of each quote's instrument, on its first side."""

    market: Float[np.ndarray, "instrument quote"]  # of those that are not on credit
    to_own_quote: Float[np.ndarray, " quote"]  # a CDS that is dealt at its quote has risk to that quote alone
    # The options on cubes that have a smile. They follow the instruments of `market`.
    on_cubes: sparse.csr_array  # [option, quote]
    has_vega: Bool[np.ndarray, " option"]

    @classmethod
    def of(cls, run: Run, instruments: HedgeInstruments) -> Self:
        to_quotes, to_levels = jax.device_get(
            _unit_slopes(instruments.market, run.padded_quotes, run.market.notes.levels)
        )
        market = to_quotes[:, : len(run.quotes)] + through_levels(run, to_levels) @ placing(run)
        plan, fit = run.resolved.credit_plan, run.credit.notes
        if not np.isin(list(run.resolved.credit.pillars), run.credit_quotes).all():
            # Proxies and held hedges may be on names that are party to no netting set.
            plan = instruments.names
            fit = run.solved(instruments.names, np.asarray(run.market.value.levels)[None]).notes
        to_own_quote = by_quote_on_host(plan, np.ones(len(run.quotes)), fit.value_per_quote)
        if not len(positions := instruments.market.quote[len(market) :]):
            return cls(market, to_own_quote, sparse.csr_array((0, len(run.quotes))), np.zeros(0, bool))
        calibrated = run.market.notes.levels, run.market.value.cubes
        vega, to_levels, has_vega = finite(_slopes_on_cubes(instruments.market, run.padded_quotes, *calibrated))
        of_levels = sparse.csr_array(through_levels(run, np.eye(to_levels.shape[1]))) @ placing(run)
        vegas = sparse.csr_array((vega, (np.arange(len(vega)), positions)), shape=(len(vega), len(run.quotes)))
        return cls(market, to_own_quote, vegas + sparse.csr_array(to_levels) @ of_levels, has_vega)


def solve_hedges(instruments: HedgeInstruments, unit: UnitRisk, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the signed notional of each quote's instrument that hedges the gradient `risk`, and the risk left over.

    All are [quote]. The notionals n solve Σ_i n_i · ∂value_i/∂q = ∂adjustment/∂q for every hedgeable quote q.
    """
    hedgeable = np.isin(np.arange(len(risk)), list(instruments.tickets))
    dealable, on_cubes = np.split(instruments.market.quote, [len(unit.market)])
    hedgeable[on_cubes] = unit.has_vega
    notionals = hedgeable * risk / unit.to_own_quote
    # No other instrument has risk to a cube's quotes, so its options come first, and the rest hedge their deltas too.
    notionals[on_cubes] /= np.where(unit.has_vega, unit.on_cubes[:, on_cubes].diagonal(), 1.0)
    risk = risk - notionals[on_cubes] @ unit.on_cubes
    notionals[dealable] = np.linalg.solve(unit.market[:, dealable].T, risk[dealable])
    return finite((notionals, np.where(hedgeable, 0.0, risk - notionals[dealable] @ unit.market)))
