"""Tables as the content of CSV, xlsx and Parquet files. Text stays text in each."""

import datetime as dt
import io
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic_core import to_json

from xvajax._errors import InputError, choices, shown
from xvajax.io._workbooks import require_parquet
from xvajax.io._write import writing

FORMATS = ("csv", "xlsx", "parquet")
_FORMULA_STARTS = ("=", "+", "-", "@")
_SHEET_ROWS, _MANY_ROWS = 2**20 - 1, 500


def inert(text: str) -> str:
    """Return the text, with a leading apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _decimals(values: np.ndarray) -> list[str]:
    """Return each number as its shortest exact decimal, or as no text for NaN."""
    # JSON has Python's form for a number that needs no exponent.
    is_plain = (values == 0) | ((np.abs(values) >= 1e-4) & (np.abs(values) < 1e15))
    texts = np.full(len(values), "", object)
    texts[is_plain] = to_json(values[is_plain].tolist())[1:-1].decode().split(",")
    others = ~is_plain & ~np.isnan(values)
    texts[others] = list(map(repr, values[others].tolist()))
    return texts.tolist()


def _cells(column: pd.Series) -> list[str] | None:
    """Return a column as pandas writes it beside others, but sooner; or `None` if that must be left to pandas."""
    if column.dtype == np.float64:
        return _decimals(column.to_numpy())
    # Equal values of different kinds, such as 1 and True, or 0.0 and -0.0, are not written alike.
    if pd.api.types.infer_dtype(column) not in ("string", "integer", "boolean", "datetime64"):
        return None
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    lines = pd.DataFrame({0: distinct, 1: 0}).to_csv(index=False, header=False, lineterminator="\n").split(",0\n")[:-1]
    return np.array(lines, object)[codes].tolist() if len(lines) == len(distinct) else None


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guarded(column: pd.Series) -> pd.Series:
        cells = column.unique().tolist()
        formulas = [cell for cell in cells if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS)]
        return column.replace({cell: inert(cell) for cell in formulas}) if formulas else column

    texts = {str(name): guarded(table[name]) for name in table.select_dtypes(exclude=["number", "datetime"])}
    table = table.assign(**texts)
    if len(table) >= _MANY_ROWS and table.shape[1] > 1:
        columns = [cells for _, column in table.items() if (cells := _cells(column))]
        if len(columns) == table.shape[1]:
            rows = map(",".join, zip(*columns, strict=True))
            return table[:0].to_csv(index=False, lineterminator="\n") + "\n".join(rows) + "\n"
    return table.to_csv(index=False, lineterminator="\n")


def check_formats(formats: str | Iterable[str]) -> list[str]:
    """Refuse, before any work is done, a format that cannot be written."""
    names = [str(name).lower() for name in ([formats] if isinstance(formats, str) else formats)]
    for name in names:
        if name not in FORMATS:
            raise InputError(f"{shown(name)} is not a format; {choices(name, FORMATS)}", key="format")
        if name == "parquet":
            require_parquet("format")
    return names


def table_files(tables: Mapping[str, pd.DataFrame], formats: Iterable[str], workbook: str) -> dict[str, str | bytes]:
    """Return files' contents by name: a file for each table or, as xlsx, one `workbook` with a sheet for each."""
    files: dict[str, str | bytes] = {}
    for kind in formats:
        if kind == "xlsx":
            # Its sheets are put together in the system's temporary folder.
            with writing(Path(tempfile.gettempdir(), f"{workbook}.xlsx")):
                files[f"{workbook}.xlsx"] = _workbook(tables)
        for name, table in tables.items() if kind != "xlsx" else ():
            files[f"{name}.{kind}"] = csv_text(table) if kind == "csv" else table.to_parquet(index=False)
    return files


def _workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    from xlsxwriter import Workbook

    options = {"constant_memory": True, "nan_inf_to_errors": True, "use_zip64": True}
    with Workbook(file := io.BytesIO(), options | {"default_date_format": "yyyy-mm-dd"}) as book:
        # A fixed date, so that two runs give identical files.
        book.set_properties({"created": dt.datetime(2000, 1, 1)})
        bold = book.add_format({"bold": True})
        for name, table in tables.items():
            for part, first in enumerate(range(0, len(table) or 1, _SHEET_ROWS), 1):
                sheet = book.add_worksheet(name if part == 1 else f"{name} {part}")
                _fill(sheet, table.iloc[first : first + _SHEET_ROWS], bold)
    return file.getvalue()


def _fill(sheet: Any, table: pd.DataFrame, bold: Any) -> None:
    sheet.freeze_panes(1, 0)
    for column, name in enumerate(table.columns):
        sheet.set_column(column, column, 34 if name in ("quote", "other_quote") else 17)
        sheet.write_string(0, column, name, bold)
    for row, cells in enumerate(table.astype(object).where(table.notna(), None).to_numpy().tolist(), 1):
        for column, cell in enumerate(cells):
            if isinstance(cell, str):
                # XlsxWriter would take text between these tags for its own markup, unless a space follows.
                sheet.write_string(row, column, cell + " " * (cell.startswith("<r>") and cell.endswith("</r>")))
            elif cell is not None:
                sheet.write(row, column, cell)
