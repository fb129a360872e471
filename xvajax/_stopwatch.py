"""Divides the wall time between the stages of a run, while a `Profiler` is on. This module does not import JAX."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, Protocol, TypeVar

from xvajax._errors import InputError

Result = TypeVar("Result")
# A thread that waits for others takes no share of the time.
WAITING, OTHER = "waiting", "other"


class Observer(Protocol):
    """What is told of the programs and the books that run."""

    def call(self, name: str, compiled: Any, arguments: tuple[Any, ...]) -> Any: ...

    def book(self, resolved: Any) -> None: ...


class Stopwatch:
    """Shares each moment equally between the threads that are at work, and gives each share to its innermost stage.

    So the `seconds` of the stages add up to the wall time. A stage is a name, or any other key.
    """

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self.seconds: defaultdict[Hashable, float] = defaultdict(float)
        self._clock, self._last, self._lock = clock, clock(), threading.RLock()
        self._stacks: dict[int, list[Hashable]] = {}

    def _tick(self) -> None:
        now, stages = self._clock(), [stack[-1] for stack in self._stacks.values() if stack[-1] != WAITING] or [OTHER]
        for stage in stages:
            self.seconds[stage] += (now - self._last) / len(stages)
        self._last = now

    def read(self) -> dict[Hashable, float]:
        """Return the seconds of each stage up to now."""
        with self._lock:
            self._tick()
            return dict(self.seconds)

    def stage(self) -> Hashable:
        """Return the innermost stage of this thread."""
        return self._stacks.get(threading.get_ident(), [OTHER])[-1]

    def enter(self, stage: Hashable) -> None:
        with self._lock:
            self._tick()
            self._stacks.setdefault(threading.get_ident(), []).append(stage)

    def leave(self) -> None:
        with self._lock:
            self._tick()
            if stack := self._stacks.pop(threading.get_ident(), [])[:-1]:
                self._stacks[threading.get_ident()] = stack

    def rename(self, stage: Hashable) -> None:
        """Give this thread's innermost stage another name, which takes its seconds so far."""
        with self._lock:
            self._tick()
            if stack := self._stacks.get(threading.get_ident()):
                moved, stack[-1] = self.seconds.pop(stack[-1], 0.0), stage
                self.seconds[stage] += moved

    @contextmanager
    def timed(self, stage: Hashable) -> Iterator[None]:
        self.enter(stage)
        try:
            yield
        finally:
            self.leave()


_on: tuple[Stopwatch, Observer] | None = None


@contextmanager
def switched_on(stopwatch: Stopwatch, observer: Observer) -> Iterator[None]:
    """Time all the work of this process."""
    global _on
    if _on:
        raise InputError("one Profiler inside another is not supported; end the first")
    _on = stopwatch, observer
    try:
        yield
    finally:
        _on = None


@contextmanager
def timed(stage: Hashable) -> Iterator[None]:
    """Count a block, or each call of a function, as a stage."""
    with on[0].timed(stage) if (on := _on) else nullcontext():
        yield


def in_this_stage(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return the function, to be called on another thread as part of the stage that this one is in."""
    if not (on := _on):
        return function
    stage = on[0].stage()

    @wraps(function)
    def call(*arguments: Any) -> Result:
        with timed(stage):
            return function(*arguments)

    return call


def timed_call(name: str, compiled: Callable[..., Result], *arguments: Any) -> Result:
    """Call a compiled program of the function that has this name. A `Profiler` may call it more than once."""
    return on[1].call(name, compiled, arguments) if (on := _on) else compiled(*arguments)


def timed_book(resolved: Any, *, on_cluster: bool) -> None:
    """Say that a resolved job's batches are about to run."""
    if on := _on:
        if on_cluster:
            raise InputError("a Profiler is not supported with a cluster; profile the job on one machine")
        on[1].book(resolved)
