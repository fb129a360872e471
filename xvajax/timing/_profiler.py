"""Where the time of some work went, by stage and by kind of product."""

import time
from collections import Counter, defaultdict
from collections.abc import Hashable
from contextlib import ExitStack
from typing import Any, Self
from weakref import WeakKeyDictionary, WeakSet

import jax
import pandas as pd

from xvajax._errors import InputError
from xvajax._stopwatch import OTHER, Stopwatch, switched_on
from xvajax.resolve import Resolved, kinds_of_product
from xvajax.timing._compiling import timed_compiling
from xvajax.timing._operations import parts_of
from xvajax.timing._recorder import Again, Recorded, Recorder

_STAGES = ["importing", "reading", "resolving", "tracing", "compiling", "loading programs", "calibration", "preparing"]
_STAGES += ["paths", "adjustments", "reverse pass", "SA-CVA", "whole bank", "hedges", "tables", "report", "writing"]
_STAGES += ["profiling", OTHER]
# The programs that are divided by product, with their stages; and those stages' columns.
_PROGRAMS = {"prepare": "preparing", "_forward": "paths", "_reverse": "reverse pass", "prepare_reverse": "reverse pass"}
_COLUMNS = {"preparing": "preparing", "paths": "paths", "reverse pass": "reverse_pass"}
# JAX's cache takes a program for the same whatever its parts are called, so it may give one that has no names.
_UNNAMED = "not known: clear the cache"


def _stage(key: Hashable) -> str:
    """Return the stage of one of a stopwatch's keys. A number is that of a thread that was still compiling."""
    if isinstance(key, Recorded):
        return key.stage
    return "profiling" if isinstance(key, Again) else key if isinstance(key, str) else "compiling"


class _Observer:
    """Gathers the programs and the trades that run."""

    def __init__(self, stopwatch: Stopwatch) -> None:
        self.stopwatch, self.recorder = stopwatch, Recorder(stopwatch)
        self.kinds: dict[str, str] = {}  # by pricer
        self.trades: defaultdict[str, dict[str, str]] = defaultdict(dict)  # by kind: the type of each trade, by its id
        self._programs, self._books = WeakKeyDictionary[Any, Recorded](), WeakSet[Resolved]()

    def call(self, name: str, compiled: Any, arguments: tuple[Any, ...]) -> Any:
        def to_the_end() -> Any:
            return jax.block_until_ready(compiled(*arguments))

        if name not in _PROGRAMS:
            return to_the_end()
        if compiled not in self._programs:
            with self.stopwatch.timed("profiling"):
                self._programs.setdefault(compiled, Recorded(name, _PROGRAMS[name], parts_of(compiled.as_text())))
        return self.recorder.run(self._programs[compiled], to_the_end)

    def book(self, resolved: Resolved) -> None:
        if resolved in self._books:
            return
        self._books.add(resolved)
        with self.stopwatch.timed("profiling"):
            for batch in resolved.batches:
                for pricer, (kind, numbers) in kinds_of_product(batch).items():
                    self.kinds[pricer], trades = kind, map(resolved.portfolio.trades.__getitem__, numbers)
                    self.trades[kind] |= {trade.trade: trade.type for trade in trades}


class Profiler:
    """Measures where the time goes inside a `with` block, as `xvajax run --profile` does. It changes no result.

    Ask for `stages` and `products` after the block. It times all that xvajax does in this process, on any thread. It is
    refused with a cluster or an accelerator, and it uses `jax.profiler`, which must not be on already.

    Args:
        started: a reading of `time.perf_counter` from before your imports. The time since then counts as `importing`.
    """

    def __init__(self, *, started: float | None = None) -> None:
        self._started = started
        self._seconds: dict[Hashable, float] | None = None

    def __enter__(self) -> Self:
        if (backend := jax.default_backend()) != "cpu":
            raise InputError(f"a Profiler is not supported on a {backend}; set JAX_PLATFORMS=cpu, or use jax.profiler")
        stopwatch = Stopwatch()
        if self._started is not None:
            stopwatch.seconds["importing"] = time.perf_counter() - self._started
        observer = _Observer(stopwatch)
        with ExitStack() as stack:
            stack.enter_context(switched_on(stopwatch, observer))
            stack.enter_context(timed_compiling(stopwatch))
            stack.enter_context(observer.recorder.switched_on())
            self._observer, self._stack, self._seconds = observer, stack.pop_all(), None
        return self

    def __exit__(self, *error: Any) -> None:
        try:
            self._stack.__exit__(*error)
        finally:
            self._seconds = self._observer.stopwatch.read()

    def _measured(self) -> dict[Hashable, float]:
        if self._seconds is None:
            raise InputError("the Profiler has measured nothing yet; ask after the end of `with profiler:`")
        return self._seconds

    def stages(self) -> pd.DataFrame:
        """Return the time of each stage that ran.

        Returns:
            The columns `stage, seconds, share`. The seconds add up to the wall time, and the shares to 1. A moment in
            which several threads work is divided equally between them.
        """
        totals: dict[str, float] = defaultdict(float)
        for key, seconds in self._measured().items():
            totals[_stage(key)] += seconds
        names = [name for name in dict.fromkeys([*_STAGES, *totals]) if name in totals]
        table = pd.DataFrame({"stage": names, "seconds": [totals[name] for name in names]})
        return table.assign(share=table["seconds"] / table["seconds"].sum())

    def products(self) -> pd.DataFrame:
        """Return the time that the batches' programs took for each kind of product, and for what the kinds share.

        Returns:
            The columns `part, trades, types, preparing, paths, reverse_pass, seconds, share`, with the costliest part
            first. `trades` counts those that have anything in the part, and `types` counts them by type. The next
            three are seconds in those stages, which add up to `seconds`. The shares add up to 1.
        """
        measured, kinds, trades = self._measured(), self._observer.kinds, self._observer.trades
        times = defaultdict(
            lambda: dict.fromkeys(_COLUMNS, 0.0), {kind: dict.fromkeys(_COLUMNS, 0.0) for kind in trades}
        )
        for program, seconds in measured.items():
            if isinstance(program, Recorded):
                parts = program.divided(seconds) if any(program.parts.values()) else {_UNNAMED: seconds}
                for part, own in parts.items():
                    times[kinds.get(part, part or OTHER)][program.stage] += own
        rows = []
        for part, by_stage in times.items():
            types = Counter(trades.get(part, {}).values())
            listed = ", ".join(f"{count} {name}" for name, count in types.most_common())
            rows.append((part, types.total(), listed, *by_stage.values(), sum(by_stage.values())))
        table = pd.DataFrame(rows, columns=["part", "trades", "types", *_COLUMNS.values(), "seconds"])
        table = table.sort_values("seconds", ascending=False, kind="stable", ignore_index=True)
        return table.assign(share=table["seconds"] / table["seconds"].sum())
