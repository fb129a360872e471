"""Prints what a check finds."""

from pathlib import Path

import typer

from xvajax.checks import check
from xvajax.io import check_folder, csv_text, write_files

_MOST_DATES = 12


def check_job(path: Path, out: Path | None, strict: bool, quick: bool) -> bool:
    """Print what a check finds, write it as `check.csv` to any folder `out`, and return whether the job can run."""
    if out:
        check_folder(out)
    findings = check(path, strict=strict, calibrate=not quick)
    if out:
        write_files(out, {"check.csv": csv_text(findings)})
    problems, quotes, fixings = (findings[findings["kind"] == kind] for kind in ("problem", "quote", "fixing"))
    sections = {
        "Problems": [": ".join(filter(None, row)) for row in problems[["place", "name", "message"]].to_numpy()],
        "Quotes still needed": [f"{row.name}: {row.place}: {row.message}" for row in quotes.itertuples()],
        "Fixings still needed": [
            f"{name}: {_dates(list(map(str, missing['date'])))}; first for {missing['place'].iloc[0]}"
            for name, missing in fixings.groupby("name")
        ],
    }
    for title, lines in sections.items():
        if lines:
            typer.echo("\n  ".join([f"{title} ({len(lines):,}):", *lines]))
    if findings.empty:
        typer.echo(f"No problems, and nothing is missing. Next: xvajax run {path}")
    return findings.empty


def _dates(dates: list[str]) -> str:
    if len(dates) <= _MOST_DATES:
        return ", ".join(dates)
    return f"{len(dates):,} dates from {dates[0]} to {dates[-1]} (--out DIR lists them)"
