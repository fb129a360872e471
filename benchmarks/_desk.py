"""A pre-deal price and a Hessian-vector product on the `book` case."""

from itertools import count
from pathlib import Path
from typing import Any

from benchmarks._book import BOOK
from benchmarks._measure import Timing, compilations, timed, warm


def run(_: Path) -> dict[str, Timing]:
    """Warm times, by the name of the work."""
    import jax

    import xvajax
    from xvajax import desk

    engine, deals = xvajax.Engine(job := xvajax.load(BOOK)), count()

    def price(_: Any) -> Any:
        n = next(deals)
        terms = {"start": "2025-10-17", "end": f"{2030 + 3 * n % 23}-10-17", "rate": 0.02 + n / 1e4}
        return desk.incremental_xva(engine, desk.Change(add=[job.trades[n].replace(trade="NEW", **terms)]))

    timed(price, engine.quotes)
    compiled = compilations()
    pricing = warm(price, engine.quotes, 15, compiled=True)
    timings = {f"A new swap against 1,000, with {len(compiled)} programs compiled for 15 of them": pricing}
    gradient = jax.grad(lambda quotes: engine.evaluate(quotes)["total"].sum())
    once = warm(jax.jit(gradient), engine.quotes, 15)
    twice = warm(jax.jit(lambda quotes: jax.jvp(gradient, (quotes,), (quotes,))), engine.quotes, 15)
    return timings | {
        "The gradient of `total`": once,
        "A Hessian-vector product": twice | {"ratio": twice["wall"] / once["wall"]},
    }
