"""Reads files as text, and delimited text as cells."""

import codecs
import csv
import io
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

from xvajax._errors import InputError
from xvajax.job import MOST_TITLE_ROWS, Headers, Sheet

MOST_BYTES = 2**28
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
# Cells such as '=A1 and ="007", which are written so to keep a spreadsheet from reading a formula or a number.
_GUARDED = re.compile(r"""'([=+@-].*)|="([^"]*)\"""", re.DOTALL)


def read_bytes(path: Path) -> bytes:
    """Return the whole of a file, and refuse one of more than `MOST_BYTES`."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("is not a file; name one", str(path))
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"is past the limit of {MOST_BYTES >> 20} MB; split the job", str(path))
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)}); check its name", str(path)) from None


def decoded(data: bytes, place: str, encoding: str | None = None) -> str:
    """Decode a file by its byte-order mark, else in the given encoding, else as UTF-16, UTF-8 or Windows-1252."""
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), encoding)
    if not encoding and 4 * data[:400].count(0) > len(data[:400]):
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
        # A capital with an accent before a curly quote is valid UTF-8 too, for a phonetic letter that no name has.
        is_phonetic = not (encoding or text.isascii() or re.search("[^\\0-\\x7f\\u0250-\\u02af]", text))
        return data.decode("cp1252") if is_phonetic else text
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    # Names would be garbled in a file that is UTF-8 in part, or whose runs of high bytes show another script.
    with suppress(UnicodeError):
        if not encoding and not re.search(rb"\xc3[\xa0-\xbf]|\xe2[\x80\x82][\x80-\xbf]|[\x80-\xff]{4}", data):
            return data.decode("cp1252")
    problem = f"is not {encoding or 'UTF-8 or Windows-1252'} text; save it as UTF-8, or set encoding under [input]"
    raise InputError(problem, f"{place}, row {data.count(10, 0, start) + 1}")


def delimited(text: str, place: str, headers: Headers) -> Sheet:
    """Split text into cells, at whichever of commas, semicolons, tabs and bars gives the best header."""

    def header_score(delimiter: str) -> int:
        lines = (line for line in io.StringIO(text[: 2**18], newline="") if line.strip(",;| \t\r\n"))
        with suppress(csv.Error):
            rows = csv.reader(islice(lines, MOST_TITLE_ROWS), delimiter=delimiter, skipinitialspace=True)
            return headers.best(list(rows))[1]
        return 0

    delimiter, rows = max(",;\t|", key=header_score), list[tuple[int, list[str]]]()
    has_guards = "'" in text or '="' in text
    # A cell such as "Big" Bank is not quoted, and holds its quotation marks.
    plain = rf'[^"{delimiter}\r\n]'
    cell = rf'(?m)(^|(?<=[{delimiter}]))"{plain}+" +(?=\S){plain}+(?=[{delimiter}\r\n]|$)'
    text = re.sub(cell, lambda match: '"' + match[0].replace('"', '""') + '"', text) if '" ' in text else text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True, skipinitialspace=True)
    try:
        for number, cells in enumerate(reader, 1):
            rows.append((number, list(map(_unguarded, cells)) if has_guards else cells))
    except csv.Error as error:
        problem = f"is not valid CSV ({error}); check its quotation marks"
        raise InputError(problem, f"{place}, row {len(rows) + 1}") from None
    return Sheet(place, rows, delimiter)


def _unguarded(cell: str) -> str:
    return match[1] or match[2] if (match := _GUARDED.fullmatch(cell)) else cell
