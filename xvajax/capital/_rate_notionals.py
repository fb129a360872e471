"""SA-CCR's effective notionals of positions in rates, on each date and by maturity bucket."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from xvajax.capital._digitals import spread_width
from xvajax.capital._rules import Rules
from xvajax.capital._sa_ccr import MarginDays, maturity_bucket, maturity_factor, supervisory_duration
from xvajax.products import Positions, RatePosition


def digital_width(option: RatePosition) -> float:
    """Return the gap between the strikes of a digital's spread, or 0 for any other option."""
    return spread_width(option.digital.strike, of_rate=True) if option.digital else 0.0


def hedging_sets_of(positions: Positions) -> dict[tuple, list[RatePosition]]:
    """Return the linear positions by netting set, currency and basis. A hedging set that is all netted has none."""
    hedging_sets: dict[tuple, list[RatePosition]] = {key: [] for key in positions.netted_rates}
    for rate in positions.rates:
        hedging_sets.setdefault(rate[:3], []).append(rate)
    return hedging_sets


def effective_notionals(
    rates: Sequence[RatePosition], times: np.ndarray, margin_days: MarginDays, rules: Rules
) -> Float[np.ndarray, "position date bucket"]:
    """Return effective notionals times the supervisory factor, which is less for a basis swap."""
    if not rates:
        return np.zeros((0, len(times), 3))
    parameters, periods = rules["sa_ccr"], np.array([np.nan * times if days is None else days for days in margin_days])
    start, end, maturity = np.array([(rate.start, rate.end, rate.maturity) for rate in rates]).T[..., None] - times
    days = periods[[rate.netting_set for rate in rates]]
    factor = np.where(np.isnan(days), maturity_factor(maturity), maturity_factor(maturity, days))
    sizes = [rate.notional * (rate.digital.payout / digital_width(rate) if rate.digital else 1) for rate in rates]
    effective = np.array(sizes) * supervisory_duration(start, end) * factor
    in_bucket = np.expand_dims(maturity_bucket(end), -1) == np.arange(3)
    scale = np.array([parameters["basis_scale"] if rate.basis[1:] else 1 for rate in rates])[:, None, None]
    return parameters["classes"]["rates"][0] * effective[..., None] * in_bucket * scale
