"""One run as a page that needs no network. Its data is JSON, which its script only ever shows as text."""

import base64
import hashlib
import json
import math
import re
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xvajax._stopwatch import timed
from xvajax.adjustments import WITHOUT_KVA
from xvajax.job import BOOK, Job
from xvajax.report._ladders import LADDERS, TENORS, Rung, rung_of
from xvajax.report._left import deviation, plain_metric, risks_left

_PARTS = Path(__file__).with_name("page")
_SCRIPTS = ("text", "widgets", "risk", "hedges", "fit", "page")
# A rate's volatility is normal, and is written in basis points as a spread is.
_IN_BP = re.compile(r"(^[A-Z]{3}(:2)?|:basis|:real)/volatility$|/par_spread$")
_IN_PERCENT = re.compile(r"(volatility|mean_reversion|correlation|barrier)$")
# Past this many rows, netting sets have ladders only for the metric that the tickets hedge.
_MOST_RISK_ROWS = 300_000


@timed("report")
def page(job: Job, tables: Mapping[str, pd.DataFrame], run: Mapping[str, Any]) -> str:
    """Return the text of `report.html`."""
    plotly = find_spec("plotly")  # not imported, which would take longer than all the rest
    assert plotly and plotly.origin
    parts = {"plotly": (Path(plotly.origin).with_name("package_data") / "plotly.min.js").read_text("utf-8")}
    parts["script"] = "\n".join(['"use strict";', *((_PARTS / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)])
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in parts.values())
    parts["allowed"] = " ".join(f"'sha256-{digest}'" for digest in digests)
    parts["style"] = (_PARTS / "page.css").read_text("utf-8")
    parts["data"] = json.dumps(_data(job, tables, run), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], (_PARTS / "page.html").read_text("utf-8"))


def _money(values: Any) -> list[Any]:
    """Round each row to five digits of its largest amount, or to whole units, to keep the page small."""
    values = np.asarray(values, float)
    scale = 10.0 ** np.clip(4 - np.floor(np.log10(np.abs(values).max(axis=-1, keepdims=True, initial=1e-9))), 0, 9)
    rounded = np.rint(values * scale) / scale + 0.0
    return rounded.tolist()


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    dates = {str(name): table[name].dt.strftime("%Y-%m-%d") for name in table.select_dtypes("datetime")}
    cells = table.assign(**dates).astype(object).where(table.notna(), None).to_numpy().tolist()
    return [
        [cell if cell is None or isinstance(cell, str | int | float) else str(cell) for cell in row] for row in cells
    ]


def _amounts(values: np.ndarray) -> list[float | None]:
    """Round to cents or to five digits, whichever keeps more, with `None` for a value that is missing."""
    scale = 10.0 ** np.clip(4 - np.floor(np.log10(np.fmax(np.abs(values), 1e-9))), 2, 9)
    return [None if math.isnan(value) else value for value in (np.rint(values * scale) / scale + 0.0).tolist()]


def _by_quote(table: pd.DataFrame, column: str, quotes: pd.Index) -> list[list[Any]]:
    """Return the positions of the quotes that have a figure in a column, and those figures."""
    table = table[table[column] != 0]
    return [quotes.get_indexer(pd.Index(table["quote"])).tolist(), _amounts(table[column].to_numpy(float))]


def _risk(risk: pd.DataFrame, quotes: pd.Index, sets: pd.Index, hedged: list[str]) -> dict[str, dict[int, Any]]:
    """Return the quotes' positions, their sensitivities and any errors, by metric and by netting set's position."""
    if len(risk := risk[risk["sensitivity"] != 0]) > _MOST_RISK_ROWS:
        risk = risk[(risk["netting_set"] == BOOK) | risk["metric"].isin(hedged)]
    positions, amounts = quotes.get_indexer(pd.Index(risk["quote"])), risk["sensitivity"].to_numpy()
    errors = risk["std_error"].to_numpy() if "std_error" in risk else np.full(len(risk), np.nan)
    by_metric: dict[str, dict[int, Any]] = {}
    numbers = {name: number for number, name in enumerate(sets)}
    groups: Any = risk.groupby(["metric", "netting_set"], sort=False).indices
    for (metric, name), rows in groups.items():
        known = [] if np.isnan(errors[rows]).all() else [_amounts(errors[rows])]
        by_metric.setdefault(metric, {})[numbers[name]] = [positions[rows].tolist(), _amounts(amounts[rows]), *known]
    return by_metric


def _quotes(job: Job, fit: pd.DataFrame) -> dict[str, Any]:
    """Return each quote's row of the calibration, with its shift and its place in the ladders."""
    rows = [
        [*row, quote.shift(quote.value)[1], *rung_of(quote, job.as_of)]
        for row, quote in zip(_rows(fit), job.quotes, strict=True)
    ]
    columns = ["id", "value", "implied", "pillar", "shift", *Rung._fields]
    shifts = {name: ladder.shift for name, ladder in LADDERS.items()}
    return {"quote_columns": columns, "quotes": rows, "ladders": shifts, "tenors": TENORS}


def _written(parameter: str) -> str:
    """Return the unit that a model's parameter is written in."""
    return "bp" if _IN_BP.search(parameter) else "%" if _IN_PERCENT.search(parameter) else ""


def _tickets(job: Job, tables: Mapping[str, pd.DataFrame], quotes: pd.Index) -> dict[str, Any]:
    tickets = tables["tickets"]
    columns = ["quote", "side", "notional", "currency", "instrument", "level", "maturity", "cost", "risk_removed"]
    if "trade" in tickets:
        tickets = tickets.assign(quote=tickets["quote"] + tickets["trade"])
    parts = {"can": True, "cannot": False}
    return {
        "rows": _rows(tickets[columns]),
        "deviation": deviation(tables),
        **{name: [deviation(tables, can), *risks_left(job, tables, can)] for name, can in parts.items()},
        "after": _by_quote(tables["tickets_risk"], "after", quotes),
    }


def _analysis(tables: Mapping[str, pd.DataFrame], name: str) -> dict[str, Any]:
    profiles = tables[f"{name}_profiles"]
    shown = [column for column in ("economic_capital", "cva", "fva", "mva", "kva") if column in profiles]
    return {
        "figures": _rows(tables[name]),
        "dates": profiles["date"].dt.strftime("%Y-%m-%d").tolist(),
        "profiles": {column: _money(profiles[column]) for column in shown},
    }


def _data(job: Job, tables: Mapping[str, pd.DataFrame], run: Mapping[str, Any]) -> dict[str, Any]:
    xva, exposure, fit, left = (tables[name] for name in ("xva", "exposure", "calibration", "unhedged"))
    sets, metrics, quotes = pd.Index(xva["netting_set"].unique()), xva["metric"].unique(), pd.Index(fit["quote"])
    exact, short = (plain_metric(job, tables, run[name]) for name in ("hedged", "tickets"))
    return {
        "run": run,
        "hedged": {"exact": exact, "tickets": short},
        "in_total": job.xva.in_total(metrics.tolist()),
        "tickets": _tickets(job, tables, quotes),
        "bank": job.bank,
        "trades": len(tables["npv"]),
        "simulation": {"paths": run.get("paths", job.simulation.paths)}
        | {name: getattr(job.simulation, name) for name in ("sequence", "seed", "pfe_quantile")},
        "sets": sets.tolist(),
        "counterparties": [*(terms.counterparty for terms in job.netting_sets), ""],
        "metrics": metrics.tolist(),
        **{name: xva[name].to_numpy().reshape(len(sets), -1).round(4).tolist() for name in ("value", "std_error")},
        "npv": float(tables["npv"]["value"].sum()),
        "dates": exposure["date"][: len(exposure) // len(sets)].dt.strftime("%Y-%m-%d").tolist(),
        "exposure": {name: _money(exposure[name].to_numpy().reshape(len(sets), -1)) for name in ("epe", "ene", "pfe")},
        **_quotes(job, fit),
        "risk": _risk(tables["risk"], quotes, sets, ["total", "kva"] if short == WITHOUT_KVA else [short]),
        "unhedged": _by_quote(left, "sensitivity", quotes),
        "breaks": _rows(tables["breaks"].round(2)) if "breaks" in tables else [],
        "warnings": _rows(tables["warnings"].query("not accepted")[["warning", "place", "message"]]),
        "shifted": job.xva.shift_to_booked,
        "hedges": _rows(tables["hedges"]),
        "model": [[*row, _written(row[0])] for row in _rows(tables["model"])],
        "studies": {name: _analysis(tables, name) for name in ("balance_sheet", "clearing") if name in tables},
    }
