"""xvajax on the `book` case: 1,000 EUR swaps, 4,096 paths, 120 dates."""

from pathlib import Path

from benchmarks._measure import Timing, warm

BOOK = Path(__file__).with_name("book")


def run(_: Path) -> dict[str, Timing]:
    """Warm times, by the name of the work."""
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
    for swaps in (100, 200, 400):
        smaller = xvajax.Engine(job.replace(trades=job.trades[:swaps]))
        timings[f"jacobian of the first {swaps} swaps"] = warm(smaller.jacobian, smaller.quotes)
    return timings
