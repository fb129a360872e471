"""A desk's day: risk, hedges, a pre-deal price, allocation, stress, and the next morning's explain.

usage: python -m examples.desk_day [JOB.toml]      (by default the synthetic demo book)

The history of quotes is synthetic.
"""

import sys

import pandas as pd

import xvajax
from examples.synthetic_year import synthetic_path
from xvajax import desk

LIQUID_TENORS = ("2Y", "5Y", "10Y", "20Y", "30Y")


def synthetic_history(engine: xvajax.Engine, days: int, seed: int) -> pd.DataFrame:
    """[date, quote]: calm days that start from today's quotes."""
    return synthetic_path(engine.job, days, seed, crisis=False)


def liquid_instruments(engine: xvajax.Engine) -> list[dict[str, object]]:
    """Five swaps in each currency, on the index that it has most risk to, and each counterparty's 5Y CDS."""
    risk = engine.jacobian().query("netting_set == '(all)' and metric == 'total'")
    curves = risk[risk["quote"].str.match("ois/|swap/")]
    by_curve = curves["sensitivity"].abs().groupby(curves["quote"].str.rpartition("/")[0]).sum().sort_values()
    largest = {curve.split("/")[1][:3]: curve for curve in by_curve.index}.values()
    swaps = [
        {"quote": f"{curve}/{tenor}", "bid_offer": "0.2bp", "lot": 1e5} for curve in largest for tenor in LIQUID_TENORS
    ]
    names = dict.fromkeys(one.counterparty for one in engine.job.netting_sets)
    protection = [{"quote": f"cds/{name}/5Y", "bid_offer": "1bp", "lot": 1e5} for name in names]
    return [row for row in (*swaps, *protection) if row["quote"] in engine.quote_ids]


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:,.4f}'.format, na_rep='')}")


def main(path: str | None = None) -> None:
    engine = xvajax.Engine(job := xvajax.load(path) if path else xvajax.demo_job())
    swap = next(trade for trade in job.trades if trade.type == "swap")
    name = next(one.counterparty for one in job.netting_sets if one.netting_set == swap.netting_set)
    show("Credit against rates", desk.gamma(engine, f"*/{swap.index}/10Y", f"cds/{name}/*"))
    show("Jump to default", desk.jump_to_default(engine))

    plan = desk.tickets(engine, liquid_instruments(engine), history=synthetic_history(engine, 250, seed=1))
    show("Tickets", plan.tickets)
    show("Before and after them", plan.summary)

    deal = desk.Change(add=[swap.replace(trade="PROPOSED")])
    show(
        "A new swap, upfront", desk.incremental_xva(engine, deal).query("netting_set == '(all)'")[["metric", "change"]]
    )
    show("Or as a running spread", desk.running_spread(engine, deal))
    show("The costliest trades", desk.allocation(engine).query("metric == 'total'").nlargest(5, "value"))

    scenarios = [
        {"scenario": "Credit doubles", "quote": "cds/*", "relative": "100%"},
        {"scenario": "Overnight rates fall", "quote": "ois/*", "shift": "-50bp"},
    ]
    show("Stress", desk.stress(engine, scenarios).query("netting_set == '(all)' and metric == 'total'"))

    tomorrow = synthetic_history(engine, 1, seed=2)
    fixings = [one.replace(date=job.as_of) for one in {one.index: one for one in job.fixings}.values()]
    hedged = job.replace(held_hedges=plan.tickets[["quote", "side", "notional"]])
    later = hedged.replace(as_of=tomorrow.index[-1], quotes=tomorrow.iloc[-1], fixings=[*job.fixings, *fixings])
    explained = desk.explain(xvajax.Engine(hedged), xvajax.Engine(later))
    show(
        "The next morning", explained.groupby("step", sort=False, as_index=False)[["change", "hedge_gain", "net"]].sum()
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
