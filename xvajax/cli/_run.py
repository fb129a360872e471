"""One run from files to files."""

import json
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from xvajax import __version__
from xvajax._errors import InputError, choices
from xvajax.adjustments._settings import METRICS, SA_CVA
from xvajax.engine import Engine
from xvajax.io._read import load
from xvajax.io._write import check_folder, csv_text, write_files
from xvajax.report._summary import summary

RESULTS_VERSION = 1
_OPTIONAL = ("capital.csv", "sa_cva.csv")


def run_job(path: Path, out: Path | None, metric: str) -> None:
    """Compute every table, write them if there is a folder, and print a summary."""
    began = time.perf_counter()
    if out:
        check_folder(out)
    if metric not in (*METRICS, SA_CVA):
        raise InputError(f"{metric!r} is not a metric; {choices(metric, METRICS)}", "--hedge")
    job = load(path)
    engine = Engine(job)
    stages: dict[str, tuple[str, Callable[[], pd.DataFrame]]] = {
        "calibration": ("Calibrating", engine.calibration),
        "model": ("Calibrating", engine.model),
        "npv": ("Valuing trades", engine.npv),
        "xva": ("Simulating", engine.xva),
        "exposure": ("", engine.exposure),
        **({"capital": ("", engine.capital)} if job.capital else {}),
        **({"sa_cva": ("Computing SA-CVA", engine.sa_cva)} if job.capital and job.capital.sa_cva else {}),
        "risk": ("Differentiating", engine.jacobian),
        "hedges": ("Hedging", lambda: engine.hedges(metric=metric)),
        "unhedged": ("", lambda: engine.unhedged(metric=metric)),
    }
    tables, errors = {}, Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description:16}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as progress:
        task = progress.add_task("", total=len(stages))
        for name, (doing, compute) in stages.items():
            progress.update(task, description=doing or None)
            tables[name] = compute()
            progress.advance(task)
    if out:
        run = {"version": RESULTS_VERSION, "xvajax": __version__, "as_of": str(job.as_of), "currency": job.currency}
        files = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
        files["run.json"] = json.dumps(run | {"hedged": metric}, indent=2) + "\n"
        write_files(out, files, outdated=_OPTIONAL)
    console = Console(highlight=False)
    console.print(summary(job, tables, metric))
    written = f"Tables are in {out}." if out else "Add --out DIR for the full tables."
    console.print(f"\nDone in {time.perf_counter() - began:.1f} s. {written}", markup=False, soft_wrap=True)
