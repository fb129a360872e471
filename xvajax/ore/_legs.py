"""Turns one of ORE's `LegData` elements into rows of `trades.csv`."""

import datetime as dt
from collections.abc import Callable
from itertools import pairwise

from xvajax._errors import counted
from xvajax._records import parse_currency, parse_date, parse_number
from xvajax.conventions import adjust, parse_period
from xvajax.ore._indices import count, day_count
from xvajax.ore._market import OreMarket
from xvajax.ore._parts import Part, Row, unsupported
from xvajax.ore._schedules import LegSchedule
from xvajax.ore._volatilities import swap_index
from xvajax.ore._xml import Node

_NOT_IN_CMS = ("currency", "calendar", "roll", "stub", "end_of_month", "payment_lag", "exchange", "amortisation")
_EXCHANGES = {(False, False): "none", (True, False): "start", (False, True): "end", (True, True): "both"}


def payment(currency: str, date: dt.date, amount: float) -> Row:
    """Return the row of a leg that is a single payment. The bank receives a positive amount."""
    side = "receive" if amount > 0 else "pay"
    terms: Row = {"type": "leg", "side": side, "notional": abs(amount), "currency": currency}
    terms |= {"start": date - dt.timedelta(7), "end": date, "rate": 0.0, "frequency": "once", "day_count": "ACT/360"}
    return terms | {"roll": "following", "exchange": "end"}


class LegReader:
    """Reads one leg into `rows`: one row if a schedule's rule gives the leg, and otherwise one for each period."""

    def __init__(self, leg: Node, market: OreMarket, part: Part) -> None:
        self._leg, self._market, self._part = leg, market, part
        self._currency, kind = leg.need("Currency", parse_currency), leg.need("LegType", str)
        self._side = "pay" if leg.flag("Payer") else "receive"
        part.needs.append(("currency", self._currency))
        kinds: dict[str, Callable[[], Row]] = {"Fixed": self._fixed, "Floating": self._floating, "CMS": self._cms}
        if kind == "Cashflow":
            self.rows = self._payments()
        elif kind in kinds:
            self.rows = self._coupons(kinds[kind])
        else:
            raise unsupported(leg.child("LegType"))

    def _payments(self) -> list[Row]:
        self._leg.pass_over("DayCounter", "PaymentConvention")
        sign, amounts = -1 if self._side == "pay" else 1, dict[dt.date, float]()
        for flow in self._leg.all("CashflowData/Cashflow/Amount"):
            date = flow.parsed(lambda _: parse_date(flow.attributes.get("date") or flow.attributes.get("Date")))  # noqa: B023
            amounts[date] = amounts.get(date, 0.0) + sign * flow.parsed(parse_number)
        return [payment(self._currency, date, amount) for date, amount in amounts.items() if amount]

    def _coupons(self, coupon: Callable[[], Row]) -> list[Row]:
        leg = self._leg
        self._schedule = schedule = LegSchedule(leg, self._part)
        row: Row = {"type": "leg", "side": self._side, "currency": self._currency}
        row |= {"day_count": leg.need("DayCounter", day_count)} | schedule.terms
        if (schedule.due != adjust(schedule.edges[1:], row["calendar"])).any():
            self._part.approximated(leg, "payments roll forward on the schedule's calendar")
        steps: Row = {"notional": schedule.steps("Notionals/Notional", None)} | coupon() | self._notional_terms()
        by_period = {name: values for name, values in steps.items() if isinstance(values, list)}
        row |= steps | {name: values[0] for name, values in by_period.items()}
        varying = {name for name, values in by_period.items() if len(set(values)) > 1}
        if schedule.has_rule and varying <= {"notional"} and (not varying or row["type"] == "leg"):
            amounts, edges = by_period["notional"], schedule.edges
            cuts = [f"{edges[n]}:{amounts[n]!r}" for n in range(1, len(amounts)) if amounts[n] != amounts[n - 1]]
            if cuts and row["exchange"] != "none" and not leg.flag("Notionals/Exchanges/NotionalAmortizingExchange"):
                raise unsupported(leg, "an exchange of notional that leaves out its changes")
            return [self._geared(row | {"amortisation": " ".join(cuts)})]
        if row["exchange"] != "none" or row.get("reset_currency"):
            raise unsupported(leg, "an exchange of notional with listed dates or changing rates")
        is_term = "index" in row and not self._market.rate_index(self._index).overnight
        row |= {"stub": "long-front", "roll": "unadjusted", "end_of_month": False}
        row["frequency"] = row["frequency"] if is_term else "once"
        if is_term and row["frequency"] == "once":
            row["frequency"] = str(self._market.rate_index(self._index).tenor)
        rows = [
            row | {"start": start, "end": end} | {name: values[n] for name, values in by_period.items()}
            for n, (start, end) in enumerate(pairwise(schedule.edges.tolist()))
        ]
        longest = max((period["end"] - period["start"]).days for period in rows)
        if is_term and longest > 1.9 * 365 * parse_period(row["frequency"]).years:
            raise unsupported(leg, "a listed period of twice its index's tenor")
        return [self._geared(period) for period in rows if period["notional"]]

    def _notional_terms(self) -> Row:
        leg = self._leg
        first, last = (leg.flag(f"Notionals/Exchanges/Notional{end}Exchange") for end in ("Initial", "Final"))
        terms: Row = {"exchange": _EXCHANGES[first, last]}
        if first or last:
            leg.pass_over("Notionals/Exchanges/NotionalAmortizingExchange")
        if reset := leg.find("Notionals/FXReset"):
            reset_currency, ore_name = reset.need("ForeignCurrency", parse_currency), reset.need("FXIndex", str)
            terms |= {"reset_currency": reset_currency, "reset_notional": reset.number("ForeignAmount")}
            self._part.needs.append(("currency", reset_currency))
            self._part.fixings["".join(ore_name.split("-")[-2:])] = ore_name
            reset.pass_over("FixingDays", "FixingCalendar")
            self._part.approximated(reset, "FX resets fix at the pair's spot lag")
        return terms

    def _fixed(self) -> Row:
        if self._leg.need("DayCounter", day_count) == "BUS/252":
            raise unsupported(self._leg, "a fixed leg with simple interest on BUS/252")
        return {"rate": self._schedule.steps("FixedLegData/Rates/Rate", None)}

    def _limited(self, data: str) -> Row:
        """Return each period's spread, gearing, cap and floor, from the element with the tag `data`."""
        paths = {"spread": ("Spreads/Spread", 0.0), "gearing": ("Gearings/Gearing", 1.0)}
        limits = {"cap": ("Caps/Cap", None), "floor": ("Floors/Floor", None)}
        return {name: self._schedule.steps(f"{data}/{path}", usual) for name, (path, usual) in (paths | limits).items()}

    def _floating(self) -> Row:
        data = self._leg.child("FloatingLegData")
        self._index = data.need("Index", str)
        self._part.needs.append(("index", self._index))
        index, lag = self._market.rate_index(self._index), data.get("FixingDays", count)
        row, arrears = self._limited(data.tag) | {"index": index.name}, data.flag("IsInArrears", index.overnight)
        if not index.overnight:
            if lag not in (None, index.spot_lag):
                self._part.approximated(
                    data, f"coupons fix {counted(index.spot_lag, 'day')} ahead, as {index.name} does"
                )
            return row | {"arrears": arrears}
        if not arrears:
            raise unsupported(data, "an overnight rate in advance")
        lookback = data.get("Lookback", count) or 0
        if lookback and lag:
            raise unsupported(data, "a lookback together with fixing days")
        return row | {
            "lockout": data.get("RateCutoff", count) or 0,
            "lookback": lookback or lag or 0,
            "observation_shift": bool(lookback) and data.flag("ObservationShift", True),
        }

    def _cms(self) -> Row:
        data = self._leg.child("CMSLegData")
        self._index = swap_index(self._market.setup, name := data.need("Index", str))
        self._part.needs.append(("index", self._index))
        index, tenor = self._market.rate_index(self._index), parse_period(name.rpartition("-")[2])
        self._part.fixings[f"{index.name}/{tenor}"] = name
        data.pass_over("FixingDays")
        note = f"CMS coupons have the calendar and lags of {index.name}, and the model's convexity"
        self._part.approximated(data, note)
        row = self._limited(data.tag)
        return row | {"type": "cms", "index": index.name, "tenor": str(tenor), "arrears": data.flag("IsInArrears")}

    def _geared(self, row: Row) -> Row:
        """Return the row with any gearing moved into its notional. A CMS row only loses the columns it cannot have."""
        if row["type"] == "cms":
            if row["exchange"] != "none" or row["currency"] != row["index"][:3] or row.get("stub") != "short-front":
                raise unsupported(self._leg, "a CMS leg with an exchange of notional, a stub or another currency")
            return {name: value for name, value in row.items() if name not in _NOT_IN_CMS}
        if (gearing := row.pop("gearing", 1.0)) == 1:
            return row
        if gearing <= 0 or row["exchange"] != "none" or row.get("amortisation") or row["notional"] is None:
            raise unsupported(self._leg, "a gearing that is not above 0, or that comes with a changing notional,")
        scaled = {name: row[name] / gearing for name in ("spread", "cap", "floor") if row[name] is not None}
        return row | scaled | {"notional": row["notional"] * gearing}
