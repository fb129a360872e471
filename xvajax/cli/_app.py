"""The commands. JAX is imported only once there is work to do."""

import time
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

import xvajax
from xvajax._runtime import DEMO
from xvajax.cli import _bank, _cache, _desk
from xvajax.cli._desk import Job, Strict
from xvajax.cli._status import exit_status

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(_desk.commands)
app.add_typer(_bank.commands)
app.add_typer(_cache.commands)

_OUT_HELP = "Folder for the tables and the report. Without it, only a summary is printed."
_FORMAT_HELP = "csv (the default), xlsx or parquet; repeatable."
Out = Annotated[Path | None, typer.Option(help=_OUT_HELP)]
Formats = Annotated[list[str] | None, typer.Option("--format", metavar="FORMAT", help=_FORMAT_HELP)]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Spread the work over a Dask cluster.")]
Profile = Annotated[bool, typer.Option("--profile", help="Say where the time went, by stage and kind of product.")]
Skip = Annotated[bool, typer.Option("--skip-unsupported", help="Leave out the trades that cannot be represented.")]
_HEDGE_HELP = "The metric to hedge, such as cva. By default, tickets leave kva out of the total."
Hedge = Annotated[str | None, typer.Option(metavar="METRIC", help=_HEDGE_HELP)]


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"xvajax {xvajax.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Valuation adjustments, their jacobian to every market quote, and the trades that hedge them."""


@app.command()
def run(
    job: Job,
    out: Out = None,
    hedge: Hedge = None,
    formats: Formats = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    profile: Profile = False,
) -> None:
    """Compute a job's adjustments, jacobian and hedges."""
    started = time.perf_counter()
    # A profile gives each program's loading its own time, so it loads none ahead.
    with exit_status() if profile else exit_status("run", job):
        from xvajax.cli._run import profiled, run_job

        with profiled(started, scheduler) if profile else nullcontext():
            run_job(job, out, hedge, formats or ["csv"], scheduler, strict)


@app.command()
def check(
    job: Job,
    out: Annotated[Path | None, typer.Option(help="Folder for check.csv, which has a row for each fixing.")] = None,
    strict: Strict = False,
    quick: Annotated[bool, typer.Option("--quick", help="Do not calibrate, so that nothing is compiled.")] = False,
) -> None:
    """List every problem and warning in a job, and the quotes and fixings that it still needs."""
    with exit_status():
        from xvajax.cli._check import check_job

        if not check_job(job, out, strict, quick):
            raise typer.Exit(2)


@app.command()
def verify(
    job: Job,
    out: Annotated[Path | None, typer.Option(help="Folder for the tables and verify.html.")] = None,
    kind: Annotated[list[str] | None, typer.Option(help="Bump only this kind of quote; repeatable.")] = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
) -> None:
    """Hold the jacobian against wide bumps, the fast path against the plain one, and the model to its quotes."""
    with exit_status("verify", job):
        from xvajax.cli._verify import verify_job

        if not verify_job(job, out, kind, scheduler, strict):
            raise typer.Exit(1)


@app.command()
def import_ore(
    master: Annotated[Path, typer.Argument(metavar="ORE.XML", help="The set-up's master file.")],
    out: Annotated[Path, typer.Option(help="Where to write the job.")],
    skip_unsupported: Skip = False,
) -> None:
    """Turn an Open Source Risk Engine set-up into a job."""
    with exit_status(list_all=True):
        for note in xvajax.import_ore(master, out, skip_unsupported=skip_unsupported).itertuples():
            typer.echo(f"{note.kind}: {note.place}: {note.message}")
        typer.echo(f"Wrote the job, and these notes as import_notes.csv.\nNext: xvajax run {out / 'job.toml'}")


@app.command()
def demo(out: Out = None, hedge: Hedge = None, formats: Formats = None) -> None:
    """Run a synthetic book in three currencies."""
    run(DEMO, out, hedge, formats)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to write the job.")],
    demo: Annotated[bool, typer.Option("--demo", help="Write the whole demo book, not a small job.")] = False,
) -> None:
    """Write a synthetic job to edit."""
    with exit_status():
        from xvajax.io import STARTER, write_job

        files = {path.name: path.read_text("utf-8") for path in sorted((DEMO if demo else STARTER).iterdir())}
        write_job(folder, files)
        typer.echo(f"Wrote {', '.join(files)}.\nNext: xvajax run {folder / 'job.toml'} --out {folder / 'results'}")
