"""Reads the cells of xlsx workbooks and of Parquet files."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any

import pandas as pd

from xvajax._errors import InputError
from xvajax._notation import EPOCH_1900, EPOCH_1904
from xvajax.job import Sheet, Unreadable, sheet_of

_MOST_UNPACKED, _MOST_CELLS, _MOST_ROWS = 2**29, 20_000_000, 2**20
_CHUNK = 2**24
# The parts of a number format that only lay a number out: a space as wide as a character, a fill, a colour.
_LAYOUT = re.compile(r"""("[^"]*"|\\.)|[_*].|\[[^\]]*\]""")


@contextmanager
def _reading(kind: str, place: str) -> Iterator[None]:
    """Turn a library's failure into an `InputError`, since a damaged file can fail anywhere inside it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"cannot be read as {kind} ({cause}); save it again, with no password", place) from None


def _refuse_past(size: int, limit: int, unit: str, place: str) -> None:
    if size > limit:
        raise InputError(f"holds more than the limit of {limit:,} {unit}; split it, or save it as CSV", place)


class Workbook:
    """An xlsx file. Formulas give the values that were saved with them."""

    def __init__(self, data: bytes, place: str) -> None:
        self._data, self._place = data, place
        with _reading("xlsx", place):
            self._archive = zipfile.ZipFile(io.BytesIO(data))
            _refuse_past(sum(part.file_size for part in self._archive.infolist()), _MOST_UNPACKED, "bytes", place)
            self._formulas = self._open(values=False)
            self.names: list[str] = [sheet.title for sheet in self._formulas.worksheets]
            # A program that cannot compute formulas saves a placeholder, and asks for all to be computed on opening.
            parts = (part for part in self._archive.namelist() if re.search(r"workbook\w*\.xml$", part))
            settings = self._archive.read(next(parts, "[Content_Types].xml"))
            self._has_placeholders = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings))
        self.read: set[str] = set()

    def _open(self, *, values: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=values, keep_links=False)

    @cached_property
    def _values(self) -> Any:
        return self._open(values=True)

    def sheet(self, name: str) -> Sheet:
        place = f"{self._place}, sheet {name}"
        with _reading("xlsx", place):
            self.read.add(name)
            self._refuse_if_large(self._formulas[name], place)
            rows = _cells(self._formulas[name], place)
            has_formulas = any(cell.data_type == "f" for cells in rows for cell in cells)
            saved = _cells(self._values[name], place) if has_formulas else rows
            value = partial(_value, has_placeholders=self._has_placeholders)
            cells = [list(map(value, *pair)) for pair in zip(rows, saved, strict=True)]
            self._fill_merged(self._formulas[name], cells)
            epoch = EPOCH_1904 if self._formulas.epoch.year == EPOCH_1904.year else EPOCH_1900
            return Sheet(place, list(enumerate(cells, 1)), epoch=epoch)

    def first_row(self, name: str) -> list[Any]:
        """Return the cells in a sheet's first row that are not empty, or none if it cannot be read."""
        with suppress(InputError), _reading("xlsx", self._place):
            cells = next(self._formulas[name].iter_rows(max_row=1, values_only=True), ())
            return [cell for cell in cells if cell is not None]
        return []

    def _refuse_if_large(self, sheet: Any, place: str) -> None:
        """Refuse a sheet with too many cells or rows, by counting tags: a hundred times as fast as reading them."""
        cells = rows = 0
        with self._archive.open(sheet._worksheet_path) as source:
            chunk = source.read(_CHUNK)
            prefix = match[1] if (match := re.search(rb"<(\w+:|)worksheet", chunk)) else b""
            while chunk:
                cells += chunk.count(b"<%bc " % prefix) + chunk.count(b"<%bc>" % prefix)
                rows += chunk.count(b"<%brow " % prefix) + chunk.count(b"<%brow>" % prefix)
                _refuse_past(cells, _MOST_CELLS, "cells", place)
                _refuse_past(rows, _MOST_ROWS, "rows", place)
                chunk = source.read(_CHUNK)

    def _fill_merged(self, sheet: Any, cells: list[list[Any]]) -> None:
        """Copy a value that is merged down a column into each of those rows."""
        from openpyxl.utils import range_boundaries

        # openpyxl does not give the merged cells of a workbook that is opened read-only.
        source = self._archive.read(sheet._worksheet_path)
        for span in re.findall(rb"""<(?:\w+:)?mergeCell +ref=["']([A-Z]+\d+:[A-Z]+\d+)""", source)[:_MOST_ROWS]:
            left, top, _, bottom = range_boundaries(span.decode())
            for row in cells[top:bottom] if top <= len(cells) and left <= len(cells[top - 1]) else ():
                if any(cell is not None for cell in row):
                    row += [None] * (left - len(row))
                    row[left - 1] = cells[top - 1][left - 1]


def _cells(sheet: Any, place: str) -> list[tuple[Any, ...]]:
    # Some writers state the wrong size.
    sheet.reset_dimensions()
    rows, count = [], 0
    for cells in sheet.iter_rows():
        rows.append(cells)
        _refuse_past(count := count + len(cells), _MOST_CELLS, "cells", place)
        _refuse_past(len(rows), _MOST_ROWS, "rows", place)
    return rows


def _value(written: Any, cell: Any, has_placeholders: bool) -> Any:
    """Return a cell's value, with any unit that its format shows. `written` is the same cell with its formula."""
    if cell.data_type == "e":
        return Unreadable(f"is the error {cell.value}; correct it, or leave it empty")
    if written.data_type == "f" and cell.value is None and cell.data_type != "str":
        return Unreadable("is a formula with no saved value; open the workbook in a spreadsheet, and save it")
    if written.data_type == "f" and has_placeholders and cell.value in (0, None, "", "0", dt.time()):
        remedy = "open the workbook in a spreadsheet and save it, or write the value in its place"
        return Unreadable(f"is a formula that has never been computed; {remedy}")
    if type(cell.value) not in (int, float):
        return cell.value
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    style = _LAYOUT.sub(lambda part: part[1] or " ", cell.number_format)
    if unit := re.search(r'%|(?<=["\\ ])bp', style):
        # The text has its unit, so that no setting scales it again, and an exponent in place of a decimal mark.
        sign, digits, exponent = Decimal(repr(cell.value)).as_tuple()
        scales = "%" in re.sub(r'"[^"]*"|\\.', "", style)
        return f"{'-' * sign}{''.join(map(str, digits))}e{int(exponent) + 2 * scales}{unit[0]}"
    # A comma after the digits divides what is shown by 1,000. Without one, 10 is shown as 10m and means that.
    if unit := re.fullmatch(r'[^;]*[0#?] ?["\\] ?(k|m|mm|mn|bn) ?"? ?(;.*)?', style, re.IGNORECASE):
        sign, digits, exponent = Decimal(repr(cell.value)).normalize().as_tuple()
        number = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        return f"{int(cell.value) if cell.value % 1 == 0 else number}{unit[1]}"
    return cell.value


def require_parquet(where: str) -> None:
    """Refuse Parquet if its library is not there."""
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow; run `pip install pyarrow`", where)


def parquet(data: bytes, place: str) -> Sheet:
    """Return the cells of a Parquet file."""
    require_parquet(place)
    from pyarrow.parquet import ParquetFile

    with _reading("Parquet", place):
        file = ParquetFile(io.BytesIO(data))
        _refuse_past(file.metadata.num_rows * file.metadata.num_columns, _MOST_CELLS, "cells", place)
        frame: pd.DataFrame = file.read(use_threads=False).to_pandas(integer_object_nulls=True, use_threads=False)
        return sheet_of(frame, place)
