"""The base of every description that users write, and the kinds of value in them."""

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, InstanceOf, ValidationError

from xvajax._errors import InputError, choices

FIRST_DATE, LAST_DATE = dt.date(1970, 1, 1), dt.date(2150, 12, 31)
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(%|bps?)?", re.IGNORECASE | re.ASCII)
_UNIT_EXPONENTS = {"": 0, "%": -2, "bp": -4, "bps": -4}


def parse_number(value: object) -> float:
    """A finite decimal from `0.0285`, `"2.85%"` or `"285bp"`."""
    if isinstance(value, str) and (match := _NUMBER.fullmatch(value.strip())):
        # Decimal makes "2.85%" the very same float as 0.0285.
        value = Decimal(match[1]).scaleb(_UNIT_EXPONENTS[(match[2] or "").lower()])
    number: Any = value
    if isinstance(value, bool) or not isinstance(value, Real | Decimal) or number != number or abs(number) > 1e300:
        raise InputError(f"{shown(value)} is not a finite number; write it like 2500000, 0.0285, 2.85% or 285bp")
    return float(value)


def parse_rate(value: object) -> float:
    """A rate or spread, refusing what looks like a percentage without its unit."""
    rate = parse_number(value)
    if abs(rate) > 1:
        raise InputError(f"{shown(value)} means {rate:.0%}, beyond ±100%; add its unit, as in {rate:g}% or {rate:g}bp")
    return rate


def parse_amount(value: object) -> float:
    """An amount of money or a price, which has no unit."""
    if isinstance(value, str) and value.strip().lower().endswith(("%", "bp", "bps")):
        raise InputError(f"{shown(value)} is an amount, so it takes no unit; write it like 2500000")
    if abs(amount := parse_number(value)) > 1e18:
        raise InputError(f"{amount:g} is past the limit of 1e18; use a smaller amount")
    return amount


def _spread(value: object) -> float:
    if abs(spread := parse_number(value)) > 0.2:
        raise InputError(f"{shown(value)} is a spread beyond ±20%; add its unit, as in {spread:g}% or {spread:g}bp")
    return spread


def parse_date(value: object) -> dt.date:
    """A date from a date, a midnight timestamp or `"2030-04-03"`."""
    day = value.astype("M8[us]").item() if isinstance(value, np.datetime64) else value
    if isinstance(day, str) and re.fullmatch(r"\d{4}-\d\d-\d\d([ T]00:00(:00)?)?", day.strip()):
        try:
            day = dt.datetime.fromisoformat(day.strip())
        except ValueError:
            raise InputError(f"{shown(value)} is not a day of the calendar; write it as YYYY-MM-DD") from None
    if isinstance(day, dt.datetime):
        day = day.date() if day.time() == dt.time() else None
    if not isinstance(day, dt.date):
        raise InputError(f"{shown(value)} is not a date; write it as YYYY-MM-DD")
    if not FIRST_DATE <= day <= LAST_DATE:
        raise InputError(f"{day} is out of range; dates run from {FIRST_DATE} to {LAST_DATE}")
    return day


def parse_currency(value: object) -> str:
    """A three-letter currency code."""
    if not isinstance(value, str) or not re.fullmatch("[A-Z]{3}", value.strip().upper()):
        raise InputError(f"{shown(value)} is not a currency; write three letters, like EUR")
    return value.strip().upper()


def parse_pair(value: object) -> str:
    """An FX pair of two different currencies, such as `EURUSD`."""
    pair = str(value).strip().upper()
    if not re.fullmatch("[A-Z]{6}", pair) or pair[:3] == pair[3:]:
        raise InputError(f"{shown(value)} is not an FX pair; write two different currencies, like EURUSD")
    return pair


def shown(value: object) -> str:
    """A user's value as an error message quotes it."""
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else text[:77] + "…"


def _name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer) or not str(value).strip():
        raise InputError(f"{shown(value)} is not a name; give some text")
    if any(character < " " for character in str(value).strip()):
        raise InputError(f"{shown(value)} holds a control character; remove it")
    return unicodedata.normalize("NFC", str(value).strip())


def _dates(value: Any) -> tuple[dt.date, ...]:
    given = (
        value.split() if isinstance(value, str) else value if isinstance(value, list | tuple | np.ndarray) else [value]
    )
    dates = tuple(map(parse_date, given))
    if not dates or list(dates) != sorted(set(dates)):
        raise InputError(f"{shown(value)} is not valid; give one or more rising dates, with spaces between")
    return dates


def _positive(value: float) -> float:
    if value <= 0:
        raise InputError(f"{value:g} is out of range; give a number above 0")
    return value


Number = Annotated[float, BeforeValidator(parse_number)]
Amount = Annotated[float, BeforeValidator(parse_amount)]
Positive = Annotated[Amount, AfterValidator(_positive)]
Spread = Annotated[float, BeforeValidator(_spread)]
Rate = Annotated[float, BeforeValidator(parse_rate)]
Share = Annotated[Rate, Field(ge=0)]
Date = Annotated[dt.date, BeforeValidator(parse_date)]
Dates = Annotated[tuple[dt.date, ...], BeforeValidator(_dates)]
Currency = Annotated[str, BeforeValidator(parse_currency)]
Pair = Annotated[str, BeforeValidator(parse_pair)]
Name = Annotated[str, BeforeValidator(_name)]


@dataclass(frozen=True)
class Origin:
    """The file and row that a record came from. It takes no part in equality."""

    place: str = field(default="", compare=False)


class Record(BaseModel):
    """A frozen, validated description. A bad field raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    origin: InstanceOf[Origin] = Field(default=Origin(), repr=False, exclude=True)

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            origin = fields.get("origin")
            raise self._first_problem(error, origin.place if isinstance(origin, Origin) else "") from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**({name: getattr(self, name) for name in self.model_fields_set} | changes))

    @classmethod
    def field_names(cls) -> list[str]:
        """The keys or columns that users may give."""
        return [name for name in cls.model_fields if name != "origin"]

    @classmethod
    def _first_problem(cls, error: ValidationError, where: str) -> InputError:
        # A misspelt key also leaves a required one missing; the misspelling is the more useful report.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        path = [str(part) for part in first["loc"] if part != "[key]"]
        cause = first.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return (
                cause if cause.where else InputError(cause.problem, where, ".".join(filter(None, [*path, cause.key])))
            )
        if first["type"] == "extra_forbidden":
            problem = f"is not known here (given {shown(first['input'])}); {choices(path[-1], cls.field_names())}"
        elif first["type"] == "missing":
            problem = "is missing; give it a value"
        else:
            problem = f"{shown(first['input'])} is not valid; {first['msg'].replace('Input', 'it', 1)}"
        return InputError(problem, where, ".".join(path))
