"""Accounts for the distance between our figures and ORE's on the second book. Nothing here is timed."""

import numpy as np
import pandas as pd

from benchmarks import _mixed_book, _mixed_reference
from benchmarks._measure import Scratch
from benchmarks._mixed_book import BUMPS, REVALUATION, ROUTES, SEED
from benchmarks._mixed_market import Bump
from benchmarks._sizes import Sizes
from benchmarks._tables import cva_and_dva, header, line

_SEEDS = range(SEED, SEED + 4)
_PLAIN_TRADES = 10  # one of each kind, which is few enough for ORE to price on every path


def tables(scratch: Scratch, sizes: Sizes) -> None:
    """Print the whole book's figures by each calculation, and then those of a few plain trades."""
    _whole_book(scratch / "whole", sizes)
    _plain_trades(scratch / "plain", sizes)


def _whole_book(scratch: Scratch, sizes: Sizes) -> None:
    header("Calculation", "CVA", "DVA", *(f"`{bump.quote}` up {bump.size * 1e4:g} bp" for bump in BUMPS))
    scratch.run(scratch.call(_mixed_book.as_job, scratch.folder, sizes.mixed, sizes.paths)[0])
    risk = pd.read_csv(scratch.folder / "results" / "risk.csv")
    risk = risk[(risk["netting_set"] == "(all)") & (risk["metric"] == "cva")].set_index("quote")
    slopes = risk["sensitivity"] / risk["shift"]
    line("xvajax", *cva_and_dva(scratch), *(f"{slopes[bump.quote] * bump.size:,.0f}" for bump in BUMPS))

    runs = np.array([_in_numpy(scratch / f"NumPy {n}", sizes, bump) for n, bump in enumerate([None, *BUMPS])])
    for number, step in enumerate(_mixed_reference.STEPS):
        line(f"and {step}" if number else f"NumPy, with {step}", *_cells(runs[:, :, number]))

    slow, fast = ROUTES
    line(f"ORE, {slow}", *_cells(np.array([_in_ore(scratch / slow, slow, sizes)])), *[""] * len(BUMPS))
    runs = np.array([_in_ore(scratch / f"{fast} {n}", fast, sizes, bump) for n, bump in enumerate([None, *BUMPS])])
    line(f"ORE, {fast}", *_cells(runs))


def _plain_trades(scratch: Scratch, sizes: Sizes) -> None:
    header("Calculation", "CVA", "DVA")
    scratch.run(scratch.call(_mixed_book.as_job, scratch.folder, _PLAIN_TRADES, sizes.paths, True)[0])
    line("xvajax", *cva_and_dva(scratch))
    few = sizes._replace(mixed=_PLAIN_TRADES, paths=sizes.paths // 4)
    for route in (REVALUATION, "AMC"):
        line(f"ORE, {route}", *_cells(np.array([_in_ore(scratch / route, route, few, plain=True)])))


def _in_numpy(scratch: Scratch, sizes: Sizes, bump: Bump | None) -> list[np.ndarray]:
    folder, _ = scratch.call(_mixed_book.reports, scratch.folder, sizes.mixed, bump)
    return [scratch.call(_mixed_reference.by_step, folder, sizes.paths, seed)[0] for seed in _SEEDS]


def _in_ore(
    scratch: Scratch, route: str, sizes: Sizes, bump: Bump | None = None, plain: bool = False
) -> list[list[float]]:
    book = route, sizes.mixed, sizes.paths, bump
    runs = [scratch.call(_mixed_book.through_ore, scratch.folder / str(seed), *book, seed, plain) for seed in _SEEDS]
    return [list(figures.values()) for (_, figures), _ in runs]


def _cells(runs: np.ndarray) -> list[str]:
    """Return CVA, DVA and each bump's change in CVA, with standard errors, from runs [market, seed, metric]."""
    columns = [*runs[0].T, *(runs[1:, :, 0] - runs[0, :, 0])]
    return [f"{column.mean():,.0f} ± {column.std(ddof=1) / np.sqrt(len(column)):,.0f}" for column in columns]
