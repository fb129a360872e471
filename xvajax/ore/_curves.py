"""Turns the segments of ORE's yield curves into the quotes that build the same curves in a job."""

import datetime as dt
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xvajax._errors import InputError, located, shown
from xvajax._records import parse_date
from xvajax.conventions import (
    RateIndex,
    Tenor,
    advance,
    days,
    parse_calendar,
    parse_period,
    parse_tenor,
    usual_index,
    year_fraction,
    years_between,
)
from xvajax.curves import maturity
from xvajax.ore._indices import changes, count, day_count, declaration, declared
from xvajax.ore._parts import Part, unquoted, unsupported
from xvajax.ore._setup import Setup
from xvajax.ore._xml import Node, truth

_FOLLOWING = ("MF", "ModifiedFollowing")
# The tags of a basis swap's flat index and of the index with the spread, each by its newer and its older name.
_BASIS_LEGS = ("PayIndex", "LongIndex"), ("ReceiveIndex", "ShortIndex")
# The end date, the id and the value of each quote in a segment.
_Pillars = Iterator[tuple[Any, str, float]]


def keyed(setup: Setup, owner: Node, part: Part, length: int) -> Iterator[tuple[list[str], float]]:
    """Yield the fields of the key, and the value, of each quote that an element lists and the market data has.

    A key with fewer than `length` fields is refused.
    """
    for listed in owner.all("Quotes/*"):
        if listed.tag != "Quote":
            raise unsupported(listed, listed.tag)
        if not (quotes := setup.quotes(listed.value)) and not truth(listed.attributes.get("optional", "false")):
            part.left_out(listed, f"{listed.value} is not in the market data")
        for key, value in quotes.items():
            if len(fields := key.split("/")) < length:
                raise InputError(f"{shown(key)} is not a quote for this {owner.tag}; correct it", listed.where)
            yield fields, value


def term_to(text: str, start: dt.date) -> Tenor:
    """Return the tenor that a text gives or, if it gives a date, the days from `start` to that date."""
    return parse_tenor(text) if text[-1:].isalpha() else Tenor(days=(parse_date(text) - start).days)


def curve_index(setup: Setup, curve: Node) -> str | None:
    """Return ORE's name for the index of a curve's swaps, FRAs or futures, or `None` if it has none of those."""
    kinds = ("OIS", "Swap", "FRA", "Future")
    segments = [segment for kind in kinds for segment in curve.all("Segments/Simple") if segment.text("Type") == kind]
    return setup.convention_of(segments[0]).text("Index") if segments else None


def check_interpolation(curve: Node, part: Part) -> None:
    """Note any interpolation other than the job's, log-linear in discount factors, which is ORE's default too."""
    usual = {"InterpolationVariable": ("Discount",), "InterpolationMethod": ("LogLinear",)}
    part.expect(curve, "discount factors are log-linear", **usual)


class IndexCurve:
    """The conventions and quotes of one index's curve, gathered in `part`.

    A method named after a type of segment yields each quote's end date, id and value.
    """

    def __init__(self, setup: Setup, ore_name: str, curve: Node) -> None:
        self._setup, self._curve, self.name, self.part = setup, curve, usual_index(ore_name), Part()
        self._terms = declaration(setup, ore_name)
        self.part.fixings[self.name] = ore_name
        owner = curve_index(setup, curve)
        if owner and usual_index(owner) != self.name:
            self._shared(owner)
        else:
            self._segments()
        self.part.settings |= changes(self.name, self._terms)

    @property
    def index(self) -> RateIndex:
        return declared(self.name, self._terms)

    def _segments(self) -> None:
        kinds: dict[str, Callable[[Node], _Pillars]] = {
            "OIS": self._ois,
            "Swap": self._swap,
            "Tenor Basis Swap": self._basis,
            "Tenor Basis Two Swaps": self._basis,
            "FRA": self._fra,
            "Future": self._future,
            "Deposit": self._deposit,
            "Zero": self._direct,
            "Discount": self._direct,
        }
        segments, ends = self._curve.all("Segments/*"), dict[Any, tuple[str, float]]()
        for segment in (node for node in segments if node.text("Type") not in kinds):
            raise unsupported(segment, f"a curve's segment of the type {shown(segment.text('Type'))}")
        for segment in sorted(segments, key=lambda node: list(kinds).index(node.text("Type"))):
            with located(segment.where):
                for end, name, value in kinds[segment.text("Type")](segment):
                    if ends.setdefault(end, (name, value)) != (name, value):
                        self.part.left_out(segment, f"{name} ends with {ends[end][0]}, which is kept")
        if not ends:
            raise unquoted(self._curve)
        self.part.quotes = dict(ends[end] for end in sorted(ends)) | self.part.quotes
        check_interpolation(self._curve, self.part)

    def _shared(self, owner: str) -> None:
        """Quote a basis of 0 to the index `owner`, whose curve this index shares in ORE."""
        owner_curve = IndexCurve(self._setup, owner, self._curve)
        terms = [name.rpartition("/")[2] for name in owner_curve.part.quotes if name.startswith(("ois", "swap"))]
        terms = [term for term in terms if parse_period(term).years >= 1] or ["1Y"]
        self.part.quotes = {f"basis/{self.name}/{owner_curve.name}/{term}": 0.0 for term in terms}
        self.part.needs.append(("index", owner))
        note = f"{self.name} shares the curve of {owner_curve.name}; it has a basis of 0 to that"
        self.part.approximated(self._curve, note)

    def _end(self, term: Tenor) -> Any:
        index = self.index
        return days(maturity(index.spot(self._setup.as_of), term, index.calendar))[()]

    def _swaps(self, segment: Node, kind: str) -> _Pillars:
        for fields, value in keyed(self._setup, segment, self.part, 6):
            if not fields[-1][-1:].isalpha():
                raise unsupported(segment, f"the dated swap {'/'.join(fields)}")
            yield self._end(term := parse_period(fields[-1])), f"{kind}/{self.name}/{term}", value

    def _fixed_leg(self, convention: Node) -> None:
        self._terms["fixed_frequency"] = str(convention.get("FixedFrequency", parse_period) or "1Y")
        self._terms["fixed_day_count"] = convention.need("FixedDayCounter", day_count)
        self.part.expect(convention, "quoted swaps roll modified following", FixedConvention=_FOLLOWING)

    def _ois(self, segment: Node) -> _Pillars:
        self._fixed_leg(convention := self._setup.convention_of(segment))
        self._terms |= {
            "spot_lag": convention.need("SpotLag", count),
            "payment_lag": convention.get("PaymentLag", count) or 0,
            "swap_end_of_month": convention.flag("EOM"),
        }
        usual = {"RateCutoff": ("0",), "Rule": ("Backward",)}
        self.part.expect(convention, "quoted swaps run backward, with no cut-off", **usual)
        return self._swaps(segment, "ois")

    def _swap(self, segment: Node) -> _Pillars:
        self._fixed_leg(convention := self._setup.convention_of(segment))
        if convention.need("FixedCalendar", parse_calendar) != self.index.calendar:
            self.part.approximated(convention, f"quoted swaps on {self.name} have its calendar, {self.index.calendar}")
        self.part.expect(convention, "floating legs pay at their index's tenor", FloatFrequency=())
        return self._swaps(segment, "swap")

    def _basis(self, segment: Node) -> _Pillars:
        convention = self._setup.convention_of(segment)
        flat, spread = (convention.text(new) or convention.need(old, str) for new, old in _BASIS_LEGS)
        tags = ["PayFrequency", "ReceiveFrequency"]
        if not convention.flag("SpreadOnRec", convention.flag("SpreadOnShort", True)):
            flat, spread, tags = spread, flat, tags[::-1]
        names, sign = [usual_index(spread), usual_index(flat)], 1 if convention.flag("LongMinusShort", True) else -1
        if self.name not in names:
            raise unsupported(segment, f"a basis between two other indices on the curve of {self.name}")
        self.part.needs.append(("index", other_index := flat if names[0] == self.name else spread))
        tenors = [parse_period(name.split("-")[2] if name.count("-") == 2 else "1D") for name in (flat, spread)]
        for name, tenor, tag in zip((flat, spread), tenors, tags, strict=True):
            given = convention.get(tag, parse_period)
            paid = given or (tenor == min(tenors) and convention.get("ShortPayTenor", parse_period)) or tenor
            averages = convention.text("SubPeriodsCouponType") == "Averaging"
            if tenor.months and tenor < paid == max(tenors) and not averages:
                self.part.settings[f"conventions.{usual_index(name)}.basis_compounds"] = True
                self.part.expect(convention, "the spread is not compounded", IncludeSpread=("false", "N"))
            elif paid != (tenor if tenor.months else max(tenors)):
                self.part.approximated(convention, f"the leg on {name} pays at the usual tenor, and not every {paid}")
        if convention.tag == "TenorBasisTwoSwap":
            note = "the difference of two swaps' rates is taken as a spread on the short leg"
            self.part.approximated(convention, note)
        longest = np.inf if names[0] == self.name else self._longest_swap(other_index)
        for fields, value in keyed(self._setup, segment, self.part, 6):
            if (term := parse_period(fields[-1])).years <= longest:
                yield self._end(term), f"basis/{names[0]}/{names[1]}/{term}", sign * value
            else:
                self.part.left_out(segment, f"{'/'.join(fields)} is longer than the swaps on {names[0]}")

    def _longest_swap(self, ore_name: str) -> float:
        entries = self._setup.today("IndexForwardingCurves")
        if ore_name not in entries:
            return 0.0
        segments = self._setup.curve("YieldCurve", entries[ore_name].value).all("Segments/Simple")
        swaps = (segment for segment in segments if segment.text("Type") in ("Swap", "OIS"))
        quotes = (fields for segment in swaps for fields, _ in keyed(self._setup, segment, Part(), 6))
        return max((parse_period(fields[-1]).years for fields in quotes), default=0.0)

    def _fra(self, segment: Node) -> _Pillars:
        tenor = self.index.tenor
        for fields, value in keyed(self._setup, segment, self.part, 5):
            if fields[0] != "FRA" or (near := parse_tenor(fields[3])).days or parse_period(fields[4]) != tenor:
                raise unsupported(segment, f"{'/'.join(fields)} on {self.name}")
            far = Tenor(near.months + tenor.months)
            yield self._end(far), f"fra/{self.name}/{near.months}Mx{far.months}M", value

    def _future(self, segment: Node) -> _Pillars:
        index = self.index
        for fields, value in keyed(self._setup, segment, self.part, 6):
            if index.overnight and fields[-1] != "3M":
                raise unsupported(segment, f"the overnight future {'/'.join(fields)}, which is not for 3M,")
            month = days(parse_date(f"{fields[3]}-01"))
            start = np.busday_offset(month, 2, "forward", weekmask="Wed")
            # ORE names an overnight future by the month in which it ends.
            named = Tenor(3).after(month, -1) if index.overnight else month
            end = start if index.overnight else days(maturity(start, index.tenor, index.calendar))[()]
            if (end if index.overnight else advance(start, -index.spot_lag, index.calendar)) > days(self._setup.as_of):
                self.part.quotes[f"future_vol/{self.name}"] = 0.0
                yield end, f"future/{self.name}/{str(named)[:7]}", value

    def _deposit(self, segment: Node) -> _Pillars:
        index, convention = self.index, self._setup.convention_of(segment)
        if (convention.get("DayCounter", day_count) or index.day_count) != index.day_count:
            self.part.approximated(convention, f"deposits have the day count of {self.name}, {index.day_count}")
        for fields, value in keyed(self._setup, segment, self.part, 5):
            lag, term = count(fields[-2]), parse_period(fields[-1])
            if term == Tenor(days=1) and lag < 2:
                end = advance(self._setup.as_of, lag + 1, index.calendar)
                yield end, f"deposit/{self.name}/{('ON', 'TN')[lag]}", value
            else:
                yield self._end(term), f"deposit/{self.name}/{term}", value

    def _direct(self, segment: Node) -> _Pillars:
        """Yield the deposits from spot that give the same discount factors as a zero or discount segment."""
        as_of, index, logs = self._setup.as_of, self.index, dict[tuple[Any, Tenor], float]()
        is_zero = segment.text("Type") == "Zero"
        compounding = self._setup.convention_of(segment) if is_zero else None
        for fields, value in keyed(self._setup, segment, self.part, 6 if is_zero else 5):
            end = days(maturity(as_of, term := term_to(fields[-1], as_of), "WEEKENDS"))[()]
            if term.years > 0:
                years = year_fraction(as_of, end, day_count(fields[-2])) if is_zero else 0.0  # type: ignore[arg-type]
                logs[end, term] = _log_discount(value, float(years), compounding)
        times = [0.0, *(float(years_between(as_of, end)) for end, _ in sorted(logs))]
        levels = [0.0, *(logs[pillar] for pillar in sorted(logs))]
        # Past the last pillar, the forward rate stays as it was before it.
        far = levels[-1] + 200 * (levels[-1] - levels[-2]) / max(times[-1] - times[-2], 1e-9) if logs else 0.0
        self.part.approximated(segment, f"{self.name} has the deposit rates that give this curve's discount factors")
        spot = index.spot(as_of)
        for _, term in sorted(logs):
            dates = [spot, self._end(term)]
            first, last = (np.interp(t, [*times, times[-1] + 200], [*levels, far]) for t in years_between(as_of, dates))
            rate = np.expm1(first - last) / year_fraction(dates[0], dates[1], index.day_count)
            yield dates[1], f"deposit/{self.name}/{term}", round(float(rate), 14)


def _log_discount(value: float, years: float, convention: Node | None) -> float:
    """Return the log of the discount factor that a zero rate gives. With no `convention`, `value` is that factor."""
    kind = (convention.text("Compounding") or "Continuous") if convention else "factor"
    period = (convention and kind == "Compounded" and convention.get("CompoundingFrequency", parse_period)) or Tenor(12)
    if kind == "Continuous":
        return -value * years
    if convention and kind not in ("Compounded", "Simple"):
        raise unsupported(convention.child("Compounding"))
    uncompounded = {"factor": (value, 1), "Simple": (1 + value * years, -1)}
    base, power = uncompounded.get(kind, (1 + value * period.years, -years / period.years))
    if base <= 0:
        raise InputError(f"{value:g} gives no discount factor above 0; correct it")
    return float(power * np.log(base))
