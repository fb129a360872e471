"""Prints the tables in docs/performance.md, or the tables and targets that are named. Run it on an idle machine."""

import argparse
import compileall
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import _agreement, _models, _tables, _targets
from benchmarks._measure import Scratch
from benchmarks._sizes import FULL, SMALL

_GROUPS = {"targets": tuple(_targets.ROWS), "gradients": _models.NAMES}
_OF_ONE_SIZE = {
    table.__name__: table
    for table in (_tables.scaling, _tables.intensity, _tables.credit, _tables.sampling, _tables.whole_bank)
}
_TABLES = ("targets", "beside_ore", "agreement", *_OF_ONE_SIZE)


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    known = f"the tables are {', '.join(_TABLES)}; the targets are gradients, {', '.join(_targets.ROWS)}"
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default every table; {known}")
    parser.add_argument("--limit", type=float, metavar="SECONDS", help="stop any process that runs for longer")
    parser.add_argument("--small", action="store_true", help="shrink the books of the first three tables, as a check")
    given = parser.parse_intermixed_args(arguments)
    given.names = given.names or [name for name in _TABLES if not (given.small and name in _OF_ONE_SIZE)]
    for name in given.names:
        if name not in (*_TABLES, *_GROUPS, *_targets.ROWS):
            parser.error(f"{name} is not a table or a target; {known}")
        if given.small and name in _OF_ONE_SIZE:
            parser.error(f"{name} has only one size; leave out --small")
    if given.limit is not None and not 0 < given.limit <= 1e6:
        parser.error("--limit needs a positive number of seconds, up to a million")
    return given


def main(arguments: list[str]) -> int:
    """Return the exit status, which is 1 if anything could not be measured. A missed target is not a failure."""
    given = _parse(arguments)
    sizes, whole = SMALL if given.small else FULL, True
    of_any_size = {"beside_ore": _tables.beside_ore, "agreement": _agreement.tables}
    tables = {name: partial(table, sizes=sizes) for name, table in of_any_size.items()} | _OF_ONE_SIZE
    rows = {row for name in given.names if name not in tables for row in _GROUPS.get(name, [name])}
    # An installed package has its bytecode, so the first command should not pay for that.
    compileall.compile_dir(Path(__file__).parents[1] / "xvajax", quiet=2)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Scratch(Path(folder), given.limit)
        if rows:
            whole = _targets.table(scratch / "targets", sizes, rows)
        for name in (name for name in tables if name in given.names):
            try:
                tables[name](scratch / name)
            except (RuntimeError, TimeoutError) as error:
                whole = False
                print(f"\n`{name}` failed: {error}", flush=True)
    return 0 if whole else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
