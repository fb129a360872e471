"""The commands for the bank as a whole."""

from pathlib import Path
from typing import Annotated, Any

import typer

import xvajax
from xvajax._errors import counted
from xvajax.cli._desk import History, Job, Out, Strict, report, table_option

commands = typer.Typer()

Horizons = Annotated[list[str] | None, typer.Option(metavar="TENOR", help="Repeatable; 2W, 1M and 3M by default.")]


@commands.command()
def nested_check(
    job: Job,
    date: Annotated[str | None, typer.Option("--date", metavar="DATE", help="By default in a year.")] = None,
    paths: Annotated[int, typer.Option(help="The outer paths.")] = 16,
    inner_paths: Annotated[int, typer.Option(help="The paths that each branches into.")] = 512,
    out: Out = None,
    strict: Strict = False,
) -> None:
    """What the balance sheet has learned, beside a nested simulation."""
    given = {"paths": paths, "inner_paths": inner_paths}
    report(locals(), lambda engine: {"nested_check": xvajax.desk.nested_check(engine, date, **given)})


@commands.command()
def cleared_or_bilateral(
    job: Job, add: Annotated[Path, table_option("New trades.")], out: Out = None, strict: Strict = False
) -> None:
    """What new trades would cost by each route."""
    report(locals(), lambda engine: {"cleared_or_bilateral": xvajax.desk.cleared_or_bilateral(engine, add)})


@commands.command()
def backtest(
    job: Job,
    history: History = None,
    horizon: Horizons = None,
    spacing: Annotated[str, typer.Option(metavar="TENOR", help="The least time between forecasts.")] = "1W",
    level: Annotated[str, typer.Option(help="The chance of rejecting a sound model.")] = "5%",
    quotes_only: Annotated[bool, typer.Option("--quotes-only", help="Leave out the netting sets' values.")] = False,
    out: Out = None,
    strict: Strict = False,
) -> None:
    """Test the model's forecasts against a history of quotes."""

    def tables(engine: Any) -> dict[str, Any]:
        from xvajax.io import csv_text

        given: dict[str, Any] = {"horizons": horizon} if horizon else {}
        verdict, tests, windows = xvajax.desk.backtest(
            engine, history, spacing=spacing, level=level, quotes_only=quotes_only, **given
        )
        headline = (
            f"The model is {verdict} at {level}: it fails {tests['rejected'].sum()} of {counted(len(tests), 'test')}."
        )
        typer.echo(headline)
        chart = windows.plot().update_layout(title=headline).to_html(div_id="backtest")
        return {"backtest": tests, "backtest_windows.csv": csv_text(windows), "backtest.html": chart}

    report(locals(), tables)
