"""What each model of the market costs: its sample job in `models/`."""

from pathlib import Path
from typing import Any

from benchmarks._measure import Timing, warm

FOLDER = Path(__file__).parents[1] / "models"
NAMES = ("hull-white", "g2", "stochastic-basis", "equity", "local-vol", "heston", "schwartz-smith", "jarrow-yildirim")


def cva_and_gradient(engine: Any) -> Timing:
    """Warm, to every quote."""
    import jax

    return warm(jax.jit(jax.value_and_grad(lambda quotes: engine.evaluate(quotes)["cva"].sum())), engine.quotes, 7)


def run(_: Path, name: str) -> tuple[Timing, Timing]:
    """CVA, and CVA with its gradient, both warm."""
    import jax

    import xvajax

    engine = xvajax.Engine(xvajax.load(FOLDER / name))
    return warm(jax.jit(lambda quotes: engine.evaluate(quotes)["cva"].sum()), engine.quotes, 7), cva_and_gradient(
        engine
    )
