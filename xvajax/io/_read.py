"""Reads a job from its folder."""

import codecs
import csv
import io
import os
import tomllib
from pathlib import Path
from typing import Any

from xvajax._errors import InputError, choices
from xvajax._records import Origin, Record, shown
from xvajax.exposure._historical import Shock
from xvajax.job._job import Job
from xvajax.job._parties import Counterparty, HeldHedge, NettingSet
from xvajax.market._fixings import Fixing
from xvajax.market._quotes import Quote
from xvajax.market._ratings import Transition
from xvajax.products._registry import trade_types
from xvajax.products._trade import Trade

_TABLES: dict[str, type[Record]] = {
    "quotes": Quote,
    "trades": Trade,
    "netting_sets": NettingSet,
    "counterparties": Counterparty,
    "fixings": Fixing,
    "transitions": Transition,
    "shocks": Shock,
    "held_hedges": HeldHedge,
}
_MOST_BYTES = 2**28


def load(path: str | os.PathLike[str]) -> Job:
    """The job in a `job.toml`, or in the folder that holds one, with the tables beside it."""
    path = Path(path) / "job.toml" if Path(path).is_dir() else Path(path)
    try:
        settings = tomllib.loads(_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}; correct that line", str(path)) from None
    for key in sorted(settings.keys() & {*_TABLES, "origin"}):
        raise InputError("is not a setting; tables are the CSV files beside this one", str(path), key)
    for name, kind in _TABLES.items():
        table = path.with_name(f"{name}.csv")
        if table.exists() or Job.model_fields[name].is_required():
            settings[name] = read_table(table, kind)
    return Job(origin=Origin(str(path)), **settings)


def read_table(path: Path, kind: type[Record]) -> list[dict[str, Any]]:
    """The rows of a file of one kind of record."""
    kinds = trade_types().values() if kind is Trade else [kind]
    return _rows(path, [column for one in kinds for column in one.field_names()])


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"cannot be read ({error.strerror}); `xvajax init DIR` writes a job to copy", str(path)
        ) from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"is past the limit of {_MOST_BYTES >> 20} MB; split the job", str(path))
    try:
        return data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError("is not UTF-8 text; save the file as UTF-8", f"{path}, row {line}") from None


def _rows(path: Path, known: list[str]) -> list[dict[str, Any]]:
    """A CSV file's rows as text, each with its origin. Rows are numbered as a spreadsheet shows them."""
    reader = csv.reader(io.StringIO(_text(path), newline=""), strict=True, skipinitialspace=True)
    try:
        lines = [(number, [cell.strip() for cell in cells]) for number, cells in enumerate(reader, 1)]
    except csv.Error as error:
        raise InputError(
            f"is not valid CSV ({error}); check its quotation marks", f"{path}, row {reader.line_num}"
        ) from None
    lines = [(number, cells) for number, cells in lines if any(cells)]
    if not lines:
        raise InputError(f"is empty; its first row must name the columns, such as {','.join(known[:2])}", str(path))
    (first, header), rows = lines[0], []
    header = [column.lower() for column in header]
    for column in filter(None, header):
        if column not in known:
            remedy = "separate columns with commas" if set(column) & set(";\t|") else choices(column, known)
            raise InputError(f"{shown(column)} is not a known column; {remedy}", f"{path}, row {first}")
        if header.count(column) > 1:
            raise InputError(f"has the column {column!r} twice; keep one", f"{path}, row {first}")
    for number, cells in lines[1:]:
        origin = Origin(f"{path}, row {number}")
        for cell, column in zip(cells, header + [""] * len(cells), strict=False):
            if cell and not column:
                raise InputError(
                    f"{shown(cell)} has no column; remove it, or quote a value that holds a comma", origin.place
                )
        rows.append(dict(zip(header, cells, strict=False)) | {"origin": origin})
    return rows
