"""xvajax on the `book` case: 1,000 EUR swaps, 4,096 paths, 120 dates."""

import time
from pathlib import Path
from typing import Any

from benchmarks._measure import Timing, warm

BOOK = Path(__file__).with_name("book")


def bermudans(count: int, netting_set: str) -> list[Any]:
    """Synthetic swaptions that settle physically, each with its own strike, term and yearly exercise dates."""
    import xvajax

    trades = []
    for n in range(count):
        first, end, month = 2026 + n % 5, 2034 + 7 * n % 17, 1 + 5 * n % 12
        terms = {
            "start": f"{first}-{month:02}-20",
            "end": f"{end}-{month:02}-20",
            "strike": 0.02 + 0.00015 * (37 * n % 100),
        }
        exercise = [f"{year}-{month:02}-12" for year in range(first, end)]
        sides = {"side": ("buy", "buy", "sell")[n % 3], "option": ("payer", "receiver")[n % 2]}
        trades.append(
            xvajax.Swaption(
                trade=f"BERMUDAN{n}",
                netting_set=netting_set,
                notional=1e7,
                index="EUR-EURIBOR-6M",
                exercise=exercise,
                **terms,
                **sides,
            )
        )
    return trades


def run(_: Path) -> dict[str, Timing]:
    """Times, by the name of the work."""
    import jax

    import xvajax

    job = xvajax.load(BOOK)
    engine = xvajax.Engine(job)
    gradient = jax.jit(jax.value_and_grad(lambda quotes: engine.evaluate(quotes)["cva"].sum()))
    timings = {
        "five figures": warm(engine.evaluate, engine.quotes),
        "CVA and its gradient": warm(gradient, engine.quotes),
        "five figures and their jacobian": warm(
            lambda quotes: (engine.xva(quotes), engine.jacobian(quotes)), engine.quotes
        ),
    }
    csa = xvajax.Engine(
        job.replace(
            netting_sets=[
                one.replace(threshold=1e6, minimum_transfer=1e5, margin_period="2W") for one in job.netting_sets
            ]
        )
    )
    timings["five figures, with a CSA"] = warm(csa.evaluate, csa.quotes)
    timings["five figures and their jacobian, with a CSA"] = warm(
        lambda quotes: (csa.xva(quotes), csa.jacobian(quotes)), csa.quotes
    )
    for count in (10, 100):
        callable_book = xvajax.Engine(job.replace(trades=[*job.trades, *bermudans(count, job.trades[0].netting_set)]))

        def both(quotes: object, engine: Any = callable_book) -> object:
            return engine.npv(quotes), engine.xva(quotes), engine.jacobian(quotes)

        start = time.perf_counter(), time.process_time()
        both(None)
        timings[f"Cold: values, five figures and their jacobian, with {count} Bermudans"] = {
            "wall": time.perf_counter() - start[0],
            "cpu": time.process_time() - start[1],
        }
        timings[f"values, five figures and their jacobian, with {count} Bermudans"] = warm(both, callable_book.quotes)
    for swaps in (100, 200, 400):
        smaller = xvajax.Engine(job.replace(trades=job.trades[:swaps]))
        timings[f"jacobian of the first {swaps} swaps"] = warm(smaller.jacobian, smaller.quotes)
    return timings
