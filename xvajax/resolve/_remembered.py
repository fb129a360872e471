"""Remembers the sizes that a book's arrays were padded to, so that its next day runs the same compiled programs.

Any rule that rounds sizes up has edges, and a book has so many sizes that on most days one of them would cross an edge.
"""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from xvajax._cache import store, stored
from xvajax._host import in_traces
from xvajax.job import Job
from xvajax.numerics import PaddingSizes

# A smaller book compiles soon, and would feel the spare room.
_LEAST_TRADES, _SPARE = 100, 0.1
# Two jobs are one book on different days if they agree on this share of their netting sets, and of their trade count.
_ALIKE = 0.75
_BOOKS_KEPT, _NAMES_KEPT = 8, 64
Sizes = dict[str, dict[str, list[int]]]


class RememberedSizes:
    """The `PaddingSizes` of each part of one book."""

    def __init__(self, job: Job) -> None:
        self._parts: dict[str, PaddingSizes] = {}
        self._is_large = len(job.trades) >= _LEAST_TRADES
        self._path = _path(job) if self._is_large else None
        names = sorted(zlib.crc32(terms.netting_set.encode(errors="replace")) for terms in job.netting_sets)
        self._book: dict[str, Any] = {"names": names[:_NAMES_KEPT], "trades": len(job.trades)}
        books = _read(self._path) if self._path else []
        self._others = [book for book in books if not self._is_like(book)]
        self._earlier: Sizes = next((book["sizes"] for book in books if self._is_like(book)), {})

    def _is_like(self, book: dict[str, Any]) -> bool:
        names, trades = (set(book["names"]), set(self._book["names"])), (book["trades"], self._book["trades"])
        return len(names[0] & names[1]) >= _ALIKE * max(map(len, names)) and min(trades) >= _ALIKE * max(trades)

    def of(self, part: str, *, shared: bool = False) -> PaddingSizes:
        """Return the sizes of a part of the book. They have room to spare if several batches have them `shared`."""
        if part not in self._parts:
            self._parts[part] = PaddingSizes(_SPARE * (self._is_large or shared))
            if self._is_large:
                self._parts[part].remember(self._earlier.get(part, {}))
        return self._parts[part]

    @property
    def sizes(self) -> Sizes:
        return {part: padding.sizes for part, padding in self._parts.items()}

    def save(self) -> None:
        """Keep the sizes in use for the book's next run."""
        if self._path and self.sizes != self._earlier:
            books = [self._book | {"sizes": self.sizes}, *self._others]
            store(self._path, json.dumps(books[:_BOOKS_KEPT]).encode())


def _path(job: Job) -> Path | None:
    """Return the file for the books that have this job's settings, beside their compiled programs."""
    settings = job.currency, job.bank, job.simulation.grid is None, job.simulation.valuer, job.compute.batch
    return in_traces(settings, "sizes")


def _read(path: Path) -> list[dict[str, Any]]:
    with suppress(ValueError):
        return json.loads(stored(path) or b"[]")
    return []
