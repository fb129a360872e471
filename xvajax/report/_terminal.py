"""Tables for the terminal, in which figures are never cut and a user's text is never markup."""

from collections.abc import Iterator
from dataclasses import dataclass

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text


@dataclass(frozen=True)
class Name:
    """A cell that keeps to one line. It loses its middle if it must, since names often differ only at their ends."""

    text: str

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        return Measurement(1, cell_len(self.text))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        text, kept = self.text, min(len(self.text), options.max_width)
        while cell_len(text) > options.max_width and kept:
            kept -= 1
            text = f"{self.text[: kept - kept // 3]}…{self.text[len(self.text) - kept // 3 :]}"
        yield Text(text)


def text_table(title: str, texts: list[str], numbers: list[str]) -> Table:
    """Return an empty table. Only its columns of `texts` give way in a narrow terminal."""
    table = Table(title=Text(f"\n{title}", "bold"), title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)
    table.pad_edge, table.collapse_padding, table.min_width = False, True, min(len(title), 78)
    for name in texts:
        table.add_column(Text(name), overflow="fold")
    for name in numbers:
        table.add_column(Text(name), justify="right", no_wrap=True)
    return table


def add_row(table: Table, *cells: str | Name, style: str = "") -> None:
    # Text keeps brackets in a user's name from being read as markup.
    table.add_row(*(Text(cell) if isinstance(cell, str) else cell for cell in cells), style=style)
