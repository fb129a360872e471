"""The formulas of SA-CCR (CRE52). Times are in years of 250 business days."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from xvajax.capital._rules import Rules
from xvajax.numerics import Array, Kink, normal_cdf, positive_part

TEN_DAYS = 10 / 250
SUPERVISORY_RATE = 0.05
# For each netting set, its margin period [date] in business days; or `None` if it is not margined.
MarginDays = Sequence[np.ndarray | None]


def supervisory_duration(start: np.ndarray | float, end: np.ndarray | float) -> np.ndarray:
    """Return (e^(−0.05 S) − e^(−0.05 E)) / 0.05 for a start S and an end E in years, at least ten business days."""
    rate = SUPERVISORY_RATE
    return np.maximum((np.exp(-rate * np.maximum(start, 0)) - np.exp(-rate * end)) / rate, TEN_DAYS)


def least_margin_days(trades: np.ndarray | int, rules: Rules) -> np.ndarray:
    """Return the floor on the margin period, in business days, of a netting set of so many trades."""
    limits = rules["sa_ccr"]
    is_large = trades > limits["large_set_trades"]
    return np.maximum(limits["least_margin_days"], limits["large_set_margin_days"] * is_large)


def maturity_factor(maturity: np.ndarray | float, margin_days: np.ndarray | float | None = None) -> np.ndarray:
    """Return √M, with M held between ten business days and a year; or 1.5·√(margin_days / 250) if margined."""
    if margin_days is None:
        return np.sqrt(np.clip(maturity, TEN_DAYS, 1))
    return np.full(np.shape(maturity), 1.5 * np.sqrt(margin_days / 250))


def maturity_bucket(end: np.ndarray | float) -> np.ndarray | int:
    """Return 0, 1 or 2 for a rates trade that ends in under a year, in up to five, or later."""
    return (end >= 1) * 1 + (end > 5)


def bucket_correlation(rules: Rules) -> Float[np.ndarray, "bucket bucket"]:
    """Return the correlations of the three maturity buckets of rates trades."""
    near, far = rules["sa_ccr"]["bucket_correlations"]
    return np.array([[1, near, far], [near, 1, near], [far, near, 1]])


def option_delta(log_moneyness: Array, direction: Array | float, deviation: Array | float) -> Array:
    """Return the supervisory delta of a bought call (`direction` 1) or put (−1), for `deviation` = σ·√T."""
    return normal_cdf(jnp.asarray(log_moneyness / deviation + deviation / 2)) + (direction - 1) / 2


def multiplier(uncovered: Array, add_on: Array, floor: Array, kink: Kink | None = None) -> Array:
    """Return min(1, floor + (1 − floor)·exp((V − C) / (2·(1 − floor)·AddOn))), where `uncovered` is V − C."""
    scale = jnp.where((1 - floor) * add_on > 0, 2 * (1 - floor) * add_on, 1.0)
    shortfall = jnp.where(uncovered > 0, 0.0, uncovered)
    growth = jnp.exp(shortfall / scale)
    # The kink is carried by a term of its own, which is 0 but for its density. Through the exponential, that density
    # would be weighted by the slope beside the kink, and not at it.
    return floor + (1 - floor) * (growth + (uncovered - (kink or Kink()).positive_part(uncovered) - shortfall) / scale)


def exposure(uncovered: Array, add_on: Array, floor: Array, kink: Kink, least_cost: Array | None = None) -> Array:
    """Return RC + multiplier·AddOn on paths, which is the EAD before α multiplies it.

    `uncovered` is V − C, the value less the collateral. `least_cost` is TH + MTA − NICA, for a margined set.
    """
    gain = cost = kink.positive_part(uncovered)
    if least_cost is not None:
        cost = gain + positive_part(least_cost - gain)
    return cost + add_on * multiplier(uncovered, add_on, floor, kink)


def capped_exposure(
    uncovered: Array,
    add_on: Array,
    margined_add_on: Array,
    floor: Array,
    least_cost: Array,
    is_margined: Array,
    *of_kink: Any,
) -> Array:
    """Return `exposure` with margin where `is_margined` is 1, but never more than it is without margin.

    The fields of the `Kink` come last and one by one, because `path_by_path` takes only arrays.
    """
    kink = Kink(*of_kink)
    unmargined = exposure(uncovered, add_on, floor, kink)
    return unmargined - is_margined * positive_part(
        unmargined - exposure(uncovered, margined_add_on, floor, kink, least_cost)
    )
