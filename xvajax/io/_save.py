"""Writes a job as the files that `load` reads."""

import csv
import io
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from xvajax._errors import InputError
from xvajax._keywords import bare
from xvajax.io._formats import inert
from xvajax.io._text import delimited
from xvajax.io._write import write_job
from xvajax.job import TABLES, USUAL, Job, headers_of, stated

# Without this, a strike of 1.195 could be read as a number in thousands.
_INPUT = {"decimal": ".", "encoding": "utf-8"}
_REMEDY = "a payoff of your own must be registered, with fields that can be read from text"


def save_job(job: Job, folder: Path) -> None:
    """Write `job.toml` and a CSV file for each of the job's tables, after checking that they read back the same."""
    settings = stated(job)
    tables = {name: _csv(name, settings.pop(name)) for name in TABLES if name in settings}
    text = tomli_w.dumps({"version": job.version} | settings | {"as_of": job.as_of, "input": _INPUT})
    _check_read_back(job, text, tables)
    read = {bare(name) for name in ("job", *TABLES)}
    for path in (path for path in sorted(folder.glob("*.*")) if bare(path.stem) in read):
        raise InputError("exists already, and would be lost or read with this job; choose an empty folder", str(path))
    write_job(folder, {"job.toml": text} | {f"{name}.csv": table for name, table in tables.items()})


def _cell(value: Any, between: str = " ") -> str:
    """Return a value as a cell's text, with spaces between a list's items and a colon inside a dated step."""
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return between.join(_cell(item, ":") for item in value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else inert(value) if isinstance(value, str) else str(value)


def _csv(name: str, rows: Sequence[Mapping[str, Any]]) -> str:
    needed = [column for column, field in TABLES[name].model_fields.items() if field.is_required()]
    columns = list(dict.fromkeys([*needed, *(column for row in rows for column in row)]))
    writer = csv.DictWriter(file := io.StringIO(), columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({column: _cell(value) for column, value in row.items()} for row in rows)
    return file.getvalue()


def _check_read_back(job: Job, text: str, tables: Mapping[str, str]) -> None:
    sheets: dict[str, Any] = {
        name: delimited(table, f"{name}.csv", headers_of(TABLES[name], USUAL)) for name, table in tables.items()
    }
    try:
        again = Job(**tomllib.loads(text) | sheets)
    except InputError as error:
        raise InputError(f"cannot be saved, as it would not load again ({error}); {_REMEDY}", job.where) from None
    for name in (name for name in job.field_names() if name != "input" and getattr(job, name) != getattr(again, name)):
        pairs = zip(getattr(job, name), getattr(again, name), strict=False) if name in TABLES else ()
        row = next((f", row {n}" for n, (given, read) in enumerate(pairs, 1) if given != read), "")
        remedy = f"; {_REMEDY}" * name.endswith("trades")
        raise InputError(f"cannot be saved, as it would load as something else{remedy}", job.where, name + row)
