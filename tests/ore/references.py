"""Rewrites `tests/cases/equity`, `commodity` and `inflation`, or those that are named, with ORE's figures.

    python -m tests.ore.references [CASE ...]

It needs the `benchmark` extra. Each job is its set-up as imported, and each figure the mean of ORE's runs.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd

import xvajax
from tests.ore.asset_setups import CASES, write

SEEDS, SAMPLES, OUR_PATHS = (1, 2, 3, 4), 4096, 32768
KEYS = ["table", "netting_set", "metric", "key"]


def run(master):
    """The folder of ORE's results."""
    import ORE

    (results := master.parents[1] / "Output").mkdir()
    # A run goes on in silence with as much of the model as it could read; this raises.
    ORE.CrossAssetModelData().fromFile(str(master.with_name("simulation.xml")))
    parameters = ORE.Parameters()
    parameters.fromFile(str(master))
    app = ORE.OREApp(parameters, False)
    app.run()
    app.closeLog()
    log = (results / "log.txt").read_text(errors="replace").splitlines()
    if errors := [line for line in log if line.startswith(("ALERT", "CRITICAL", "ERROR"))]:
        raise RuntimeError(f"ORE failed: {errors[0]}")
    return results


def figures(results):
    """Rows of `expected.csv`. Values are held to 1%, or to 1 bp of the usual notional; the rest to 3%."""
    for name, value in pd.read_csv(results / "npv.csv")[["#TradeId", "NPV(Base)"]].to_numpy():
        if name != "YEAR_ON_YEAR":
            yield "npv", name, "npv", name, value, max(abs(value) / 100, 1e3)
            continue
        # ORE values this today without convexity, and has the index's moves only on the dates that read it.
        for row in pd.read_csv(results / f"exposure_nettingset_{name}.csv")[4:-1:4].itertuples():
            yield "exposure", name, "epe", row.Date, row.EPE, 0.03 * row.EPE
            yield "exposure", name, "ene", row.Date, row.ENE, 0.03 * row.ENE
    totals = pd.read_csv(results / "xva.csv")
    for row in totals[totals["#TradeId"].isna()].itertuples():
        yield "xva", row.NettingSetId, "cva", "", row.CVA, 0.03 * row.CVA


def rewrite(name, scratch):
    (asset, grid, trades), case = CASES[name], Path(__file__).parents[1] / "cases" / name
    masters = [write(scratch / str(seed), trades, [asset], grid=grid, samples=SAMPLES, seed=seed) for seed in SEEDS]
    rows = [row for master in masters for row in figures(run(master))]
    runs = pd.DataFrame(rows, columns=[*KEYS, "value", "tolerance"]).groupby(KEYS, sort=False)
    print(name, runs["value"].agg(["mean", "sem"]).loc["xva"], sep="\n")
    xvajax.import_ore(write(scratch, trades, [asset], grid=grid, samples=OUR_PATHS), scratch / "job")
    shutil.copytree(scratch / "job", case, ignore=shutil.ignore_patterns("import_notes.csv"), dirs_exist_ok=True)
    runs.mean().round(2).assign(source="ORE").to_csv(case / "expected.csv")


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            rewrite(name, Path(scratch))
