"""The one reader that turns a table, however it is given, into records."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any, Generic, NamedTuple, TypeVar

import pandas as pd

from xvajax._errors import MOST_PROBLEMS, InputError, apart, choices, shown, together
from xvajax._keywords import keyword
from xvajax._notation import EPOCH_1900, Notation, without_currency, written_in
from xvajax._records import Origin, Parsed, Record, columns_with, parse_name
from xvajax.job._headers import MOST_TITLE_ROWS, Column, Headers
from xvajax.job._input import Input
from xvajax.products import Trade, trade_types

R = TypeVar("R", bound=Record)
_INVISIBLE = " \t\r\n\xa0\u200b\ufeff"
# Where a dict's row keeps the units that its keys give.
_UNITS = "(units)"
USUAL = Input()


class Sheet(NamedTuple):
    """A file's cells, header and all, by the row numbers that a spreadsheet shows."""

    place: str
    rows: Sequence[tuple[int, Sequence[Any]]]
    separator: str = ""
    epoch: dt.date = EPOCH_1900


class Unreadable(NamedTuple):
    """A spreadsheet's cell that has no value, and why."""

    problem: str


@dataclass
class Reading(Generic[R]):
    """A table's good records, its problems, and the cells of its bad rows. `is_whole` if every row was tried."""

    records: list[R] = field(default_factory=list)
    problems: list[InputError] = field(default_factory=list)
    refused: list[dict[str, Any]] = field(default_factory=list)
    is_whole: bool = True


def headers_of(kind: type[Record], settings: Input) -> Headers:
    """Return the columns of a table of one kind of record."""
    return Headers((name for record_type in _kinds(kind) for name in record_type.field_names()), settings)


def _kinds(kind: type[Record]) -> Iterable[type[Record]]:
    return trade_types().values() if kind is Trade else [kind]


def _cell(value: Any) -> Any:
    """Return a cell's value, without blanks around any text, or `None` if the cell is empty."""
    if isinstance(value, str):
        return value.strip(_INVISIBLE) or None
    return None if value is pd.NA or value is pd.NaT else value


def sheet_of(frame: pd.DataFrame, place: str) -> Sheet:
    """Return a DataFrame's cells as a sheet. A named index is a column, and rows count from 1."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    header = [None if str(name).startswith("Unnamed: ") else str(name) for name in frame.columns]
    return Sheet(place, [(0, header), *enumerate(cells, 1)])


class _Reader(Generic[R]):
    def __init__(self, kind: type[R], settings: Input) -> None:
        self.kind, self.settings, self.reading = kind, settings, Reading[R]()
        self.units: dict[str, str] = {}
        self.titles: list[dict[str, Any]] = []
        self.types = trade_types() if kind is Trade else {}

    @cached_property
    def headers(self) -> Headers:
        return headers_of(self.kind, self.settings)

    @cached_property
    def known(self) -> set[str]:
        return set(self.headers.known)

    def refuse(self, problem: str, where: str, key: str = "") -> None:
        self.reading.problems.append(InputError(problem, where, key))

    def of_sheet(self, sheet: Sheet) -> list[Any]:
        cleaned = ((number, list(map(_cell, cells))) for number, cells in sheet.rows)
        lines = [(number, cells) for number, cells in cleaned if any(cell is not None for cell in cells)]
        if not lines:
            if not sheet.rows or sheet.rows[0][0]:
                example = ",".join(self.headers.known[:2])
                self.refuse(f"is empty; its first row must name the columns, such as {example}", sheet.place)
                self.reading.is_whole = False
            return []
        top = self.headers.best([cells for _, cells in lines[:MOST_TITLE_ROWS]])[0]
        (first, header), body = lines[top], [line for line in lines[top + 1 :] if line[1] != lines[top][1]]
        where = f"{sheet.place}, row {first}" if first else sheet.place
        columns = self.headers.columns(header, where, self.reading.problems)
        if header[0] is None and all(str(cells[0]).isdigit() for _, cells in body):
            columns[0] = Column(None)  # the row numbers that pandas writes
        self.units = {column.name: column.unit for column in columns if column and column.name and column.unit}
        needed = [name for name, info in self.kind.model_fields.items() if info.is_required()]
        for name in (name for name in needed if body and name not in {column.name for column in columns if column}):
            self.refuse(f"has no column {name!r}; add it", where)
            self.reading.is_whole = False
        if not self.reading.is_whole:
            return []
        for number, cells in lines[:top]:
            if self.headers.best([cells])[1] >= max(len(needed), 2):
                problem = f"is a header, and so is row {first}; put all rows under one"
                self.refuse(problem, f"{sheet.place}, row {number}")
            # Two words apart from the table, or a label with its value, are a title even if they could be names.
            elif sum(cell is not None for cell in cells) > 1 + (number < first - 1) and str(cells[0])[-1] != ":":
                self.titles.append(self._named(columns, cells, f"{sheet.place}, row {number}"))
        if sheet.separator == ",":
            self._refuse_spills(sheet.place, len(header), body)
        return [self._named(columns, cells, f"{sheet.place}, row {number}") for number, cells in body]

    def _refuse_spills(self, place: str, width: int, body: list[tuple[int, list[Any]]]) -> None:
        """Refuse the rows in which an unquoted number such as `500,000` seems to have been split into two cells.

        If the row ends in an empty cell, that cell is all that is left over past the header.
        """
        long = [(number, cells) for number, cells in body if len(cells) > width and not any(cells[width:])]
        for number, cells in long:
            for whole, rest in pairwise(map(str, cells)):
                is_suspect = rest[:1] == "0" != rest or len(long) < len(body)
                if is_suspect and re.fullmatch(r"-?\d{1,3},\d[\d.]*%?", f"{whole},{rest}"):
                    problem = f"has more cells than the header; if {whole},{rest} is one number, put it in quotes"
                    self.refuse(problem, f"{place}, row {number}")
                    break

    def _named(self, columns: list[Column | None], cells: list[Any], place: str) -> dict[str, Any]:
        row: dict[str, Any] = {"origin": Origin(place)}
        for position, cell in enumerate(cells):
            if cell is not None:
                if not (column := columns[position] if position < len(columns) else None):
                    remedy = "remove it, or quote a value that holds a comma"
                    row.setdefault("", Unreadable(f"{shown(cell)} has no column; {remedy}"))
                elif column.name:
                    row[column.name] = cell
        return row

    def of_list(self, name: str, table: Iterable[Any]) -> list[Any]:
        rows = list[Any]()
        for number, row in enumerate(table, 1):
            if isinstance(row, self.kind):
                rows.append(row)
            elif not isinstance(row, Mapping):
                self.refuse(f"{shown(row)} is not a row; give a record or a dict", f"{name}, row {number}")
            else:
                cells = {key: cell for key, value in row.items() if (cell := _cell(value)) is not None}
                origin = cells.pop("origin") if isinstance(cells.get("origin"), Origin) else None
                origin = origin or Origin(f"{name}, row {number}")
                if cells.keys() - self.known or self.settings.ignore or self.settings.columns:
                    columns = self.headers.columns(list(cells), origin.place, self.reading.problems)
                    pairs = zip(columns, cells.values(), strict=True)
                    named = [(column, cell) for column, cell in pairs if column and column.name]
                    units = {column.name: column.unit for column, _ in named if column.unit}
                    cells = {column.name: cell for column, cell in named} | {_UNITS: units}
                rows.append(cells | {"origin": origin})
        return rows

    def build(self, rows: list[Any], separator: str = "", epoch: dt.date = EPOCH_1900) -> None:
        def evidence() -> Iterator[str]:
            names = {name for record_type in _kinds(self.kind) for name in columns_with(record_type, parse_name)}
            cells = (item for row in rows if isinstance(row, dict) for item in row.items())
            return (cell for column, cell in cells if isinstance(cell, str) and column not in names)

        reading = self.reading
        with written_in(Notation(self.settings.decimal, self.settings.dates, evidence, separator, epoch)):
            for title in self.titles:
                if not isinstance(self._record(title), InputError):
                    problem = "reads as a row of the table, and is above the header; move or remove it"
                    self.refuse(problem, title["origin"].place)
            for row in rows:
                if len(reading.problems) >= MOST_PROBLEMS:
                    self.refuse(f"is where reading stopped, after {MOST_PROBLEMS} problems", _place(row))
                    reading.is_whole = False
                    return
                if isinstance(record := self._record(row) if isinstance(row, dict) else row, InputError):
                    reading.problems += apart(record, _place(row))
                    reading.refused.append(row)
                else:
                    reading.records.append(record)

    def _record(self, cells: dict[str, Any]) -> R | InputError:
        for column, cell in cells.items():
            if isinstance(cell, Unreadable):
                return InputError(cell.problem, key=column)
        kind: Any = self.kind
        if self.types:
            given = cells.get("type")
            name = given if isinstance(given, str) and given in self.types else keyword(given, self.types)
            if not name:
                problem = "is missing" if given is None else f"{shown(given)} is not supported"
                return InputError(f"{problem}; {choices(given, self.types)}", key="type")
            kind, cells = self.types[name], cells | {"type": name}
        units = dict.fromkeys(cells, "%") if self.settings.rates == "percent" else {}
        units = {column: unit for column, unit in units.items() if kind._is_rate(column, cells, unit)}
        for column, unit in (units | self.units | cells.get(_UNITS, {})).items():
            if column in cells and (cell := _with_unit(cells[column], unit)) is not cells[column]:
                if not kind._is_rate(column, cells, unit):
                    return InputError(f"is not in {unit}, as its header says; give each cell its own unit", key=column)
                cells = cells | {column: cell}
        if _UNITS in cells:
            cells = {column: cell for column, cell in cells.items() if column != _UNITS}
        try:
            return kind(**cells)
        except InputError as error:
            return _without_currencies(kind, cells, error)


def _without_currencies(kind: type[R], cells: dict[str, Any], error: InputError) -> R | InputError:
    """Try a row again without currency signs, if some of the cells that were refused are amounts with a currency."""
    refused = {problem.key for problem in apart(error)} - {"value"}
    texts = {key: text for key, text in cells.items() if key in refused and isinstance(text, str)}
    if not (amounts := {key: amount for key, text in texts.items() if (amount := without_currency(text))}):
        return error
    if any(kind._is_rate(column, cells, "%") for column in amounts):
        return error
    origin = replace(cells["origin"], signs=tuple((column, sign) for column, (_, sign) in amounts.items()))
    try:
        return kind(**cells | {column: number for column, (number, _) in amounts.items()} | {"origin": origin})
    except InputError as second:
        return second


def _place(row: Any) -> str:
    return (row["origin"] if isinstance(row, dict) else row.origin).place


def _with_unit(cell: Any, unit: str) -> Any:
    """Give a bare number the `unit`, which is `%` or `bp`. Return anything else as it is."""
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(Decimal(str(cell)).scaleb(-2 if unit == "%" else -4))
    # Dated steps give the unit to each of their levels.
    steps = list(cell.items()) if isinstance(cell, Mapping) else cell
    if isinstance(steps, list | tuple) and all(isinstance(step, list | tuple) and len(step) == 2 for step in steps):
        return [(date, _with_unit(level, unit)) for date, level in steps] if steps else cell
    if isinstance(cell, str) and ":" in cell:
        stepped = re.sub(r"(?<=:)\S+", lambda level: level[0] if ":" in level[0] else _with_unit(level[0], unit), cell)
        return cell if stepped == cell else stepped
    match = re.fullmatch(r"(.*[\d.,])( ?[)-]?)", cell) if isinstance(cell, str) else None
    return match[1] + unit + match[2] if match else cell


def read(name: str, kind: type[R], table: Any, settings: Input = USUAL) -> Reading[R]:
    """Read a `Sheet`, a DataFrame, or a list of records or dicts. An empty cell is a field that is not given."""
    reader = _Reader(kind, settings)
    if name == "quotes" and isinstance(table, Mapping | pd.Series):
        table = [{"quote": quote, "value": value} for quote, value in table.items()]
    table = sheet_of(table, name) if isinstance(table, pd.DataFrame) else table
    if isinstance(table, Sheet):
        reader.build(reader.of_sheet(table), table.separator, table.epoch)
    elif isinstance(table, str | Mapping | Record) or not isinstance(table, Iterable):
        raise InputError(f"{shown(table)} is not a table; give a DataFrame, or a list of records or dicts")
    else:
        reader.build(reader.of_list(name, table))
    return reader.reading


def records(name: str, kind: type[R], table: Any, settings: Input = USUAL) -> tuple[R, ...]:
    """Return a table's records, or raise all its problems together."""
    if (reading := read(name, kind, table, settings)).problems:
        raise together(reading.problems)
    return tuple(reading.records)


def table_of(name: str, kind: type[R]) -> Parsed:
    """Return `records` as the validator of a table's field, which must come after the field `input`."""
    return Parsed(lambda table, info: records(name, kind, table, info.data.get("input", USUAL)))
