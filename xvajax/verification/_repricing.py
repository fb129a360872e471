"""Holds the calibrated curves and model to the quotes that they are built from."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from xvajax._calculator import Calculator
from xvajax.calibration import Search
from xvajax.execution import Run
from xvajax.market import OPTIONS
from xvajax.verification._checks import FAILED, PASSED, SKIPPED, Check, tolerance_used

CHECK = "calibration"
# A quote that is solved for must come back within this share of the shift that its risk is given for.
EXACT = 1e-4


def _allowed(run: Run) -> Float[np.ndarray, " quote"]:
    """Return how far each quote may be missed, or NaN if the calibration does not set out to meet it."""
    job, quotes, system = run.resolved.job, run.resolved.quotes, run.resolved.model.system
    exact = EXACT * np.array([quote.shift(value)[0] for quote, value in zip(quotes.rows, run.quotes, strict=True)])
    allowed = exact.copy()
    allowed[[n for n, _ in quotes.of(*OPTIONS, *["correlation"] * job.models.repair_correlation)]] = np.nan
    for name, options in system.options.items():
        solved = np.asarray(options.quote)[np.asarray(system.segments[name]) >= 0]
        allowed[solved] = exact[solved]
    # A fit that follows a bootstrap has the last word.
    for search in jax.tree.leaves(system.fits, is_leaf=lambda part: isinstance(part, Search)):
        if isinstance(search, Search) and search.free:
            allowed[search.quote] = search.tolerance * run.quotes[search.quote]
    for position, share in (item for fit in system.fits.values() for item in fit.tolerances().items()):
        allowed[position] = share * run.quotes[position]
    # Other stages meet some quotes too, such as the volatility of a cross.
    return np.where(np.isnan(allowed) & (np.abs(run.implied() - run.quotes) <= exact), exact, allowed)


def repricing(calculator: Calculator) -> tuple[list[Check], pd.DataFrame]:
    """Return a check for each kind of quote that is calibrated to, and each such quote beside its repricing."""
    run, kinds = calculator.run(), pd.Series([quote.kind for quote in calculator.job.quotes])
    table = pd.DataFrame(calculator.tables.calibration(run.implied(), run.quotes))
    table["difference"] = table["implied"] - table["value"]
    table["tolerance"] = pd.Series(_allowed(run)).where(table["implied"].notna())
    table["agrees"] = (
        (table["difference"].abs() <= table["tolerance"]).astype("boolean").mask(table["tolerance"].isna())
    )
    # The model takes any other quote as it stands.
    table, checks = table[table["pillar"].notna() | table["implied"].isna() | (kinds == "correlation")], []
    for kind, rows in table.groupby(kinds, sort=False):
        if len(held := rows[rows["tolerance"].notna()]):
            missed = held["quote"][~held["agrees"]].tolist()
            verdict, note = (FAILED, f"It misses {len(missed):,}, such as {missed[0]}") if missed else (PASSED, "")
            checks.append(Check(CHECK, str(kind), "", verdict, len(held), float(tolerance_used(held).max()), note=note))
        if others := len(rows) - len(held):
            note = f"The model is not calibrated to {others:,} of these {len(rows):,} quotes"
            checks.append(Check(CHECK, str(kind), "", SKIPPED, note=note))
    return checks, table.drop(columns="pillar")
