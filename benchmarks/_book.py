"""xvajax on the `book` case: 1,000 EUR swaps, 4,096 paths, 120 dates."""

from pathlib import Path
from typing import Any

from benchmarks._measure import Timing, timed, warm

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


def figures_and_jacobian(engine: Any, repeats: int = 5) -> Timing:
    """Warm, with standard errors and PFE."""
    return warm(lambda quotes: (engine.xva(quotes), engine.jacobian(quotes)), engine.quotes, repeats)


def run(_: Path) -> dict[str, Timing]:
    """Warm times, by the name of the work."""
    import jax

    import xvajax

    job = xvajax.load(BOOK)
    sets = [one.replace(threshold=1e6, minimum_transfer=1e5, margin_period="2W") for one in job.netting_sets]
    engine, csa = xvajax.Engine(job), xvajax.Engine(job.replace(netting_sets=sets))
    gradient = jax.jit(jax.value_and_grad(lambda quotes: engine.evaluate(quotes)["cva"].sum()))
    return {
        "Warm: five figures": warm(engine.evaluate, engine.quotes),
        "Warm: CVA and its gradient": warm(gradient, engine.quotes),
        "Warm: five figures and their jacobian": figures_and_jacobian(engine),
        "Warm: five figures, with a CSA": warm(csa.evaluate, csa.quotes),
        "Warm: five figures and their jacobian, with a CSA": figures_and_jacobian(csa),
    }


def with_bermudans(_: Path, count: str) -> tuple[Timing, Timing]:
    """The first run, and a warm one."""
    import xvajax

    job = xvajax.load(BOOK)
    engine = xvajax.Engine(job.replace(trades=[*job.trades, *bermudans(int(count), job.trades[0].netting_set)]))

    def work(quotes: object) -> object:
        return engine.xva(quotes), engine.npv(quotes), engine.jacobian(quotes)

    return timed(work, engine.quotes), warm(work, engine.quotes, 3, compiled=True)
