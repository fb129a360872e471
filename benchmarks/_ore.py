"""Writes ORE's XML and runs ORE. `ore/` holds the settings of its adjoint run on the `book` case."""

import csv
import shutil
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

from benchmarks._measure import Timing, timed

HERE = Path(__file__).parent
Elements = dict[str, Any]
# Each index's calendar, day count and period, and the day count of the yearly fixed leg against it.
INDICES = {
    "EUR-EURIBOR-6M": ("TARGET", "A360", "6M", "30/360"),
    "USD-SOFR": ("US-SOFR", "A360", "1Y", "A360"),
    "GBP-SONIA": ("UK", "A365", "1Y", "A365"),
}


def xml(tag: str, content: Any) -> str:
    """Return an element. A dictionary holds its children, a list repeats it, and attributes may follow its tag."""
    if isinstance(content, list):
        return "".join(xml(tag, item) for item in content)
    inner = "".join(xml(*child) for child in content.items()) if isinstance(content, dict) else escape(str(content))
    return f"<{tag}>{inner}</{tag.split()[0]}>\n"


def terms(text: str, **more: Any) -> Elements:
    """Return `{"A": "1", "B": "2"}` for `"A=1 B=2"`."""
    return dict(pair.split("=") for pair in text.split()) | more


def swap_legs(index: str, notional: float, start: str, end: str, rate: float, *, pays: bool) -> list[Elements]:
    """Return the fixed and the floating leg of a plain swap."""
    calendar, day_count, period, fixed_day_count = INDICES[index]
    rules = terms("Convention=MF TermConvention=MF Rule=Backward", StartDate=start, EndDate=end, Calendar=calendar)
    shared = {"Currency": index[:3], "Notionals": {"Notional": notional}, "PaymentConvention": "MF"}
    fixed = {"LegType": "Fixed", "DayCounter": fixed_day_count, "FixedLegData": {"Rates": {"Rate": rate}}}
    floating = {"LegType": "Floating", "DayCounter": day_count, "FloatingLegData": {"Index": index}}
    return [
        leg | shared | {"Payer": str(payer).lower(), "ScheduleData": {"Rules": rules | {"Tenor": tenor}}}
        for leg, payer, tenor in ((fixed, pays, "1Y"), (floating, not pays, period))
    ]


def portfolio(trades: dict[str, tuple[str, Elements]], netting_set: str) -> str:
    """Return the portfolio of one netting set, given each trade's type and terms by its name."""
    envelope = {"CounterParty": "CPTY_A", "NettingSetId": netting_set}
    elements = {
        f'Trade id="{name}"': {"TradeType": kind, "Envelope": envelope, f"{kind}Data": data}
        for name, (kind, data) in trades.items()
    }
    return xml("Portfolio", elements)


def run(master: Path, outputs: Path) -> Timing:
    """Return the seconds of ORE's own run, without Python's start or the writing of its input."""
    import ORE

    outputs.mkdir()
    parameters = ORE.Parameters()
    parameters.fromFile(str(master))
    app = ORE.OREApp(parameters, False)
    seconds = timed(app.run)
    app.closeLog()
    log = (outputs / "log.txt").read_text(errors="replace").splitlines()
    if errors := [line for line in log if line.startswith(("ALERT", "CRITICAL", "ERROR"))]:
        raise RuntimeError(f"ORE failed: {errors[0]}")
    return seconds


def _swap(row: dict[str, str]) -> tuple[str, Elements]:
    rate, pays = float(row["rate"].rstrip("%")) / 100, row["side"] == "pay"
    return "Swap", {
        "LegData": swap_legs(row["index"], float(row["notional"]), row["start"], row["end"], rate, pays=pays)
    }


def adjoint(folder: Path, job: Path, paths: int) -> Timing:
    """Return the seconds of ORE's adjoint run on a copy of the `book` case, whose trades become its portfolio."""
    inputs, outputs = shutil.copytree(HERE / "ore", folder / "input"), folder / "output"
    with (job / "trades.csv").open(newline="") as file:
        trades = {row["trade"]: _swap(row) for row in csv.DictReader(file)}
    (inputs / "portfolio.xml").write_text(portfolio(trades, "UNCOLL"))
    simulation = inputs / "simulation_cg.xml"
    simulation.write_text(simulation.read_text().replace("<Samples>4096<", f"<Samples>{paths}<"))
    master = ET.parse(inputs / "ore_aad.xml")
    for setting in master.iterfind("Setup/Parameter"):
        setting.text = {"inputPath": str(inputs), "outputPath": str(outputs)}.get(setting.attrib["name"], setting.text)
    master.write(folder / "ore.xml")
    seconds = run(folder / "ore.xml", outputs)
    if len((outputs / "xvacg-cva-sensi-scenario.csv").read_text().splitlines()) < 2:
        raise RuntimeError("ORE gave no sensitivities")
    return seconds
