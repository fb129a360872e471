"""The base of every description that users write, and the kinds of value in them."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache, lru_cache
from numbers import Real
from typing import Annotated, Any, Self, cast, get_args

import numpy as np
from pydantic import (
    VERSION,
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    PlainValidator,
    ValidationError,
)
from pydantic_core import core_schema

from xvajax._errors import InputError, apart, choices, shown, together
from xvajax._keywords import keyword
from xvajax._notation import SIZES, UNITS, notation

FIRST_DATE, LAST_DATE = dt.date(1970, 1, 1), dt.date(2150, 12, 31)
_LONGEST_NAME = 1000
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)


def _finite(value: object, units: Mapping[str, int], examples: str, is_money: bool = False) -> float:
    number: Any = value
    if isinstance(value, str) and (parsed := notation().number(value, is_money)) and parsed[1] in units:
        # Decimal makes "2.85%" the very same float as 0.0285.
        number = float(parsed[0].scaleb(units[parsed[1]]))
    is_number = isinstance(number, float | Real | Decimal) and not isinstance(number, bool)
    if not is_number or number != number or abs(number) > 1e300:
        raise InputError(f"{shown(value)} is not a finite number; write it like {examples}")
    return float(number)


def parse_number(value: object) -> float:
    """Read a finite decimal from `0.0285`, `"2.85%"` or `"285bp"`."""
    return _finite(value, UNITS, "0.0285, 2.85% or 285bp")


def parse_rate(value: object) -> float:
    """Read a rate or spread as a decimal. One beyond ±100% is refused, as a percentage without its unit."""
    rate = parse_number(value)
    if abs(rate) > 1:
        raise InputError(f"{shown(value)} means {rate:.0%}, beyond ±100%; {add_unit(rate)}")
    return rate


def add_unit(value: float) -> str:
    """Return the remedy for a rate that has lost its unit."""
    return f'add its unit, as in {value:g}% or {value:g}bp, or for a table set rates = "percent" under [input]'


def parse_amount(value: object) -> float:
    """Read an amount of money, which has no unit but may have a size, as in `10m`."""
    if isinstance(value, str) and value.strip().lower().endswith(("%", "bp", "bps")):
        raise InputError(f"{shown(value)} is an amount, so it takes no unit; write it like 2500000")
    if abs(amount := _finite(value, SIZES, "2500000 or 2.5m", is_money=True)) > 1e18:
        raise InputError(f"{amount:g} is past the limit of 1e18; use a smaller amount")
    return amount


def _price(value: object) -> float:
    return parse_amount(_finite(value, {"": 0}, "1.163, with no unit"))


def parse_spread(value: object) -> float:
    """Read a spread as a decimal. One beyond ±20% is refused, since it must have lost its unit."""
    if abs(spread := parse_number(value)) > 0.2:
        raise InputError(f"{shown(value)} is a spread beyond ±20%; {add_unit(spread)}")
    return spread


@lru_cache(maxsize=2**15)
def _iso_date(text: str) -> dt.date | None:
    with suppress(ValueError):
        return dt.date.fromisoformat(text) if _ISO_DATE.fullmatch(text) else None
    return None


def parse_date(value: object) -> dt.date:
    """Read a date from a date, a midnight timestamp, text such as `"2030-04-03"`, or Excel's count of days."""
    day: Any = value.astype("M8[us]").item() if isinstance(value, np.datetime64) else value
    if isinstance(day, str):
        day = _iso_date(day) or notation().date(day)
    elif isinstance(day, int | float | np.integer):
        day = notation().serial_date(float(min(max(day, 0), 10**9)))
    if isinstance(day, dt.datetime):
        day = day.date() if day.time() == dt.time() else None
    if not isinstance(day, dt.date):
        raise InputError(f"{shown(value)} is not a date; write it as YYYY-MM-DD")
    if not FIRST_DATE <= day <= LAST_DATE:
        raise InputError(f"{day} is out of range; dates run from {FIRST_DATE} to {LAST_DATE}")
    return day


def parse_currency(value: object) -> str:
    """Read a three-letter currency code."""
    if not isinstance(value, str) or not re.fullmatch("[A-Z]{3}", value.strip().upper()):
        raise InputError(f"{shown(value)} is not a currency; write three letters, like EUR")
    return value.strip().upper()


def parse_pair(value: object) -> str:
    """Read an FX pair of two different currencies, such as `EURUSD`."""
    pair = re.sub(r"^([A-Z]{3}) ?[/._ -] ?", r"\1", str(value).strip().upper())
    if not re.fullmatch("[A-Z]{6}", pair) or pair[:3] == pair[3:]:
        raise InputError(f"{shown(value)} is not an FX pair; write two different currencies, like EURUSD")
    return pair


def parse_name(value: object) -> str:
    """Read a name from text, or from a whole number that a spreadsheet or a DataFrame has made of it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer) or not (name := str(value).strip()):
        raise InputError(f"{shown(value)} is not a name; give some text")
    if not name.isprintable() and min(name) < " ":
        raise InputError(f"{shown(value)} holds a control character; remove it")
    if len(name) > _LONGEST_NAME:
        raise InputError(f"{shown(value)} is past the limit of {_LONGEST_NAME} characters; shorten it")
    return unicodedata.normalize("NFC", name)


def _dates(value: Any) -> tuple[dt.date, ...]:
    given = value if isinstance(value, list | tuple | np.ndarray) else [value]
    if isinstance(value, str):
        given = [
            date
            for part in re.split(r"[;|\n]|(?<=\d{4}),|(?<=-\d\d),", value)
            for date in ([part] if " " in part.strip() and notation().date(part) else part.split())
        ]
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
Price = Annotated[float, BeforeValidator(_price), AfterValidator(_positive)]
Spread = Annotated[float, BeforeValidator(parse_spread)]
Rate = Annotated[float, BeforeValidator(parse_rate)]
Share = Annotated[Rate, Field(ge=0)]
Date = Annotated[dt.date, BeforeValidator(parse_date)]
Dates = Annotated[tuple[dt.date, ...], BeforeValidator(_dates)]
Currency = Annotated[str, BeforeValidator(parse_currency)]
Pair = Annotated[str, BeforeValidator(parse_pair)]
Name = Annotated[str, BeforeValidator(parse_name)]


@dataclass(frozen=True)
class Origin:
    """The file and row that a record came from; for a job, each file's SHA-256. It takes no part in equality."""

    place: str = field(default="", compare=False)
    hashes: Mapping[str, str] | None = field(default=None, compare=False)
    # For a job: the place and name of each file or sheet that was passed over, and the table that it resembles.
    unread: tuple[tuple[str, str, str], ...] = field(default=(), compare=False)
    # For a row: each column that was written with a currency, and that sign or code.
    signs: tuple[tuple[str, str], ...] = field(default=(), compare=False)


class Spelt:
    """A value that is dumped as its `str`, which its field reads again: a tenor, for example."""


def _spelt(value: Any) -> Any:
    """Return a field's value, with text for each `Spelt` that it is or holds."""
    if isinstance(value, tuple) and value and isinstance(value[0], Spelt):
        return tuple(map(str, value))
    if isinstance(value, dict) and isinstance(next(iter(value), None), Spelt):
        return {str(key): item for key, item in value.items()}
    return str(value) if isinstance(value, Spelt) else value


class Parsed(PlainValidator):
    """Marks a field that one function reads. It is dumped by what it holds, in a form that the function reads again."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        dump = core_schema.wrap_serializer_function_ser_schema(
            lambda value, usual: usual(_spelt(value)), schema=core_schema.any_schema()
        )
        return {**super().__get_pydantic_core_schema__(Any, handler), "serialization": dump}


# An earlier pydantic cannot be trusted to build a validator while other threads use the record.
_DEFERS = tuple(map(int, VERSION.split(".")[:2])) >= (2, 14)


class _Signature:
    """Stands for a record's signature until it is asked for. Building the record's validator puts it in its place."""

    def __get__(self, record: object, kind: type[BaseModel]) -> Any:
        if record is not None or not kind.model_rebuild(raise_errors=False):
            raise AttributeError("__signature__")
        return kind.__signature__


class Record(BaseModel):
    """A frozen, validated description. A bad field raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants", defer_build=_DEFERS)

    origin: InstanceOf[Origin] = Field(default=Origin(), repr=False, exclude=True)

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            if respelled := _respelled(fields, error):
                return Record.__init__(self, **(fields | respelled))
            origin = fields.get("origin")
            raise together(self._problems(error, origin.place if isinstance(origin, Origin) else "")) from None

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        """Build the validator of a user's own record at once. Ours wait to be used, since a job uses few of them."""
        if _DEFERS and cls.__module__.startswith("xvajax."):
            cls.__signature__ = cast(Any, _Signature())
        else:
            cls.model_rebuild(raise_errors=False)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A record that is unpickled has not been through its validator, and pydantic could not dump it in a job.
        self.model_rebuild()
        super().__setstate__(state)

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some fields changed."""
        kept = {name: getattr(self, name) for name in self.model_fields_set}
        # The copy is no longer what its files hold.
        if self.origin.hashes or self.origin.signs:
            kept["origin"] = Origin(self.origin.place, unread=self.origin.unread)
        return type(self)(**(kept | changes))

    @classmethod
    def field_names(cls) -> list[str]:
        """Return the keys or columns that users may give."""
        return [name for name in cls.model_fields if name != "origin"]

    @classmethod
    def _is_rate(cls, column: str, cells: Mapping[str, Any], unit: str) -> bool:
        """Return whether a row's cell is one that people write in a unit, which is `%` or `bp`."""
        return column in columns_with(cls, parse_rate, parse_spread)

    @classmethod
    def _problems(cls, error: ValidationError, where: str) -> list[InputError]:
        problems = []
        # A misspelt key also leaves a required one missing; the misspelling is the more useful report.
        for detail in sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden"):
            path = [str(part) for part in detail["loc"] if part != "[key]"]
            if isinstance(cause := detail.get("ctx", {}).get("error"), InputError):
                for inner in apart(cause):
                    key = ".".join(filter(None, [*path, inner.key]))
                    problems.append(inner if inner.where else InputError(inner.problem, where, key))
                continue
            if detail["type"] == "extra_forbidden":
                problem = f"is not known here (given {shown(detail['input'])}); {choices(path[-1], cls.field_names())}"
            elif detail["type"] == "missing":
                problem = "is missing; give it a value"
            else:
                problem = f"{shown(detail['input'])} is not valid; {detail['msg'].replace('Input', 'it', 1)}"
            problems.append(InputError(problem, where, ".".join(path)))
        return problems


def numbers_of(record: Record) -> dict[str, float]:
    """Return the fields of a record that hold a decimal, by name."""
    return {name: value for name, value in record.__dict__.items() if isinstance(value, float)}


def _respelled(fields: Mapping[str, Any], error: ValidationError) -> dict[str, Any]:
    """Return the fields whose keywords were refused for their spelling alone, with the spelling corrected.

    This runs only after validation has failed, so clean input never pays for it.
    """
    changes: dict[str, Any] = {}
    for detail in (detail for detail in error.errors() if detail["type"] == "literal_error"):
        (name, *inside), known = map(str, detail["loc"]), re.findall("'([^']*)'", detail["ctx"]["expected"])
        given = changes.get(name, fields.get(name))
        if (word := keyword(detail["input"], known)) and not inside and word != given:
            changes[name] = word
        elif word and isinstance(given, list | tuple) and detail["input"] in given:
            changes[name] = [word if entry == detail["input"] else entry for entry in given]
    return changes


def _parsers(annotation: Any) -> Iterator[Any]:
    yield getattr(annotation, "func", None)
    for part in get_args(annotation):
        yield from _parsers(part)


@cache
def columns_with(kind: type[Record], *parsers: Any) -> frozenset[str]:
    """Return the names of a record's fields that one of the `parsers` reads."""
    return frozenset(
        name
        for name, info in kind.model_fields.items()
        if any(parser in parsers for part in (info.annotation, *info.metadata) for parser in _parsers(part))
    )
