"""From quotes to the market that all netting sets share."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from xvajax.calibration._model import Parameters
from xvajax.exposure._valuer import Market
from xvajax.models._hull_white import Dynamics, Steps
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._roots import nan_unless
from xvajax.pipeline._plan import Plan


@pytree
class Status:
    """Which parts of a calibration succeeded."""

    curves: Array  # [curve instrument]
    swaptions: Array
    correlation: Array
    fx_options: Array
    series: Array  # [currency]: whether the fast path is accurate at the calibrated volatility

    @property
    def sound(self) -> Array:
        return jnp.all(jnp.concatenate([jnp.ravel(flags) for flags in jax.tree.leaves(self)]))


@jax.jit
def solve_curves(plan: Plan, quotes: Array, active: Array) -> tuple[Array, Array]:
    """`CurveSystem.solve`, compiled."""
    return plan.curves.solve(quotes, active)


def calibrate(plan: Plan, quotes: Array, parameters: Parameters) -> tuple[Market, Dynamics, Status]:
    """Bootstrap the curves and the model. Nothing that this returns can be trusted unless the status is sound."""
    levels, curves_met = plan.curves.solve(quotes, jnp.ones_like(plan.curves.is_par_rate))
    dynamics, model_met = plan.model.solve(quotes, levels, parameters)
    steps = Steps.of(dynamics, plan.times, plan.step_nodes)
    market = Market(
        levels,
        steps,
        dynamics.forward_variance(plan.fx_options.forwards) if plan.fx_options else None,
        jnp.stack([curve.accrued(quotes) for curve in plan.funding]) if plan.funding else None,
    )
    series = plan.collapsed.accurate(steps, parameters.reversion, plan.times) if plan.collapsed else jnp.array([True])
    return market, dynamics, Status(curves_met, *model_met, series)


def market_of(plan: Plan, quotes: Array, parameters: Parameters) -> Market:
    """The calibrated market, or one that makes every figure NaN."""
    market, _, status = calibrate(plan, quotes, parameters)
    return replace(market, levels=nan_unless(status.sound, market.levels))


def copies(market: Market, count: int) -> Market:
    """The market with a leading axis of copies."""
    return jax.tree.map(lambda values: jnp.broadcast_to(values, (count, *values.shape)), market)
