"""Reads ORE's zero-coupon and year-on-year inflation swaps and caps."""

from typing import Any

import numpy as np

from xvajax._errors import InputError
from xvajax._records import parse_currency, parse_number
from xvajax.conventions import Tenor, adjust, advance, compounding_years, days, parse_period, year_fraction
from xvajax.ore._indices import count, day_count
from xvajax.ore._market import OreMarket
from xvajax.ore._parts import Asset, Part, Row, among, unsupported
from xvajax.ore._schedules import LegSchedule
from xvajax.ore._terms import long_or_short, premium
from xvajax.ore._xml import Node

# The type of fixed leg that each type of inflation leg is swapped against.
_FIXED = {"CPI": "ZeroCouponFixed", "YY": "Fixed"}


def is_on_inflation(data: Node) -> bool:
    """Return whether any of a trade's legs is a CPI or a year-on-year leg."""
    return any(leg.text("LegType") in _FIXED for leg in data.all("LegData"))


def _years(start: Any, end: Any, name: str) -> float:
    """Return the year fraction under ORE's day count. Its `Year` counts whole years, and `1/1` is always 1."""
    if name in ("Year", "1/1"):
        return 1.0 if name == "1/1" else float(round(year_fraction(start, end, "ACT/ACT")))
    return float(year_fraction(start, end, day_count(name)))  # type: ignore[arg-type]


class InflationTrades:
    """Reads inflation trades. `swap` and `cap` return a trade's row, and add what it needs to `part`."""

    def __init__(self, market: OreMarket, part: Part) -> None:
        self._market, self._part = market, part

    def swap(self, data: Node) -> Row:
        legs = sorted(data.all("LegData"), key=lambda leg: leg.text("LegType") not in _FIXED)
        kind, leg, fixed = legs[0].text("LegType"), legs[0], legs[-1]
        if len(legs) != 2 or fixed.text("LegType") != _FIXED[kind] or leg.flag("Payer") == fixed.flag("Payer"):
            raise unsupported(data, f"a {kind} leg that is not against one {_FIXED[kind]} leg")
        row, schedule = self._leg(leg)
        fixed_schedule = LegSchedule(fixed, self._part)
        size = fixed.need("Currency", parse_currency), fixed_schedule.constant("Notionals/Notional")
        if size != (row["asset"][:3], row["notional"]) or len(fixed_schedule.paid) != len(schedule.paid):
            raise unsupported(data, "an inflation swap whose legs differ in their periods, notionals or currencies")
        if (fixed_schedule.paid != schedule.paid).any():
            self._check_payments(fixed, fixed_schedule, schedule.paid)
        row["side"] = "pay" if fixed.flag("Payer") else "receive"
        if kind == "CPI":
            return row | {"type": "inflation_swap", "rate": self._compounded(fixed, fixed_schedule, leg, row)}
        if fixed.need("DayCounter", day_count) != row["day_count"]:
            raise unsupported(data, "a year-on-year swap whose legs differ in their day counts")
        rate = fixed_schedule.constant("FixedLegData/Rates/Rate") - schedule.constant("YYLegData/Spreads/Spread", 0)
        return row | {"type": "yoy_swap", "rate": rate}

    def cap(self, data: Node) -> Row:
        caps, floors = (set(data.each(path, parse_number)) for path in ("Caps/Cap", "Floors/Floor"))
        if len(legs := data.all("LegData")) != 1 or len(caps) + len(floors) != 1:
            raise unsupported(data, "a cap or floor on inflation that is not on one leg at one strike")
        row, schedule = self._leg(legs[0])
        legs[0].pass_over("Payer", "CPILegData/SubtractInflationNotional")
        row |= {"type": "inflation_cap" if legs[0].text("LegType") == "CPI" else "yoy_cap", "side": long_or_short(data)}
        strike = min(caps or floors) - schedule.constant("YYLegData/Spreads/Spread", 0)
        return row | {"strike": strike, "option": "cap" if caps else "floor"} | premium(data, self._part)

    def _leg(self, leg: Node) -> tuple[Row, LegSchedule]:
        data = leg.child(f"{leg.text('LegType')}LegData")
        self._part.needs.append(need := ("inflation", data.need("Index", str)))
        asset, schedule = self._market.asset(*need), LegSchedule(leg, self._part, 1 if data.tag == "CPILegData" else 2)
        if leg.need("Currency", parse_currency) != asset.name[:3]:
            raise unsupported(leg, f"a leg on {asset.name} in another currency")
        lag, method = data.get("ObservationLag", parse_period), data.text("Interpolation")
        is_linear = method == "Linear" if method else data.flag("Interpolated", asset.terms["interpolated"])
        if str(lag or asset.terms["lag"]) != asset.terms["lag"] or is_linear != asset.terms["interpolated"]:
            raise unsupported(data, f"a lag or an interpolation that is not that of the quoted swaps on {asset.name}")
        row, ends = (self._zero_coupon if data.tag == "CPILegData" else self._yearly)(leg, data, schedule, asset)
        calendar, days_late = asset.terms["calendar"], schedule.terms["payment_lag"]
        self._check_payments(leg, schedule, advance(adjust(ends, calendar, "modified-following"), days_late, calendar))
        row["payment_lag"] = days_late or None
        return row | {"asset": asset.name, "notional": schedule.constant("Notionals/Notional")}, schedule

    def _check_payments(self, leg: Node, schedule: LegSchedule, ours: np.ndarray) -> None:
        if (most := np.abs(schedule.paid - ours).max().astype(int)) > 7:
            raise unsupported(leg, f"a payment {most} days from the date that reads the index")
        if most:
            note = "payments roll modified following on the index's calendar, with the inflation leg's lag"
            self._part.approximated(leg, note)

    def _zero_coupon(self, leg: Node, data: Node, schedule: LegSchedule, _: Asset) -> tuple[Row, np.ndarray]:
        """Return a CPI leg's columns and its end date. A schedule of one date has no coupon, whatever its rate."""
        edges, rates = schedule.edges, data.each("Rates/Rate", parse_number)
        if (len(edges) > 1 and any(rates)) or not leg.flag("Notionals/Exchanges/NotionalFinalExchange"):
            raise unsupported(leg, "a CPI leg that pays coupons, or no final notional,")
        if len(edges) > 2:
            raise unsupported(leg, "a CPI leg of several periods")
        leg.pass_over("DayCounter", "CPILegData/StartDate")
        start = edges[0].item() if len(edges) > 1 else data.date("StartDate")
        return {"start": start, "end": edges[-1].item(), "base": data.get("BaseCPI", parse_number)}, edges[-1:]

    def _compounded(self, fixed: Node, schedule: LegSchedule, leg: Node, row: Row) -> float:
        """Return the rate at which the job's fixed leg pays as ORE's, net of notionals that either leg leaves out."""
        data, rate = fixed.child("ZeroCouponFixedLegData"), schedule.constant("ZeroCouponFixedLegData/Rates/Rate")
        years = fixed.need("DayCounter", lambda name: _years(schedule.edges[0], schedule.edges[-1], name))
        kind = among(data, "Compounding", "Compounded", "Simple")
        if not (abs(rate) < 1 and (ours := compounding_years(row["start"], row["end"])) > 0):
            raise InputError("needs a rate within ±100%, and an end after its start; correct it", fixed.where)
        growth = (1 + rate) ** years if kind == "Compounded" else 1 + rate * years
        growth += leg.flag("CPILegData/SubtractInflationNotional") - data.flag("SubtractNotional", True)
        if growth < 0.5**ours:
            raise unsupported(fixed, "a fixed leg that pays no notional, against a CPI leg that does,")
        return round(growth ** (1 / ours) - 1, 14)

    def _yearly(self, leg: Node, data: Node, schedule: LegSchedule, asset: Asset) -> tuple[Row, np.ndarray]:
        edges = schedule.edges
        dates = Tenor(12).after(days(schedule.terms.get("start", edges[0])), np.arange(len(edges)))
        if np.abs(dates - edges).max().astype(int) > 5:
            raise unsupported(leg, "a year-on-year leg whose periods are not whole years")
        lag = data.get("FixingDays", count)
        read = advance(edges[1:], -lag, schedule.terms["calendar"]) if lag else edges[1:]
        if (read.astype("M8[M]") != dates[1:].astype("M8[M]")).any():
            raise unsupported(leg, "a year-on-year leg whose rolls or fixing days move a reading to another month")
        if schedule.constant("YYLegData/Gearings/Gearing", 1) != 1:
            raise unsupported(data, "a year-on-year leg with a gearing")
        if (dates != edges).any():
            self._part.approximated(leg, "periods accrue between dates that are not rolled")
        stem = f"YY_INFLATIONSWAP/RATE/{data.text('Index')}/*"
        if not data.flag("IrregularYoY") and self._market.setup.quotes(stem):
            self._part.left_out(data, f"the quotes {stem}, on which ORE values it")
        self._part.approximated(data, f"yearly rates come from the zero-coupon swaps on {asset.name}, and the model")
        row = {"start": dates[0].item(), "end": dates[-1].item(), "day_count": leg.need("DayCounter", day_count)}
        return row, dates[1:]
