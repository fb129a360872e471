"""Default curves and funding curves."""

import datetime as dt
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError, located, shown
from xvajax._records import parse_number
from xvajax.conventions import Tenor, days, parse_tenor
from xvajax.curves import cds_maturity
from xvajax.ore._curves import keyed, term_to
from xvajax.ore._parts import Part, unsupported
from xvajax.ore._setup import Setup
from xvajax.ore._xml import Node

# A grid of days from today, whose last is past the end of the longest CDS.
DAYS = np.arange(0, 102 * 365, 5)
_STANDARD_CDS = {"Rule": ("CDS2015",), "Frequency": ("Quarterly",), "DayCounter": ("A360", "ACT/360", "Actual/360")}


def default_curve(setup: Setup, name: str, base: str, discount: Callable[[], np.ndarray | None]) -> Part:
    """Return a name's CDS spreads and recovery rate.

    `discount` gives the base currency's discount factors on `DAYS`, or `None` if they are not known.
    """
    if not (entry := setup.today("DefaultCurves").get(name)):
        raise InputError(f"today's market has no default curve for {shown(name)}; add one", setup.master.file)
    part, whole = Part(), entry.parsed(lambda spec: setup.curve("DefaultCurve", spec))
    configurations = whole.all("Configurations/Configuration")
    curve = min(configurations, key=lambda node: node.attributes.get("priority", ""), default=whole)
    if (kind := curve.text("Type")) not in ("SpreadCDS", "HazardRate"):
        raise unsupported(curve, f"the default curve of {shown(name)}, of the type {shown(kind)},")
    recovery = curve.need("RecoveryRate", lambda text: setup.quote(text) if "/" in text else parse_number(text))
    assert recovery is not None
    with located(curve.where):
        rows = [(_tenor(fields[5:]), value) for fields, value in keyed(setup, curve, part, 6)]
    if not (rows := sorted((row for row in rows if row[0].years > 0), key=lambda row: row[0].years)):
        raise InputError(f"has no quotes for {shown(name)} in the market data; add some", curve.where)
    if kind == "HazardRate":
        factors, how = (np.ones(len(DAYS)), " at zero interest") if (known := discount()) is None else (known, "")
        with located(curve.where):
            rows = _par_spreads(setup.as_of, rows, recovery, factors)
        part.approximated(curve, f"the hazard rates of {name} become the CDS spreads that they give{how}")
    else:
        part.expect(setup.convention_of(curve), "CDS are the standard ones of 2015", **_STANDARD_CDS)
        if whole.text("Currency") != base:
            part.approximated(curve, f"the CDS of {name} are discounted in {base}")
    part.quotes = {f"cds/{name}/{tenor}": value for tenor, value in rows} | {f"recovery/{name}": recovery}
    return part


def _tenor(fields: list[str]) -> Tenor:
    """Return the tenor in a credit quote's fields. It may follow a documentation clause, and precede a coupon."""
    return parse_tenor(next((field for field in fields if field[:1].isdigit() and field[-1].isalpha()), fields[-1]))


def _par_spreads(
    as_of: dt.date, hazards: list[tuple[Tenor, float]], recovery: float, discount: Float[np.ndarray, " day"]
) -> list[tuple[Tenor, float]]:
    """Return the par CDS spread to each standard maturity, for hazard rates that each hold up to their tenor.

    The spread is (1 − R)·∫P·dF / ∫P·S·dt, for the recovery rate R, the discount factor P, survival S and F = 1 − S. The
    premium is on ACT/360, and is paid half a quarter after it accrues.
    """
    today, middles = days(as_of), (DAYS[1:] + DAYS[:-1]) / 2
    ends, rates = np.array([((tenor.after(today) - today).astype(float), rate) for tenor, rate in hazards]).T
    knots, rates = [0, *ends, ends[-1] + DAYS[-1]], np.clip([0, *rates, rates[-1]], 0, 10)
    survival = np.exp(-np.interp(DAYS, knots, np.cumsum(rates * np.diff(knots, prepend=0))) / 365)
    protection = np.cumsum(np.interp(middles, DAYS, discount) * -np.diff(survival))
    annuity = np.cumsum(np.interp(middles + 45, DAYS, discount) * np.interp(middles, DAYS, survival) * np.diff(DAYS))
    spreads = (1 - recovery) * protection / (annuity / 360)
    tenors = [Tenor(months) for months in sorted({3 * max(round(4 * tenor.years), 1) for tenor, _ in hazards})]
    lives = np.array([cds_maturity(today, tenor) - today for tenor in tenors]).astype(float)
    return list(zip(tenors, np.interp(lives, DAYS[1:], spreads).round(10).tolist(), strict=True))


def funding(setup: Setup, discount: Node) -> Part:
    """Return the quotes for the spreads of the borrowing and lending curves over the `discount` curve."""
    part, names = Part(), {side: setup.xva.text(f"fva{side.title()}ingCurve") for side in ("borrow", "lend")}
    for side, name in names.items() if setup.xva.flag("fva") and any(names.values()) else ():
        if not name:
            part.quotes[f"funding/{side}/1Y"] = 0.0
            continue
        entry = setup.today("YieldCurves").get(name)
        with located(setup.xva.where):
            segments = setup.curve("YieldCurve", entry.value if entry else name).all("Segments/*")
        if [segment.tag for segment in segments] != ["ZeroSpread"]:
            part = Part()
            part.left_out(setup.xva, f"FVA, since the funding curve {name} is not one ZeroSpread segment")
            return part
        if segments[0].text("ReferenceCurve") != discount.text("CurveId"):
            part.approximated(segments[0], f"the spreads of {name} are taken as over the discount curve")
        part.expect(setup.convention_of(segments[0]), "spreads are continuous", Compounding=("Continuous",))
        with located(segments[0].where):
            for fields, value in keyed(setup, segments[0], part, 6):
                part.quotes[f"funding/{side}/{term_to(fields[-1], setup.as_of)}"] = value
    return part
