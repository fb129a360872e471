"""Numbers and dates as people write them. What could be read in two ways is settled by its table, or refused."""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from decimal import Decimal
from functools import cached_property, lru_cache

from xvajax._errors import InputError, shown

_LONGEST = 80
_PLAIN = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_NUMBER = re.compile(r"([+-]?) ?([\d.,][\d.,' ]*?)(e[+-]?\d{1,3})? *(%|[a-z]{1,8})?", re.IGNORECASE | re.ASCII)
# A number that can be read only with a decimal point, as most are. 1.250 could have a point for thousands.
_SIMPLE = re.compile(r"-?(?![1-9]\d{0,2}\.\d{3}$)\d{1,30}(\.\d{1,30})?", re.ASCII)
UNITS = {"": 0, "%": -2, "bp": -4, "bps": -4}
SIZES = {"": 0, "k": 3, "m": 6, "mm": 6, "mn": 6, "mio": 6, "million": 6, "b": 9, "bn": 9, "billion": 9}
_SIGNS = {"€": "EUR", "£": "GBP", "¥": "JPY CNY CNH", "₹": "INR", "₩": "KRW", "₺": "TRY", "₪": "ILS", "zł": "PLN"}
_SIGNS |= {"US$": "USD", "HK$": "HKD", "NZ$": "NZD", "A$": "AUD", "C$": "CAD", "S$": "SGD", "R$": "BRL", "Kč": "CZK"}
_SIGNS |= {"$": "USD CAD AUD NZD SGD HKD MXN CLP COP ARS TWD", "kr": "SEK NOK DKK ISK", "Fr.": "CHF"}
_CURRENCY = re.compile("|".join([*map(re.escape, _SIGNS), r"(?<![A-Z])[A-Z]{3}(?![A-Za-z])"]))

_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?(Z|\+00:00)?|12:00(:00)? ?AM)$", re.IGNORECASE)
_THREE_NUMBERS = re.compile(r"(?<!\d)(\d{1,4})([/.-])(\d{1,2})\2(\d{1,4})(?!\d)", re.ASCII)
_DAY_FIRST = re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th)?[ ./-]*(?P<month>[a-z]{3,9})[ .,/-]*(?P<year>\d{4}|\d\d)")
_MONTH_FIRST = re.compile(r"(?P<month>[a-z]{3,9})[ ./-]*(?P<day>\d\d?)(?:st|nd|rd|th)?[ ,/-]+(?P<year>\d{4})")
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[ /-](?P<month>[a-z]{3,9})[ /-](?P<day>\d\d?)")
_MONTHS = "january february march april may june july august september october november december"
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
# The day that a spreadsheet counts as 0, in its usual system and in that of 1904.
EPOCH_1900, EPOCH_1904 = dt.date(1899, 12, 30), dt.date(1904, 1, 1)


def _readings(digits: str, may_group: bool) -> dict[str, str]:
    """Return the number that some digits stand for, under each decimal mark that they could have."""
    readings = {}
    for mark, group_mark in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        thousands = rf"[1-9]\d{{0,2}}([{group_mark * may_group}' ])\d{{3}}(\1\d{{3}})*"
        lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" * (mark == "." and may_group)
        if re.fullmatch(rf"\d*|{thousands}{lakhs}", whole) and (fraction.isdigit() or (whole and not fraction)):
            readings[mark] = re.sub(r"\D", "", whole) + "." + fraction
    return readings


def _split(text: str) -> tuple[str, str, str, str] | None:
    """Return the sign, digits, exponent and unit of a number, or `None` if the text is not one."""
    text = text.translate(_PLAIN).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    match = _NUMBER.fullmatch(text) if len(text) <= _LONGEST else None
    return (match[1], match[2], match[3] or "", (match[4] or "").lower()) if match else None


def _day(year: str, month: str | int, day: str) -> dt.date | None:
    """Return the date with these parts, or `None` if there is none.

    A year of two digits is in this century. From 70 on it could as well be in the last, and gives `None`.
    """
    with suppress(ValueError):
        if len(day) <= 2 and (len(year) == 4 or (len(year) == 2 and int(year) < 70)):
            return dt.date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    return None


@lru_cache(maxsize=2**16)
def _days(first: str, mark: str, second: str, third: str) -> dict[str, dt.date]:
    """Return the date that three numbers stand for, under each order that they could be in.

    With dots between them, the day comes first, unless the first number is a year of four digits.
    """
    parts, dotted = (first, second, third), "year-first" if len(first) == 4 else "day-first"
    dates = {order: _day(*(parts[n] for n in places)) for order, places in _ORDERS.items()}
    return {order: day for order, day in dates.items() if day and (mark != "." or order == dotted)}


def without_currency(text: str) -> tuple[str, str] | None:
    """Split an amount from its currency, or return `None` unless the text is an amount with a currency.

    Both `-€10,000` and `-10,000 €` give `("-10,000", "€")`, and `(10,000 €)` keeps its brackets.
    """
    for match in _CURRENCY.finditer(text) if len(text) <= _LONGEST else ():
        if match[0].lower() not in SIZES | UNITS and _split(rest := text[: match.start()] + text[match.end() :]):
            return rest.strip(), match[0]
    return None


def currencies_of(sign: str) -> list[str]:
    """Return the currencies that a sign such as `$`, or a code, may stand for."""
    return _SIGNS.get(sign, sign).split()


class Notation:
    """How one table writes numbers and dates: as its settings say, or else as its other `cells` show.

    If its `separator` is a semicolon, even a point before three digits may be for thousands.
    """

    def __init__(
        self,
        decimal: str | None = None,
        dates: str | None = None,
        cells: Callable[[], Iterable[str]] = tuple,
        separator: str = "",
        epoch: dt.date = EPOCH_1900,
    ) -> None:
        self._decimal, self._dates, self._cells, self._separator = decimal, dates, cells, separator
        self._epoch = epoch

    def number(self, text: str, is_money: bool = False) -> tuple[Decimal, str] | None:
        """Return a number and its unit, or `None` if the text is not a number.

        Money seldom has three decimals, so with `is_money` the meaning of `250.000` is in doubt.
        """
        if self._decimal != "," and _SIMPLE.fullmatch(text):
            return Decimal(text), ""
        if not (parts := _split(text)):
            return None
        sign, digits, exponent, unit = parts
        if not digits.isdigit():
            if not (readings := _readings(digits, may_group=not exponent and unit != "%")):
                return None
            digits = self._settled(text, readings, is_money and not unit)
        return Decimal(sign + digits + exponent), unit

    def _settled(self, text: str, readings: dict[str, str], is_money: bool) -> str:
        if self._decimal:
            if self._decimal not in readings:
                raise InputError(f"{shown(text)} does not have the decimal mark {self._decimal!r} that [input] gives")
            return readings[self._decimal]
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        marks = self._marks["," if "," in text else "."]
        if not marks and "." in text and self._separator != ";" and not is_money and "," not in self._marks[","]:
            marks = {"."}
        if len(marks) != 1:
            either = " or ".join(f"{float(reading):g}" for reading in readings.values())
            remedy = 'set decimal = "." or "," under [input] in job.toml'
            raise InputError(f"{shown(text)} is ambiguous, as {either}; write it without thousands, or {remedy}")
        return readings[next(iter(marks))]

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        """Return the decimal marks shown by the table's unambiguous numbers with a point, and by those with a comma."""
        marks: dict[str, set[str]] = {".": set(), ",": set()}
        for cell in {cell for cell in self._cells() if "," in cell or "." in cell}:
            if _SIMPLE.fullmatch(cell):
                marks["."].add(".")
                continue
            numbers = re.findall(r":(\S+)", cell) or [cell]
            for text in numbers:
                parts = _split(text) or _split((without_currency(text) or [""])[0])
                if parts and len(readings := _readings(parts[1], may_group=not parts[2] and parts[3] != "%")) == 1:
                    for character in marks.keys() & set(parts[1]):
                        marks[character].update(readings)
        return marks

    def serial_date(self, number: float) -> dt.date | None:
        """Return the date of a number such as `20300403`, or of a spreadsheet's count of days; or else `None`."""
        if 1e7 <= number < 1e8 and number % 1 == 0:
            digits = str(int(number))
            return _day(digits[:4], digits[4:6], digits[6:])
        least = (dt.date(1970, 1, 1) - self._epoch).days
        return self._epoch + dt.timedelta(int(number)) if least <= number < 1e5 and number % 1 == 0 else None

    def date(self, text: str) -> dt.date | None:
        """Return the date that some text stands for, or `None` if it is not a date."""
        plain = _MIDNIGHT.sub("", text.strip()[:_LONGEST]).lower()
        if match := _THREE_NUMBERS.fullmatch(plain):
            return self._ordered(text, _days(*match.groups()), is_iso=len(match[1]) == 4)
        if re.fullmatch(r"(\d{5}|\d{8})([.,]0+)?", plain, re.ASCII):
            return self.serial_date(int(re.split("[.,]", plain)[0]))
        for match in filter(None, (form.fullmatch(plain) for form in (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST))):
            for month, name in enumerate(_MONTHS.split(), 1):
                if name.startswith(match["month"]):
                    return _day(match["year"], month, match["day"])
        return None

    def _ordered(self, text: str, days: dict[str, dt.date], is_iso: bool) -> dt.date:
        if not days:
            raise InputError(f"{shown(text)} is not a day of the calendar with a clear year; write it as YYYY-MM-DD")
        if self._dates and not is_iso:
            if self._dates not in days:
                raise InputError(f"{shown(text)} is not a {self._dates} date, as [input] says; correct one of them")
            return days[self._dates]
        candidates = set(days.values())
        if len(candidates) > 1:
            candidates = {days[order] for order in self._orders & days.keys()} or candidates
        if len(candidates) > 1:
            remedy = 'write it as YYYY-MM-DD, or set dates = "day-first" or "month-first" under [input] in job.toml'
            raise InputError(f"{shown(text)} is ambiguous, as {' or '.join(map(str, sorted(candidates)))}; {remedy}")
        return candidates.pop()

    @cached_property
    def _orders(self) -> set[str]:
        """Return the orders of day, month and year that fit every date in the table."""
        orders = set(_ORDERS)
        for cell in set(self._cells()):
            for parts in _THREE_NUMBERS.findall(cell):
                if len(parts[0]) < 4:
                    orders.intersection_update(_days(*parts) or orders)
        return orders


_ALONE = Notation()
_CURRENT = ContextVar[Notation]("notation")


def notation() -> Notation:
    """Return the notation of the table that is being read, or the default one outside any table."""
    return _CURRENT.get(_ALONE)


@contextmanager
def written_in(style: Notation) -> Iterator[None]:
    """Use one notation to read the values of all records that are made inside this context."""
    token = _CURRENT.set(style)
    try:
        yield
    finally:
        _CURRENT.reset(token)
