"""SA-CCR (CRE52) and the reduced BA-CVA (MAR50). Times are in years."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from xvajax.capital import _rules as rules
from xvajax.numerics._arrays import Array
from xvajax.numerics._kinks import decay_integral, positive_part

TEN_DAYS = 10 / 250


def supervisory_duration(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """(e^(−0.05 S) − e^(−0.05 E)) / 0.05, at least ten business days."""
    rate = rules.SUPERVISORY_RATE
    return np.maximum((np.exp(-rate * np.maximum(start, 0)) - np.exp(-rate * end)) / rate, TEN_DAYS)


def maturity_factor(maturity: np.ndarray) -> np.ndarray:
    """√M for M between ten business days and a year, and 0 once the trade is over."""
    return np.sqrt(np.clip(maturity, TEN_DAYS, 1)) * (maturity > 0)


def option_delta(log_moneyness: Array, direction: Array, deviation: Array) -> Array:
    """The supervisory delta of a bought call (`direction` 1) or put (−1), for `deviation` = σ·√T."""
    return direction * ndtr(direction * (log_moneyness / deviation + deviation / 2))


def exposure_at_default(value: Array, add_on: Array) -> Array:
    """α·(V⁺ + m·AddOn) on paths, with m = min(1, 0.05 + 0.95·exp(V / (1.9·AddOn)))."""
    floor, gain = rules.MULTIPLIER_FLOOR, positive_part(value)
    exponent = (value - gain) / (2 * (1 - floor) * jnp.where(add_on > 0, add_on, 1.0))
    return rules.ALPHA * (gain + add_on * (floor + (1 - floor) * jnp.exp(exponent)))


def cva_capital_per_ead(weight: Array, maturity: Array) -> Array:
    """The reduced BA-CVA capital of a counterparty alone, per unit of a netting set's EAD: 0.65·RW·M·DF(M)/α."""
    return rules.CVA_SCALAR * weight * decay_integral(rules.SUPERVISORY_RATE, jnp.maximum(maturity, 1.0)) / rules.ALPHA
