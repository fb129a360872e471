"""One run as a page that needs no network. Its data is JSON, which its script only ever shows as text."""

import base64
import hashlib
import json
import re
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xvajax._stopwatch import timed
from xvajax.job import BOOK, Job
from xvajax.market import BONDS, CREDIT, DEPENDENCE

_PARTS = Path(__file__).with_name("page")
# Past this many rows, netting sets have ladders only for the metric that is hedged.
_MOST_RISK_ROWS = 300_000


@timed("report")
def page(job: Job, tables: Mapping[str, pd.DataFrame], run: Mapping[str, Any]) -> str:
    """Return the text of `report.html`."""
    plotly = find_spec("plotly")  # not imported, which would take longer than all the rest
    assert plotly and plotly.origin
    scripts = Path(plotly.origin).with_name("package_data") / "plotly.min.js", _PARTS / "page.js"
    parts = {name: path.read_text("utf-8") for name, path in zip(("plotly", "script"), scripts, strict=True)}
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in parts.values())
    parts["allowed"] = " ".join(f"'sha256-{digest}'" for digest in digests)
    parts["style"] = (_PARTS / "page.css").read_text("utf-8")
    parts["data"] = json.dumps(_data(job, tables, run), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], (_PARTS / "page.html").read_text("utf-8"))


def curve_of(quote: str) -> tuple[str, str]:
    """Return the curve that a quote is on, and the quote's label in that curve's ladder."""
    kind, _, rest = quote.partition("/")
    if kind in ("fx", "correlation", "recovery", "future_vol", "basis_vol", "equity", "commodity_loading", *DEPENDENCE):
        return kind, rest
    if kind in ("ois", "swap", "deposit", "fra", "future", "future_1m"):
        index, _, term = rest.partition("/")
        return index, term if kind in ("ois", "swap") else f"{kind} {term}"
    if kind.endswith("smile"):
        name, _, term = rest.partition("/")
        return f"{kind}/{name}", term.replace("/", " ")
    curve, term = quote.rsplit("/", 2 if kind.endswith(("upfront", "lognormal", *BONDS)) else 1)[:2]
    return f"cds/{curve.partition('/')[2]}" if kind in CREDIT else curve, term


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


def _ladders(risk: pd.DataFrame, quotes: pd.Index, sets: pd.Index, hedged: str) -> dict[str, dict[int, Any]]:
    """Return the quotes' positions and their sensitivities, by metric and by netting set's position."""
    if len(risk := risk[risk["sensitivity"] != 0]) > _MOST_RISK_ROWS:
        risk = risk[(risk["netting_set"] == BOOK) | (risk["metric"] == hedged)]
    positions, amounts = quotes.get_indexer(pd.Index(risk["quote"])), risk["sensitivity"].to_numpy()
    ladders: dict[str, dict[int, Any]] = {}
    groups: Any = risk.groupby(["metric", "netting_set"], sort=False).indices
    for (metric, name), rows in groups.items():
        sensitivities = [float(f"{amount:.5g}") for amount in amounts[rows].tolist()]
        number = int(sets.get_indexer(pd.Index([name]))[0])
        ladders.setdefault(metric, {})[number] = positions[rows].tolist(), sensitivities
    return ladders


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
    rest = dict(zip(quotes.get_indexer(pd.Index(left["quote"])).tolist(), left["sensitivity"].tolist(), strict=True))
    return {
        "run": run,
        "trades": len(tables["npv"]),
        "simulation": {name: getattr(job.simulation, name) for name in ("paths", "sequence", "seed", "pfe_quantile")},
        "sets": sets.tolist(),
        "counterparties": [*(terms.counterparty for terms in job.netting_sets), ""],
        "metrics": metrics.tolist(),
        **{name: xva[name].to_numpy().reshape(len(sets), -1).round(4).tolist() for name in ("value", "std_error")},
        "npv": float(tables["npv"]["value"].sum()),
        "dates": exposure["date"][: len(exposure) // len(sets)].dt.strftime("%Y-%m-%d").tolist(),
        "exposure": {name: _money(exposure[name].to_numpy().reshape(len(sets), -1)) for name in ("epe", "ene", "pfe")},
        "quotes": [[*curve_of(quote.quote), quote.shift(quote.value)[1]] for quote in job.quotes],
        "risk": _ladders(tables["risk"], quotes, sets, run["hedged"]),
        "unhedged": [list(rest), list(rest.values())],
        "breaks": _rows(tables["breaks"].round(2)) if "breaks" in tables else [],
        "warnings": _rows(tables["warnings"].query("not accepted")[["warning", "place", "message"]]),
        "shifted": job.xva.shift_to_booked,
        "hedges": _rows(tables["hedges"]),
        "calibration": _rows(fit),
        "model": _rows(tables["model"]),
        "studies": {name: _analysis(tables, name) for name in ("balance_sheet", "clearing") if name in tables},
    }
