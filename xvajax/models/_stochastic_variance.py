"""What the models with a stochastic variance share: its driver is correlated with the price, and with no short rate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from xvajax._errors import InputError
from xvajax.calibration import Report
from xvajax.numerics import Array, safe_divide, safe_sqrt
from xvajax.simulation import Drivers, Dynamics, VolatilityShock


def rate_drivers(drivers: Drivers) -> Int[np.ndarray, " rate"]:
    """Return the positions of the drivers of short rates."""
    return np.array([n for n, driver in enumerate(drivers.names[: len(drivers.currencies)]) if driver])


def most_correlation(dynamics: Dynamics, driver: Array, rates: Array) -> Array:
    """Return the largest correlation that a price's `driver` can have with one that is independent of the `rates`."""
    with_rates = dynamics.correlation[driver, rates]
    among = dynamics.correlation[rates][:, rates] + 1e-12 * np.eye(len(rates))
    return safe_sqrt(1 - with_rates @ jnp.linalg.solve(among, with_rates))


def variance_shock(correlation: Array, shock: VolatilityShock) -> Array:
    """Return a standard normal that has this `correlation` with the price's whole shock."""
    assert shock.noise is not None
    correlation = jnp.clip(safe_divide(correlation, shock.share), -0.9995, 0.9995)
    return correlation * shock.price + jnp.sqrt(1 - correlation**2) * shock.noise[0]


def correlation_error(report: Report, name: str, key: str) -> InputError:
    """Return the error for a correlation that is past the `most` in a report."""
    correlation, most = float(report["parameters"][f"{name}/correlation"]), float(report["most"])
    problem = f"{correlation:.3g} is past the ±{most:.3g} that the correlations of {name} with short rates"
    return InputError(f"{problem} leave; lower those, or give a smaller one", "job.toml", f"{key}.correlation")
