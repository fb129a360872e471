"""Records the operations of running programs with JAX's profiler, for a few milliseconds at a time.

A record of a whole run would have millions of operations, and take gigabytes. So each short window stands for the
time that its programs have taken since the one before.
"""

import tempfile
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from statistics import median_low
from typing import NamedTuple, TypeVar

import jax

from xvajax._stopwatch import Stopwatch

Result = TypeVar("Result")
# By an operation's name, the nanoseconds that it took each time.
Times = dict[str, list[float]]

# A window's length is set to catch about so many operations, within these seconds.
_OPERATIONS, _SHORTEST, _LONGEST = 500, 0.001, 0.1
# A program is run again until it has had enough windows; or, if it is too brief to matter, a few after so many calls.
_ENOUGH_WINDOWS, _FEW_WINDOWS, _CALLS = 30, 5, 10
# The pause after a window, over the time that the programs have taken so far, so that a long run is slowed little.
_PAUSE = 0.01
_END, _REMEMBERED = "end: ", 9


class Recorded:
    """A compiled program, with what the windows have seen of it. `parts` is as `parts_of` gives it."""

    def __init__(self, name: str, stage: str, parts: Mapping[str, str | None]) -> None:
        self.name, self.stage, self.parts = name, stage, parts
        self.windows, self.calls = 0, 0  # the calls are those that were made only to be recorded
        self._seconds = defaultdict[str, float](float)
        self._latest = defaultdict[str, deque[float]](lambda: deque(maxlen=_REMEMBERED))

    @property
    def wanted(self) -> int:
        """Return how many windows it should have had, before a call of it is over."""
        return _ENOUGH_WINDOWS if self.calls < _CALLS else _FEW_WINDOWS

    def add(self, times: Times, so_far: float) -> None:
        """Divide what is new in the program's seconds `so_far` between the parts of one window's operations."""
        by_part = defaultdict[str, float](float)
        for name, lengths in times.items():
            if (part := self.parts[name]) is not None:
                # An operation does the same work each time, and a median leaves out the times that it was interrupted.
                self._latest[name].extend(lengths)
                by_part[part] += len(lengths) * median_low(self._latest[name])
        new, total = so_far - sum(self._seconds.values()), sum(by_part.values())
        for part, length in by_part.items() if total else ():
            self._seconds[part] += new * length / total
        self.windows += 1

    def divided(self, seconds: float) -> dict[str, float]:
        """Return the program's whole `seconds` by part."""
        total = sum(self._seconds.values())
        return {part: seconds * own / total for part, own in self._seconds.items()} if total else {"": seconds}


class Again(NamedTuple):
    """The stage of a program's calls that are made only to be recorded."""

    program: Recorded


def _calls(path: Path) -> dict[tuple[str, int], Times]:
    """Return the times of the operations in a record, by the name of a program's module and the number of its call."""
    planes = jax.profiler.ProfileData.from_file(str(path)).planes
    events = (event for plane in planes for line in plane.lines for event in line.events)
    calls = defaultdict[tuple[str, int], Times](dict)
    started: dict[str, tuple[list[float], float]] = {}
    for event in sorted(events, key=attrgetter("start_ns")):
        if (name := event.name).startswith(_END):
            # An operation that is shared out over threads may end after the event that starts it.
            if begun := started.pop(name.removeprefix(_END), None):
                begun[0][-1] += max(event.start_ns - begun[1], 0)
        elif "hlo_op" in (stats := dict(event.stats)):
            lengths = calls[stats["hlo_module"], stats["run_id"]].setdefault(name, [])
            lengths.append(event.duration_ns)
            started[name] = lengths, event.end_ns
    return calls


def _of_program(program: Recorded, calls: dict[tuple[str, int], Times]) -> Times:
    """Return the times in a program's calls. Programs of one function share a name, but not their operations."""
    times = defaultdict[str, list[float]](list)
    for (module, _), call in calls.items():
        if module == f"jit_{program.name}" and call.keys() <= program.parts.keys():
            for name, lengths in call.items():
                times[name] += lengths
    return times


class Recorder:
    """A thread that opens a window now and then, while any program runs."""

    def __init__(self, stopwatch: Stopwatch) -> None:
        self._stopwatch, self._changed = stopwatch, threading.Condition()
        self._running, self._in_window = list[Recorded](), set[Recorded]()
        self._is_over = False
        self._failure: Exception | None = None
        self._options = jax.profiler.ProfileOptions()
        self._options.python_tracer_level, self._options.host_tracer_level = 0, 1
        self._options.enable_hlo_proto = False

    @contextmanager
    def switched_on(self) -> Iterator[None]:
        """Run the thread, and at the end raise any error that stopped it."""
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

    def run(self, program: Recorded, call: Callable[[], Result]) -> Result:
        """Return the result of a call of a program, which must have no other effect."""
        with self._changed:
            self._running.append(program)
            self._in_window.add(program)
            self._changed.notify_all()
        try:
            with self._stopwatch.timed(program):
                result = call()
            with self._stopwatch.timed(Again(program)):
                while program.windows < program.wanted and not self._is_over:
                    call()
                    program.calls += 1
            return result
        finally:
            with self._changed:
                self._running.remove(program)

    def _record(self) -> None:
        length, pause = _SHORTEST, 0.0
        try:
            while self._wait(pause):
                count, lasted, so_far = self._window(length)
                length = min(max(lasted * _OPERATIONS / max(count, 1), _SHORTEST), 2 * length, _LONGEST)
                pause = _PAUSE * so_far
        except Exception as error:
            self._failure, self._is_over = error, True

    def _wait(self, pause: float) -> bool:
        """Wait until the next window is due, and return whether there is to be one."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._is_over or any(program.windows < program.wanted for program in self._running), pause
            )
            self._changed.wait_for(lambda: self._is_over or self._running)
            self._in_window = set(self._running)
        return not self._is_over

    def _window(self, length: float) -> tuple[int, float, float]:
        """Record for `length` seconds. Return the operations seen, the true length, and all programs' time so far."""
        with tempfile.TemporaryDirectory(prefix="xvajax-") as folder:
            with jax.profiler.trace(folder, profiler_options=self._options):
                began = time.perf_counter()
                time.sleep(length)
                seconds, lasted = self._stopwatch.read(), time.perf_counter() - began
            calls = _calls(next(Path(folder).rglob("*.xplane.pb")))
        with self._changed:
            programs = list(self._in_window)
        for program in programs:
            program.add(_of_program(program, calls), seconds.get(program, 0.0) + seconds.get(Again(program), 0.0))
        count = sum(len(lengths) for call in calls.values() for lengths in call.values())
        return count, lasted, sum(own for stage, own in seconds.items() if isinstance(stage, Recorded))
