"""The command that shows and clears the cache."""

import os
from typing import Annotated

import typer

from xvajax._cache import KINDS, LIMIT_SETTING, cache_folder, entries, limit, remove
from xvajax._errors import counted
from xvajax.cli._status import exit_status

commands = typer.Typer()


def _megabytes(size: int) -> str:
    return f"{size / 2**20:,.1f} MB"


@commands.command()
def cache(clear: Annotated[bool, typer.Option("--clear", help="Remove every entry first.")] = False) -> None:
    """Show what is kept to make later runs quicker, or clear it."""
    with exit_status():
        most, jax_folder = limit(), os.environ.get("JAX_COMPILATION_CACHE_DIR")
        if clear:
            remove(list(entries(jax_folder)))
        kept = list(entries(jax_folder))
        typer.echo(f"The cache is in {cache_folder()}. Its limit is {_megabytes(most)}, which {LIMIT_SETTING} sets.")
        if jax_folder:
            typer.echo(f"JAX has been given the folder {jax_folder}, where only the traces are counted and cleared.")
        for kind in KINDS:
            sizes = [entry.status.st_size for entry in kept if entry.kind == kind]
            typer.echo(f"{kind:<24}{counted(len(sizes), 'file'):>14}{_megabytes(sum(sizes)):>14}")
        if clear and kept:
            raise OSError(f"{kept[0].path} is still there; check its permissions, and that no run is going on")
