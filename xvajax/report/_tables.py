"""Gives arrays their names and units."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from xvajax.adjustments._integrals import METRICS
from xvajax.hedging._instruments import Ticket
from xvajax.job._parties import BOOK
from xvajax.numerics._arrays import Array
from xvajax.pipeline._figures import Estimate
from xvajax.pipeline._resolve import Resolved


class Tables:
    """The result tables of one job."""

    def __init__(self, resolved: Resolved) -> None:
        self._resolved = resolved
        self._sets = np.array([*(row.netting_set for row in resolved.job.netting_sets), BOOK], dtype=object)
        self._quotes = np.array([quote.quote for quote in resolved.quotes.rows], dtype=object)

    def npv(self, values: Array) -> pd.DataFrame:
        book = self._resolved.book
        columns = {"trade": book.trades, "netting_set": self._sets[book.netting_set]}
        return pd.DataFrame(columns | {"value": np.asarray(values)[: len(book.trades)]})

    def xva(self, figures: Mapping[str, Estimate]) -> pd.DataFrame:
        figures = {name: figures[name] for name in METRICS if name in figures}
        columns = {
            "netting_set": self._sets.repeat(len(figures)),
            "metric": list(figures) * len(self._sets),
            "value": np.stack([one.value for one in figures.values()], axis=1).ravel() + 0.0,
            "std_error": np.stack([one.error for one in figures.values()], axis=1).ravel(),
        }
        return pd.DataFrame(columns)

    def exposure(self, profiles: Mapping[str, Estimate]) -> pd.DataFrame:
        dates = self._resolved.dates

        def column(values: Array) -> np.ndarray:
            return np.asarray(values)[: len(dates)].T.ravel()

        names = ("epe", "ene", "pfe")
        columns = {"netting_set": self._sets.repeat(len(dates)), "date": np.tile(dates, len(self._sets))}
        columns |= {name: column(profiles[name].value) for name in names}
        return pd.DataFrame(columns | {f"{name}_std_error": column(profiles[name].error) for name in names})

    def risk(self, derivatives: Mapping[str, Array], quotes: np.ndarray) -> pd.DataFrame:
        by_set = np.stack(list(derivatives.values()), axis=1)
        every = np.concatenate([by_set, by_set.sum(axis=0, keepdims=True)])
        # Every quote has a row for the book; for one netting set, only those that it depends on.
        owner, metric, quote = np.nonzero((every != 0) | (self._sets == BOOK)[:, None, None])
        columns = {"netting_set": self._sets[owner], "metric": np.array(list(derivatives), dtype=object)[metric]}
        return pd.DataFrame(columns | self._per_shift(quote, every[owner, metric, quote], quotes))

    def unhedged(self, left: Array, quotes: np.ndarray) -> pd.DataFrame:
        positions = np.flatnonzero(left)
        return pd.DataFrame(self._per_shift(positions, np.asarray(left)[positions], quotes))

    def _per_shift(self, positions: np.ndarray, derivatives: np.ndarray, quotes: np.ndarray) -> dict[str, Array]:
        shifts = [quote.shift(value) for quote, value in zip(self._resolved.quotes.rows, quotes, strict=True)]
        shift, unit = (np.array(column)[positions] for column in zip(*shifts, strict=True))
        return {
            "quote": self._quotes[positions],
            "sensitivity": derivatives * shift + 0.0,
            "shift": shift,
            "unit": unit,
        }

    def hedges(self, notionals: Array, tickets: Mapping[int, Ticket], quotes: np.ndarray) -> pd.DataFrame:
        notionals = np.asarray(notionals)
        # Less than a hundredth of a unit of currency is rounding.
        chosen = [(position, tickets[position]) for position in np.flatnonzero(np.abs(notionals) >= 0.01).tolist()]
        rows = [
            (
                self._quotes[n],
                t.sides[int(notionals[n] < 0)],
                abs(notionals[n]),
                t.currency,
                t.instrument,
                quotes[n],
                t.maturity,
            )
            for n, t in chosen
        ]
        return pd.DataFrame(rows, columns=["quote", "side", "notional", "currency", "instrument", "level", "maturity"])

    def calibration(self, implied: Array, quotes: np.ndarray) -> pd.DataFrame:
        resolved, pillars = self._resolved, np.full(len(quotes), "NaT", "M8[D]")
        pillars[resolved.curves.system.quote] = resolved.curves.pillars
        for position, date in (resolved.credit.pillars | resolved.model.expiries).items():
            pillars[position] = date
        unused = [n for n, _ in resolved.quotes.of("cds", "cds_upfront", "swaption", "fx_vol") if np.isnat(pillars[n])]
        implied = np.where(np.isin(np.arange(len(quotes)), unused), np.nan, implied)
        columns = {"quote": self._quotes, "value": quotes, "implied": implied, "pillar": pillars}
        return pd.DataFrame(columns)
