"""A synthetic path of a job's quotes, with a crisis in it. Nothing here is fitted to data.

The curves of one currency share a level, a slope and a hump, and differ by a small basis. One factor for the appetite
for risk ties rates, spreads, currencies and volatilities together. Days have fat tails, and are rougher in the crisis.
"""

import re
from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import xvajax

# The crisis starts on this day, builds up over so many, and then halves in so many.
ONSET, BUILD_UP, HALF_LIFE = 100, 15, 60
RATES = ("ois", "swap", "deposit", "fra")
UNITS = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12, "Y": 1.0}


def years_of(quote: str, today: pd.Timestamp) -> float:
    """The first date or tenor in a quote's id, in years."""
    if date := re.search(r"/(\d{4}-\d\d(-\d\d)?)", quote):
        return max((pd.Timestamp(date[1]) - today).days / 365, 0.0)
    tenor = re.search(r"/(\d+)([DWMY])", quote)
    return int(tenor[1]) * UNITS[tenor[2]] if tenor else 0.0


class Market:
    """The factors, each of which is an array by day that starts at 0."""

    def __init__(self, days: int, seed: int, crisis: bool) -> None:
        self.random, since = np.random.default_rng(seed), np.arange(days + 1) - ONSET
        self.stress = crisis * np.clip(since / BUILD_UP, 0, 1) * 0.5 ** (np.maximum(since - BUILD_UP, 0) / HALF_LIFE)
        self.roughness = (1 + 1.5 * self.stress**2) * np.sqrt(6 / self.random.chisquare(8, days + 1))
        self.shocks = cache(lambda *name: self.random.standard_normal(days + 1) * self.roughness * (since > -ONSET))

    def factor(
        self, *name: str, size: float, appetite: float = 0.0, shared: float = 0.0, memory: float = 250.0
    ) -> np.ndarray:
        """A walk with a calm day's `size`, which forgets over `memory` days.

        `appetite` is its correlation with the appetite for risk, and it has the share `shared` of the rest of its
        variance in common with the other factors of its first name.
        """
        own = shared**0.5 * self.shocks(name[0], "all") + (1 - shared) ** 0.5 * self.shocks(*name)
        shocks = appetite * self.shocks("appetite") + (1 - appetite**2) ** 0.5 * own
        return size * lfilter([1.0], [1.0, -np.exp(-1 / memory)], shocks)

    def rate(self, currency: str, years: float) -> np.ndarray:
        """The move of a currency's swap rates. In the crisis they fall, and the short ones fall most."""
        slope = -np.expm1(-(decay := max(years, 0.01) / 2.5)) / decay
        level = self.factor("level", currency, size=4.5e-4, appetite=0.4, shared=0.55)
        # Central banks hold the shortest rates, so those move least from day to day.
        tilt = self.factor("slope", currency, size=3e-4, shared=0.4) - 0.7 * level
        hump = self.factor("hump", currency, size=7e-4, shared=0.4, memory=60)
        return level + slope * tilt + (slope - np.exp(-decay)) * hump - self.stress * (0.005 + 0.006 * slope)

    def spread(self, name: str, years: float) -> np.ndarray:
        """The factor on a name's credit spreads. In the crisis they double, and their curve flattens."""
        level = self.factor("credit", name, size=0.022, appetite=-0.6, shared=0.3) + 0.7 * self.stress
        tilt = self.factor("tilt", name, size=0.008, memory=40) + 0.3 * level
        return np.exp(level + tilt * (np.exp(-years / 4) - np.exp(-5 / 4)))

    def volatility(self, name: str, years: float) -> np.ndarray:
        """The factor on implied volatilities, of which the short ones move most."""
        level = self.factor("volatility", name, size=0.018, appetite=-0.45, shared=0.4, memory=80) + 0.4 * self.stress
        return np.exp(level * (0.35 + 0.65 * np.exp(-years / 3)))

    def currency(self, name: str) -> np.ndarray:
        """The log of a currency's worth. Havens rise when the appetite for risk falls."""
        haven = {"USD": 1.0, "JPY": 1.0, "CHF": 1.0, "EUR": 0.0}.get(name, -0.6)
        return self.factor("fx", name, size=0.0033, appetite=-0.4 * haven, memory=1e3) + 0.06 * haven * self.stress

    def basis(self, first: str, second: str, years: float) -> np.ndarray:
        """The move of a cross-currency basis, as a spread on the first currency."""
        pair, sign = "".join(sorted((first, second))), 1 if first < second else -1
        level = self.factor("xccy", pair, size=6e-5, appetite=0.3, shared=0.4, memory=80) - 0.002 * self.stress
        return sign * level * (0.4 + 0.6 * np.exp(-years / 3))

    def index(self, name: str, years: float) -> np.ndarray:
        """The move of a term index's spread over the overnight rate."""
        level = self.factor("index", name, size=2.5e-5, appetite=-0.3, shared=0.6, memory=80) + 0.001 * self.stress
        return bool(re.search(r"-\d+[WM]$", name)) * level * (0.3 + 0.7 * np.exp(-years / 3))


def path_of(quote: str, value: float, years: float, market: Market, job: xvajax.Job) -> np.ndarray:
    """One quote by day. A kind that is not listed here stays where it is."""
    kind, name, *rest = quote.split("/")
    noise = market.factor("noise", quote, size=1.0, memory=3)
    if kind in RATES or kind in ("future", "future_1m"):
        move = market.rate(name[:3], years) + market.index(name, years) + 1.5e-5 * noise
        return value + move * (1 if kind in RATES else -100)
    if kind == "basis":
        return value + market.index(rest[0], years) - market.index(name, years) + 0.5e-5 * noise
    if kind == "xccy":
        return value + market.basis(name[:3], rest[0][:3], years) + 1e-5 * noise
    if kind in ("fx", "fx_points"):
        first, second = name[:3], name[3:]
        spots = {row.quote: row.value for row in job.quotes}
        spot = spots.get(f"fx/{name}") or 1 / spots.get(f"fx/{second}{first}", 1.0)
        carry = market.rate(second, years) - market.rate(first, years) - market.basis(first, second, years)
        return (value + spot * years * carry) * np.exp(market.currency(first) - market.currency(second))
    if kind == "cds":
        return value * market.spread(name, years) * np.exp(0.002 * noise)
    if kind == "funding":
        return value * market.spread(job.bank or "funding", years) ** 0.6
    if kind.startswith(("swaption", "cap")) or kind.endswith(("_smile", "fx_vol", "ty_vol", "inflation_vol")):
        return (
            value
            * market.volatility(name[:3] if kind.startswith(("swaption", "cap")) else name, years)
            * np.exp(0.002 * noise)
        )
    if kind in ("equity", "commodity"):
        return value * np.exp(market.factor(kind, name, size=0.012, appetite=0.7, shared=0.5) - 0.3 * market.stress)
    if kind == "inflation":
        return value + market.factor(kind, name, size=2e-4, appetite=0.4) - 0.004 * market.stress + 2e-5 * noise
    return np.full(len(noise), value)


def synthetic_path(job: xvajax.Job, days: int = 260, seed: int = 0, *, crisis: bool = True) -> pd.DataFrame:
    """[date, quote]: today's quotes, and those of so many weekdays after it."""
    market, today = Market(days, seed, crisis), pd.Timestamp(job.as_of)
    paths = {row.quote: path_of(row.quote, row.value, years_of(row.quote, today), market, job) for row in job.quotes}
    return pd.DataFrame(paths, pd.DatetimeIndex([today, *pd.bdate_range(today + pd.Timedelta(days=1), periods=days)]))
