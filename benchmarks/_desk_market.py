"""The synthetic market of the desk's book, on any weekday since 2012."""

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

FIRST_DAY, _WEEKDAYS = np.datetime64("2025-10-15"), np.busday_offset("2012-01-02", np.arange(4500))
E3, E6, HICP = "EUR-EURIBOR-3M", "EUR-EURIBOR-6M", "EUR-HICPXT"
OVERNIGHT = {"EUR": "EUR-ESTR", "USD": "USD-SOFR", "GBP": "GBP-SONIA", "JPY": "JPY-TONA"}
FOREIGN = ("USD", "GBP", "JPY")
# Par rates in percent, at these terms in years.
_TERMS = (0, 1, 2, 5, 10, 20, 30, 50)
_PAR = {
    "EUR": (1.93, 1.86, 1.89, 2.12, 2.44, 2.72, 2.70, 2.50),
    "USD": (4.10, 3.50, 3.29, 3.33, 3.59, 3.87, 3.82, 3.50),
    "GBP": (3.97, 3.75, 3.64, 3.71, 4.00, 4.37, 4.44, 4.20),
    "JPY": (0.48, 0.74, 0.90, 1.13, 1.48, 2.15, 2.45, 2.60),
}
# Rates less those of the first day, in percent, and FX rates, in the Octobers of these years.
_YEARS = (2012, 2016, 2020, 2021, 2022, 2023, 2024, 2025)
_HISTORY = {
    "EUR": (-0.8, -2.0, -2.6, -2.3, 0.3, 1.0, 0.4, 0),
    "USD": (-2.0, -2.0, -3.0, -2.3, 0.4, 1.0, 0.4, 0),
    "GBP": (-2.1, -2.9, -3.5, -2.8, 0.5, 0.8, 0.3, 0),
    "JPY": (-0.5, -0.8, -0.7, -0.7, -0.5, -0.3, -0.3, 0),
    "EURUSD": (1.29, 1.10, 1.17, 1.16, 0.98, 1.06, 1.09, 1.163),
    "EURGBP": (0.81, 0.89, 0.90, 0.85, 0.87, 0.87, 0.84, 0.869),
    "EURJPY": (103, 114, 124, 132, 145, 158, 163, 176),
}
_RATE_VOLATILITY_BP = {"EUR": 74, "USD": 88, "GBP": 82, "JPY": 48}
_FX_VOLATILITY_PERCENT, _BASIS_BP = {"USD": 6.9, "GBP": 5.3, "JPY": 8.9}, {"USD": -6, "GBP": -9, "JPY": 28}
_CORRELATIONS = f"""EUR/USD=.55 EUR/GBP=.6 USD/GBP=.5 EUR/JPY=.25 USD/JPY=.3 GBP/JPY=.2 EUR/EURUSD=.15 USD/EURUSD=-.2
EUR/EURGBP=.1 GBP/EURGBP=-.15 EUR/EURJPY=.25 JPY/EURJPY=-.1 EURUSD/EURGBP=.4 EURUSD/EURJPY=.35 EUR/{HICP}=.1
EUR/{HICP}:real=.8 USD/{HICP}:real=.45 GBP/{HICP}:real=.5 JPY/{HICP}:real=.2 EURJPY/{HICP}:real=.2"""
_PILLARS = (1, 2, 3, 4, 5, 7, 10, 12, 15, 20, 25, 30, 40)
_CDS_OVER_FIVE_YEARS = {1: 0.45, 3: 0.74, 5: 1, 7: 1.15, 10: 1.27}
_SEED = 1
Quotes = Iterator[tuple[str, str]]


def draws(*key: str | int) -> np.random.Generator:
    """Return one thing's own random numbers, which are the same on every day."""
    return np.random.default_rng(list(repr((_SEED, *key)).encode()))


@cache
def _walk(name: str) -> np.ndarray:
    """Return a slowly reverting walk [weekday] with unit steps, which is 0 on the first day."""
    path = np.convolve(draws(name).normal(size=len(_WEEKDAYS)), 0.98 ** np.arange(250))[: len(_WEEKDAYS)]
    return path - path[_WEEKDAYS.searchsorted(FIRST_DAY)]


class Market:
    """The market of one date."""

    def __init__(self, date: np.datetime64) -> None:
        self.date, self._year = date, 2025 + (date - FIRST_DAY).astype(int) / 365.25

    def _move(self, name: str) -> float:
        return _walk(name)[_WEEKDAYS.searchsorted(self.date)]

    def rate(self, index: str, years: float) -> float:
        """Return an index's par rate for a term, in percent."""
        name = index[:3]
        basis = {E3: 0.15, E6: 0.24}.get(index, 0) * (1 - 0.012 * years)
        move = (0.02 * self._move("rates") + 0.02 * self._move(name)) * (0.2 + 0.8 * years / (1 + years))
        level = np.interp(self._year, _YEARS, _HISTORY[name]) + move + 0.0003 * years * self._move(f"{name} slope")
        return np.interp(years, _TERMS, _PAR[name]) + basis + level

    def fx(self, currency: str, years: float = 0) -> float:
        """Return the forward price of a euro in a currency."""
        pair = f"EUR{currency}"
        spot = np.interp(self._year, _YEARS, _HISTORY[pair]) * np.exp(0.004 * self._move(pair))
        return spot * np.exp((self.rate(OVERNIGHT[currency], years) - self.rate(OVERNIGHT["EUR"], years)) * years / 100)

    def quotes(self, spreads: dict[str, float]) -> Quotes:
        """Yield each quote's id and value, given each name's 5-year CDS spread on the first day, in basis points."""
        for currency in OVERNIGHT:
            yield from self._rates(currency)
        yield from self._euribor()
        for currency in FOREIGN:
            yield from self._pair(currency)
        yield from self._inflation()
        for pair, value in (entry.split("=") for entry in _CORRELATIONS.split()):
            yield f"correlation/{pair}", value
        yield from self._credit(spreads)

    def _rates(self, currency: str) -> Quotes:
        index = OVERNIGHT[currency]
        yield from ((f"ois/{index}/{n}M", f"{self.rate(index, n / 12):.4f}%") for n in (1, 3, 6, 9))
        yield from ((f"ois/{index}/{n}Y", f"{self.rate(index, n):.4f}%") for n in _PILLARS)
        level = _RATE_VOLATILITY_BP[currency] * np.exp(0.007 * self._move(f"{currency} vol"))
        index = E6 if currency == "EUR" else index
        for expiry, tenor in product((1, 2, 3, 5, 7, 10, 15), (2, 5, 10, 15, 20)):
            volatility = level * (1 - 0.12 * np.exp(-expiry / 2) - 0.004 * expiry) * (1 - 0.006 * tenor)
            yield f"swaption/{index}/{expiry}Yx{tenor}Y", f"{volatility:.2f}bp"
        yield from ((f"cap/{index}/{n}Y", f"{level * (1 - 0.4 * np.exp(-n / 3)):.2f}bp") for n in _PILLARS[1:9])

    def _euribor(self) -> Quotes:
        yield from ((f"deposit/{index}/{index[-2:]}", f"{self.rate(index, 0):.4f}%") for index in (E3, E6))
        yield from ((f"swap/{E6}/{n}Y", f"{self.rate(E6, n):.4f}%") for n in _PILLARS)
        for n in _PILLARS[:-1]:
            yield f"basis/{E3}/{E6}/{n}Y", f"{9 - 0.25 * n + 0.1 * self._move('3s6s'):.2f}bp"

    def _pair(self, currency: str) -> Quotes:
        yield f"fx/EUR{currency}", f"{self.fx(currency):.6g}"
        for n in (1, 2, 3, 5, 7, 10, 15, 20, 30):
            spread = _BASIS_BP[currency] * (1 - 0.6 * np.exp(-n / 4)) + 0.2 * self._move(f"{currency} basis")
            yield f"xccy/EUR-ESTR/{OVERNIGHT[currency]}/{n}Y", f"{spread:.2f}bp"
        move = np.exp(0.01 * self._move(f"{currency} fx vol"))
        for months in (1, 3, 6, 12, 24, 36, 60, 84, 120):
            expiry = f"{months}M" if months < 12 else f"{months // 12}Y"
            yield f"fx_vol/EUR{currency}/{expiry}", f"{(_FX_VOLATILITY_PERCENT[currency] + 0.019 * months) * move:.3f}%"

    def _inflation(self) -> Quotes:
        level = 2.2 + 0.01 * self._move(HICP)
        yield from ((f"inflation/{HICP}/{n}Y", f"{level - 0.5 * np.exp(-n / 10):.4f}%") for n in _PILLARS[:-1])
        yield from ((f"inflation_vol/{HICP}/{n}Y", f"{0.8 + 0.25 * n:.2f}%") for n in (2, 5, 10, 20))

    def _credit(self, spreads: dict[str, float]) -> Quotes:
        for curve, spread in {"borrow": 70, "lend": 32, "margin": 55}.items():
            level = spread * np.exp(0.01 * self._move("funding"))
            yield from ((f"funding/{curve}/{n}Y", f"{level * (n + 2) / (n + 4):.2f}bp") for n in (1, 5, 10, 20))
        for name, spread in spreads.items():
            yield f"recovery/{name}", "40%"
            level = spread * np.exp(0.012 * (self._move("cds") + self._move(name)))
            yield from ((f"cds/{name}/{n}Y", f"{level * shape:.2f}bp") for n, shape in _CDS_OVER_FIVE_YEARS.items())


def fixings(as_of: np.datetime64) -> Iterator[tuple[str, np.datetime64, str]]:
    """Yield the index, date and value of each fixing that is known on a date."""
    for market in (Market(date) for date in _WEEKDAYS if FIRST_DAY - 400 <= date < as_of):
        yield from ((index, market.date, f"{market.rate(index, 0):.3f}%") for index in (*OVERNIGHT.values(), E3, E6))
        yield from ((f"EUR{currency}", market.date, f"{market.fx(currency):.6g}") for currency in FOREIGN)
    for month in np.arange(np.datetime64("2012-01"), as_of.astype("M8[M]") - 1):
        level = np.interp(1970 + month.astype(int) / 12, (2012, 2021, 2023, 2025.6, 2030), (97, 105, 121, 129, 141))
        yield f"inflation/{HICP}", month.astype("M8[D]"), f"{level:.2f}"
