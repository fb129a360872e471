"""A back-test: a desk rehedges every day through a synthetic year with a crisis in it.

usage: python -m examples.desk_hedging [JOB.toml [DAYS]]      (by default a part of the synthetic demo book, and a year)
"""

import sys

import pandas as pd

import xvajax
from examples.synthetic_year import synthetic_path
from xvajax import desk

NAMES = ("AIRLINE", "CHEMICALS", "TELECOM", "UTILITY")
PARTS = ["carry", "unhedgeable", "undealt", "second_order", "cross_gamma", "noise"]


def small_book() -> xvajax.Job:
    """Four of the demo's netting sets, in three currencies. It has no capital, so `total` is without KVA."""
    job = xvajax.demo_job()
    others = {row.counterparty for row in job.counterparties} - set(NAMES)
    return job.replace(
        trades=[row for row in job.trades if row.netting_set in NAMES],
        netting_sets=[row for row in job.netting_sets if row.netting_set in NAMES],
        counterparties=[row for row in job.counterparties if row.counterparty in NAMES],
        quotes=[row for row in job.quotes if row.parts[0] not in (*others, "EUR-EURIBOR-3M")],
        simulation=job.simulation.replace(paths=512),
        capital=None,
    )


def every_dealable_quote(engine: xvajax.Engine, path: pd.DataFrame) -> pd.DataFrame:
    """Rehedge at no cost in every quote that has an instrument, along a path on which only those quotes move."""
    dealable = desk.tickets(engine).risk.query("dealable")["quote"].tolist()
    return desk.rehedge(engine, dealable, path[dealable], ridge=1e-6, sell_protection=True)


def report(title: str, table: pd.DataFrame) -> None:
    left, first = table["change"] - table["hedge_gain"], table.iloc[0]
    print(f"{title}: {table['variance_removed'].iloc[-1]:.2%} of the variance is removed, before costs.")
    print(f"A day's standard deviation falls from {table['change'].std():,.0f} to {left.std():,.0f}.")
    print(f"The first day has {first['tickets']} tickets, which cost {first['cost']:,.0f}. The days after it have")
    print(table[["tickets", "turnover", "cost"]].iloc[1:].agg(["sum", "mean"]).round(1).to_string())
    parts = table[["change", "hedge_gain", *PARTS]].agg(["sum", "std"]).T.round()
    print(parts.assign(share_of_what_is_left=table[PARTS].corrwith(left) * table[PARTS].std() / left.std()), end="\n\n")


def main(job: str | None = None, days: str = "260") -> tuple[pd.DataFrame, pd.DataFrame]:
    engine = xvajax.Engine(xvajax.load(job) if job else small_book())
    path = synthetic_path(engine.job, int(days))
    with pd.option_context("display.float_format", "{:,.2f}".format):
        report("Every dealable quote, where only those move", exact := every_dealable_quote(engine, path))
        report("The default tickets, where every spread moves", short := desk.rehedge(engine, None, path))
    return exact, short


if __name__ == "__main__":
    main(*sys.argv[1:])
