"""The commands. JAX is imported only once there is work to do."""

from pathlib import Path
from typing import Annotated

import typer

import xvajax
from xvajax._errors import InputError
from xvajax.cli._desk import commands
from xvajax.cli._status import exit_status

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(commands)

Out = Annotated[Path | None, typer.Option(help="Folder for the result tables. Without it, only a summary is printed.")]
Hedge = Annotated[str, typer.Option(metavar="METRIC", help="The metric to hedge: total, cva, fva, kva...")]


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
    job: Annotated[Path, typer.Argument(help="A job.toml, or its folder.")],
    out: Out = None,
    hedge: Hedge = "total",
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Spread the work over a Dask cluster.")
    ] = None,
) -> None:
    """Compute a job's adjustments, jacobian and hedges."""
    with exit_status():
        from xvajax.cli._run import run_job

        run_job(job, out, hedge, scheduler)


@app.command()
def demo(out: Out = None, hedge: Hedge = "total") -> None:
    """Run a synthetic book in three currencies."""
    from xvajax.io._demo import DEMO

    run(DEMO, out, hedge)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to write the job.")],
    demo: Annotated[bool, typer.Option("--demo", help="Write the whole demo book, not a small job.")] = False,
) -> None:
    """Write a synthetic job to edit."""
    with exit_status():
        from xvajax.io._demo import DEMO, STARTER
        from xvajax.io._write import write_files

        files = {path.name: path.read_text("utf-8") for path in sorted((DEMO if demo else STARTER).iterdir())}
        for name in files:
            if (folder / name).exists():
                raise InputError("exists already and would be lost; choose an empty folder", str(folder / name))
        write_files(folder, files)
        typer.echo(f"Wrote {', '.join(files)}.\nNext: xvajax run {folder / 'job.toml'} --out {folder / 'results'}")
