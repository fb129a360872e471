"""Where the time went, in the terminal."""

import pandas as pd
from rich.console import Group

from xvajax.report._terminal import add_row, text_table


def time_summary(stages: pd.DataFrame, products: pd.DataFrame) -> Group:
    """Return the tables of `Profiler.stages` and `Profiler.products`, each with its total."""
    by_stage = text_table("Time by stage", ["stage"], ["seconds", "share"])
    for stage, seconds, share in stages.to_numpy():
        add_row(by_stage, stage, f"{seconds:,.2f}", f"{share:.0%}")
    add_row(by_stage, "(all)", f"{stages['seconds'].sum():,.2f}", style="bold")
    times = ["preparing", "paths", "reverse_pass", "seconds"]
    numbers = ["trades", "preparing", "paths", "reverse", "all", "share", "ms each"]
    by_part = text_table("Seconds in the batches' programs, by kind of product", ["part"], numbers)
    for row in products.to_dict("records"):
        count = row["trades"]
        trades, each = (f"{count:,}", f"{1e3 * row['seconds'] / count:,.1f}") if count else ("", "")
        add_row(by_part, row["part"], trades, *(f"{row[name]:,.2f}" for name in times), f"{row['share']:.0%}", each)
    add_row(by_part, "(all)", "", *(f"{products[name].sum():,.2f}" for name in times), style="bold")
    by_type = text_table("The trades in each part", ["part", "types"], [])
    for part, types in products.loc[products["trades"] > 0, ["part", "types"]].to_numpy():
        add_row(by_type, part, types)
    return Group(by_stage, by_part, by_type)
