"""The quotes as the calibrated curves and model give them back."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from xvajax.calibration import CubeSystem, Parameters
from xvajax.curves import CurveSystem
from xvajax.numerics import Array, Program, nan_unless
from xvajax.pipeline._market import MarketFit, by_quote, calibrate, credit, effort_of_size
from xvajax.pipeline._plan import CreditPlan, MarketPlan


def market_implied(plan: MarketPlan, quotes: Float[Array, " quote"], fit: MarketFit) -> Float[Array, " quote"]:
    """Return `quotes`, with each curve, volatility and correlation quote replaced by the model's value of it."""
    implied = jnp.asarray(plan.model.implied(quotes, fit.levels, fit.dynamics))
    return implied.at[plan.curves.quote[: len(fit.curves_met)]].set(plan.curves.implied(fit.levels))


market_implied_program = Program(market_implied, effort_of_size)


@jax.jit
def volatility_cubes(curves: CurveSystem, system: CubeSystem, quotes: Array) -> dict[tuple[str, str], Any]:
    """Bootstrap the curves, and return the cubes of swaptions and caps. They are NaN if any quote is not met."""
    levels, curves_met = curves.solve(quotes, jnp.ones_like(curves.is_par_rate))
    cubes, reports = system.solve(quotes, levels)
    all_met = jnp.stack([curves_met.all(), *(report["met"] for report in reports.values())]).all()
    return jax.tree.map(lambda values: nan_unless(all_met, values), cubes)


@jax.jit
def implied_quotes(market_plan: MarketPlan, credit_plan: CreditPlan, quotes: Array, parameters: Parameters) -> Array:
    """Calibrate, and return the model's value of every quote, or NaN if the calibration failed."""
    market, fit = calibrate.function(quotes, market_plan, parameters)
    _, names = credit.function((market.levels[None], credit_plan.own_quotes(quotes)), credit_plan)
    implied = by_quote(credit_plan, market_implied(market_plan, quotes, fit), names.implied)
    return nan_unless(jnp.all(names.met), implied)
