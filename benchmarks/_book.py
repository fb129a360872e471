"""xvajax on the `book` case: 1,000 EUR swaps, 4,096 paths, 120 dates."""

import math
import shutil
from itertools import count
from pathlib import Path
from typing import Any

from benchmarks._measure import Timing, compilations, median, timed, warm

BOOK = Path(__file__).with_name("book")


def write(folder: Path, swaps: int, paths: int) -> Path:
    """Copy the job with its first so many swaps and a number of paths, and return its folder."""
    shutil.copytree(BOOK, folder, dirs_exist_ok=True)
    rows = (BOOK / "trades.csv").read_text().splitlines(keepends=True)
    (folder / "trades.csv").write_text("".join(rows[: 1 + swaps]))
    (folder / "job.toml").write_text((BOOK / "job.toml").read_text().replace("paths = 4096", f"paths = {paths}"))
    return folder


def bermudans(number: int, netting_set: str) -> list[Any]:
    """Synthetic swaptions that settle physically, each with its own strike, term and yearly exercise dates."""
    import xvajax

    trades = []
    for n in range(number):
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


def figures_and_jacobian(engine: Any) -> Timing:
    """Warm, with standard errors and PFE."""
    return warm(lambda quotes: (engine.xva(quotes), engine.jacobian(quotes)), engine.quotes)


def alone(folder: Path) -> Timing:
    """Return the warm seconds of a job's figures and their jacobian."""
    import xvajax

    return figures_and_jacobian(xvajax.Engine(xvajax.load(folder)))


def smiles(quotes: dict[str, float]) -> dict[str, float]:
    """Synthetic smiles for the swaptions among some quotes, from the first term of normal SABR's expansion."""
    by_strike, correlation = {}, 0.25
    for quote, level in quotes.items():
        if quote.startswith("swaption/"):
            vol_of_vol = 0.5 * int(quote.split("/")[2].split("Y")[0]) ** -0.35
            for offset in (-200, -100, -50, 50, 100, 200):
                z = -vol_of_vol * offset / 1e4 / level
                x = math.log((math.sqrt(1 - 2 * correlation * z + z**2) + z - correlation) / (1 - correlation))
                by_strike[f"{quote.replace('/', '_smile/', 1)}/{offset:+}bp"] = round(level * z / x, 6)
    return by_strike


def with_cheyette(job: Any) -> Any:
    """Return a job with `smiles`, and with Cheyette's model in place of Hull-White's."""
    quotes = {row.quote: row.value for row in job.quotes}
    rates = {
        name: {key: getattr(model, key) for key in model.model_fields_set} | {"type": "cheyette"}
        for name, model in job.models.rates.items()
    }
    return job.replace(quotes=quotes | smiles(quotes), models=job.models.replace(rates=rates))


def under_cheyette(folder: Path) -> Timing:
    """Return the warm seconds of a job's figures and their jacobian, under Cheyette's model."""
    import xvajax

    return figures_and_jacobian(xvajax.Engine(with_cheyette(xvajax.load(folder))))


def with_bermudans(folder: Path, number: int) -> Timing:
    """Return the warm seconds of the values, the figures and their jacobian, once Bermudans are added."""
    import xvajax

    job = xvajax.load(folder)
    engine = xvajax.Engine(job.replace(trades=[*job.trades, *bermudans(number, job.trades[0].netting_set)]))
    return warm(lambda quotes: (engine.xva(quotes), engine.npv(quotes), engine.jacobian(quotes)), engine.quotes)


def new_deal(kind: str, number: int, netting_set: str) -> Any:
    """Return a `swap` or a European `swaption`. Its dates, rate, size and side all change with its number."""
    import xvajax

    year, month, rate = 2026 + number % 4, 1 + 5 * number % 12, 0.02 + number / 1e4
    terms = {"trade": "NEW", "netting_set": netting_set, "index": "EUR-EURIBOR-6M", "notional": 1e6 * (5 + number)}
    terms |= {"start": f"{year}-{month:02}-20", "end": f"{year + 2 + 7 * number % 19}-{month:02}-20"}
    if kind == "swap":
        return xvajax.Swap(side=("pay", "receive")[number % 2], rate=rate, **terms)
    sides = {"side": ("buy", "buy", "sell")[number % 3], "option": ("payer", "receiver")[number % 2]}
    return xvajax.Swaption(exercise=[f"{year}-{month:02}-12"], strike=rate, **sides, **terms)


def pre_deal(folder: Path, kind: str) -> tuple[Timing, int]:
    """Return the median seconds of 15 new deals' prices, and the programs that they compile. One is priced first."""
    import xvajax
    from xvajax import desk

    engine, numbers = xvajax.Engine(job := xvajax.load(folder)), count()

    def price() -> Timing:
        deal = new_deal(kind, next(numbers), job.trades[0].netting_set)
        return timed(lambda: desk.incremental_xva(engine, desk.Change(add=[deal])))

    price()
    compiled = compilations()
    return median(price, enough=math.inf), len(compiled)
