"""Reads ORE's trades on equities and commodities."""

import datetime as dt

import numpy as np

from xvajax._records import parse_date, parse_number
from xvajax.conventions import Schedule, adjust, advance, days, parse_calendar, parse_period
from xvajax.ore._market import OreMarket
from xvajax.ore._parts import Asset, Part, Row, among, unsupported
from xvajax.ore._prices import major_currency
from xvajax.ore._schedules import LegSchedule
from xvajax.ore._terms import long_or_short, one_of, option_data
from xvajax.ore._xml import Node

# Two calendars can roll one date this far apart, over a long weekend.
_MOST_ROLL = np.timedelta64(5, "D")


class PriceTrades:
    """Reads equity and commodity trades.

    A method named after a type of trade returns its rows, and adds what they need to `part`.
    """

    def __init__(self, market: OreMarket, part: Part) -> None:
        self._market, self._part = market, part

    def _asset(self, kind: str, data: Node, owner: Node) -> Asset:
        """Return the asset that `data` names. `owner` has the trade's currency, which must be the asset's."""
        among(data, "Underlying/Type", kind.title())
        name = data.text("Name") or data.text("Underlying/Name") or data.text("Underlying") or data.need("Name", str)
        self._part.needs.append((kind, name))
        asset = self._market.asset(kind, name)
        currencies = [data.get(tag, major_currency) for tag in ("StrikeCurrency", "InitialPriceCurrency")]
        if {owner.need("Currency", major_currency), *currencies} - {asset.name[:3], None}:
            raise unsupported(owner, f"a trade on {asset.name} in another currency")
        return asset

    def _struck(self, kind: str, data: Node, end: dt.date) -> Row:
        asset = self._asset(kind, data, data)
        if (rolled := adjust(end, asset.terms["calendar"]).item()) != end:
            self._part.approximated(data, f"{end} rolls to {rolled}")
        row: Row = {"asset": asset.name, "notional": data.number("Quantity")}
        row |= {"strike": data.number("Strike"), "end": end}
        if delivery := data.get("FutureExpiryDate", parse_date) if kind == "commodity" else None:
            if (convention := self._market.setup.convention(data.text("Name"))) and convention.tag == "CommodityFuture":
                return row | {"delivery": delivery}
            note = "FutureExpiryDate, as ORE does for a commodity with no CommodityFuture convention"
            self._part.left_out(data, note)
        return row

    def _option(self, kind: str, data: Node) -> list[Row]:
        option, terms, (date,) = option_data(data, self._part)
        self._part.expect(option, "it pays in cash", Settlement=("Cash",))
        terms |= {"type": f"{kind}_option", "option": one_of(option, "OptionType", {"Call": "call", "Put": "put"})}
        return [terms | self._struck(kind, data, date)]

    def equity_forward(self, data: Node) -> list[Row]:
        terms = {"type": "equity_forward", "side": long_or_short(data)}
        return [terms | self._struck("equity", data, data.date("Maturity"))]

    def equity_option(self, data: Node) -> list[Row]:
        return self._option("equity", data)

    def commodity_forward(self, data: Node) -> list[Row]:
        data.pass_over("IsFuturePrice", "PhysicallySettled")
        terms = {"type": "commodity_forward", "side": long_or_short(data, "Position")}
        return [terms | self._struck("commodity", data, data.date("Maturity"))]

    def commodity_option(self, data: Node) -> list[Row]:
        if not data.flag("IsFuturePrice", True) and data.text("FutureExpiryDate"):
            raise unsupported(data, "a FutureExpiryDate on an option that is not on a future")
        return self._option("commodity", data)

    def _periods(self, leg: Node, schedule: LegSchedule, asset: Asset) -> Row:
        """Return the columns of a leg's schedule.

        The job's periods run back from their end, and roll modified following on the asset's calendar.
        """
        edges, calendar, lag = schedule.edges, asset.terms["calendar"], schedule.terms["payment_lag"]
        start, end = schedule.terms.get("start", edges[0].item()), schedule.terms.get("end", edges[-1].item())
        frequency = schedule.terms["frequency"]
        frequency = f"{end.year - start.year + 1}Y" if frequency == "once" else frequency
        _, starts, ends = Schedule(parse_period(frequency), calendar).periods(days([start]), days([end]))
        ours = np.append(starts, ends[-1:])
        if len(ours) != len(edges) or np.abs(ours - edges).max() > _MOST_ROLL:
            raise unsupported(leg, f"a leg on {asset.name} with listed periods, or a stub that is not short and first,")
        if (ours != edges).any() or (advance(ends, lag, calendar) != schedule.paid).any():
            self._part.approximated(leg, f"dates roll modified following on the calendar {calendar}")
        return {"asset": asset.name, "start": start, "end": end, "frequency": frequency, "payment_lag": lag or None}

    def equity_leg(self, leg: Node) -> Row:
        data, schedule = leg.child("EquityLegData"), LegSchedule(leg, self._part)
        leg.pass_over("DayCounter")
        if data.flag("NotionalReset", True) and len(schedule.edges) > 2:
            raise unsupported(data, "an equity leg whose notional resets")
        if data.get("DividendFactor", parse_number) not in (None, 1):
            raise unsupported(data.child("DividendFactor"))
        returns = one_of(data, "ReturnType", {"Price": "price", "Total": "total"})
        if returns == "total":
            self._part.approximated(data, "dividends are reinvested to each period's end, and none already paid counts")
        row: Row = {"type": "equity_swap", "side": "pay" if leg.flag("Payer") else "receive", "returns": returns}
        row |= {"notional": schedule.constant("Notionals/Notional"), "strike": data.get("InitialPrice", parse_number)}
        return row | self._periods(leg, schedule, self._asset("equity", data, leg))

    def commodity_swap(self, data: Node) -> list[Row]:
        """Return the row of a swap of an average price against a fixed price, or against another average."""
        legs = sorted(data.all("LegData"), key=lambda leg: leg.text("LegType") != "CommodityFloating")
        kinds = [leg.text("LegType").removeprefix("Commodity") for leg in legs]
        if kinds not in (["Floating", "Fixed"], ["Floating"] * 2) or legs[0].flag("Payer") == legs[1].flag("Payer"):
            raise unsupported(data, "a commodity swap that is not a floating leg against one other")
        first, second = [LegSchedule(leg, self._part) for leg in legs]
        asset, quantity, spread = self._average(legs[0], first)
        row: Row = {"type": "commodity_swap", "side": "receive" if legs[0].flag("Payer") else "pay"}
        if kinds[1] == "Floating":
            second_asset, amount, price = self._average(legs[1], second)
            row["second_asset"] = second_asset.name
        else:
            among(legs[1].child("CommodityFixedLegData"), "CommodityPayRelativeTo", "CalculationPeriodEndDate")
            amount = second.constant("CommodityFixedLegData/Quantities/Quantity", quantity)
            price = second.constant("CommodityFixedLegData/Prices/Price")
        for leg in legs:
            leg.pass_over("DayCounter", "*/Tag")
        alike = np.array_equal(first.paid, second.paid) and np.array_equal(first.edges, second.edges)
        if not alike or amount != quantity or legs[1].need("Currency", major_currency) != asset.name[:3]:
            raise unsupported(data, "a commodity swap whose legs differ in their dates, quantities or currencies")
        self._part.approximated(data, "each average runs from its period's start up to but without its end")
        return [row | {"notional": quantity, "strike": price - spread} | self._periods(legs[0], first, asset)]

    def _average(self, leg: Node, schedule: LegSchedule) -> tuple[Asset, float, float]:
        """Return an averaging leg's commodity, quantity and spread."""
        data = leg.child("CommodityFloatingLegData")
        among(data, "PriceType", "Spot")
        among(data, "CommodityQuantityFrequency", "PerCalculationPeriod")
        among(data, "CommodityPayRelativeTo", "CalculationPeriodEndDate")
        if not (data.flag("IsAveraged") and data.flag("UseBusinessDays", True)):
            raise unsupported(data, "a commodity leg that is not an average over business days")
        if schedule.constant(f"{data.tag}/Gearings/Gearing", 1) != 1:
            raise unsupported(data, "a commodity leg with a gearing")
        data.pass_over("IsInArrears", "PricingDateRule", "IncludePeriodEnd", "ExcludePeriodStart")
        asset = self._asset("commodity", data, leg)
        if data.get("PricingCalendar", parse_calendar) != asset.terms["calendar"]:
            self._part.approximated(data, f"{asset.name} fixes on the calendar {asset.terms['calendar']}")
        amounts = (("Quantities/Quantity", None), ("Spreads/Spread", 0.0))
        quantity, spread = (schedule.constant(f"{data.tag}/{path}", usual) for path, usual in amounts)
        return asset, quantity, spread
