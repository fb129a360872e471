"""Holds the jacobian against full revaluations on the same paths."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from xvajax._calculator import Calculator
from xvajax._errors import InputError
from xvajax.adjustments import SA_CVA
from xvajax.execution import Run, estimates, simulate
from xvajax.job import BOOK
from xvajax.numerics import standard_error
from xvajax.risk import on_samples, sample_count
from xvajax.verification._checks import (
    FAILED,
    INCONCLUSIVE,
    PASSED,
    ROUNDING,
    SKIPPED,
    Check,
    errors_allowed,
    tolerance_used,
)
from xvajax.verification._moves import Move, moves_of

CHECK = "adjoint"
# The shares of a figure's gross risk, and for a netting set of the book's too, that ramps and mild curvature may cost.
BIAS, OF_BOOK = 0.02, 0.005
# A check passes only if it would have seen an error of this share.
RESOLUTION = 0.1
_MOST_HALVINGS = 3
_COLUMNS = ["kind", "move", "netting_set", "metric", "width", "adjoint", "bump", "difference"]
_COLUMNS += ["std_error", "multiple", "curvature", "gross", "rounding", "tolerance", "agrees"]


class _Bump(NamedTuple):
    """The mean of the slopes on the two sides, and half of the gap between them. Both are for the whole move."""

    width: float
    slope: Float[np.ndarray, "row sample"]
    bend: Float[np.ndarray, " row"]


@dataclass(frozen=True)
class _Figures:
    """The rows that are compared: each netting set's metrics in `by_set`, and then the book's in `of_book`."""

    calculator: Calculator
    base: Run
    by_set: list[str]
    of_book: list[str]

    @cached_property
    def labels(self) -> pd.DataFrame:
        rows = [(name, metric) for metric in self.by_set for name in self.calculator.netting_sets]
        return pd.DataFrame(rows + [(BOOK, metric) for metric in self.of_book], columns=["netting_set", "metric"])

    def _grouped(self, replications: Float[np.ndarray, "row replication"]) -> Float[np.ndarray, "row sample"]:
        return replications.reshape(len(replications), sample_count(self.base), -1).mean(axis=-1)

    def values(self, run: Run) -> Float[np.ndarray, "row sample"]:
        """Return the figures on all paths, and then on each sample's."""
        markets = (jax.tree.leaves(jax.device_get(one.market.value)) for one in (run, self.base))
        if not run.weights and all(map(np.array_equal, *markets)):
            # The paths are given nothing else, so most credit quotes need no new walk.
            run.share(self.base, simulate)
        xva = run.once(estimates).xva
        book = {name: estimate.samples[-1] for name, estimate in xva.items()}
        for analysis in self.calculator.analyses.values():
            book |= {name: run.once(analysis.findings).figures[name].samples for name in analysis.metrics}
        rows = np.vstack([*(xva[name].samples[:-1] for name in self.by_set), *(book[name] for name in self.of_book)])
        return np.column_stack([rows[:, 0], self._grouped(rows[:, 1:])])

    def derivatives(self, run: Run, of_book: Sequence[str]) -> sparse.csr_array:
        """Return the jacobian [row, quote] of the netting sets' rows, and of some of the book's."""
        jacobian = self.calculator.jacobian(run, self.by_set, of_book)
        book = sparse.csr_array(np.stack([jacobian.of_book[name] for name in of_book]))
        return sparse.vstack([*(jacobian.by_set[name] for name in self.by_set), book], format="csr")

    def sampled_changes(self, shifts: Float[np.ndarray, "quote move"]) -> Float[np.ndarray, "row move sample"]:
        """Return the changes that each sample's own jacobian gives for some moves."""
        set_metrics, learned = self.calculator.set_metrics, self.calculator.learned_gradients(self.base, self.of_book)
        changes = np.stack(list(on_samples(self.base, lambda run: self.derivatives(run, set_metrics) @ shifts)), -1)
        more = [shifts.T @ self._grouped(learned[name].samples[:, 1:]) for name in self.of_book[len(set_metrics) :]]
        return np.concatenate([changes, np.reshape(more, (len(more), *changes.shape[1:]))])

    @cached_property
    def unmoved(self) -> Float[np.ndarray, " row"]:
        return self.values(self.base)[:, 0]

    def bumped(self, move: Move, width: float) -> _Bump:
        """Return the figures' changes over a share of a move, up and down."""
        base, workers = self.base, replace(self.base.workers, saved=None, progress=None)
        runs = [Run(base.resolved, base.quotes + sign * width * move.shifts, workers) for sign in (1, -1)]
        # A market that cannot be fitted should be found before either is simulated.
        _ = [run.terms for run in runs]
        up, down = self.values(runs.pop(0)), self.values(runs.pop())
        return _Bump(width, (up - down) / (2 * width), ((up + down)[:, 0] - 2 * self.unmoved) / (2 * width))


@dataclass(frozen=True)
class _Comparison:
    """Compares the rows of `figures` under one move after another."""

    figures: _Figures
    errors: Float[np.ndarray, " row"]  # how many standard errors are allowed
    rounding: Float[np.ndarray, " row"]

    def rows(self, move: Move, adjoint: Float[np.ndarray, "row sample"], gross: np.ndarray) -> pd.DataFrame:
        """Return the comparisons at the widest bump that can be fitted. Any that disagree are made at half of it."""
        wide = self._widest(move)
        rows = self._at(wide, adjoint, gross, 0 * gross)
        if not rows["agrees"].all():
            # A best fit may not settle at the narrower bump, and then the disagreement stands.
            with suppress(InputError):
                narrow = self.figures.bumped(move, wide.width / 2)
                # A smooth bend halves with the width. What does not is a kink, such as that of a par swap's exposure
                # today, and the adjoint has the slope on one side of it.
                curvature = np.abs(wide.slope - narrow.slope)[:, 0] + np.abs(2 * narrow.bend - wide.bend)
                again = self._at(narrow, adjoint, gross, curvature)
                rows = pd.concat([rows[rows["agrees"]], again[~rows["agrees"]]]).sort_index()
        return rows.assign(kind=move.kind, move=move.name)

    def _widest(self, move: Move, halvings: int = 0) -> _Bump:
        """Return the bump over as much of a move as can be fitted."""
        try:
            return self.figures.bumped(move, 0.5**halvings)
        except InputError:
            if halvings == _MOST_HALVINGS:
                raise
        return self._widest(move, halvings + 1)

    def _at(self, bumped: _Bump, adjoint: np.ndarray, gross: np.ndarray, curvature: np.ndarray) -> pd.DataFrame:
        """Return the comparisons for a share of a move, from amounts that are scaled to all of it."""
        width, bump, _ = bumped
        amounts = {"adjoint": adjoint[:, 0], "bump": bump[:, 0], "difference": (adjoint - bump)[:, 0]}
        amounts |= {"std_error": np.asarray(standard_error((adjoint - bump)[:, 1:]))}
        amounts |= {"gross": gross, "curvature": curvature}
        rows = self.figures.labels.assign(width=width, **{name: width * part + 0.0 for name, part in amounts.items()})
        is_book = rows["netting_set"] == BOOK
        of_book = rows["metric"].map(rows[is_book].set_index("metric")["gross"]) * ~is_book
        bias = BIAS * rows["gross"] + OF_BOOK * of_book
        rows["tolerance"] = self.errors * rows["std_error"] + rows["curvature"] + bias + self.rounding
        return rows.assign(
            multiple=self.errors, rounding=self.rounding, agrees=rows["difference"].abs() <= rows["tolerance"]
        )


def against_bumps(calculator: Calculator, kinds: Sequence[str]) -> tuple[list[Check], pd.DataFrame, pd.DataFrame]:
    """Return a check for each kind of quote and metric, the comparisons behind them, and each move's shifts.

    The job's quotes of any other kind are listed as skipped.
    """
    base, job, report = calculator.run(), calculator.job, calculator.workers.progress or (lambda *_: None)
    by_set = [name for name in calculator.set_metrics if job.risk.by_set is None or name in job.risk.by_set]
    of_book = [name for name in calculator.book_metrics if name != SA_CVA]
    # The book of one netting set has that set's rows.
    figures = _Figures(calculator, base, by_set if len(calculator.netting_sets) > 1 else [], of_book)
    values, derivatives = figures.unmoved, figures.derivatives(base, of_book)
    total = calculator.gradient(base, "total", BOOK)
    moves = [move for kind in kinds for move in moves_of(base, kind, total)]
    shifts = np.reshape([move.shifts for move in moves], (len(moves), len(total))).T
    adjoint = np.concatenate([(derivatives @ shifts)[..., None], figures.sampled_changes(shifts)], axis=-1)
    gross, sets = abs(derivatives) @ np.abs(shifts), figures.labels["netting_set"]
    # The book's comparisons are one family and the netting sets' another, so many sets do not blunt the book's.
    counts = [len(moves) * count for count in (len(of_book), len(sets) - len(of_book))]
    errors = np.where(sets == BOOK, *(errors_allowed(count, sample_count(base)) for count in counts))
    largest = pd.Series(np.abs(values)).groupby(sets).transform("max").to_numpy()
    comparison, tables = _Comparison(figures, errors, ROUNDING[job.compute.precision] * largest), []
    left_out: dict[tuple[str, str], str] = {}
    for number, move in enumerate(moves):
        report("Bumping", number, len(moves))
        try:
            tables.append(comparison.rows(move, adjoint[:, number], gross[:, number]))
        except InputError as error:
            left_out[move.kind, move.name] = f"The {move.name} move cannot be valued, however narrow: {error}"
    bumps = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS)
    # Most netting sets have no risk to most kinds of quote.
    bumps = bumps[(bumps["netting_set"] == BOOK) | (bumps["gross"] != 0) | (bumps["bump"] != 0)]
    ids = [quote.quote for quote in job.quotes]
    shifted = [(*move[:2], ids[n], move.shifts[n]) for move in moves for n in np.flatnonzero(move.shifts)]
    checks = _checks(calculator, kinds, bumps, left_out)
    return checks, bumps[_COLUMNS], pd.DataFrame(shifted, columns=["kind", "move", "quote", "shift"])


def _checks(
    calculator: Calculator, kinds: Sequence[str], bumps: pd.DataFrame, left_out: Mapping[tuple[str, str], str]
) -> list[Check]:
    checks = []
    for kind in dict.fromkeys(quote.kind for quote in calculator.job.quotes):
        rows, notes = bumps[bumps["kind"] == kind], [note for key, note in left_out.items() if key[0] == kind]
        checks += [_check(kind, str(metric), own) for metric, own in rows.groupby("metric", sort=False)]
        if kind not in kinds:
            notes = ["This kind was not asked for"]
        elif not (len(rows) or notes):
            notes = ["Every quote of this kind is at an end of its range, and cannot move both ways"]
        checks += [Check(CHECK, kind, "", SKIPPED, note=note) for note in notes]
    if SA_CVA in calculator.book_metrics:
        note = "SA-CVA capital is itself made of sensitivities, and its own are not bumped here"
        checks.append(Check(CHECK, BOOK, SA_CVA, SKIPPED, note=note))
    return checks


def _check(kind: str, metric: str, rows: pd.DataFrame) -> Check:
    """Return the verdict on all comparisons of one kind of quote and one metric."""
    size, used = rows[["adjoint", "bump"]].abs().max(axis=1), tolerance_used(rows)
    resolution = float((rows["tolerance"] / size)[size > rows["rounding"]].min())
    if not rows["agrees"].all():
        worst = rows.iloc[int(np.argmax(used.to_numpy()))]
        whose = "the book" if worst["netting_set"] == BOOK else worst["netting_set"]
        amounts = f"the adjoint gives {worst['adjoint']:,.6g} and the bump {worst['bump']:,.6g}"
        verdict, note = FAILED, f"In the {worst['move']} move, for {whose}, {amounts}"
    elif np.isnan(resolution):
        verdict, note = PASSED, "Neither the adjoint nor the bumps show any risk beyond rounding"
    elif resolution > RESOLUTION:
        verdict, note = INCONCLUSIVE, f"They agree, but an error of {RESOLUTION:.0%} could have gone unseen"
    else:
        verdict, note = PASSED, ""
    return Check(CHECK, kind, metric, verdict, len(rows), float(used.max()), resolution, note)
