"""The exit status and the display of warnings, which every command runs under."""

import atexit
import gc
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import typer

from xvajax._errors import InputError, InputWarning, WriteError
from xvajax._host import dispatch_inline, spare_numpys_tools


@contextmanager
def _shown_warnings() -> Iterator[None]:
    """Show each `InputWarning` once, on one line of the error stream, whatever Python's filters say."""
    shown, usual = set[str](), warnings.showwarning

    def show(message: Warning | str, *rest: Any, **keywords: Any) -> None:
        if not isinstance(message, InputWarning):
            usual(message, *rest, **keywords)
        elif (line := " ".join(str(message).splitlines())) not in shown:
            shown.add(line)
            typer.echo(f"warning: {line}", err=True)

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show
        yield


def _earlier_programs(work: Sequence[object]) -> AbstractContextManager[None]:
    if not work:
        return nullcontext()
    from xvajax.numerics import earlier_programs

    return earlier_programs(*(os.path.realpath(part) if isinstance(part, Path) else part for part in work))


@contextmanager
def exit_status(*work: object, list_all: bool = False) -> Iterator[None]:
    """Exit with the status 2 on bad input, and 1 on any other failure.

    Either prints one line, unless `list_all` asks for a line for each problem. `work` names a command that runs
    programs, and its jobs, so that those of its last run can be loaded meanwhile.
    """
    # Imports, records and traces make millions of objects that live on, and that the collector would scan in vain.
    gc.set_threshold(500_000, 30, 100)
    atexit.register(gc.freeze)
    dispatch_inline()
    spare_numpys_tools()
    try:
        with _shown_warnings(), _earlier_programs(work):
            yield
    except KeyboardInterrupt:
        typer.echo("stopped: nothing was written; `xvajax run` goes on from any batches that it finished", err=True)
        raise typer.Exit(1) from None
    except typer.Exit:
        raise
    except Exception as error:
        if os.environ.get("XVAJAX_TRACEBACK"):
            raise
        if isinstance(error, InputError):
            listed, error.others = (error.others, []) if list_all else ([], error.others)
            suffix = f" (and {len(error.others):,} more; `xvajax check` lists a job's problems)" * bool(error.others)
            for problem in (error, *listed):
                typer.echo(f"error: {' '.join(str(problem).splitlines())}{suffix}", err=True)
            raise typer.Exit(2) from None
        unforeseen = f"{type(error).__name__}: {error} (XVAJAX_TRACEBACK=1 shows where)"
        typer.echo(f"failed: {error if isinstance(error, WriteError) else unforeseen}", err=True)
        raise typer.Exit(1) from None
