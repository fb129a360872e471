"""One run from files to files."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console

from xvajax._cache import cache_folder
from xvajax._errors import InputError, choices, counted
from xvajax.adjustments import BALANCE_SHEET, CLEARING, METRICS, SA_CVA, WITHOUT_KVA
from xvajax.cli._progress import shown_progress
from xvajax.engine import Engine
from xvajax.execution import forget
from xvajax.io import check_folder, check_formats, load
from xvajax.report import summary, time_summary, write_results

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


@contextmanager
def profiled(started: float, scheduler: str | None) -> Iterator[None]:
    """Print where the time has gone since `started`, a reading of `time.perf_counter`, once the block has run."""
    from xvajax.timing import Profiler

    if scheduler is not None:
        raise InputError("is not supported with --scheduler; profile the job on one machine", "--profile")
    with Profiler(started=started) as profiler:
        yield
    Console(highlight=False).print(time_summary(profiler.stages(), profiler.products()))


def run_job(
    path: Path, out: Path | None, metric: str | None, formats: list[str], scheduler: str | None, strict: bool
) -> None:
    """Compute every table, write them if there is a folder, and print a summary."""
    began = time.perf_counter()
    formats = check_formats(formats)
    if out:
        check_folder(out)
    with shown_progress() as report:
        report("Reading", 0, 1)
        job = load(path)
        known = (*METRICS, WITHOUT_KVA, SA_CVA, *BALANCE_SHEET, *CLEARING, *job.adjustments)
        if metric and metric not in known:
            raise InputError(f"{metric!r} is not a metric; {choices(metric, known)}", "--hedge")
        saved = cache_folder() / "runs" / hashlib.sha256(bytes(Path(job.where).resolve())).hexdigest()[:32]
        with cluster(scheduler) as client:
            report("Resolving", 0, 1)
            engine = Engine(job, client=client, resume=saved, progress=report, strict=strict)
            tables = engine.tables(metric)
        if out:
            report("Writing", 0, 1)
            write_results(out, job, tables, metric, formats, engine.job.simulation.paths)
    forget(saved)
    console = Console(highlight=False)
    console.print(summary(engine.job, tables, metric))
    if count := int((~tables["warnings"]["accepted"]).sum()):
        console.print(f"\nThese figures come with {counted(count, 'warning')} on the input, given above.")
    written = f"Tables and report.html are in {out}." if out else "Add --out DIR for the full tables and a report."
    console.print(f"\nDone in {time.perf_counter() - began:.1f} s. {written}", markup=False, soft_wrap=True)
