"""Records the operations of running programs with JAX's profiler, for a few milliseconds at a time.

A record of a whole run would have millions of operations, and take gigabytes. So each short window stands for the
time that its programs have taken since the one before.
"""

import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import jax

from xvajax._stopwatch import Stopwatch

# A window's length is set to catch about so many operations, within these seconds.
_OPERATIONS, _SHORTEST, _FIRST, _LONGEST = 1000, 0.002, 0.03, 0.25
# The pause after a window, over the time that the programs have taken so far. A long run is slowed little.
_PAUSE = 0.01
_END = "end: "


@dataclass(eq=False)
class Recorded:
    """A compiled program, with the seconds of each of its parts as far as the windows have settled them."""

    name: str
    stage: str
    parts: dict[str, str | None]  # as `parts_of` gives them
    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def add(self, operations: dict[str, float], so_far: float) -> None:
        """Divide what is new in the program's seconds `so_far` in proportion to the times of some operations."""
        timed = [(part, length) for name, length in operations.items() if (part := self.parts[name]) is not None]
        new, total = so_far - sum(self.seconds.values()), sum(length for _, length in timed)
        for part, length in timed if total and new > 0 else ():
            self.seconds[part] += new * length / total

    def divided(self, seconds: float) -> dict[str, float]:
        """Return the program's whole `seconds` by part."""
        total = sum(self.seconds.values())
        return {part: seconds * own / total for part, own in self.seconds.items()} if total else {"": seconds}


def _calls(path: Path) -> tuple[dict[tuple[str, int], dict[str, float]], int]:
    """Return the nanoseconds of each operation in a record, by module and call; and how many operations it has."""
    planes = jax.profiler.ProfileData.from_file(str(path)).planes
    events = sorted((event for plane in planes for line in plane.lines for event in line.events), key=_start)
    calls: dict[tuple[str, int], dict[str, float]] = defaultdict(lambda: defaultdict(float))
    started, count = {}, 0
    for event in events:
        if (name := event.name).startswith(_END):
            # An operation that is shared out over threads may end after the event that starts it.
            if begun := started.pop(name.removeprefix(_END), None):
                begun[0][name.removeprefix(_END)] += max(event.start_ns - begun[1], 0)
        elif "hlo_op" in (stats := dict(event.stats)):
            operations, count = calls[stats["hlo_module"], stats["run_id"]], count + 1
            operations[name] += event.duration_ns
            started[name] = operations, event.end_ns
    return calls, count


def _start(event: "jax.profiler.ProfileEvent") -> float:
    return event.start_ns


class Recorder:
    """A thread that opens a window now and then while any program runs, and at once for one that it has not seen."""

    def __init__(self, stopwatch: Stopwatch) -> None:
        self._stopwatch, self._changed = stopwatch, threading.Condition()
        self._running, self._in_window = list[Recorded](), set[Recorded]()
        self._windows, self._is_urgent, self._is_over = 0, False, False
        self._failure: Exception | None = None
        self._options = jax.profiler.ProfileOptions()
        self._options.python_tracer_level, self._options.host_tracer_level = 0, 1
        self._options.enable_hlo_proto = False

    @contextmanager
    def switched_on(self) -> Iterator[None]:
        thread = threading.Thread(target=self._record, name="xvajax profiler", daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self._changed:
                self._is_over = True
                self._changed.notify_all()
            with self._stopwatch.timed("profiling"):
                thread.join()
        if self._failure:
            raise self._failure

    @contextmanager
    def running(self, program: Recorded) -> Iterator[None]:
        """Time one call of a program."""
        try:
            with self._stopwatch.timed("profiling"), self._changed:
                self._running.append(program)
                self._in_window.add(program)
                self._changed.notify_all()
                if not program.seconds:
                    self._is_urgent, windows = True, self._windows
                    self._changed.wait_for(lambda: self._windows > windows or self._is_over)
            with self._stopwatch.timed(program):
                yield
        finally:
            with self._changed:
                self._running.remove(program)
                self._changed.notify_all()

    def _record(self) -> None:
        try:
            self._open_windows()
        except Exception as error:
            with self._changed:
                self._failure, self._is_over = error, True
                self._changed.notify_all()

    def _open_windows(self) -> None:
        length, pause = _FIRST, 0.0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_urgent or self._is_over, pause)
                self._changed.wait_for(lambda: self._running or self._is_over)
                if self._is_over:
                    return
                length = _FIRST if self._is_urgent else length
            with tempfile.TemporaryDirectory(prefix="xvajax-") as folder:
                with jax.profiler.trace(folder, profiler_options=self._options):
                    programs, lasted = self._window(length)
                    so_far = self._stopwatch.read()
                calls, count = _calls(next(Path(folder).rglob("*.xplane.pb")))
            for program in programs:
                # Programs of one function have one module's name, and are told apart by their operations.
                operations: dict[str, float] = defaultdict(float)
                for (module, _), call in calls.items():
                    if module.endswith(program.name) and call.keys() <= program.parts.keys():
                        for name, nanoseconds in call.items():
                            operations[name] += nanoseconds
                program.add(operations, so_far.get(program, 0.0))
            length = min(max(lasted * _OPERATIONS / max(count, 1), _SHORTEST), 2 * length, _LONGEST)
            pause = _PAUSE * sum(seconds for stage, seconds in so_far.items() if isinstance(stage, Recorded))

    def _window(self, length: float) -> tuple[set[Recorded], float]:
        """Let the programs run for a window's length. Return those that ran, and the seconds that it lasted."""
        began = time.perf_counter()
        with self._changed:
            self._windows, self._is_urgent, self._in_window = self._windows + 1, False, set(self._running)
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._is_urgent or self._is_over or not self._running, length)
            return set(self._in_window), time.perf_counter() - began
