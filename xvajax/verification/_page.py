"""Writes the checks as one page to print and file. It has no script, and needs no other file."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xvajax.job import BOOK, TABLES, Job, stated
from xvajax.verification import _bumps, _repricing, _valuers
from xvajax.verification._checks import FAILED, FALSE_ALARM, PASSED, ROUNDING, outcome, tolerance_used

_MOST_FAILURES = 100
# More metrics than this would not fit across a sheet of paper.
_MOST_ACROSS = 6


class _Cell(NamedTuple):
    text: str
    style: str


def _number(value: float, form: str = "z,.2f") -> _Cell:
    return _Cell("" if pd.isna(value) else format(value, form).replace("-", "−"), "number")


def _shift(value: float) -> _Cell:
    return _Cell(np.format_float_positional(value, 3, fractional=False, trim="-"), "number")


def _share(value: float) -> _Cell:
    return _Cell("over 999%", "number") if value >= 10 else _number(value, ".1%" if value < 0.2 else ".0%")


def _verdict(verdict: str) -> _Cell:
    return _Cell(verdict, verdict)


def _table(headings: Sequence[str], rows: Iterable[Sequence[_Cell | str]]) -> str:
    """Return a table, or nothing if it has no rows. All of its text is escaped here."""
    body = [[_Cell(cell, "text" * (len(cell) > 24)) if isinstance(cell, str) else cell for cell in row] for row in rows]
    if not body:
        return ""

    def line(tag: str, cells: Iterable[_Cell]) -> str:
        return "<tr>" + "".join(f'<{tag} class="{style}">{escape(text)}</{tag}>' for text, style in cells) + "</tr>"

    head = (_Cell(text, "number" * ("number" in cell.style)) for text, cell in zip(headings, body[0], strict=True))
    lines = "\n".join(line("td", row) for row in body)
    return f"<table><thead>{line('th', head)}</thead><tbody>\n{lines}\n</tbody></table>"


def _rows(table: pd.DataFrame) -> Iterator[Any]:
    return table.itertuples(index=False)


def _flat(name: str, setting: Any) -> Iterator[tuple[str, str]]:
    if isinstance(setting, Mapping) and setting:
        for key, part in setting.items():
            yield from _flat(f"{name}.{key}" if name else key, part)
    else:
        yield name, setting if isinstance(setting, str) else json.dumps(setting)


def _record(job: Job, record: Mapping[str, Any]) -> str:
    sizes = ", ".join(f"{name} {len(getattr(job, name)):,}" for name in TABLES if getattr(job, name))
    rows = [("Job, SHA-256", record["job"]), ("Rows", sizes), ("xvajax", record["xvajax"])]
    rows += [("Its source, SHA-256", record["source"])]
    rows += [("Libraries", ", ".join(f"{name} {version}" for name, version in record["libraries"].items()))]
    return _table(["Record", ""], rows + [(f"{name}, SHA-256", digest) for name, digest in record["inputs"].items()])


def _settings(job: Job) -> str:
    settings = {name: part for name, part in stated(job).items() if name not in TABLES}
    always = {name: getattr(job.simulation, name) for name in ("paths", "replications", "sequence", "seed", "valuer")}
    settings["simulation"] = always | settings.get("simulation", {})
    settings["compute"] = {"precision": job.compute.precision} | settings.get("compute", {})
    return "<p>Any setting that is not listed has its default.</p>" + _table(["Setting", "Value"], _flat("", settings))


def _not_passed(checks: pd.DataFrame) -> str:
    others = checks[checks["verdict"] != PASSED].sort_values("verdict", kind="stable")
    alike = others.groupby(["verdict", "check", "subject", "note"], sort=False)["metric"].agg(", ".join).reset_index()
    rows = ((_verdict(row.verdict), row.check, row.subject, row.metric, row.note) for row in _rows(alike))
    return _table(["Verdict", "Check", "Of", "Metrics", "Why"], rows) or "<p>None.</p>"


def _grid(checks: pd.DataFrame) -> str:
    """Return the verdict and the resolution for each kind of quote and each metric."""
    checks = checks[checks["comparisons"] > 0]
    cells = {}
    for row in _rows(checks):
        resolution = "no risk" if pd.isna(row.resolution) else _share(row.resolution).text
        cells[row.subject, row.metric] = _Cell(f"{row.verdict}\n{resolution}", f"{row.verdict} number lines")
    metrics, kinds = checks["metric"].unique().tolist(), checks["subject"].unique()
    parts = (part.tolist() for part in np.array_split(metrics, math.ceil(len(metrics) / _MOST_ACROSS) or 1))
    return "".join(
        _table(["Kind", *part], ([kind, *(cells[kind, name] for name in part)] for kind in kinds)) for part in parts
    )


def _comparisons(bumps: pd.DataFrame) -> str:
    headings = ["Kind", "Move", "Netting set", "Metric", "Width", "Adjoint", "Bump", "Difference", "Its error"]
    rows = (
        (
            *(row.kind, row.move, row.netting_set, row.metric, _number(row.width, ".3g")),
            *map(_number, (row.adjoint, row.bump, row.difference, row.std_error, row.tolerance)),
            _Cell("yes", PASSED) if row.agrees else _Cell("no", FAILED),
        )
        for row in _rows(bumps)
    )
    return _table([*headings, "Tolerance", "Agrees"], rows)


def _adjoint(job: Job, checks: pd.DataFrame, bumps: pd.DataFrame, moves: pd.DataFrame) -> str:
    widths: Iterable[Sequence[_Cell | str]] = (
        (str(kind), _number(rows["quote"].nunique(), ","), ", ".join(rows["move"].unique()), *map(_shift, ends))
        for kind, rows in moves.groupby("kind", sort=False)
        for ends in [rows["shift"].abs().agg(["min", "max"])]
    )
    wrong = bumps[~bumps["agrees"].astype(bool)]
    worst = wrong.loc[tolerance_used(wrong).sort_values(ascending=False).index[:_MOST_FAILURES]]
    failures = f"<h3>Comparisons that disagree: {len(worst):,} of {len(wrong):,}</h3>{_comparisons(worst)}"
    of_book = int((is_book := bumps["netting_set"] == BOOK).sum())
    multiples = bumps["multiple"].groupby(is_book.map({True: "the book", False: "netting sets"})).first()
    multiple = "".join(f" For {whose} it is {value:.1f}." for whose, value in multiples.items())
    return f"""
<p>The quotes of one kind move up and then down, and each time the job is calibrated and valued again with the same
random numbers. Half of the change is the <i>bump</i>. The <i>adjoint</i> is the jacobian's figure for that move. There
are {of_book:,} comparisons for the book, and {len(bumps) - of_book:,} for its netting sets.</p>
<p>Under each verdict is the check's <i>resolution</i>: the tolerance as a share of the change, in its sharpest
comparison. It is about the least error in all of that kind's sensitivities that would show. Where it is over
{_bumps.RESOLUTION:.0%}, agreement is inconclusive.</p>
{_grid(checks)}{failures * bool(len(wrong))}
<h3>Moves</h3>
<p>In a <i>parallel</i> move every quote rises. In an <i>alternating</i> one, every other quote along a curve falls,
which shows risk that is put on the wrong tenor. In an <i>adverse</i> one, each quote goes the way that raises the
book's total, so that its risks do not offset. A move that repeats another is left out, and one that cannot be
calibrated to is halved until it can. Shifts are decimals.</p>
{_table(["Kind", "Quotes", "Moves", "Least shift", "Largest shift"], widths)}
<h3>Tolerance</h3>
<p>The adjoint and the bump may differ by the sum of these:</p>
<ul>
<li><b>Sampling error.</b> Each replication has its own adjoint and bump, whose differences give a standard error. Its
multiple is from Student's t, so that noise alone fails any of the book's comparisons with a chance of at most
{FALSE_ALARM:.0%} if the differences are normal, and likewise any of the netting sets'.{multiple}</li>
<li><b>Curvature.</b> This is 0 at first. A comparison that disagrees is made again at half the width, and is then
allowed the change in slope between the two widths. It is also allowed any kink: half of the gap between the slopes up
and down, extrapolated from the two widths to none.</li>
<li><b>Bias.</b> This is {_bumps.BIAS:.0%} of the gross risk, which is the sum of each quote's part without its sign. A
netting set also has {_bumps.OF_BOOK:.1%} of the book's. It covers the ramps that the adjoint takes jumps over, and mild
curvature.</li>
<li><b>Rounding.</b> This is {ROUNDING[job.compute.precision]:g} of the largest adjustment.</li>
</ul>"""


def _fast_path(checks: pd.DataFrame, valuers: pd.DataFrame) -> str:
    worst = valuers.assign(used=tolerance_used(valuers)).sort_values("used").groupby("netting_set").tail(1)
    both = checks.merge(worst, left_on="subject", right_on="netting_set", suffixes=("_of_check", ""))
    headings = ["Netting set", "Verdict", "Compared", "Furthest apart", "Fast", "Plain", "Difference", "Tolerance"]
    rows = (
        (
            *(row.subject, _verdict(row.verdict), _number(row.comparisons, ",")),
            row.metric + ("" if pd.isna(row.date) else f" on {row.date:%Y-%m-%d}"),
            *map(_number, (row.fast, row.plain, row.difference, row.tolerance)),
        )
        for row in _rows(both)
    )
    notes = "".join(f"<p>{escape(note)}.</p>" for note in checks["note"][checks["verdict"] != FAILED].unique())
    return f"""
<p>The fast path collapses a netting set's linear flows to a few coefficients a date. The plain valuer values each flow
on each path. Both are run on the same paths, which are fewer than the job's if it has over {_valuers.PATHS}. Each
adjustment, and EPE and ENE on every date, may differ by {_valuers.RELATIVE:.1%} of the figure or of the profile's peak,
and by sampling error and rounding as above. Options are valued in the same way in both.</p>
{notes}{_table(headings, rows)}"""


def _calibration(checks: pd.DataFrame) -> str:
    rows = (
        (row.subject, _verdict(row.verdict), _number(row.comparisons, ","), _share(row.tolerance_used), row.note)
        for row in _rows(checks)
    )
    return f"""
<p>Each quote's instrument is priced on the calibrated curves and model, by the calibration's own formulas. A quote that
is solved for must come back within {_repricing.EXACT:g} of its unit of risk, which for a rate is a basis point. One
that is part of a best fit must be within that fit's tolerance.</p>
{_table(["Kind", "Verdict", "Quotes", "Most of the tolerance used", "Note"], rows)}"""


def page(job: Job, tables: Mapping[str, pd.DataFrame], record: Mapping[str, Any]) -> str:
    """Return the page for the tables of `verify`. The `job` is the engine's, and the `record` its provenance."""
    checks, bumps = tables["verify"], tables["verify_bumps"]
    of = {name: checks[checks["check"] == name] for name in (_bumps.CHECK, _valuers.CHECK, _repricing.CHECK)}
    title, style = (
        f"Verification of a job as of {job.as_of}",
        files(__package__).joinpath("page.css").read_text("utf-8"),
    )
    verdicts = set(checks["verdict"])
    state = FAILED if FAILED in verdicts else PASSED * (verdicts == {PASSED})
    shown = bumps[(bumps["netting_set"] == BOOK) & ((bumps["gross"] != 0) | (bumps["bump"] != 0))]
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{style}</style></head><body>
<h1>{title}</h1>
<p id="outcome" class="{state}">{outcome(checks)}</p>
<p>These checks show whether xvajax agrees with its own slower routes on this job. They do not show that the model suits
the trades, or that the inputs are right. Amounts are in {escape(job.currency)}, and positive is a cost.</p>
{_record(job, record)}
<h2>1. Checks that did not pass</h2>{_not_passed(checks)}
<h2>2. The adjoint against bumps</h2>{_adjoint(job, of[_bumps.CHECK], bumps, tables["verify_moves"])}
<h2>3. The fast path against the plain valuer</h2>{_fast_path(of[_valuers.CHECK], tables["verify_valuers"])}
<h2>4. The calibration against its quotes</h2>{_calibration(of[_repricing.CHECK])}
<h2>5. Settings</h2>{_settings(job)}
<h2>6. The book's adjoints and bumps</h2>
<p>The width is the share of the move's shifts that was used. Rows with no risk are left out. They are in
verify_bumps.csv, with those of the netting sets.</p>{_comparisons(shown)}
</body></html>
"""
