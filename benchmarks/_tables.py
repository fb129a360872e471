"""The tables other than the targets: a second book beside ORE, scaling, dependent default, sampling and the bank."""

import pandas as pd

from benchmarks import _credit, _intensity, _mixed_book, _sampling, _scaling, _whole_bank
from benchmarks._measure import Scratch, Timing, median
from benchmarks._mixed_book import BUMPS, ROUTES, Figures
from benchmarks._mixed_market import Bump
from benchmarks._sizes import Sizes


def line(*cells: str) -> None:
    """Print a row of a Markdown table at once."""
    print(f"| {' | '.join(cells)} |", flush=True)


def header(first: str, *others: str) -> None:
    """Start a Markdown table whose first column is text."""
    print()
    line(first, *others)
    print("|---|" + "--:|" * len(others), flush=True)


def rounded(number: float) -> str:
    """Return a number to three figures, or whole if it has more than three before the point."""
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _timings(*last: str) -> None:
    header("Work", "Wall, s", "CPU, s", "Peak, MB", *last)


def _row(work: str, timing: Timing, *last: str) -> None:
    line(
        work,
        rounded(timing["wall"]),
        rounded(timing["cpu"]),
        rounded(timing["peak"]) if "peak" in timing else "",
        *last,
    )


def beside_ore(scratch: Scratch, sizes: Sizes) -> None:
    """Print both engines' times and figures on the book with a CSA, three currencies and Bermudans."""
    job, _ = scratch.call(_mixed_book.as_job, scratch.folder, sizes.mixed, sizes.paths)
    _timings("CVA", "DVA")
    ore = {}
    for route in ROUTES:
        ore[route] = timing, figures = _through_ore(scratch / route, route, sizes)
        _row(f"ORE, {route}", timing, *(f"{value:,.0f}" for value in figures.values()))
    # ORE's adjoints take no account of a CSA. Credit quotes are not counted, since they need no new simulation.
    fastest = min(ore, key=lambda route: ore[route][0]["wall"])
    bumped = [_through_ore(scratch / f"bump {n}", fastest, sizes, bump) for n, bump in enumerate(BUMPS)]
    quotes = int((~pd.read_csv(job / "quotes.csv")["quote"].str.startswith(("cds/", "recovery/"))).sum())
    base = ore[fastest][0]
    scaled = {key: base[key] + quotes * sum(run[key] for run, _ in bumped) / len(bumped) for key in ("wall", "cpu")}
    _row(f"ORE, {fastest}, with a bump of each of {quotes} quotes: scaled from {len(bumped)}", scaled, "", "")

    cold = scratch.run(job)
    _row("`xvajax run`, with the jacobian: empty cache", cold, *cva_and_dva(scratch))
    _row("`xvajax run`, with the jacobian: filled cache", median(lambda: scratch.run(job)), "", "")
    for work, timing in scratch.call(_mixed_book.warm_times, job)[0].items():
        _row(f"xvajax, warm: {work}", timing, "", "")


def cva_and_dva(scratch: Scratch) -> list[str]:
    """Return the book's two figures from the folder's last `xvajax run`, each with its standard error."""
    xva = pd.read_csv(scratch.folder / "results" / "xva.csv")
    ours = xva[xva["netting_set"] == "(all)"].set_index("metric").loc[["cva", "dva"]]
    return [f"{figure.value:,.0f} ± {figure.std_error:,.0f}" for figure in ours.itertuples()]


def _through_ore(scratch: Scratch, route: str, sizes: Sizes, bump: Bump | None = None) -> tuple[Timing, Figures]:
    (timing, figures), peak = scratch.call(
        _mixed_book.through_ore, scratch.folder, route, sizes.mixed, sizes.paths, bump
    )
    return timing | {"peak": peak}, figures


def scaling(scratch: Scratch) -> None:
    """Print warm times, each with its ratio to the one before it in its group."""
    _timings("Ratio")
    for group in scratch.call(_scaling.ratios, scratch.folder)[0]:
        before = None
        for work, timing in group.items():
            _row(work, timing, f"{timing['wall'] / before['wall']:.1f}" if before else "")
            before = timing
    print("", *scratch.call(_scaling.kernel, scratch.folder)[0], sep="\n")


def intensity(scratch: Scratch) -> None:
    """Print the work of each step on one date and one block of paths."""
    header("Step", "Operations, millions", "Read and written, MB", "Operations a byte")
    for step, (operations, size) in scratch.call(_intensity.counts)[0].items():
        line(
            step,
            *(
                f"{figure:.2g}" if figure < 10 else f"{figure:.0f}"
                for figure in (operations / 1e6, size / 1e6, operations / size)
            ),
        )


def credit(scratch: Scratch) -> None:
    """Print what each kind of dependent default costs."""
    _timings("Over independent")
    for kind, timing in (timings := scratch.call(_credit.wrong_way)[0]).items():
        _row(f"CVA and its gradient: {kind}", timing, f"{timing['wall'] / timings['independent']['wall']:.1f}")
    for work, timing in scratch.call(_credit.structural)[0].items():
        _row(work, timing, "")


def sampling(scratch: Scratch) -> None:
    """Print the tables of sampling error in docs/methods.md."""
    header("`replications`", "True error over the tolerance", "True error over that reported", "95% intervals' cover")
    for count, (*ratios, cover) in scratch.call(_sampling.stopping)[0].items():
        line(str(count), *(f"{ratio:.2f}" for ratio in ratios), f"{cover:.0%}")
    header("Variance is divided by", *map(str.upper, _sampling.METRICS))
    for name, gains in scratch.call(_sampling.control_variates)[0].items():
        line(name, *(f"{rounded(row.min())} to {rounded(row.max())}" for row in gains))
    header("Structural CVA", "Without", "With importance sampling", "Variance × CPU seconds is divided by")
    (plain, before), (twinned, after) = (scratch.call(_sampling.importance_sampling, on)[0] for on in (False, True))
    for name, *runs in zip(("No CSA", "A CSA"), plain.T, twinned.T, strict=True):
        cells = (f"{run.mean():,.0f} ± {run.std(ddof=1):,.0f}" for run in runs)
        line(name, *cells, rounded(runs[0].var() * before / (runs[1].var() * after)))
    line("CPU seconds, warm", rounded(before), rounded(after), "")


def whole_bank(scratch: Scratch) -> None:
    """Print the steps of the balance sheet."""
    timings, peak = scratch.call(_whole_bank.run, _whole_bank.write(scratch.folder / "job"))
    _timings()
    for work, timing in timings.items():
        _row(work, timing | {"peak": peak})
