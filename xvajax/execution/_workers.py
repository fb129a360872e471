"""Runs tasks, on threads here or on a Dask cluster, and keeps their results for a run that is resumed."""

import copy
import pickle
import re
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xvajax._cache import store, stored
from xvajax._stopwatch import WAITING, in_this_stage, timed
from xvajax.numerics import is_rehearsing

Progress = Callable[[str, int, int], None]
# A function, with its arguments. They are made only when the call is about to start.
Call = Callable[[], tuple[Any, ...]]
# A cluster that starts workers on demand must see some tasks waiting.
_LEAST_SENT = 16
# Dask's settings belong to the process, so threads that change one for a moment must take turns.
_SUBMITTING = threading.Lock()


def forget(folder: Path, but: str = "") -> None:
    """Remove the saved tasks in a folder, `but` for those of some inputs; and the folder if that empties it."""
    for path in folder.glob("*.batch"):
        if re.fullmatch(r"[0-9a-f]{32}-[\w-]+", path.stem) and path.stem[:32] != but:
            path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


class Saved:
    """The finished tasks of one job, in a folder. Those of any other inputs are removed."""

    def __init__(self, folder: Path, inputs: str) -> None:
        self._folder, self._prefix = folder, inputs[:32]
        forget(folder, but=self._prefix)

    def apart(self, inputs: str) -> "Saved":
        """Return the finished tasks of further inputs that the job leads to. They are kept and removed with its own."""
        other = copy.copy(self)
        other._prefix = f"{self._prefix[:32]}-{inputs[:32]}"
        return other

    def kept(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return the result of that name. It is computed and saved only if it has not been saved whole already."""
        path = self._folder / f"{self._prefix}-{name}.batch"
        if data := stored(path):
            return pickle.loads(data)
        result = compute()
        store(path, pickle.dumps(result))
        return result


@dataclass(frozen=True)
class Workers:
    """Where tasks run. Results come back in the order of the calls, so that sums are the same from run to run."""

    threads: int
    client: Any = None
    saved: Saved | None = None
    progress: Progress | None = None

    def each(self, doing: str, name: str, calls: Sequence[Call]) -> Iterator[Any]:
        """Run the calls, and yield their results in order.

        `doing` is shown as progress, and `name` tells these calls from any others of the job.
        """
        remote: set[Any] = set()

        def run(number: int) -> Any:
            def compute() -> Any:
                function, *arguments = calls[number]()
                return self._remotely(function, arguments, remote) if self.client else function(*arguments)

            return self.saved.kept(f"{name}-{number}", compute) if self.saved and len(calls) > 1 else compute()

        report, threads = self.progress or (lambda *_: None), self.threads
        if self.client:
            cluster_threads = sum(self.client.nthreads().values())
            doing, threads = doing if cluster_threads else "Waiting for workers", max(2 * cluster_threads, _LEAST_SENT)
        report(doing, 0, len(calls))
        try:
            for done, result in enumerate(in_order(run, len(calls), threads, wait=not self.client), 1):
                report(doing, done, len(calls))
                yield result
        finally:
            for future in list(remote):
                future.cancel()

    def _remotely(self, function: Callable[..., Any], arguments: list[Any], remote: set[Any]) -> Any:
        import dask

        from xvajax.execution._remote import remote_call

        # Arguments travel with the task, and are not scattered, so that the loss of a worker loses none of them.
        call = remote_call(function, arguments)
        with _SUBMITTING, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            remote.add(future := self.client.submit(*call, pure=False))
        try:
            return future.result()
        finally:
            remote.discard(future)


@timed(WAITING)
def _awaited(future: Future[Any]) -> Any:
    return future.result()


def in_order(run: Callable[[int], Any], count: int, threads: int, *, wait: bool = True) -> Generator[Any, None, None]:
    """Yield `run(number)` for each number below `count`, in order, working on so many `threads`.

    `wait` says whether to wait for the calls that are still running, if it is cut short.
    """
    if min(count, threads) == 1 or is_rehearsing():
        yield from map(run, range(count))
        return
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[Any]]()
    try:
        for number in range(count):
            waiting.append(pool.submit(in_this_stage(run), number))
            if len(waiting) > 2 * threads:
                yield _awaited(waiting.popleft())
        while waiting:
            yield _awaited(waiting.popleft())
    finally:
        pool.shutdown(wait=wait, cancel_futures=True)
