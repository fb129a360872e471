"""Reads a job from its folder."""

import hashlib
import os
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from xvajax._errors import InputError, choices, located, shown
from xvajax._keywords import bare
from xvajax._records import Origin, Record
from xvajax._stopwatch import timed
from xvajax.io._text import decoded, delimited, read_bytes
from xvajax.io._unread import first_row, meant_for
from xvajax.io._workbooks import Workbook, parquet
from xvajax.job import TABLES, USUAL, Input, Job, Sheet, headers_of

_TEXTS, _WORKBOOKS = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm")
_SUFFIXES, _UNREAD = (*_TEXTS, ".parquet", *_WORKBOOKS), (".xls", ".xlsb", ".ods")
_STRAY = ("", ".json", ".dat", ".tab", ".cvs", ".scv", ".xslx", ".xlxs")
_REQUIRED = [name for name in TABLES if Job.model_fields[name].is_required()]


class Files:
    """Reads tables from files, each file once, and keeps their hashes."""

    def __init__(self, settings: Input = USUAL) -> None:
        self.settings = settings
        self.hashes: dict[Path, str] = {}
        self.workbooks: dict[Path, Workbook] = {}

    def data(self, path: Path) -> bytes:
        data = read_bytes(path)
        self.hashes[path] = hashlib.sha256(data).hexdigest()
        return data

    def workbook(self, path: Path) -> Workbook:
        if path not in self.workbooks:
            self.workbooks[path] = Workbook(self.data(path), str(path))
        return self.workbooks[path]

    def sheet(self, path: Path, name: str, kind: type[Record], title: str = "") -> Sheet:
        """Return a table's cells from a file.

        In a workbook they are on the sheet with the `title` or the `name`, or on the only sheet.
        """
        if path.suffix.lower() in _WORKBOOKS:
            book = self.workbook(path)
            if title and title not in book.names:
                raise InputError(f"has no sheet {shown(title)}; {choices(title, book.names)}", str(path))
            named = [title] if title else [tab for tab in book.names if bare(tab) == bare(name)]
            sheets = list(map(book.sheet, named or book.names))
            if len(sheets := [sheet for sheet in sheets if any(cells for _, cells in sheet.rows)] or sheets[:1]) != 1:
                raise InputError(f"has no one sheet for this table; call it {name}", str(path))
            return sheets[0]
        if path.suffix.lower() == ".parquet":
            return parquet(self.data(path), str(path))
        if (data := self.data(path)).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
            raise InputError("is not text; save it as CSV, or give it the suffix .xlsx or .parquet", str(path))
        return delimited(decoded(data, str(path), self.settings.encoding), str(path), headers_of(kind, self.settings))


class Folder:
    """A `job.toml`'s settings, and the tables beside it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._files = Path(path) / "job.toml" if Path(path).is_dir() else Path(path), Files()
        self._present: set[str] = set()
        if not os.path.lexists(self.path):
            raise InputError("does not exist; `xvajax init DIR` writes a job to copy", str(self.path))
        try:
            self.settings: dict[str, Any] = tomllib.loads(decoded(self._files.data(self.path), str(self.path)))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"is not valid TOML: {error}; correct that line", str(self.path)) from None
        except ValueError as error:
            raise error if isinstance(error, InputError) else InputError(str(error), str(self.path)) from None
        for key in sorted(self.settings.keys() & {*TABLES, "origin"}):
            remedy = "tables are the files beside this one, or those that files names under [input]"
            raise InputError(f"is not a setting; {remedy}", str(self.path), key)
        with located(str(self.path)):
            self.input = self._files.settings = _Reading(input=self.settings.get("input", {})).input
            for name in sorted(self.input.files.keys() - TABLES.keys()):
                raise InputError(f"is not a table; {choices(name, TABLES)}", key=f"input.files.{name}")

    @property
    def origin(self) -> Origin:
        """Return the job's origin, with the hash of each file read and the unread files that look like tables."""
        hashes = {os.path.relpath(path, self.path.parent): digest for path, digest in self._files.hashes.items()}
        return Origin(str(self.path), hashes, tuple(self._unread()))

    def _unread(self) -> Iterator[tuple[str, str, str]]:
        read, named = {path.resolve() for path in self._files.hashes}, self.input.files
        for path in self._beside((*_SUFFIXES, *_UNREAD, *_STRAY)):
            if path.is_file() and path.resolve() not in read:
                table = meant_for(path.stem, first_row(path) if path.suffix.lower() in _TEXTS else (), self._present)
                # A job that names a table's file has chosen among its versions.
                if table and table not in named:
                    yield str(path), path.name, table
        for path, book in self._files.workbooks.items():
            for title in (title for title in book.names if title not in book.read):
                if (table := meant_for(title, book.first_row(title), self._present)) and table not in named:
                    yield f"{path}, sheet {title}", title, table

    def sheet(self, name: str) -> Sheet | None:
        """Return one table's cells, or `None` if the job does not have that table."""
        if sheet := self._sheet(name):
            self._present.add(name)
        return sheet

    def _sheet(self, name: str) -> Sheet | None:
        if given := self.input.files.get(name):
            file, mark, title = given.partition(".xlsx#")
            return self._files.sheet(self.path.parent / (file + mark[:-1]), name, TABLES[name], title)
        paths = list(dict.fromkeys(self._named(name) + [path for path in self._shared if self._holds(path, name)]))
        if len(paths) > 1:
            remedy = f'remove one, or set files.{name} = "{paths[0].name}" under [input]'
            raise InputError(f"finds {name} in both {paths[0].name} and {paths[1].name}; {remedy}", str(self.path))
        for path in (path for path in self._beside(_UNREAD) if not paths and bare(path.stem) == bare(name)):
            raise InputError("is in a format that is not read; save it as .xlsx or .csv", str(path))
        if not paths and name in _REQUIRED:
            remedy = "add it, as .csv, .tsv, .xlsx or .parquet or as a workbook's sheet, or set files under [input]"
            raise InputError(f"does not exist; {remedy}", str(self.path.with_name(f"{name}.csv")))
        return self._files.sheet(paths[0], name, TABLES[name]) if paths else None

    def _beside(self, suffixes: tuple[str, ...]) -> list[Path]:
        with suppress(OSError):
            paths = sorted(self.path.parent.iterdir())
            # Spreadsheets and file managers leave lock files and shadows with a table's name.
            return [path for path in paths if path.suffix.lower() in suffixes and not path.name.startswith(("~", "."))]
        return []

    def _named(self, name: str) -> list[Path]:
        return [path for path in self._beside(_SUFFIXES) if bare(path.stem) == bare(name)]

    @cached_property
    def _shared(self) -> list[Path]:
        """Return the workbooks that may hold several tables.

        If a required table has no file, any workbook may. Otherwise only those named after the job or a table may.
        """
        lacks_file = not all(name in self.input.files or self._named(name) for name in _REQUIRED)
        stems = {bare(name) for name in ("job", self.path.stem, *TABLES)}
        return [path for path in self._beside(_WORKBOOKS) if lacks_file or bare(path.stem) in stems]

    def _holds(self, path: Path, name: str) -> bool:
        return bare(name) in map(bare, self._files.workbook(path).names)


class _Reading(Record):
    input: Input


@timed("reading")
def load(path: str | os.PathLike[str]) -> Job:
    """Read a job from its files.

    Args:
        path: a `job.toml`, or the folder that holds one. The tables are the files beside it, or those that it names
            under `[input]`.

    Returns:
        The job, with its settings and its tables.
    """
    folder = Folder(path)
    tables: dict[str, Any] = {name: sheet for name in TABLES if (sheet := folder.sheet(name))}
    return Job(origin=folder.origin, **folder.settings, **tables)
