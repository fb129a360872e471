"""The simulation's and the analytics' settings."""

import datetime as dt
import re

from xvajax._errors import InputError, shown
from xvajax._records import parse_number
from xvajax.conventions import Tenor, adjust, parse_calendar, parse_period
from xvajax.ore._market import OreMarket
from xvajax.ore._parts import Part
from xvajax.ore._xml import listed

_READ = ("npv", "cashflow", "curves", "simulation", "calibration", "xva")
_UNREAD_FILES = {"calendarAdjustment": "changes to calendars", "collateralBalancesFile": "collateral balances"}
_OTHER_ADJUSTMENTS = {
    "kva": "KVA; add a [capital] section",
    "mva": "MVA; set initial_margin in netting_sets.csv",
    "dim": "dynamic initial margin; set initial_margin in netting_sets.csv",
    "dynamicCredit": "dynamic credit; hazard rates are deterministic",
    "flipViewXVA": "the counterparty's view; the figures are the bank's",
    "collateralFloor": "the value of the floor on collateral's interest",
}


def _whole(text: str) -> int:
    if not re.fullmatch(r"\d{1,15}", text, re.ASCII):
        raise InputError(f"{shown(text)} is not a whole number; correct it")
    return int(text)


def _grid(text: str) -> list[Tenor]:
    """Parse ORE's grid, which is a count and a tenor or else a list of tenors, into rising tenors."""
    if not (items := listed(text)) or not items[0].isdigit():
        return sorted(map(parse_period, items or [text]), key=lambda tenor: tenor.years)
    step, count = parse_period(items[1] if items[1:] else "1Y"), _whole(items[0])
    if not 0 < count <= 100 / step.years:
        raise InputError(f"{shown(text)} is empty, or past the limit of 100 years; correct it")
    return [Tenor(n * step.months, n * step.days) for n in range(1, count + 1)]


def settings(market: OreMarket, last: dt.date, calendar: str) -> Part:
    """Return the job's settings for the simulation and the adjustments.

    `last` is the book's last date, and `calendar` is the one on which the job's grid rolls.
    """
    part, setup, parameters = Part(), market.setup, market.simulation.child("Parameters")
    tenors, samples = parameters.need("Grid", _grid), parameters.need("Samples", _whole)
    paths = min(max(1 << max(samples - 1, 0).bit_length(), 16), 2**20)
    if paths != samples:
        note = f"there are {paths:,} paths, a power of two, and not {samples:,}"
        part.approximated(parameters.child("Samples"), note)
    step, dates = tenors[0], [tenor.after(setup.as_of).item() for tenor in tenors]
    is_even = tenors == [Tenor(n * step.months, n * step.days) for n in range(1, len(tenors) + 1)]
    simulation = {"paths": paths, "grid": str(step) if is_even else adjust(dates, calendar).tolist()}
    simulation["seed"] = parameters.get("Seed", _whole) or 0
    simulation |= {"horizon": dates[-1]} if dates[-1] < last else {}
    simulation |= {"sequence": "pseudo"} if "Mersenne" in parameters.text("Sequence") else {}
    simulation |= {"pfe_quantile": quantile} if (quantile := setup.xva.get("quantile", parse_number)) else {}
    part.settings = {f"simulation.{name}": value for name, value in simulation.items()}
    part.settings |= {"xva.integration": "end", "xva.first_to_default": False}
    part.approximated(parameters, "the draws are our own, curves move at every tenor, and PFE is not discounted")
    try:
        is_same = parameters.get("Calendar", parse_calendar) == calendar
    except InputError:
        is_same = False
    if not is_same:
        part.approximated(parameters, f"grid dates roll on the calendar {calendar}")
    part.expect(parameters, "each netting set has its own margin period", CloseOutLag=())
    part.expect(setup.xva, "calls in both directions settle at once", calculationType=("NoLag",))
    part.expect(setup.xva, "flows inside a margin period are paid", mporCashFlowMode=("BothPay", "Unspecified"))
    if len({setup.markets.text(use) or "default" for use in ("pricing", "simulation")}) > 1:
        part.approximated(setup.markets, "the simulation starts from the pricing configuration's market")
    if setup.settings.text("pricingEnginesFile"):
        part.approximated(setup.settings.child("pricingEnginesFile"), "options are valued in the simulation's model")
    for name, what in _UNREAD_FILES.items():
        for section in (node for node in (setup.settings, setup.xva) if node.text(name)):
            part.left_out(section.child(name), what)
    for name in (name for name in _OTHER_ADJUSTMENTS if setup.xva.flag(name)):
        part.left_out(setup.xva.child(name), _OTHER_ADJUSTMENTS[name])
    for name in (name for name in setup.analytics if name not in _READ):
        part.left_out(setup.analytics[name], f"the analytic {shown(name)}")
    return part
