"""Volatilities, mean reversion and correlations from a history of quotes."""

import datetime as dt
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax._records import Date
from xvajax.conventions import Conventions, Tenor, days, years_between
from xvajax.market import Quote, Routes, parse_id

LEAST_MOVES = 20


class PastQuote(Quote):
    """A quote's value on an earlier date."""

    date: Date


class HistoricalEstimate(NamedTuple):
    """What a history says of a model: its parameters by their keys, and each driver's moves by date."""

    parameters: dict[str, float]
    moves: dict[str, pd.Series]


class Fitted(NamedTuple):
    """A mean reversion, and each factor's yearly volatility and its moves."""

    reversion: float
    volatility: list[float]
    moves: list[pd.Series]


def _decay(rate: Any, time: Any) -> Any:
    return time * np.where(np.abs(rate * time) < 1e-12, 1.0, -np.expm1(-rate * time) / (rate * time + 1e-300))


def _yearly_bonds(par: Float[np.ndarray, "date term"], years: np.ndarray) -> Float[np.ndarray, "date year"]:
    """Return discount factors to each whole year from the first, from par rates that are interpolated to every year."""
    grid, order = np.arange(1, max(int(years.max()), 1) + 1), np.argsort(years)
    rows = [(years[order][np.isfinite(row)], row[np.isfinite(row)]) for row in par[:, order]]
    rates = np.reshape([np.interp(grid, *row) if len(row[0]) else 0 * grid for row in rows], (-1, len(grid)))
    bonds = np.zeros_like(rates)
    for year in range(len(grid)):
        bonds[:, year] = (1 - rates[:, year] * bonds.sum(axis=1)) / (1 + rates[:, year])
    return bonds


class History:
    """Past quotes up to today. A *move* is the change from one date of a quote to its next."""

    def __init__(self, rows: Iterable[PastQuote], as_of: dt.date, conventions: Conventions) -> None:
        self._conventions, self._values = conventions, dict[str, dict[dt.date, float]]()
        for row in (row for row in rows if row.date <= as_of):
            if self._values.setdefault(row.quote, {}).setdefault(row.date, row.value) != row.value:
                problem = f"{row.value:g} is a second value of {row.quote} on {row.date}; keep one"
                raise InputError(problem, row.origin.place or "history")

    @cached_property
    def _series(self) -> dict[tuple[str, str], dict[Any, pd.Series]]:
        series: dict[tuple[str, str], dict[Any, pd.Series]] = {}
        for quote, values in self._values.items():
            kind, (name, *term) = parse_id(quote)
            # A swap between two dates ages, so its moves are not those of any one term.
            if not (term and isinstance(term[0], tuple)):
                series.setdefault((kind, name), {})[term[0] if term else None] = pd.Series(values).sort_index()
        return series

    def table(self, kind: str, name: str) -> pd.DataFrame:
        """Return one curve's quotes, with a row for each date and a column for each term."""
        return pd.DataFrame(self._series.get((kind, name), {})).sort_index()

    def par_rates(self, index: str) -> pd.DataFrame:
        """Return an index's swap rates [date, term], as yearly rates on ACT/365."""
        terms = self._conventions.index(index)
        to_365 = 365 / 360 if terms.fixed_day_count == "ACT/360" else 1
        return self.table("ois" if terms.overnight else "swap", index) * to_365

    def discount_rates(self, currency: str, index: str) -> pd.DataFrame:
        """Return the `par_rates` of a currency's discount index, or else of any other of its indices that has them."""
        names = [index, *(name for name in self._conventions.indices if name[:3] == currency)]
        return next((table for table in map(self.par_rates, names) if not table.empty), pd.DataFrame())

    def price(self, kind: str, name: str) -> Fitted | None:
        """Estimate the volatility and log moves of an equity, or of an FX rate that may be written either way round."""
        table: Any = np.log(self.table(kind, name))
        table = self._log_rates(name) if table.empty and kind == "fx" else table
        return factors(table, lambda _: np.ones((1, 1, 1)), 0.0)

    def _log_rates(self, pair: str) -> pd.DataFrame:
        """Return the log rates of a pair that has no history as it is written, from the pairs that link it."""
        known = [name for kind, name in self._series if kind == "fx"]
        if pair[:3] not in (links := Routes(pair[3:], known)).currencies:
            return pd.DataFrame()
        signs = links.signs([pair[:3]], known)[0]
        total: Any = sum(sign * np.log(self.table("fx", name)) for sign, name in zip(signs, known, strict=True) if sign)
        return total.dropna()

    def short_rate(self, rates: pd.DataFrame, reversion: Any, level: pd.DataFrame | None = None) -> Fitted | None:
        """Estimate a short rate's mean reversion, volatility and moves from par `rates` [date, term].

        A par rate is an average of forward rates, each of which moves by e^(−aτ) of the short rate's move. The average
        is weighted by discount factors at the `level` of rates, by default these rates themselves.
        """
        if rates.empty:
            return None
        years = np.array([tenor.years for tenor in rates.columns])  # type: ignore[attr-defined]
        par = (rates if level is None else level).to_numpy()[:-1]
        bonds, continuous, whole = _yearly_bonds(par, years), np.log1p(np.nan_to_num(par)), (years % 1 == 0)
        last, annuity = np.maximum(years.astype(int) - 1, 0), np.cumsum(bonds, axis=1)

        def loadings(a: float) -> np.ndarray:
            moved = bonds * _decay(a, 1.0 + np.arange(bonds.shape[1]))
            yearly = (moved[:, last] + np.expm1(continuous) * np.cumsum(moved, axis=1)[:, last]) / annuity[:, last]
            flat = np.exp(continuous * np.minimum(years, 1)) * _decay(a + continuous, years) / _decay(continuous, years)
            return np.where(whole, yearly, flat)[..., None]

        return factors(rates, loadings, reversion)

    def futures(self, name: str, reversion: Any, count: int) -> Fitted | None:
        """Estimate a commodity's mean reversion, and the volatilities and moves of `count` factors, from its futures.

        A log futures price moves by e^(−κτ) of the short-term factor's move, and by all of any long-term one's.
        """
        if (prices := self.table("commodity", name)).empty:
            return None
        dates = days(list(prices.index[1:]))
        left = [
            term.years + np.zeros(len(dates)) if isinstance(term, Tenor) else years_between(dates, term)
            for term in prices
        ]
        times = np.maximum(np.transpose(left), 0)
        logs, bounds = prices.apply(np.log), (0.0, 5.0)
        return factors(logs, lambda a: np.stack([np.exp(-a * times), 1 + 0 * times][:count], -1), reversion, bounds)


def factors(
    table: pd.DataFrame, loadings: Callable[[float], np.ndarray], reversion: Any, bounds: Sequence[float] = (-0.1, 1.0)
) -> Fitted | None:
    """Regress each date's moves on `loadings(reversion)` [move, column, factor].

    Unless it is a number, the mean reversion is that which leaves least of them unexplained.
    """
    from scipy.optimize import minimize_scalar  # slow to import, and only needed here

    if table.empty:
        return None
    changes, count, given = np.diff(table.to_numpy(), axis=0), loadings(0.1).shape[-1], isinstance(reversion, float)
    seen = np.isfinite(changes)
    usable = seen.sum(axis=1) >= count + (not given)
    if usable.sum() < LEAST_MOVES:
        terms = f" in {count + (not given)} or more terms at once" * (count + (not given) > 1)
        raise InputError(f"needs {LEAST_MOVES} moves{terms}, and the history has {usable.sum()}; add more to it")

    def regressed(a: float) -> tuple[np.ndarray, float]:
        design, target = (loadings(a) * seen[..., None])[usable], np.nan_to_num(changes)[usable, :, None]
        moves = np.linalg.pinv(design) @ target
        return moves[..., 0], float(np.sum((target - design @ moves) ** 2))

    if not given:
        reversion = float(minimize_scalar(lambda a: regressed(a)[1], bounds=bounds, options={"xatol": 1e-9}).x)
        if min(abs(reversion - bound) for bound in bounds) < 1e-6:
            raise InputError(f"has no best mean reversion from {bounds[0]:g} to {bounds[1]:g} in the history; give one")
    moves, dates = regressed(reversion)[0], days(list(table.index))
    step = years_between(dates[:-1], dates[1:])[usable].mean()
    series = [pd.Series(factor_moves, dates[1:][usable]) for factor_moves in moves.T]
    return Fitted(reversion, (moves.std(axis=0, ddof=1) / np.sqrt(step)).tolist(), series)


def correlations(moves: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Return the correlations of the drivers' moves, over the dates that all share so that the matrix is valid."""
    table = pd.DataFrame(dict(moves)).dropna()
    if len(moves) < 2 or len(table) < LEAST_MOVES:
        problem = f"needs {LEAST_MOVES} dates on which two or more factors all move, and finds {len(table)} for"
        raise InputError(f"{problem} {', '.join(moves) or 'none'}; add more to the history", key="models.correlations")
    return table.corr().fillna(0)
