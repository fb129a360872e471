"""Finds files and sheets beside a job that look like one of its tables, and that are not read."""

import csv
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from pathlib import Path

from xvajax._keywords import bare
from xvajax.job import TABLES, USUAL, headers_of

# How like a table's name another must be: if the job lacks that table, and if it has it. A folder may well hold
# `new_trades.csv` beside `trades.csv`, for a command that prices them.
_LIKE_MISSING, _LIKE_PRESENT = 0.8, 0.9
# `trades_fx.csv` beside `trades.csv` is a part that is left out, where `trades_old.csv` is another version.
_VERSION = re.compile(r"old|new|bak|backup|copy|prev|orig|yesterday|\d\d")
_HEAD_BYTES = 4096


def meant_for(title: str, header: Sequence[object], present: Collection[str]) -> str | None:
    """Return the table that a file or a sheet was probably meant for, by its stem or title and its first row."""
    table = _by_name(title, present)
    # A table that the job lacks is not to be guessed from a name that its columns contradict.
    if table and (table in present or len(header) < 2 or _columns(table, header) - {None}):
        return table
    # The desk's commands take histories, hedges and trades as files of their own.
    missing = (table for table in ("fixings", "transitions", "shocks") if table not in present)
    return next((table for table in missing if _columns(table, header) == set(TABLES[table].field_names())), None)


def _by_name(title: str, present: Collection[str]) -> str | None:
    name, is_version = bare(title), _VERSION.search(title.lower())
    likeness = {table: SequenceMatcher(None, name, bare(table)).ratio() for table in TABLES}
    for table in sorted(TABLES, key=likeness.__getitem__, reverse=True):
        # The desk's commands take files such as `instruments.csv`, which are not slips for the job's hedging tables.
        if table.startswith("hedge_") and likeness[table] < _LIKE_PRESENT:
            continue
        if likeness[table] >= (_LIKE_PRESENT if table in present else _LIKE_MISSING):
            return table
        if name.startswith(bare(table)) and not (table in present and is_version):
            return table
        if table not in (*present, "history") and bare(table) in name:
            return table
    return None


def _columns(table: str, header: Sequence[object]) -> set[str | None]:
    """Return the table's columns that a header's cells name, with `None` for any cell that names none."""
    columns = (headers_of(TABLES[table], USUAL).find(str(cell)) for cell in header)
    return {column.name if column else None for column in columns}


def first_row(path: Path) -> list[str]:
    """Return the cells of a text file's first line, or none if it cannot be read."""
    with suppress(OSError, csv.Error), path.open("rb") as file:
        line = (file.read(_HEAD_BYTES).decode("utf-8-sig", "replace").splitlines() or [""])[0]
        return next(csv.reader([line], delimiter=max(",;\t|", key=line.count)), [])
    return []
