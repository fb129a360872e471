"""All that one run writes."""

import json
import platform
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from xvajax._runtime import VERSION, source_digest
from xvajax._stopwatch import timed
from xvajax.io import table_files, write_files
from xvajax.job import Job
from xvajax.report._page import page

RESULTS_VERSION = 1
_TABLES = ["calibration", "model", "xva", "npv", "breaks", "exposure", "capital", "sa_cva", "worst_case"]
_TABLES += ["balance_sheet", "balance_sheet_profiles", "clearing", "clearing_profiles"]
_TABLES += ["risk", "hedges", "unhedged", "tickets", "tickets_summary", "tickets_risk", "warnings"]
_TABLES += ["ticket_trades", "tickets_not_booked"]


def provenance(job: Job, paths: int | None = None) -> dict[str, Any]:
    """Return what results record of the code and the input that gave them, and of the `paths` that a tolerance took."""
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pandas", "QuantLib")}
    run: dict[str, Any] = {"version": RESULTS_VERSION, "xvajax": VERSION, "source": source_digest()}
    run |= {"as_of": str(job.as_of), "currency": job.currency}
    run |= {"job": job.digest(), "inputs": dict(job.origin.hashes or {})}
    run |= {"paths": paths} if job.simulation.tolerance else {}
    return run | {"libraries": {"python": platform.python_version()} | libraries}


@timed("writing")
def write_results(
    folder: Path,
    job: Job,
    tables: Mapping[str, pd.DataFrame],
    metric: str | None,
    formats: Iterable[str],
    paths: int | None = None,
) -> None:
    """Write the tables, `report.html` and `run.json` to a folder, in place of those of any earlier run."""
    run = provenance(job, paths) | {"hedged": metric or "total", "tickets": metric or job.hedging.metric}
    files = table_files(tables, formats, "results")
    files |= {"report.html": page(job, tables, run), "run.json": json.dumps(run, indent=2) + "\n"}
    ours = ["results.xlsx", *(f"{name}.{suffix}" for name in _TABLES for suffix in ("csv", "parquet"))]
    write_files(folder, files, outdated=lambda: ours if (folder / "run.json").exists() else ())
