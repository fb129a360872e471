"""Prints the table in docs/performance.md. Run it on an idle machine."""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks import _book, _ore
from benchmarks._measure import Timing, part, process

PARTS = {"ore": _ore.run, "book": _book.run}


def main(folder: Path) -> None:
    ore, peak = part("ore", folder)

    def row(work: str, timing: Timing, compared: bool = True) -> None:
        ratio = f"{ore['wall'] / timing['wall']:,.1f}×" if compared else ""
        memory = f"{timing['peak']:,.0f}" if "peak" in timing else ""
        print(f"| {work} | {timing['wall']:.3g} | {timing['cpu']:.3g} | {memory} | {ratio} |", flush=True)

    print("| Work | Wall, s | CPU, s | Peak, MB | Faster than ORE |\n|---|--:|--:|--:|--:|")
    row("ORE's adjoint run", ore | {"peak": peak}, compared=False)
    command = ["-m", "xvajax", "run", str(_book.BOOK), "--out", str(folder / "results")]
    for state in ("empty", "filled"):
        row(f"`xvajax run`, {state} compilation cache", process(command, folder / "cache")[0])
    for work, timing in part("book", folder)[0].items():
        row(
            work if work.startswith("Cold") else f"Warm: {work}",
            timing,
            compared="first" not in work and "with" not in work,
        )


if len(sys.argv) == 3:
    print(json.dumps(PARTS[sys.argv[1]](Path(sys.argv[2]))))
else:
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
