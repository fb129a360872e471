"""Gives arrays their names and units."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from xvajax.adjustments import in_order
from xvajax.execution import Estimate, Run
from xvajax.hedging import Ticket
from xvajax.job import BOOK
from xvajax.market import HAZARDS, OPTIONS
from xvajax.numerics import Array
from xvajax.report._barriers import barriers
from xvajax.report._result import Result
from xvajax.resolve import Resolved


def sparse_rows(
    sets: Sequence[str], by_set: Mapping[str, sparse.csr_array], of_book: Mapping[str, Array]
) -> dict[str, np.ndarray]:
    """Return derivatives as the columns `netting_set, metric, position, derivative`.

    The book has a row for every entry, and a netting set has rows only for the entries that are not 0.
    """
    count = len(next(iter(of_book.values())))
    stacked = sparse.hstack([*by_set.values(), sparse.csr_array((len(sets), 0))], "csr")
    stacked.eliminate_zeros()
    stacked.sort_indices()
    entries, whole = stacked.tocoo(), np.arange(len(of_book) * count)
    metric, position = np.divmod(np.append(entries.col, len(by_set) * count + whole), count)
    return {
        "netting_set": np.array([*sets, BOOK], dtype=object)[np.append(entries.row, np.full(len(whole), len(sets)))],
        "metric": np.array([*by_set, *of_book], dtype=object)[metric],
        "position": position,
        "derivative": np.concatenate([entries.data, *of_book.values()]),
    }


class Tables:
    """The result tables of one job."""

    def __init__(self, resolved: Resolved) -> None:
        self._resolved = resolved
        self._sets = np.array([*(row.netting_set for row in resolved.job.netting_sets), BOOK], dtype=object)
        self._quotes = np.array([quote.quote for quote in resolved.quotes.rows], dtype=object)

    def npv(self, values: Array, market_values: Array, errors: Array) -> pd.DataFrame:
        trades = self._resolved.portfolio.trades
        columns = {"trade": [trade.trade for trade in trades], "netting_set": [trade.netting_set for trade in trades]}
        return Result(columns | {"value": values, "market_value": market_values, "std_error": errors})

    def breaks(self, booked: Mapping[str, float], values: Array, errors: Array) -> pd.DataFrame:
        """Return the table of booked less model values. `booked` is by trade id, and the arrays have every trade."""
        rows = [
            (trade.trade, trade.netting_set, booked[trade.trade], value, booked[trade.trade] - value, error)
            for trade, value, error in zip(self._resolved.portfolio.trades, values, errors, strict=True)
            if trade.trade in booked
        ]
        return Result(rows, columns=["trade", "netting_set", "booked_value", "value", "break", "std_error"])

    def xva(self, figures: Mapping[str, Estimate], independent: Mapping[str, Array] | None = None) -> pd.DataFrame:
        figures = in_order(figures)
        columns: dict[str, list[Array]] = {"value": [estimate.value for estimate in figures.values()]}
        columns["std_error"] = [estimate.error for estimate in figures.values()]
        if independent:
            columns["independent"] = [independent[name] for name in figures]
        flat = {name: np.stack(by_metric, axis=1).ravel() + 0.0 for name, by_metric in columns.items()}
        return Result(self._labels(figures) | flat)

    def _labels(self, metrics: Collection[str]) -> dict[str, Any]:
        return {"netting_set": self._sets.repeat(len(metrics)), "metric": list(metrics) * len(self._sets)}

    def adjustments(self, figures: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Return the table of figures [netting set] that have no standard errors, with their sums for the book."""
        by_set = np.stack(list((figures := in_order(figures)).values()), axis=1)
        return Result(self._labels(figures) | {"value": np.append(by_set, by_set.sum(axis=0)) + 0.0})

    def findings(self, figures: Mapping[str, Estimate]) -> pd.DataFrame:
        rows = [(name, float(estimate.value) + 0.0, float(estimate.error)) for name, estimate in figures.items()]
        return Result(rows, columns=["metric", "value", "std_error"])

    def through_time(
        self, dates: np.ndarray, profiles: Mapping[str, Estimate], held_out: Mapping[str, Array]
    ) -> pd.DataFrame:
        names = sorted(profiles, key=lambda name: (not name.endswith("va"), name))
        columns: dict[str, Array] = {name: profiles[name].value for name in names}
        columns |= {f"{name}_std_error": profiles[name].error for name in columns}
        columns |= {f"held_out_{name}": profile for name, profile in held_out.items()}
        return Result({"date": dates} | {name: values[: len(dates)] + 0.0 for name, values in columns.items()})

    def worst_case(self, cva: Array, bounds: Array) -> pd.DataFrame:
        return Result({"netting_set": self._sets, "cva": cva, "worst_case": np.append(bounds, bounds.sum())})

    def exposure(self, profiles: Mapping[str, Estimate]) -> pd.DataFrame:
        names, nothing = ("epe", "ene", "pfe"), Estimate(0 * profiles["epe"].samples)
        columns: dict[str, Any] = {name: profiles[name].value for name in names}
        columns |= {f"{name}_std_error": profiles[name].error for name in names}
        collateral = "collateral", "margin_received", "margin_posted"
        columns |= {name: profiles.get(name, nothing).value for name in collateral}
        if real := profiles.get("pfe_real_world"):
            columns |= {"pfe_real_world": real.value, "pfe_real_world_std_error": real.error}
        return self._by_date(columns)

    def capital(self, profiles: Mapping[str, Estimate]) -> pd.DataFrame:
        names, nothing = ("ead", "default", "cva", "market", "leverage"), Estimate(0 * profiles["ead"].samples)
        return self._by_date({name: profiles.get(name, nothing).value for name in names})

    def _by_date(self, profiles: Mapping[str, Array]) -> pd.DataFrame:
        dates = self._resolved.dates
        columns = {"netting_set": self._sets.repeat(len(dates)), "date": np.tile(dates, len(self._sets))}
        return Result(columns | {name: values[: len(dates)].T.ravel() + 0.0 for name, values in profiles.items()})

    def sa_cva(self, classes: Sequence[tuple[str, str]], by_class: Array, capital: Array) -> pd.DataFrame:
        rows = [(*names, float(amount)) for names, amount in sorted(zip(classes, by_class, strict=True))]
        return Result([*rows, (BOOK, BOOK, float(capital))], columns=["risk_class", "measure", "capital"])

    def risk(
        self,
        by_set: Mapping[str, sparse.csr_array],
        of_book: Mapping[str, Array],
        quotes: np.ndarray,
        errors: Mapping[str, Array],
        set_errors: Mapping[str, sparse.csr_array] | None = None,
    ) -> pd.DataFrame:
        """Return the table of sensitivities. It has a `std_error` column if any of the book's metrics has `errors`."""
        table = self.per_quote(rows := sparse_rows(self._sets[:-1].tolist(), by_set, of_book), quotes)
        if errors:
            known = np.concatenate([errors.get(name, np.full(len(quotes), np.nan)) for name in of_book])
            of_sets = np.full(len(table) - len(known), np.nan)
            if set_errors and len(of_sets):
                sets = pd.Index(self._sets).get_indexer(pd.Index(rows["netting_set"][: len(of_sets)]))
                for name in by_set:
                    if len(own := np.flatnonzero(rows["metric"][: len(of_sets)] == name)):
                        of_sets[own] = set_errors[name][sets[own], rows["position"][own]]
            table["std_error"] = np.append(of_sets, known) * table["shift"]
        return table

    def per_quote(self, rows: dict[str, np.ndarray], quotes: np.ndarray) -> pd.DataFrame:
        """Return the table of sensitivities to each quote's shift, from the derivatives that `sparse_rows` gives."""
        labels = {name: rows[name] for name in ("netting_set", "metric")}
        return Result(labels | self._per_shift(rows["position"], rows["derivative"], quotes))

    def unhedged(self, left: Array, quotes: np.ndarray) -> pd.DataFrame:
        positions = np.flatnonzero(left)
        return Result(self._per_shift(positions, np.asarray(left)[positions], quotes))

    def _per_shift(self, positions: np.ndarray, derivatives: np.ndarray, quotes: np.ndarray) -> dict[str, Array]:
        shifts = [quote.shift(value) for quote, value in zip(self._resolved.quotes.rows, quotes, strict=True)]
        shift, unit = (np.array(column)[positions] for column in zip(*shifts, strict=True))
        sensitivity = derivatives * shift + 0.0
        return {"quote": self._quotes[positions], "sensitivity": sensitivity, "shift": shift, "unit": unit}

    def hedges(self, notionals: Array, tickets: Mapping[int, Ticket], quotes: np.ndarray) -> pd.DataFrame:
        notionals, rows = np.asarray(notionals), []
        # Less than a hundredth of a unit of currency is rounding.
        for n in np.flatnonzero(np.abs(notionals) >= 0.01).tolist():
            instrument, sides, currency, maturity = tickets[n]
            side = sides[int(notionals[n] < 0)]
            rows.append((self._quotes[n], side, abs(notionals[n]), currency, instrument, quotes[n], maturity))
        return Result(rows, columns=["quote", "side", "notional", "currency", "instrument", "level", "maturity"])

    def model(self, run: Run) -> pd.DataFrame:
        fit = run.market.notes
        drivers, (dynamics, reports) = self._resolved.model.drivers, jax.device_get((fit.dynamics, fit.reports))
        reversions = zip(drivers.names, dynamics.reversion, strict=False)
        unseen = {"", *drivers.rate_smiles.values()}
        rows = [(f"{name}/mean_reversion", 0.0, reversion) for name, reversion in reversions if name not in unseen]
        for name, steps, levels in zip(drivers.names, drivers.steps, dynamics.volatility, strict=True):
            if name and name not in dynamics.smiles:
                rows += [(f"{name}/volatility", *step) for step in zip([0.0, *steps], levels, strict=False)]
        for report in reports.values():
            rows += [(name, 0.0, float(value)) for name, value in report.get("parameters", {}).items()]
            for name, levels in report.get("by_segment", {}).items():
                steps = drivers.steps[drivers.names.index(name.partition("/")[0])]
                rows += [(name, *step) for step in zip([0.0, *steps], levels, strict=True)]
        for n, m in np.argwhere(np.triu(self._resolved.model.system.correlations.usual, 1)):
            rows.append((f"{drivers.names[n]}/{drivers.names[m]}/correlation", 0.0, dynamics.correlation[n, m]))
        table = Result(rows + list(barriers(run)), columns=["parameter", "start", "value"])
        return table.assign(start=self._resolved.as_of + np.rint(365 * table["start"].to_numpy()).astype("m8[D]"))

    def calibration(self, implied: Array, quotes: np.ndarray) -> pd.DataFrame:
        resolved, pillars = self._resolved, np.full(len(quotes), "NaT", "M8[D]")
        pillars[resolved.curves.system.quote] = resolved.curves.pillars
        for position, date in (resolved.credit.pillars | resolved.model.expiries).items():
            pillars[position] = date
        unused = [n for n, _ in resolved.quotes.of(*HAZARDS, *OPTIONS) if np.isnat(pillars[n])]
        implied = np.where(np.isin(np.arange(len(quotes)), unused), np.nan, implied)
        return Result({"quote": self._quotes, "value": quotes, "implied": implied, "pillar": pillars})
