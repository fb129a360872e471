"""Finds what only the calibration shows of swaption and cap quotes: an arbitrage, and those that the model misses."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from xvajax._errors import InputWarning
from xvajax.market import RATE_SMILES
from xvajax.resolve import Resolved

# A model that is within this share of a quote is taken to reach it.
_NEAR = 0.05


def cube_warnings(
    resolved: Resolved, reports: Mapping[str, Any], implied: Callable[[], np.ndarray]
) -> Iterator[InputWarning]:
    """Yield the warnings of a calibration's `reports`. `implied` gives the model's value of each quote."""
    system, rows = resolved.model.system.cubes, resolved.quotes.rows
    found = dict([*system.arbitrages(reports, rows), *system.unfit(reports, rows, met=True)])
    for position, problem in sorted(found.items()):
        yield InputWarning("arbitrage", rows[position].quote, rows[position].where, problem, rows[position].value)
    by_currency = defaultdict(list)
    for position, quote in resolved.quotes.of(*RATE_SMILES):
        if position in resolved.model.expiries:
            by_currency[quote.parts[0][:3]].append(position)
    modelled = implied() if by_currency else np.zeros(0)
    for currency, positions in by_currency.items():
        misses = modelled[positions] / [rows[position].value for position in positions] - 1
        yield from _missed(resolved, f"models.rates.{currency}", "smile quotes", positions, misses)
    for key, report in (entry for entry in reports.items() if "named" in entry[1]):
        positions, misses = report["named"].tolist(), np.asarray(report["misses"])
        yield from _missed(resolved, key, "options at the money", positions, misses)


def _missed(
    resolved: Resolved, subject: str, what: str, positions: Sequence[int], misses: np.ndarray
) -> Iterator[InputWarning]:
    rows = resolved.quotes.rows
    # A price that no lognormal volatility gives is the worst miss of all.
    sizes = np.nan_to_num(np.abs(misses), nan=np.inf)
    if missed := [n for n in np.argsort(-sizes, kind="stable") if sizes[n] > _NEAR]:
        amounts = (f"{misses[n]:+.1%}" if np.isfinite(sizes[n]) else "more than any volatility" for n in missed)
        worst = ", ".join(f"{rows[positions[n]].quote} by {by}" for n, by in zip(missed[:3], amounts, strict=False))
        problem = f"misses {len(missed):,} of its {len(positions):,} {what} by over {_NEAR:.0%}: {worst}"
        remedy = "the table `calibration` has the model's value of each"
        yield InputWarning("rough-fit", subject, f"{resolved.job.where}: {subject}", f"{problem}; {remedy}")
