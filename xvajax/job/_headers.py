"""Finds a table's header, and the column that each of its cells names."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from xvajax._errors import InputError, choices, shown
from xvajax._keywords import bare
from xvajax.job._input import Input

# The header is among this many of the first rows that are not empty.
MOST_TITLE_ROWS = 30
_UNIT = re.compile(r"(?:\bin )?(%|(?<![a-z])bps?\b)", re.IGNORECASE)


class Column(NamedTuple):
    """A field's name, or `None` for cells that are passed over; and the unit of its bare numbers, as in `rate (%)`."""

    name: str | None
    unit: str = ""


class Headers:
    """The columns that one kind of table may have."""

    def __init__(self, known: Iterable[str], settings: Input) -> None:
        self.known = list(dict.fromkeys(known))
        by_bare_name = {bare(name): name for name in self.known}
        self._names: dict[str, str | None] = dict(by_bare_name)
        renamed = {bare(theirs): by_bare_name.get(bare(ours)) for theirs, ours in settings.columns.items()}
        self._names |= {theirs: ours for theirs, ours in renamed.items() if ours}
        self._names |= dict.fromkeys(map(bare, settings.ignore))

    def find(self, cell: Any) -> Column | None:
        """Return the column that a header's cell names, or `None` if it names none."""
        text = str(cell)[:200]
        if (unit := _UNIT.search(text)) and (name := self._names.get(bare(_UNIT.sub("", text)))):
            return Column(name, unit[1])
        if bare(text) in self._names:
            return Column(self._names[bare(text)], unit[1] if unit else "")
        return None

    def best(self, rows: Sequence[Sequence[Any]]) -> tuple[int, int]:
        """Return the position of the likeliest header among some rows, and how many columns it names."""
        counts = [len({self.find(cell) for cell in cells if isinstance(cell, str)} - {None}) for cells in rows]
        if not any(counts):
            return next((n for n, cells in enumerate(rows) if sum(cell is not None for cell in cells) > 1), 0), 0
        return counts.index(max(counts)), max(counts)

    def columns(self, cells: Sequence[Any], where: str, problems: list[InputError]) -> list[Column | None]:
        """Return the column of each of a header's cells, or `None` for a cell that is empty.

        Unknown and repeated columns are added to `problems`.
        """
        columns, seen = list[Column | None](), set[str | None]()
        for cell in cells:
            column = None if cell is None else self.find(cell)
            if cell is not None and not column:
                remedy = f"{choices(cell, self.known)} (or list it under [input] in ignore or columns)"
                problems.append(InputError(f"{shown(cell)} is not a known column; {remedy}", where))
                column = Column(None)
            elif column and column.name and column.name in seen:
                problems.append(InputError(f"has the column {column.name!r} twice; keep one", where))
                column = Column(None)
            columns.append(column)
            seen.add(column.name if column else None)
        return columns
