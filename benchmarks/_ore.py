"""Runs ORE's adjoint engine on the `book` case. `ore/` holds its settings; the portfolio is written from our trades."""

import csv
import shutil
import time
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent


def _element(parent: ET.Element, tag: str, content: Any) -> None:
    element = ET.SubElement(parent, tag)
    if isinstance(content, dict):
        for name, inner in content.items():
            _element(element, name, inner)
    else:
        element.text = str(content)


def _leg(
    row: dict[str, str], kind: str, pays: bool, day_count: str, tenor: str, terms: dict[str, Any]
) -> dict[str, Any]:
    rules = {"StartDate": row["start"], "EndDate": row["end"], "Tenor": tenor, "Calendar": "TARGET"}
    rules |= {"Convention": "MF", "TermConvention": "MF", "Rule": "Backward", "EndOfMonth": "false"}
    leg = {"LegType": kind, "Payer": str(pays).lower(), "Currency": "EUR", "Notionals": {"Notional": row["notional"]}}
    return leg | {
        "DayCounter": day_count,
        "PaymentConvention": "MF",
        f"{kind}LegData": terms,
        "ScheduleData": {"Rules": rules},
    }


def _portfolio() -> ET.ElementTree:
    portfolio = ET.Element("Portfolio")
    with (HERE / "book" / "trades.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            trade, pays = ET.SubElement(portfolio, "Trade", id=row["trade"]), row["side"] == "pay"
            _element(trade, "TradeType", "Swap")
            _element(trade, "Envelope", {"CounterParty": "CPTY_A", "NettingSetId": row["netting_set"]})
            swap = ET.SubElement(trade, "SwapData")
            floating = {"Index": row["index"], "Spreads": {"Spread": 0}, "IsInArrears": "false", "FixingDays": 2}
            _element(
                swap,
                "LegData",
                _leg(row, "Fixed", pays, "30/360", "1Y", {"Rates": {"Rate": float(row["rate"][:-1]) / 100}}),
            )
            _element(swap, "LegData", _leg(row, "Floating", not pays, "A360", "6M", floating))
    return ET.ElementTree(portfolio)


def run(folder: Path) -> dict[str, float]:
    """The wall and CPU seconds of ORE's own run, without Python's start or the writing of its input."""
    import ORE

    inputs, outputs = shutil.copytree(HERE / "ore", folder / "input"), folder / "output"
    outputs.mkdir()
    _portfolio().write(inputs / "portfolio.xml")
    master = ET.parse(inputs / "ore_aad.xml")
    for setting in master.iterfind("Setup/Parameter"):
        setting.text = {"inputPath": str(inputs), "outputPath": str(outputs)}.get(setting.attrib["name"], setting.text)
    master.write(folder / "ore.xml")
    parameters = ORE.Parameters()
    parameters.fromFile(str(folder / "ore.xml"))
    app = ORE.OREApp(parameters, False)
    wall, cpu = time.perf_counter(), time.process_time()
    app.run()
    seconds = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    log = (outputs / "log.txt").read_text(errors="replace").splitlines()
    if errors := [line for line in log if line.startswith(("ALERT", "CRITICAL", "ERROR"))]:
        raise RuntimeError(f"ORE failed: {errors[0]}")
    return seconds
