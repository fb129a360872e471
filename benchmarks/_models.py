"""What each model of the market costs: its sample job in `models/`."""

from pathlib import Path
from typing import Any

from benchmarks._measure import Timing, warm

FOLDER = Path(__file__).parents[1] / "models"
NAMES = (
    *("hull-white", "g2", "stochastic-basis", "equity", "local-vol", "heston", "schwartz-smith", "jarrow-yildirim"),
    *("cheyette", "market-model", "local-stochastic"),
    *("cir", "wrong-way", "joint-default", "credit-derivatives", "structural"),
)


def cva_and_gradient(engine: Any) -> Timing:
    """Warm, to every quote."""
    import jax

    return warm(jax.jit(jax.value_and_grad(lambda quotes: engine.evaluate(quotes)["cva"].sum())), engine.quotes)


def run(name: str, paths: int) -> tuple[Timing, Timing]:
    """Return the warm seconds of CVA, and of CVA with its gradient."""
    import jax

    import xvajax

    job = xvajax.load(FOLDER / name)
    engine = xvajax.Engine(job.replace(simulation=job.simulation.replace(paths=paths)))
    cva = jax.jit(lambda quotes: engine.evaluate(quotes)["cva"].sum())
    return warm(cva, engine.quotes), cva_and_gradient(engine)
