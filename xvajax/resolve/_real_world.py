"""Makes real-world paths from those of the pricing measure, by adding a drift to the draws."""

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError, located
from xvajax.calibration import MarketData, check_third_factor, driver_of
from xvajax.market import Quotes
from xvajax.numerics import Array, Program
from xvajax.pipeline import MarketPlan
from xvajax.resolve._portfolio import Portfolio
from xvajax.resolve._setup import SimulationSetup
from xvajax.simulation import Drivers, Dynamics, Steps, as_draws


def real_world_drift(
    setup: SimulationSetup, portfolio: Portfolio, quotes: Quotes
) -> Float[np.ndarray, " driver"] | None:
    """Return each driver's real-world drift, or `None` if the job has no `[real_world]`."""
    if not setup.job.real_world:
        return None
    market, drifts = MarketData(quotes, setup.curves, portfolio.fixings, portfolio.conventions), dict[str, float]()
    for factor, drift in setup.job.real_world.drifts.items():
        with located(f"{setup.job.where}: real_world.drifts.{factor}"):
            if (driver := driver_of(factor, market)) in drifts:
                raise InputError("repeats the same pair the other way round; keep one of them")
            check_third_factor(driver, setup.model.drivers.names)
            if ":" in driver and any(
                smile.of_forwards and smile.first == driver[:3] for smile in setup.model.drivers.smiles
            ):
                raise InputError("is not supported for a further factor of the market model; remove it")
        drifts[driver] = drift if driver == factor else -drift
    return np.array([drifts.get(name, 0.0) for name in setup.model.drivers.names])


@Program
def _draw_means(
    dynamics: Dynamics, steps: Steps, plan: MarketPlan, drift: Float[Array, " driver"]
) -> Float[Array, "date draw"]:
    return as_draws(steps, dynamics.links, dynamics.shock_means(plan.times, plan.step_nodes, drift)[..., None])[..., 0]


def draw_means(drivers: Drivers, drift: np.ndarray, dynamics: Dynamics, steps: Steps, plan: MarketPlan) -> np.ndarray:
    """Return the means [date, draw] of the draws under which each driver has its `drift`."""
    volatility = np.asarray(dynamics.volatility)
    for name, driver_drift, times, levels in zip(drivers.names, drift, drivers.steps, volatility, strict=True):
        if driver_drift and not levels[: len(times) + 1].all():
            raise InputError("is not supported where the volatility is 0; give it one", key=f"real_world.drifts.{name}")
    return np.asarray(_draw_means(dynamics, steps, plan, drift))
