"""One run from files to files."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console

from xvajax import __version__
from xvajax._errors import InputError, choices
from xvajax._runtime import cache_folder
from xvajax.adjustments._settings import METRICS, SA_CVA
from xvajax.cli._progress import shown_progress
from xvajax.engine import Engine
from xvajax.io._read import load
from xvajax.io._write import check_folder, csv_text, write_files
from xvajax.pipeline._workers import forget
from xvajax.report._summary import summary

RESULTS_VERSION = 1
_OPTIONAL = ("capital.csv", "sa_cva.csv")
_CONNECT_SECONDS = 20


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from dask.distributed import Client
    except ImportError:
        raise InputError("needs Dask; install xvajax with the extra [cluster]", "--scheduler") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError:
        raise InputError(f"{address!r} is not an address; write it like tcp://HOST:8786", "--scheduler") from None
    with client:
        yield client


def _tables(engine: Engine, metric: str, report: Callable[[str, int, int], None]) -> dict[str, pd.DataFrame]:
    capital = engine.job.capital
    stages: dict[str, tuple[str, Callable[[], pd.DataFrame]]] = {
        "calibration": ("Calibrating", engine.calibration),
        "model": ("", engine.model),
        "xva": ("", engine.xva),
        "npv": ("", engine.npv),
        "exposure": ("", engine.exposure),
        **({"capital": ("", engine.capital)} if capital else {}),
        **({"sa_cva": ("Computing SA-CVA", engine.sa_cva)} if capital and capital.sa_cva else {}),
        "risk": ("", engine.jacobian),
        "hedges": ("Hedging", lambda: engine.hedges(metric=metric)),
        "unhedged": ("", lambda: engine.unhedged(metric=metric)),
    }
    tables = {}
    for name, (doing, compute) in stages.items():
        if doing:
            report(doing, 0, 1)
        tables[name] = compute()
    return tables


def run_job(path: Path, out: Path | None, metric: str, scheduler: str | None = None) -> None:
    """Compute every table, write them if there is a folder, and print a summary."""
    began = time.perf_counter()
    if out:
        check_folder(out)
    if metric not in (*METRICS, SA_CVA):
        raise InputError(f"{metric!r} is not a metric; {choices(metric, METRICS)}", "--hedge")
    with shown_progress() as report:
        report("Reading", 0, 1)
        job = load(path)
        saved = cache_folder() / "runs" / hashlib.sha256(bytes(Path(job.where).resolve())).hexdigest()[:32]
        with cluster(scheduler) as client:
            report("Resolving", 0, 1)
            engine = Engine(job, client=client, resume=saved, progress=report)
            engine._check_for_hedges(metric)
            tables = _tables(engine, metric, report)
        if out:
            report("Writing", 0, 1)
            run = {"version": RESULTS_VERSION, "xvajax": __version__, "as_of": str(job.as_of), "currency": job.currency}
            files = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
            files["run.json"] = json.dumps(run | {"hedged": metric}, indent=2) + "\n"
            write_files(out, files, outdated=_OPTIONAL)
    forget(saved)
    console = Console(highlight=False)
    console.print(summary(job, tables, metric))
    written = f"Tables are in {out}." if out else "Add --out DIR for the full tables."
    console.print(f"\nDone in {time.perf_counter() - began:.1f} s. {written}", markup=False, soft_wrap=True)
