"""The dates of one of ORE's `LegData` elements, and the amounts that change from one period to the next."""

from typing import Any

import numpy as np

from xvajax._errors import InputError
from xvajax._records import parse_date, parse_number
from xvajax.conventions import Schedule, Tenor, adjust, advance, days, parse_calendar, parse_tenor
from xvajax.ore._indices import count, roll
from xvajax.ore._parts import Part, Row, among, unsupported
from xvajax.ore._xml import Node

_NO_HOLIDAYS = ("nullcalendar", "null", "")


def _calendar(name: str) -> str:
    return "WEEKENDS" if name.lower() in _NO_HOLIDAYS else parse_calendar(name)


def _tenor(text: str) -> Tenor:
    return Tenor() if text == "1T" else parse_tenor(text)


class LegSchedule:
    """A leg's schedule. `terms` are its columns, and `edges` are the rolled dates between which its periods run."""

    def __init__(self, leg: Node, part: Part, fewest_dates: int = 2) -> None:
        self._leg, self._part = leg, part
        if len(blocks := leg.all("ScheduleData/*")) != 1 or blocks[0].tag not in ("Rules", "Dates"):
            raise unsupported(leg, "a schedule that is not one block of Rules or Dates")
        self.has_rule = blocks[0].tag == "Rules"
        self.terms = self._rules(blocks[0]) if self.has_rule else self._dates(blocks[0])
        if len(self.edges) < fewest_dates:
            raise InputError("has no periods; correct its dates", blocks[0].where)
        self.terms["payment_lag"] = leg.get("PaymentLag", count) or 0
        self._paid_on = leg.get("PaymentCalendar", _calendar) or self.terms["calendar"]
        convention: Any = leg.get("PaymentConvention", roll) or "following"
        self.due = adjust(self.edges[1:] if len(self.edges) > 1 else self.edges, self._paid_on, convention)

    @property
    def paid(self) -> np.ndarray:
        """Return each period's payment date, which is its `due` date moved by the payment lag."""
        lag = self.terms["payment_lag"]
        return advance(self.due, lag, self._paid_on) if lag else self.due

    def constant(self, path: str, usual: float | None = None) -> float:
        """Return an amount that must be the same in every period, or `usual` if the leg gives none."""
        if len(values := set(self._leg.each(path, parse_number))) > 1:
            raise unsupported(self._leg.child(path), f"a {path.rpartition('/')[2]} that changes, on this leg,")
        return values.pop() if values else self._leg.number(path) if usual is None else usual

    def _rules(self, rules: Node) -> Row:
        start, end, tenor = rules.date("StartDate"), rules.date("EndDate"), rules.need("Tenor", _tenor)
        if end <= start:
            raise InputError(f"ends on {end}, which is not after its start; correct one of them", rules.where)
        rule = among(rules, "Rule", "Forward", "Backward", "Zero")
        calendar, frequency = rules.need("Calendar", _calendar), tenor if tenor.years and rule != "Zero" else None
        terms: Any = {"roll": rules.need("Convention", roll), "end_of_month": rules.flag("EndOfMonth")}
        last_roll: Any = rules.get("TermConvention", roll) or terms["roll"]
        if rules.text("Calendar").lower() in _NO_HOLIDAYS:
            terms["roll"] = last_roll = "unadjusted"
        if adjust(end, calendar, last_roll) != adjust(end, calendar, terms["roll"]):
            self._part.approximated(rules, "the last date rolls as the others do")
        first, last = rules.get("FirstDate", parse_date), rules.get("LastDate", parse_date)
        usual = "short-back" if rule == "Forward" else "short-front"
        for stub in (usual, "short-front", "short-back", "long-front", "long-back"):
            _, starts, ends = Schedule(frequency, calendar, stub=stub, **terms).periods(days([start]), days([end]))  # type: ignore[arg-type]
            given = ((first, ends[:1]), (last, starts[-1:]))
            # A forward rule has its stub at the back and a backward rule at the front, unless a date is given for a
            # stub at the other end.
            is_regular = stub[-4:] == usual[-4:] or (first if rule == "Forward" else last) is not None
            fits = (date is None or adjust(date, calendar, terms["roll"]) in ours for date, ours in given)
            if is_regular and all(fits):
                self.edges = np.append(starts, ends[-1:])
                usual_starts = Schedule(frequency, calendar, **terms).periods(days([start]), days([end]))[1]
                terms["stub"] = "short-front" if np.array_equal(usual_starts, starts) else stub
                return {"start": start, "end": end, "frequency": str(frequency or "once"), "calendar": calendar} | terms
        raise unsupported(rules, "a stub at both ends, or one of more than two periods,")

    def _dates(self, block: Node) -> Row:
        calendar, dates = block.get("Calendar", _calendar) or "WEEKENDS", block.each("Dates/Date", parse_date)
        convention: Any = block.get("Convention", roll) or "unadjusted"
        convention = "unadjusted" if block.text("Calendar").lower() in _NO_HOLIDAYS else convention
        block.pass_over("Tenor", "EndOfMonth")
        self.edges = np.unique(adjust(dates, calendar, convention))
        return {"calendar": calendar, "frequency": "once"}

    def steps(self, path: str, usual: float | None) -> list[float | None]:
        """Return an amount for each period, or `usual` for all of them if the leg gives none.

        The last value holds to the leg's end. A value with a `startDate` holds from that date.
        """
        nodes, periods = [node for node in self._leg.all(path) if node.value], len(self.edges) - 1
        values = [node.parsed(parse_number) for node in nodes]
        if not any(node.attributes.get("startDate") for node in nodes):
            return [*values, *[values[-1] if values else usual] * periods][:periods]
        since = days([parse_date(node.attributes.get("startDate") or "1970-01-01") for node in nodes])
        return [values[max(n - 1, 0)] for n in np.searchsorted(since, self.edges[:-1], "right")]
