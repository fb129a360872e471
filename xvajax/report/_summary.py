"""The summary of a run in the terminal."""

from collections.abc import Mapping

import pandas as pd
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from xvajax._stopwatch import timed
from xvajax.job import BOOK, Job

_WHOLE_BANK = {"balance_sheet": "The balance sheet", "clearing": "Clearing"}
_MOST_SETS, _HEDGES_OF_EACH_KIND, _MOST_BREAKS = 15, 3, 5


@timed("report")
def summary(job: Job, tables: Mapping[str, pd.DataFrame], metric: str) -> Group:
    """Return the summary: the adjustments, the largest breaks, the largest hedges of `metric`, and the risk left."""
    npv, simulation = tables["npv"], job.simulation
    headline = (
        f"{job.as_of}: {len(npv):,} trades worth {_amount(npv['value'].sum())} {job.currency}, "
        f"{len(job.netting_sets):,} netting sets, {len(job.quotes):,} quotes, {simulation.paths:,} paths"
    )
    return Group(
        Text(headline),
        _adjustments(tables["xva"], job.currency),
        *([_breaks(tables["breaks"], job)] if "breaks" in tables else []),
        *(_whole_bank(title, tables[name], job.currency) for name, title in _WHOLE_BANK.items() if name in tables),
        _hedges(tables["hedges"], tables["risk"], metric),
        _unhedged(tables["unhedged"], job.currency),
    )


def _amount(value: float) -> str:
    return f"{round(value):,}"


def text_table(title: str, texts: list[str], numbers: list[str]) -> Table:
    table = Table(title=Text(f"\n{title}", "bold"), title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)
    table.pad_edge, table.collapse_padding, table.min_width = False, True, min(len(title), 78)
    for name in texts:
        table.add_column(name, overflow="fold")
    for name in numbers:
        table.add_column(name, justify="right", overflow="fold")
    return table


def add_row(table: Table, *cells: str, style: str = "") -> None:
    # Text keeps brackets in a user's name from being read as markup.
    table.add_row(*map(Text, cells), style=style)


def _adjustments(xva: pd.DataFrame, currency: str) -> Table:
    metrics = [name for name in xva["metric"].unique() if name != "fva" and not name.startswith("kva_")]
    values, errors = (
        xva.pivot(index="netting_set", columns="metric", values=name)[metrics] for name in ("value", "std_error")
    )
    scale, unit = (1e3, " thousands") if values.abs().max().max() >= 1e6 else (1, "")
    table = text_table(f"Adjustments in {currency}{unit}; positive is a cost", ["netting set"], metrics)
    largest = values.drop(BOOK)["total"].abs().sort_values(ascending=False, kind="stable").index
    for name in largest[:_MOST_SETS]:
        add_row(table, name, *(_amount(value / scale) for value in values.loc[name].to_numpy()))
    if len(largest) > _MOST_SETS:
        add_row(table, f"{len(largest) - _MOST_SETS:,} more")
    add_row(table, BOOK, *(_amount(value / scale) for value in values.loc[BOOK].to_numpy()), style="bold")
    if "independent" in xva:
        alone = xva[xva["netting_set"] == BOOK].set_index("metric")["independent"][metrics]
        add_row(table, "if independent", *(_amount(value / scale) for value in alone))
    add_row(table, "standard error", *(f"{error / scale:,.1f}" for error in errors.loc[BOOK].to_numpy()), style="dim")
    return table


def _breaks(breaks: pd.DataFrame, job: Job) -> Table:
    largest = breaks.sort_values("break", key=abs, ascending=False, kind="stable").head(_MOST_BREAKS)
    title = f"Breaks from booked values, in {job.currency}: the {len(largest)} largest of {len(breaks):,}"
    table = text_table(title, ["trade", "netting set"], ["booked", "model", "break"])
    amounts = ["booked_value", "value", "break"]
    for row in largest.to_dict("records"):
        add_row(table, row["trade"], row["netting_set"], *(_amount(row[name]) for name in amounts))
    add_row(table, BOOK, "", *map(_amount, breaks[amounts].sum()), style="bold")
    table.caption = f"Exposure starts from the {'booked' if job.xva.shift_to_booked else 'model'} values."
    table.caption_justify = "left"
    return table


def _whole_bank(title: str, figures: pd.DataFrame, currency: str) -> Table:
    table = text_table(f"{title}, in {currency}", ["metric"], ["value", "standard error"])
    for name, value, error in figures.to_numpy():
        add_row(table, name, _amount(value), f"{error:,.1f}")
    return table


def _hedges(hedges: pd.DataFrame, risk: pd.DataFrame, metric: str) -> Table:
    book_risk = risk[(risk["netting_set"] == BOOK) & (risk["metric"] == metric)]
    rows = hedges.merge(book_risk, on="quote").sort_values("sensitivity", key=abs, ascending=False, kind="stable")
    groups = [group.head(_HEDGES_OF_EACH_KIND) for _, group in rows.groupby("instrument", sort=True)]
    title = f"Hedges of {metric}: the {sum(map(len, groups))} largest by instrument, of {len(hedges)}"
    table = text_table(title, ["quote", "side"], ["notional", "risk", "per"])
    for row in (row for group in groups for row in group.to_dict("records")):
        notional = f"{_amount(row['notional'])} {row['currency']}"
        add_row(table, row["quote"], row["side"], notional, _amount(row["sensitivity"]), row["unit"])
    return table


def _unhedged(unhedged: pd.DataFrame, currency: str) -> Table:
    table = text_table(f"Left unhedged, in {currency}, if each group's quotes all rise", ["quotes"], ["risk", "per"])
    groups = unhedged["quote"].str.replace(r"^(funding/\w+|cds\w*/[^/]+|\w+)/.*", r"\1", regex=True)
    for name, group in unhedged.groupby(groups, sort=True):
        add_row(table, str(name), _amount(group["sensitivity"].sum()), group["unit"].iloc[0])
    return table
