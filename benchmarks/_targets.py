"""The targets for speed, each with its measurement. An ORE unit is the time of ORE's adjoint run on the swaps."""

import math
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import _bank, _book, _desk_book, _models, _ore
from benchmarks._measure import Scratch, Timing, median
from benchmarks._sizes import FULL, Sizes
from benchmarks._tables import header, line, rounded

_JOBS = Path(__file__).parents[1] / "xvajax" / "_jobs"
_FASTER, _UNITS = "× ORE's speed", " ORE units"


class Row(NamedTuple):
    """One measurement, whose `figure` is in `unit`. `goal` is the most that it may be, or the least for a speed.

    `memory` is the most megabytes, where a target names them. `compiled` counts programs where there should be none.
    """

    work: str
    timing: Timing
    figure: float
    unit: str
    goal: float | None
    memory: float | None = None
    compiled: int | None = None

    @property
    def verdict(self) -> str:
        """Return `met` if every part of the target is, or `unknown` if that turns on an ORE unit which is lacking."""
        if self.compiled or (self.memory and self.timing["peak"] > self.memory):
            return "missed"
        if self.goal is None:
            return "met" if self.compiled == 0 else ""
        if math.isnan(self.figure):
            return "unknown"
        return "met" if (self.figure >= self.goal if self.unit == _FASTER else self.figure <= self.goal) else "missed"

    def cells(self) -> list[str]:
        """Return the work, its wall and CPU seconds, its peak memory, its figure and its target."""
        figure = [] if math.isnan(self.figure) else [rounded(self.figure) + self.unit]
        target = [] if self.goal is None else [f"{self.goal:g}{self.unit}"]
        if self.memory:
            target.append(f"{self.memory:,} MB")
        if self.compiled is not None:
            figure.append(f"{self.compiled} compiled")
            target.append("none compiled")
        measured = [rounded(self.timing[key]) if key in self.timing else "" for key in ("wall", "cpu", "peak")]
        return [self.work, *measured, ", ".join(figure), ", ".join(target)]


class Targets:
    """Yields rows from a method for each kind of work. Each has its own cache, but `days` goes on from `desk`."""

    def __init__(self, scratch: Scratch, sizes: Sizes) -> None:
        self._scratch, self._sizes, self._unit, self._has_first_day = scratch, sizes, math.nan, False
        self._swaps = _book.write(scratch.folder / "book", sizes.swaps, sizes.paths)
        # The starter job stands in for the demo when the books are shrunk.
        self._demo = _JOBS / ("demo" if sizes == FULL else "starter")

    def _faster(self, work: str, timing: Timing, goal: float) -> Row:
        return Row(work, timing, self._unit / timing["wall"], _FASTER, goal)

    def _in_units(self, work: str, timing: Timing, goal: float | None, memory: int | None = None) -> Row:
        return Row(work, timing, timing["wall"] / self._unit, _UNITS, goal, memory)

    def ore(self) -> Iterator[Row]:
        scratch = self._scratch / "ore"
        timing, peak = scratch.call(_ore.adjoint, scratch.folder, self._swaps, self._sizes.paths)
        self._unit = timing["wall"]
        yield Row(f"ORE's adjoint run on {self._sizes.swaps:,} swaps", timing | {"peak": peak}, 1, " ORE unit", None)

    def swaps(self) -> Iterator[Row]:
        timing, _ = (self._scratch / "swaps").call(_book.alone, self._swaps)
        yield self._faster("The swaps, warm: five figures and their jacobian", timing, 400)

    def smile(self) -> Iterator[Row]:
        (gaussian, _), (timing, _) = (
            (self._scratch / "swaps").call(run, self._swaps) for run in (_book.alone, _book.under_cheyette)
        )
        work = "The swaps under Cheyette with 54 smile quotes, warm: the same"
        yield Row(work, timing, timing["wall"] / gaussian["wall"], "× Hull-White's time", 5)

    def command(self) -> Iterator[Row]:
        run = partial((self._scratch / "command").run, self._swaps)
        yield self._faster("`xvajax run` on the swaps: empty cache", run(), 4)
        yield self._faster("`xvajax run` on the swaps: filled cache", median(run), 12)

    def demo(self) -> Iterator[Row]:
        command = ["demo"] if self._sizes == FULL else ["run", self._demo]
        run = partial((self._scratch / "demo").python, "-m", "xvajax", *command)
        yield self._in_units("`xvajax demo`: empty cache", run(), 0.8)
        yield self._in_units("`xvajax demo`: filled cache", median(run), 0.15)

    def _desk_on(self, day: int) -> Callable[[], Timing]:
        scratch = self._scratch / "desk"
        job = _desk_book.write(scratch.folder / f"day {day}", *self._sizes.desk, self._sizes.paths // 2, day)
        return partial(scratch.run, job)

    def _first_day(self) -> Row:
        timing, self._has_first_day = self._desk_on(0)(), True
        return self._in_units(f"The desk's book of {self._sizes.desk[0]:,} trades: empty cache", timing, 5, 4000)

    def desk(self) -> Iterator[Row]:
        yield self._first_day()
        yield self._in_units("The desk's book: filled cache", median(self._desk_on(0)), 1.5, 4000)

    def days(self) -> Iterator[Row]:
        if not self._has_first_day:
            yield self._first_day()
        programs = (self._scratch / "desk").programs
        for day in range(1, 6):
            if not (before := programs()):
                raise RuntimeError("the cache has no programs, so new ones cannot be counted")
            row = self._in_units(f"The desk's book on day {day}", self._desk_on(day)(), None)
            yield row._replace(compiled=len(programs() - before))

    def bank(self) -> Iterator[Row]:
        scratch, (trades, names) = self._scratch / "bank", self._sizes.bank
        job = _bank.write(
            scratch.folder / "job", trades, names, paths=self._sizes.paths, settings='risk.by_set = ["total"]'
        )
        yield self._in_units(f"{trades:,} trades and {names:,} counterparties: empty cache", scratch.run(job), 5, 6000)

    def bermudans(self) -> Iterator[Row]:
        timing, _ = (self._scratch / "bermudans").call(_book.with_bermudans, self._swaps, self._sizes.bermudans)
        # The target is a tenth of 6.23 s, on a machine where ORE took 18.8 s.
        work = f"The swaps with {self._sizes.bermudans} Bermudans, warm: values, five figures and their jacobian"
        yield self._in_units(work, timing, 0.033)

    def gradient(self, model: str) -> Iterator[Row]:
        (value, both), _ = (self._scratch / model).call(_models.run, model, self._sizes.paths)
        yield Row(f"CVA with its gradient, warm: `{model}`", both, both["wall"] / value["wall"], " valuations", 3.5)

    def gamma(self) -> Iterator[Row]:
        block = "--of", "swap/EUR-EURIBOR-6M/10Y", "--against", "cds/UTILITY/*"
        timing = (self._scratch / "gamma").python("-m", "xvajax", "gamma", self._demo, *block)
        yield self._in_units("`xvajax gamma` on the demo: empty cache", timing, 2)

    def pre_deal(self) -> Iterator[Row]:
        for kind, goal in {"swap": 10, "swaption": 100}.items():
            (timing, compiled), _ = (self._scratch / "pre_deal").call(_book.pre_deal, self._swaps, kind)
            yield Row(f"A pre-deal price, warm: a {kind}", timing, 1e3 * timing["wall"], " ms", goal, compiled=compiled)

    def paths(self) -> Iterator[Row]:
        scratch, before = self._scratch / "paths", None
        for paths in (self._sizes.paths * 10**n for n in range(3)):
            timing, peak = scratch.call(_book.alone, _book.write(scratch.folder / "job", self._sizes.swaps, paths))
            if before:
                work = f"The swaps, warm: {paths:,} paths over {paths // 10:,}"
                yield Row(work, timing | {"peak": peak}, timing["wall"] / before["wall"], "×", 11)
            before = timing


ROWS: dict[str, Callable[[Targets], Iterator[Row]]] = {
    **{
        row.__name__: row
        for row in (Targets.swaps, Targets.smile, Targets.command, Targets.demo, Targets.desk, Targets.days)
    },
    **{row.__name__: row for row in (Targets.bank, Targets.bermudans)},
    **{model: partial(Targets.gradient, model=model) for model in _models.NAMES},
    **{row.__name__: row for row in (Targets.gamma, Targets.pre_deal, Targets.paths)},
}


def table(scratch: Scratch, sizes: Sizes, names: Collection[str]) -> bool:
    """Print ORE's row and then the named ones, each as soon as it is known. Return whether all could be measured."""
    targets, whole = Targets(scratch, sizes), True
    header("Work", "Wall, s", "CPU, s", "Peak, MB", "Measured", "Target", "Result")
    for name, rows in {"ore": Targets.ore, **{name: row for name, row in ROWS.items() if name in names}}.items():
        try:
            for row in rows(targets):
                line(*row.cells(), row.verdict if sizes == FULL else "")
        except Exception as error:
            whole = False
            line(f"`{name}`: {' '.join(str(error).replace('|', '/').split())}", *[""] * 5, "failed")
    return whole
