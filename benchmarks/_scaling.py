"""How the time grows with quotes, a CSA, netting sets and trades, and how near the kernel is to the machine's peak."""

import time
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import _bank
from benchmarks._book import BOOK, figures_and_jacobian
from benchmarks._measure import Timing, warm


def _engine(folder: Path, trades: int, counterparties: int, **terms: Any) -> Any:
    import xvajax

    usual = {"currencies": 1, "csa": False}
    return xvajax.Engine(xvajax.load(_bank.write(folder / "job", trades, counterparties, **(usual | terms))))


def _derivatives(engine: Any, *, second: bool) -> dict[str, Timing]:
    import jax

    def total(quotes: Any) -> Any:
        return engine.evaluate(quotes)["total"].sum()

    works = {f"The book's `total`, with {len(engine.quotes):,} quotes": total, "Its gradient": jax.grad(total)}
    if second:
        works["A Hessian-vector product"] = lambda quotes: jax.jvp(jax.grad(total), (quotes,), (quotes,))
    return {name: warm(jax.jit(work), engine.quotes) for name, work in works.items()}


def ratios(folder: Path) -> list[dict[str, Timing]]:
    """Groups of warm times, each to be set against the one before it."""
    import xvajax

    job = xvajax.load(BOOK)
    sets = [one.replace(threshold=1e6, minimum_transfer=1e5, margin_period="2W") for one in job.netting_sets]
    book, csa = xvajax.Engine(job), xvajax.Engine(job.replace(netting_sets=sets))
    hundred, ten = _engine(folder, 1000, 100), figures_and_jacobian(_engine(folder, 1000, 10))
    return [
        {
            "Five figures of the 1,000 swaps": warm(book.evaluate, book.quotes),
            "With a CSA": warm(csa.evaluate, csa.quotes),
            "With a CSA, and their jacobian": figures_and_jacobian(csa),
        },
        _derivatives(book, second=True),
        _derivatives(_engine(folder, 1500, 710), second=False),
        {
            "Five figures of 100 netting sets": warm(hundred.evaluate, hundred.quotes),
            "The jacobian of each one's CVA": warm(partial(hundred.jacobian, metric="cva"), hundred.quotes),
        },
        {"1,000 trades in 10 netting sets": ten, "10,000 trades": figures_and_jacobian(_engine(folder, 10_000, 10))},
        {"1,000 trades in 10 netting sets": ten, "100 netting sets": figures_and_jacobian(hundred)},
    ]


def kernel(folder: Path) -> list[str]:
    """The forward pass's matrix products against a large one's speed, and float32 against float64."""
    import jax
    import numpy as np

    from xvajax.engine import calculator_of

    square, product, rates = jax.numpy.ones((2048, 2048)), jax.jit(jax.numpy.matmul), []
    for _ in range(5):
        began = time.perf_counter()
        product(square, square).block_until_ready()
        rates.append(2 * 2048**3 / (time.perf_counter() - began) / 1e9)
    lines, found = [], {}
    for precision in ("float64", "float32"):
        engine = _engine(folder, 3200, 64, currencies=5, settings=f'compute.precision = "{precision}"')
        seconds, plan = warm(engine.evaluate, engine.quotes)["wall"], calculator_of(engine).resolved.plan.books[0]
        series = plan.pricers["collapsed"]
        flops = 2 * 64 * 5 * (series.terms + 4 * series.lags) * len(plan.times) * engine.job.simulation.paths
        found[precision] = np.stack(list(engine.evaluate().values()))
        lines.append(
            f"{precision}, 64 netting sets in 5 currencies: {seconds:.2f} s, {flops / seconds / 1e9:.0f} GFLOP/s"
        )
    error = np.max(np.abs(found["float32"] - found["float64"]) / np.abs(found["float64"]).max(axis=0))
    peak = f"Peak in float64: {max(rates):.0f} GFLOP/s"
    return [*lines, peak, f"float32 errs by {error:.0e} of a set's largest figure"]
