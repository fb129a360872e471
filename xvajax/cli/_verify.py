"""Verifies a job, from files to files."""

import json
from pathlib import Path

import typer

from xvajax._errors import InputError
from xvajax.cli._progress import shown_progress
from xvajax.cli._run import cluster
from xvajax.engine import Engine
from xvajax.io import check_folder, csv_text, load, write_files
from xvajax.report import provenance
from xvajax.verification import FAILED, outcome, page, verify

_SHOWN_FAILURES = 20


def verify_job(path: Path, out: Path | None, kinds: list[str] | None, scheduler: str | None, strict: bool) -> bool:
    """Run the checks, write them if there is a folder, print their outcome, and return whether none failed."""
    if out:
        check_folder(out)
    with shown_progress() as progress, cluster(scheduler) as client:
        job = load(path)
        engine = Engine(job, client=client, progress=progress, strict=strict)
        try:
            tables = verify(engine, kinds=kinds or None)
        except InputError as error:
            raise InputError(error.problem, "--kind") if error.where == "kinds" else error from None
    if out:
        record = provenance(job, engine.job.simulation.paths)
        files = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
        files |= {"verify.html": page(engine.job, tables, record), "verify.json": json.dumps(record, indent=2) + "\n"}
        write_files(out, files)
    checks = tables["verify"]
    failed = checks[checks["verdict"] == FAILED]
    for name, rows in checks.groupby("check", sort=False):
        counts = rows["verdict"].value_counts()
        typer.echo(f"{name}: {', '.join(f'{count:,} {verdict}' for verdict, count in counts.items())}")
    for row in failed.head(_SHOWN_FAILURES).itertuples():
        typer.echo(
            f"failed: {', '.join(str(part) for part in (row.check, row.subject, row.metric) if part)}: {row.note}"
        )
    typer.echo(outcome(checks))
    typer.echo(f"Tables and verify.html are in {out}." if out else "Add --out DIR for the tables and a page to file.")
    return failed.empty
