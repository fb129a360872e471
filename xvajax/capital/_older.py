"""Rules that go by gross notionals: the current exposure method, the margin schedule and the maturity ladder."""

from collections import defaultdict
from itertools import starmap

import numpy as np
from jaxtyping import Float

from xvajax.capital._rules import Rules
from xvajax.products import Gross, Positions


def gross_factor(table: str, asset_class: str, maturity: np.ndarray | float, rules: Rules) -> np.ndarray:
    """Return the share of a notional that the `cem` or `schedule` table charges, for a maturity in years."""
    band = (maturity > 1) * 1 + (maturity > 5) if table == "cem" else (maturity >= 2) * 1 + (maturity >= 5)
    return np.array(rules[table][asset_class])[band]


def gross_amount(table: str, position: Gross, times: np.ndarray, rules: Rules) -> np.ndarray:
    """Return a position's notional times its factor in the table, on each date."""
    # The margin schedule takes a cross-currency swap as a rates trade, and has one class for all commodities.
    others = {"fx": "rates" if position.swap else "fx", "precious-metal": "commodity"} if table == "schedule" else {}
    asset_class = others.get(position.asset_class, position.asset_class)
    return position.notional * gross_factor(table, asset_class, position.maturity - times, rules)


def gross_notionals(table: str, positions: Positions, rules: Rules) -> Float[np.ndarray, "date set currency"]:
    """Return the sum of each position's notional times its factor in the table."""
    amounts = positions.zeros()
    for position in positions.gross():
        amounts[:, position.netting_set, position.currency] += gross_amount(table, position, positions.times, rules)
    return amounts


def ladder_band(maturity: np.ndarray | float, coupon: float, rules: Rules) -> np.ndarray | np.intp:
    """Return the ladder's band for a maturity in years. Coupons under 3% have bands of their own."""
    bands = rules["ladder"]["high_coupon_bands" if coupon >= 0.03 else "low_coupon_bands"]
    return np.searchsorted(np.array(bands) / 12 + 1e-12, maturity)


def ladder_charge(
    long: Float[np.ndarray, "*date band"], short: Float[np.ndarray, "*date band"], rules: Rules
) -> np.ndarray:
    """Return the maturity ladder's charge on the long and the short notionals of one currency."""
    parameters = rules["ladder"]
    long, short = long * parameters["weights"], short * parameters["weights"]
    charge, zones = parameters["within_band"] * np.minimum(long, short).sum(axis=-1), []
    for net, share in zip(np.split(long - short, [4, 7], axis=-1), parameters["within_zone"], strict=True):
        charge += share * np.minimum(np.maximum(net, 0).sum(axis=-1), np.maximum(-net, 0).sum(axis=-1))
        zones.append(net.sum(axis=-1))
    near, far = parameters["between_neighbouring_zones"], parameters["between_outer_zones"]
    for first, second, share in ((0, 1, near), (1, 2, near), (0, 2, far)):
        matched = np.minimum(np.abs(zones[first]), np.abs(zones[second])) * (zones[first] * zones[second] < 0)
        zones[first], zones[second] = (zones[n] - np.sign(zones[n]) * matched for n in (first, second))
        charge += share * matched
    return charge + np.abs(zones).sum(axis=0)


def ladder_profile(positions: Positions, rules: Rules) -> Float[np.ndarray, "date set currency"]:
    """Return the ladder's charge on each netting set alone, in each currency."""
    times, bands = positions.times, len(rules["ladder"]["weights"])
    ladders: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros((2, len(times), bands)))
    for leg in starmap(positions.bond, positions.legs):
        band = ladder_band(np.minimum(leg.end - times, leg.reset), leg.coupon, rules)
        ladder = ladders[leg.netting_set, leg.currency]
        ladder[(leg.notional < 0) * 1, np.arange(len(times)), band] += np.abs(leg.notional)
    charges = positions.zeros()
    for (netting_set, currency), ladder in ladders.items():
        charges[:, netting_set, currency] = ladder_charge(ladder[0], ladder[1], rules)
    return charges
