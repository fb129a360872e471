"""Progress on the error stream: a bar in a terminal, and elsewhere a line now and then."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

_QUIET_SECONDS = 10


@contextmanager
def shown_progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that shows progress. It takes what is being done, the tasks finished, and their total."""
    errors, last = Console(stderr=True, highlight=False), time.monotonic()
    label = TextColumn("{task.description:16}")
    columns = SpinnerColumn(), label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as progress:
        task = progress.add_task("")

        def report(doing: str, done: int, total: int) -> None:
            nonlocal last
            # The bar would stop its clock on being full.
            progress.update(task, description=doing, completed=min(done, total - 1), total=total)
            if not errors.is_terminal and total > 1 and time.monotonic() > last + _QUIET_SECONDS:
                errors.print(f"{doing}: {done} of {total}")
                last = time.monotonic()

        yield report
