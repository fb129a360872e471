"""The commands of `xvajax.desk`. Each prints its tables, and writes them if it is given a folder."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import xvajax
from xvajax._errors import InputError, counted
from xvajax.cli._status import exit_status

commands = typer.Typer()

Job = Annotated[Path, typer.Argument(help="A job.toml, or its folder.")]
Out = Annotated[Path | None, typer.Option(help="Folder for the tables. Without it, they are only printed.")]
Strict = Annotated[bool, typer.Option("--strict", help="Make every warning that the job does not accept an error.")]
Metric = Annotated[str, typer.Option(help="total, cva, fva, kva...")]
NettingSet = Annotated[str, typer.Option(help="One netting set, or (all) for the book.")]
_Text = list[str] | None
_SHOWN_ROWS = 40


def table_option(help: str) -> Any:
    """Return an option that names a table's file."""
    return typer.Option(metavar="TABLE", help=help)


History = Annotated[Path | None, table_option("date, quote, value.")]
Covariance = Annotated[Path | None, table_option("quote, other_quote, covariance.")]
HedgeTrades = Annotated[Path | None, table_option("Trades that are hedges.")]
Held = Annotated[Path | None, table_option("quote, side, notional; by default the job's held hedges.")]
Aversion = Annotated[float | None, typer.Option(help="The cost of a unit of variance.")]
Ridge = Annotated[float | None, typer.Option(help="The share of a deal's own variance that counts against it.")]
Gamma = Annotated[float, typer.Option(help="The weight of the second order's variance.")]
Offered = Annotated[Path | None, table_option("quote or trade, bid_offer, cost, limit, lot; or else a short list.")]
Hedged = Annotated[str | None, typer.Option(help="The metric to hedge; by default total-kva, the total without kva.")]
SellProtection = Annotated[bool | None, typer.Option("--sell-protection", help="Allow selling a counterparty's CDS.")]
Default = Annotated[float, typer.Option(help="The weight of each squared jump to default.")]
Capital = Annotated[bool, typer.Option("--capital", help="Count the KVA that the deals save or use.")]


def report(options: dict[str, Any], compute: Callable[..., dict[str, Any]]) -> None:
    """Load the jobs that a command's `options` name, and print and write what `compute` makes of them.

    `compute` takes an engine for each job, and returns tables by name. It may also return texts by their file names,
    which are written but not printed.
    """
    files = {name: path for name, path in options.items() if isinstance(path, Path)}
    out, jobs = files.pop("out", None), [files.pop(name) for name in ("job", "before", "after") if name in files]
    with exit_status(compute.__qualname__, *jobs):
        from xvajax.cli._progress import shown_progress
        from xvajax.io import check_folder, csv_text, read_bytes, write_files
        from xvajax.report import provenance

        if out:
            check_folder(out)
        with shown_progress() as progress:
            loaded = list(map(xvajax.load, jobs))
            engines = [xvajax.Engine(job, progress=progress, strict=options["strict"]) for job in loaded]
            tables = compute(*engines)
        pages = {name: tables.pop(name) for name in list(tables) if "." in name}
        if out:
            first, *later = map(provenance, loaded, (engine.job.simulation.paths for engine in engines))
            record = first | ({"later": later[0]} if later else {})
            record["tables"] = {name: hashlib.sha256(read_bytes(path)).hexdigest() for name, path in files.items()}
            pages[f"{next(iter(tables))}.json"] = json.dumps(record, indent=2) + "\n"
            write_files(out, pages | {f"{name}.csv": csv_text(table) for name, table in tables.items()})
        for name, table in tables.items():
            head, more = table.head(_SHOWN_ROWS), len(table) - _SHOWN_ROWS
            text = head.to_string(index=False, na_rep="", float_format=_number) if len(table) else "none"
            typer.echo(f"{name}\n{text}\n" + f"and {counted(more, 'more row')}\n" * (more > 0))
        typer.echo(f"Tables are in {out}." if out else "Add --out DIR for the full tables.")


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _hedging(options: dict[str, Any]) -> dict[str, Any]:
    """Return those of a command's options that are given and that `desk.tickets` takes by name."""
    excluded = ("job", "instruments", "path", "out", "strict")
    return {name: value for name, value in options.items() if name not in excluded and value is not None}


def _pairs(given: _Text, option: str) -> dict[str, str]:
    for text in (text for text in given or () if "=" not in text):
        raise InputError(f"{text!r} has no =; write it as NAME=VALUE", option)
    return dict(text.rpartition("=")[::2] for text in given or ())


@commands.command()
def gamma(
    job: Job,
    of: Annotated[_Text, typer.Option(metavar="QUOTE", help="Rows of the block; * stands for any text.")] = None,
    against: Annotated[_Text, typer.Option(metavar="QUOTE", help="Its columns; by default its rows.")] = None,
    along: Annotated[_Text, typer.Option(metavar="QUOTE=MOVE", help="A move, for a Hessian-vector product.")] = None,
    metric: Metric = "total",
    netting_set: NettingSet = "(all)",
    out: Out = None,
    strict: Strict = False,
) -> None:
    """Second derivatives to quotes."""

    def tables(engine: Any) -> dict[str, Any]:
        if not (of or along) or (against and not of):
            raise InputError("needs --of or --along; give one, as in --of 'swap/*'", "gamma")
        chosen: dict[str, Any] = {"metric": metric, "netting_set": netting_set}
        move = _pairs(along, "--along")
        results = {"gamma": xvajax.desk.gamma(engine, of, against, **chosen)} if of else {}
        return results | ({"gamma_along": xvajax.desk.gamma_along(engine, move, **chosen)} if move else {})

    report(locals(), tables)


@commands.command()
def jump_to_default(job: Job, metric: Metric = "total", out: Out = None, strict: Strict = False) -> None:
    """The cost if each counterparty defaults today."""
    report(locals(), lambda engine: {"jump_to_default": xvajax.desk.jump_to_default(engine, metric=metric)})


@commands.command()
def sensitivities(
    job: Job,
    to: Annotated[str, typer.Option(help="quotes, zero-rates or parameters.")] = "quotes",
    model: Annotated[str, typer.Option(help="recalibrated or held.")] = "recalibrated",
    metric: Metric = "total",
    out: Out = None,
    strict: Strict = False,
) -> None:
    """Risk with the model held, or to zero rates or the model's parameters."""
    given: dict[str, Any] = {"to": to, "model": model, "metric": metric}
    report(locals(), lambda engine: {"sensitivities": xvajax.desk.sensitivities(engine, **given)})


@commands.command()
def tickets(
    job: Job,
    instruments: Offered = None,
    covariance: Covariance = None,
    history: History = None,
    trades: HedgeTrades = None,
    held: Held = None,
    metric: Hedged = None,
    risk_aversion: Aversion = None,
    ridge: Ridge = None,
    sell_protection: SellProtection = None,
    gamma: Gamma = 0.0,
    default_probability: Default = 0.0,
    capital: Capital = False,
    out: Out = None,
    strict: Strict = False,
) -> None:
    """A short list of hedges, or hedges in chosen instruments with costs, limits and lots."""
    given = _hedging(locals())
    names = "tickets", "tickets_summary", "tickets_risk"
    report(locals(), lambda engine: dict(zip(names, xvajax.desk.tickets(engine, instruments, **given), strict=True)))


@commands.command()
def rehedge(
    job: Job,
    path: Annotated[Path, table_option("The quotes to hedge along: date, quote, value.")],
    instruments: Offered = None,
    covariance: Covariance = None,
    history: History = None,
    trades: HedgeTrades = None,
    held: Held = None,
    metric: Hedged = None,
    risk_aversion: Aversion = None,
    ridge: Ridge = None,
    sell_protection: SellProtection = None,
    gamma: Gamma = 0.0,
    default_probability: Default = 0.0,
    capital: Capital = False,
    out: Out = None,
    strict: Strict = False,
) -> None:
    """Back-test the tickets: rehedge along a path of dates, and split what is left."""
    given = _hedging(locals())
    report(locals(), lambda engine: {"rehedge": xvajax.desk.rehedge(engine, instruments, path, **given)})


@commands.command()
def what_if(
    job: Job,
    add: Annotated[Path | None, table_option("New trades.")] = None,
    amend: Annotated[Path | None, table_option("Trades that replace those with their ids.")] = None,
    unwind: Annotated[_Text, typer.Option(metavar="TRADE", help="A trade that ends.")] = None,
    novate: Annotated[_Text, typer.Option(metavar="TRADE=SET", help="A trade that moves.")] = None,
    netting_sets: Annotated[Path | None, table_option("New netting sets, or new terms.")] = None,
    counterparties: Annotated[Path | None, table_option("New counterparties.")] = None,
    risk: Annotated[bool, typer.Option("--risk", help="Also the change in the jacobian.")] = False,
    transfer: Annotated[bool, typer.Option("--transfer-price", help="Also the change in the balance sheet.")] = False,
    running: Annotated[bool, typer.Option("--running", help="Also the spread that pays for the metric.")] = False,
    metric: Metric = "total",
    out: Out = None,
    strict: Strict = False,
) -> None:
    """What a deal would add to the adjustments."""

    def tables(engine: Any) -> dict[str, Any]:
        desk = xvajax.desk
        files = {"add": add, "amend": amend, "netting_sets": netting_sets, "counterparties": counterparties}
        given: dict[str, Any] = {name: path or () for name, path in files.items()}
        change = desk.Change(unwind=unwind or (), novate=_pairs(novate, "--novate"), input=engine.job.input, **given)
        results = {"incremental_xva": desk.incremental_xva(engine, change)}
        results |= {"running_spread": desk.running_spread(engine, change, metric=metric)} if running else {}
        results |= {"transfer_price": desk.transfer_price(engine, change)} if transfer else {}
        return results | ({"incremental_risk": desk.incremental_risk(engine, change)} if risk else {})

    report(locals(), tables)


@commands.command()
def allocate(
    job: Job, by: Annotated[str, typer.Option(help="trade or desk.")] = "trade", out: Out = None, strict: Strict = False
) -> None:
    """Share each adjustment out over trades or desks."""
    report(locals(), lambda engine: {"allocation": xvajax.desk.allocation(engine, by=by)})


@commands.command()
def theta(
    job: Job,
    to: Annotated[str | None, typer.Option(metavar="DATE", help="By default the next business day.")] = None,
    fixings: Annotated[Path | None, table_option("Fixings up to then; by default they are forecast.")] = None,
    out: Out = None,
    strict: Strict = False,
) -> None:
    """The change from time alone."""
    report(locals(), lambda engine: {"theta": xvajax.desk.theta(engine, to, fixings=fixings or ())})


@commands.command()
def explain(
    before: Job,
    after: Job,
    method: Annotated[str, typer.Option(help="greeks or steps.")] = "greeks",
    metric: Metric = "total",
    netting_set: NettingSet = "(all)",
    trades: HedgeTrades = None,
    out: Out = None,
    strict: Strict = False,
) -> None:
    """Why a metric changed from one job to a later one."""
    given: dict[str, Any] = {"method": method, "metric": metric, "netting_set": netting_set, "trades": trades}
    report(locals(), lambda *engines: {"explain": xvajax.desk.explain(*engines, **given)})


@commands.command()
def stress(
    job: Job,
    scenarios: Annotated[Path | None, table_option("scenario, quote, and shift, relative or value.")] = None,
    history: History = None,
    days: Annotated[int, typer.Option(help="The dates of the history that each move spans.")] = 1,
    out: Out = None,
    strict: Strict = False,
) -> None:
    """Revalue in full under scenarios, or under past moves."""

    def tables(engine: Any) -> dict[str, Any]:
        results = xvajax.desk.stress(engine, scenarios, history=history, days=days)
        for name, problem in results.loc[results["problem"] != "", ["scenario", "problem"]].to_numpy():
            typer.echo(f"scenario {name}: {problem}", err=True)
        return {"stress": results}

    report(locals(), tables)
