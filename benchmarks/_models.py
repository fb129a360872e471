"""What each model costs: its sample job in `models/`, on 4,096 paths and a quarterly grid."""

from pathlib import Path
from typing import Any

from benchmarks._measure import Timing, timed, warm

FOLDER = Path(__file__).parents[1] / "models"
NAMES = sorted(path.parent.name for path in FOLDER.glob("*/job.toml"))


def run(_: Path, name: str) -> tuple[Timing, Timing, float]:
    """CVA, and CVA with its gradient to every quote, both warm; and the seconds that they take to compile."""
    import jax

    import xvajax

    engine = xvajax.Engine(xvajax.load(FOLDER / name))

    def cva(quotes: Any) -> Any:
        return engine.evaluate(quotes)["cva"].sum()

    works = jax.jit(cva), jax.jit(jax.value_and_grad(cva))
    compiling = sum(timed(work, engine.quotes)["wall"] for work in works)
    value, gradient = (warm(work, engine.quotes, 7, compiled=True) for work in works)
    return value, gradient, compiling
