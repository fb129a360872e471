"""A chart for each kind of result."""

import html
from typing import Any

import pandas as pd
import plotly.graph_objects as go

from xvajax._errors import InputError, choices, shown
from xvajax.job import BOOK

_MOST_BARS = 40
_LABELS = {"quote", "other_quote", "factor", "scenario", "trade", "desk", "counterparty", "step", "group"}
_LABELS |= {"other_group", "risk_class", "measure", "bucket"}
_NOT_DRAWN = {"shift", "other_shift", "level", "std_error", "move", "cost", "path"}
_NOT_DRAWN |= {"windows", "distance", "critical_value"}
_DATE, _MONEY = {"title": "Date"}, {"title": "Amount (the job's currency)"}
_PER_SHIFT = {"title": "Sensitivity (the job's currency per shift)"}
# The axes of the columns that are not plain amounts of money.
_AXES: dict[str, dict[str, str]] = {
    "sensitivity": _PER_SHIFT,
    "gamma": {"title": "Gamma (the job's currency per both shifts)"},
    "notional": {"title": "Notional (each row's currency)"},
    "miss_bp": {"title": "Model less market (bp)"},
    "spread": {"title": "Running spread (%)", "tickformat": ".3%"},
    "recovery": {"title": "Recovery (%)", "tickformat": ".0%"},
    "variance_removed": {"title": "Variance removed (%)", "tickformat": ".1%"},
    "risk_removed": {"title": "Risk removed (%)", "tickformat": ".1%"},
    **{name: {"title": "p-value (%)", "tickformat": ".1%"} for name in ("p_value", "holm_p_value")},
}
_VOLATILITY = {"title": "Volatility (% a year)", "type": "log", "tickformat": ".2%"}
_COVERAGE = {
    "xaxis": {"title": "Forecast probability of a lower outcome (%)", "tickformat": ".0%"},
    "yaxis": {"title": "Share of windows (%)", "tickformat": ".0%"},
}


def figure(table: pd.DataFrame, netting_set: str | None = None, metric: str | None = None) -> go.Figure:
    """Return the chart that suits a table's columns. Profiles are lines through time, and most else is bars."""
    labels = [name for name in table.columns if name in _LABELS]
    table, title = _chosen(table, "netting_set", netting_set, None if "trade" in labels else BOOK)
    table, of = _chosen(table, "metric", metric, "total" if labels else None)
    numbers = [name for name in map(str, table.select_dtypes("number")) if name not in _NOT_DRAWN]
    numbers = [name for name in numbers if "std_error" not in name and "held_out" not in name]
    layout: dict[str, Any] = {"template": "plotly_white", "title": _text(", ".join(filter(None, [of, title])))}
    if "parameter" in table and "start" in table:
        by_name = table[table["parameter"].str.endswith("volatility")].groupby("parameter", sort=False)
        steps = [go.Scatter(x=rows["start"], y=rows["value"], name=name, line_shape="hv") for name, rows in by_name]
        return go.Figure(steps, layout | {"xaxis": _DATE, "yaxis": _VOLATILITY})
    if "probability" in table:
        return go.Figure(_coverage(table), layout | _COVERAGE)
    if "implied" in table:
        table, numbers = table.assign(miss_bp=1e4 * (table["implied"] - table["value"])).dropna(), ["miss_bp"]
    numbers = [name for name in ("break", "risk_removed") if name in table] or numbers
    if not numbers:
        raise InputError("has no figures to draw; keep a column of them", "plot")
    # One axis has one unit, so only the columns in the first one's unit are drawn.
    usual = _PER_SHIFT if "shift" in table else _MONEY
    amounts = _AXES.get(numbers[0], usual)
    numbers = [name for name in numbers if _AXES.get(name, usual) == amounts]
    if "date" in table and not labels:
        return go.Figure(_lines(table, numbers), layout | {"xaxis": _DATE, "yaxis": amounts})
    if "side" in table and "notional" in table:
        labels += [name for name in ("side", "currency") if name in table]
    labels = labels or [name for name in ("netting_set", "metric") if name in table and table[name].nunique() > 1]
    if len(table) > _MOST_BARS:
        layout["title"] += f" (the {_MOST_BARS} largest of {len(table):,})"
        size = table[numbers].abs().max(axis=1)
        table = table[size.rank(method="first", ascending=False) <= _MOST_BARS]
    rows = table[labels].to_numpy() if labels else [[label] for label in table.index]
    names = [_text(" · ".join(str(cell) for cell in row if pd.notna(cell) and cell != "")) for row in rows]
    bars = [go.Bar(y=names, x=table[name], name=name, orientation="h") for name in numbers]
    if "std_error" in table:
        bars[0].error_x = {"array": table["std_error"]}
    down = " · ".join(labels or ["row"]).replace("_", " ").capitalize()
    layout |= {"xaxis": amounts, "yaxis": {"title": down, "type": "category", "autorange": "reversed", "dtick": 1}}
    return go.Figure(bars, layout | {"showlegend": True, "height": 220 + 20 * len(table)})


def _coverage(windows: pd.DataFrame) -> list[go.Scatter]:
    """Return lines of a backtest's outcomes, in order. Those of a sound model follow the diagonal."""
    lines = [go.Scatter(x=[0, 1], y=[0, 1], mode="lines", name="a sound model", line={"color": "black", "dash": "dot"})]
    for names, group in list(windows.groupby(["name", "horizon"], sort=False))[:_MOST_BARS]:
        probabilities = group["probability"].sort_values()
        shares, name = probabilities.rank(method="first", pct=True), _text(", ".join(map(str, names)))
        lines.append(go.Scatter(x=probabilities, y=shares, mode="lines", name=name))
    return lines


def _text(label: str) -> str:
    """Escape a label, since Plotly reads some HTML tags in one."""
    return html.escape(label, quote=False)


def _chosen(table: pd.DataFrame, column: str, given: str | None, usual: str | None) -> tuple[pd.DataFrame, str]:
    known = list(table[column].unique()) if column in table else []
    if given is not None and given not in known:
        raise InputError(f"{shown(given)} is not in this table; {choices(given, known)}", key=column)
    name = given or (usual if usual in known else known[0] if len(known) == 1 else "")
    return (table[table[column] == name], name) if name else (table, "")


def _lines(table: pd.DataFrame, numbers: list[str]) -> list[go.Scatter]:
    sets = list(table.groupby("netting_set", sort=False)) if "netting_set" in table else [("", table)]
    return [
        go.Scatter(x=profiles["date"], y=profiles[name], mode="lines", name=_text(f"{label} " * (len(sets) > 1) + name))
        for label, profiles in sets[:_MOST_BARS]
        for name in numbers
        if profiles[name].any() or name == numbers[0]
    ]
