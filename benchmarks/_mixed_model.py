"""The second book's model in NumPy, from ORE's reports of its curves and calibration. It uses nothing of xvajax.

Each currency has a linear Gauss-Markov state z, with the variance zeta(t) and the loading H(t). Paths are under the
measure of the euro's numeraire in that model, as ORE's are. Time is in days from today, and currency 0 is the euro.
"""

import xml.etree.ElementTree as ET
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks._mixed_market import CORRELATIONS, MARGIN_PERIOD, OVERNIGHT, REVERSION, SPOTS, TODAY

CURRENCIES = list(OVERNIGHT)
_FACTORS = [f"IR:{name}" for name in CURRENCIES] + [f"FX:{name}EUR" for name in SPOTS]


def days(dates: pd.Series | list[str]) -> np.ndarray:
    """Return the days from today to each date."""
    return np.asarray((pd.DatetimeIndex(dates) - pd.Timestamp(TODAY)).days)


class Paths(NamedTuple):
    """Arrays [currency, path] by day."""

    state: dict[int, np.ndarray]
    account: dict[int, np.ndarray]  # the logarithm of a unit that has earned the short rate since today
    price: dict[int, np.ndarray]  # in euros


class Model:
    """Curves and volatilities on each day, as arrays [currency or factor, day]."""

    def __init__(self, reports: Path) -> None:
        curves = pd.read_csv(reports / "curves.csv")
        months = days(curves["Date"])
        years = np.arange(months[-1]) / 365

        def curve(name: str) -> np.ndarray:
            return np.exp(np.interp(365 * years, [0, *months], [0, *np.log(curves[name])]))

        self.grid = np.array([0, *months[2:240:3]])
        self.discount = np.array([curve(name) for name in CURRENCIES])
        self.survival = np.array([curve(name) for name in ("CPTY_A", "BANK")])
        calibration = ET.parse(reports / "calibration.xml")
        volatilities = []
        for node in (*calibration.iterfind(".//LGM/Volatility"), *calibration.iterfind(".//CrossCcyLGM/Sigma")):
            steps, levels = (np.array(node.findtext(tag, "").split(","), float) for tag in ("TimeGrid", "InitialValue"))
            volatilities.append(levels[np.searchsorted(steps, years + 0.5 / 365)])
        self.slope = np.exp(-REVERSION * years)
        self.loading = (1 - self.slope) / REVERSION
        self.volatility = np.array(volatilities)
        self.volatility[:3] /= self.slope
        self.variance = _integral(self.volatility[:3] ** 2)

    def bond(self, currency: int, day: np.ndarray | int, end: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the price on `day` of a unit that is paid on `end`. The arguments broadcast."""
        near, far = self.loading[day], self.loading[end]
        exponent = (near - far) * state + (near**2 - far**2) * self.variance[currency, day] / 2
        return self.discount[currency, end] / self.discount[currency, day] * np.exp(exponent)

    def numeraire(self, day: int, state: np.ndarray) -> np.ndarray:
        """Return the numeraire, given the euro's state."""
        loading = self.loading[day]
        return np.exp(loading * state + loading**2 * self.variance[0, day] / 2) / self.discount[0, day]

    def short_rate(self, day: int, state: np.ndarray) -> np.ndarray:
        """Return the euro's short rate."""
        forward = 365 * np.log(self.discount[0, day] / self.discount[0, day + 1])
        return forward + self.slope[day] * (state + self.loading[day] * self.variance[0, day])

    def simulate(self, wanted: np.ndarray, paths: int, seed: int) -> Paths:
        """Return antithetic paths on the `wanted` days, in steps of at most a week."""
        correlation = np.eye(len(_FACTORS))
        for pair, value in CORRELATIONS.items():
            first, second = map(_FACTORS.index, pair)
            correlation[first, second] = correlation[second, first] = value
        rates, fx = self.volatility[:3], self.volatility[3:]
        # No price is correlated with a rate, so neither has a quanto drift.
        drift = _integral(self.loading * rates * (correlation[0, :3, None] * rates[0] - rates))
        carry = _integral(self.loading * self.slope * self.variance) - np.log(self.discount)
        variance, mixing = _integral(self.volatility**2), np.linalg.cholesky(correlation)
        random, spots = np.random.default_rng(seed), 1 / np.array([1, *SPOTS.values()])[:, None]
        shocks, state, earned = np.zeros((3 + len(fx), paths)), np.zeros((3, paths)), np.zeros((3, paths))
        found, before = Paths({}, {}, {}), 0
        for day in np.union1d(wanted, np.arange(0, wanted.max(), 7)):
            draws = mixing @ random.standard_normal((len(shocks), paths // 2))
            shocks += np.sqrt(variance[:, [day]] - variance[:, [before]]) * np.hstack([draws, -draws])
            state, earlier = shocks[:3] + drift[:, [day]], state
            earned = earned + (state + earlier) / 2 * (self.loading[day] - self.loading[before])
            found.state[day], found.account[day], before = state, earned + carry[:, [day]], day
            if day in self.grid or day - MARGIN_PERIOD in self.grid:
                martingale = np.vstack([np.zeros(paths), shocks[3:] - variance[3:, [day]] / 2])
                found.price[day] = spots * np.exp(found.account[day][0] - found.account[day] + martingale)
        return found


def _integral(daily: np.ndarray) -> np.ndarray:
    """Return the integral over time in years, up to the start of each day."""
    return (np.cumsum(daily, axis=-1) - daily) / 365
