"""The summary of a run in the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from rich.console import Group
from rich.table import Table
from rich.text import Text

from xvajax._errors import counted
from xvajax._stopwatch import timed
from xvajax.adjustments import WITHOUT_KVA
from xvajax.job import BOOK, Job
from xvajax.report._left import Left, deviation, plain_metric, risks_left
from xvajax.report._terminal import Name, add_row, text_table

_WHOLE_BANK = {"balance_sheet": "The balance sheet", "clearing": "Clearing"}
_MOST_TICKETS, _MOST_SETS, _MOST_BREAKS = 10, 12, 5
# What 80 columns leave for figures, beside a netting set's name.
_FIGURES_WIDTH = 65


@timed("report")
def summary(job: Job, tables: Mapping[str, pd.DataFrame], metric: str | None) -> Group:
    """Return the summary: the tickets, the risk that they leave, the adjustments and the largest breaks.

    `metric` is what is hedged, if the user has named it.
    """
    npv, hedged = tables["npv"], plain_metric(job, tables, metric or job.hedging.metric)
    worth = f"{job.as_of}: {counted(len(npv), 'trade')} worth {_amount(npv['value'].sum())} {job.currency}"
    return Group(
        Text(f"{worth} in {counted(len(job.netting_sets), 'netting set')}"),
        Text(f"{counted(len(job.quotes), 'quote')}, {counted(job.simulation.paths, 'path')}"),
        _tickets(tables["tickets"], "total without kva" if hedged == WITHOUT_KVA else hedged, job.currency),
        _left(job, tables),
        *_adjustments(tables["xva"], job),
        *([_breaks(tables["breaks"], job)] if "breaks" in tables else []),
        *(_whole_bank(title, tables[name], job.currency) for name, title in _WHOLE_BANK.items() if name in tables),
    )


def _amount(value: float) -> str:
    return f"{round(value):,}"


def _shown(count: int, most: int) -> int:
    """Return how many rows to show before one for the rest, which is not worth having for a single row."""
    return count if count <= most + 1 else most


def _tickets(tickets: pd.DataFrame, hedged: str, currency: str) -> Table | Text:
    if tickets.empty:
        return Text(f"\nNo ticket is worth dealing to hedge {hedged}.", "bold")
    title = f"{counted(len(tickets), 'ticket')} to hedge {hedged}, with the share of variance removed"
    table = text_table(title, ["quote"], ["side", "notional", f"cost, {currency}", "removes"])
    table.columns[1].justify = "left"
    count = _shown(len(tickets), _MOST_TICKETS)
    for row in tickets[:count].to_dict("records"):
        deal = row["quote"] or row["trade"], row["side"], f"{_amount(row['notional'])} {row['currency']}"
        add_row(table, *deal, _amount(row["cost"]), f"{row['risk_removed']:z.1%}")
    for name, rows, style in ((f"{len(tickets) - count:,} more", tickets[count:], ""), (BOOK, tickets, "bold")):
        if len(rows) > 1:
            add_row(table, name, "", "", _amount(rows["cost"].sum()), f"{rows['risk_removed'].sum():z.1%}", style=style)
    return table


def _left(job: Job, tables: Mapping[str, pd.DataFrame]) -> Table:
    table = text_table(f"Risk in {job.currency}, before and after the tickets", ["risk"], ["before", "after", "per"])

    def add(name: str, risk: Left, style: str = "") -> None:
        add_row(table, Name(name), _amount(risk.before), _amount(risk.after), risk.per, style=style)

    add((whole := deviation(tables)).name, whole, "bold")
    for dealable, can in ((True, "can"), (False, "cannot")):
        if risks := risks_left(job, tables, dealable):
            add(f"The same, from what {can} be dealt on", deviation(tables, dealable), "bold")
        for risk in risks:
            add(f"  {risk.name}", risk)
    return table


def _adjustments(xva: pd.DataFrame, job: Job) -> Iterator[Table]:
    """Yield the table of the largest netting sets, in more than one piece if it has too many metrics for a line."""
    metrics = [name for name in xva["metric"].unique() if name != "fva" and not name.startswith("kva_")]
    values, errors = (
        xva.pivot(index="netting_set", columns="metric", values=name)[metrics] for name in ("value", "std_error")
    )
    most = values.abs().max().max()
    scale, unit = (1e6, " millions") if most >= 1e10 else (1e3, " thousands") if most >= 1e6 else (1, "")
    sets = values.drop(BOOK).sort_values("total", key=abs, ascending=False, kind="stable")
    count = _shown(len(sets), _MOST_SETS)
    figures: list[tuple[str, Any, str]] = [(str(name), row, "") for name, row in sets[:count].iterrows()]
    if count < len(sets):
        figures.append((f"{len(sets) - count:,} more", sets[count:].sum(), ""))
    figures.append((BOOK, values.loc[BOOK], "bold"))
    if "independent" in xva:
        figures.append(("if independent", xva[xva["netting_set"] == BOOK].set_index("metric")["independent"], ""))
    rows = [(name, {key: _amount(row[key] / scale) for key in metrics}, style) for name, row, style in figures]
    of_book = zip(metrics, errors.loc[BOOK].to_numpy(), strict=True)
    rows.append(("standard error", {key: f"{error / scale:,.1f}" for key, error in of_book}, "dim"))
    widths = {key: 2 + max(len(key), *(len(cells[key]) for _, cells, _ in rows)) for key in metrics}
    apart = ", ".join(name for name in metrics if name not in ("total", *job.xva.in_total(metrics)))
    title = f"Adjustments in {job.currency}{unit}; positive is a cost" + f"; total leaves out {apart}" * bool(apart)
    for keys in _side_by_side(widths):
        table, title = text_table(title, ["netting set"], keys), "The same, continued"
        for name, cells, style in rows:
            add_row(table, Name(name), *(cells[key] for key in keys), style=style)
        yield table


def _side_by_side(widths: Mapping[str, int]) -> list[list[str]]:
    pieces: list[list[str]] = [[]]
    for key, width in widths.items():
        if pieces[-1] and width + sum(widths[other] for other in pieces[-1]) > _FIGURES_WIDTH:
            pieces.append([])
        pieces[-1].append(key)
    return pieces


def _breaks(breaks: pd.DataFrame, job: Job) -> Table:
    largest = breaks.sort_values("break", key=abs, ascending=False, kind="stable").head(_MOST_BREAKS)
    title = f"Breaks from booked values, in {job.currency}"
    title += f": the {len(largest)} largest of {len(breaks):,}" * (len(largest) < len(breaks))
    table = text_table(title, ["trade", "netting set"], ["booked", "model", "break"])
    amounts = ["booked_value", "value", "break"]
    for row in largest.to_dict("records"):
        add_row(table, Name(row["trade"]), Name(row["netting_set"]), *(_amount(row[name]) for name in amounts))
    add_row(table, BOOK, "", *map(_amount, breaks[amounts].sum()), style="bold")
    table.caption = f"Exposure starts from the {'booked' if job.xva.shift_to_booked else 'model'} values."
    table.caption_justify = "left"
    return table


def _whole_bank(title: str, figures: pd.DataFrame, currency: str) -> Table:
    table = text_table(f"{title}, in {currency}", ["metric"], ["value", "standard error"])
    for name, value, error in figures.to_numpy():
        add_row(table, name, _amount(value), f"{error:,.1f}")
    return table
