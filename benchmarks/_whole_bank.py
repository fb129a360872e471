"""The balance sheet of 10,000 synthetic swaps with 10 counterparties, from its files."""

import time
from pathlib import Path

from benchmarks import _bank
from benchmarks._measure import Timing


def write(folder: Path) -> Path:
    """In five currencies, with no regulatory capital, and with 8,192 paths on a half-yearly grid."""
    job = _bank.write(
        folder, 10_000, 10, csa=False, forwards=False, settings='balance_sheet.common_shocks = [{ share = "20%" }]'
    )
    text = (job / "job.toml").read_text().replace('capital = { cost = "10%" }\n', "")
    (job / "job.toml").write_text(text.replace('paths = 4096, grid = "3M"', 'paths = 8192, grid = "6M"'))
    return job


def run(job: Path) -> dict[str, Timing]:
    """Each step's own seconds, with compilation."""
    timings, before = {}, (time.perf_counter(), time.process_time())

    def done(work: str) -> None:
        nonlocal before
        now = time.perf_counter(), time.process_time()
        timings[work], before = {"wall": now[0] - before[0], "cpu": now[1] - before[1]}, now

    import xvajax

    engine = xvajax.Engine(xvajax.load(job))
    engine.balance_sheet()
    done("The balance sheet from files, empty cache")
    engine.balance_sheet(engine.quotes * 1.001)
    done("Again, with new quotes")
    engine.jacobian(metric="bank_total")
    done("Its jacobian, empty cache")
    return timings
