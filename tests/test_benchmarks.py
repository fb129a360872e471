"""The benchmarks' books, their verdicts and their handling of failures. Nothing here is timed."""

import importlib.util
import math
import operator
import os

import numpy as np
import pytest

import xvajax
from benchmarks import _book, _desk_book, _mixed_book, _mixed_reference, _models, _targets
from benchmarks.__main__ import main
from benchmarks._measure import Scratch, median
from benchmarks._sizes import FULL
from xvajax.models._registry import SECTIONS


@pytest.fixture
def measured(monkeypatch, capsys):
    """The exit status and the rows of a command, where ORE takes 20 s and each other process as given."""

    def measure(*names, seconds=1.0, megabytes=500, failing=None, compiling=()):
        def call(_, function, *arguments):
            if function.__name__ == failing:
                raise RuntimeError("out of | memory")
            timing = {"wall": 20.0 if function.__name__ == "adjoint" else seconds, "cpu": 1.0}
            return timing, megabytes

        def python(scratch, *arguments):
            if (job := arguments[3].name) in compiling:
                (cache := scratch.folder / "cache" / "xvajax").mkdir(parents=True, exist_ok=True)
                (cache / f"{job}-{'0' * 64}-cache").touch()
            return {"wall": seconds, "cpu": 1.0, "peak": megabytes}

        monkeypatch.setattr(Scratch, "call", call)
        monkeypatch.setattr(Scratch, "python", python)
        monkeypatch.setattr(_desk_book, "write", lambda folder, *_: folder)
        monkeypatch.setattr("compileall.compile_dir", lambda *_, **__: None)
        status = main(list(names))
        return status, [line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines()[3:]]

    return measure


def results(rows):
    return [row[-1] for row in rows]


def test_a_speed_must_reach_its_target_and_a_time_stay_under_its_own(measured):
    status, rows = measured("command", "desk", seconds=4.0)
    assert [row[4] for row in rows] == ["1 ORE unit", *["5× ORE's speed"] * 2, *["0.2 ORE units"] * 2]
    assert (status, results(rows)) == (0, ["", "met", "missed", "met", "met"])
    assert results(measured("desk", seconds=40.0)[1]) == ["", "met", "missed"]


def test_too_much_memory_misses_only_a_target_that_names_it(measured):
    assert results(measured("command", "desk", megabytes=4001)[1]) == ["", "met", "met", "missed", "missed"]


def test_a_failed_row_gives_its_error_and_the_others_go_on(measured):
    status, rows = measured("swaps", "command", failing="alone")
    assert (status, results(rows)) == (1, ["", "failed", "met", "met"])
    assert rows[1][0] == "`swaps`: out of / memory"


def test_without_ore_there_are_seconds_but_no_verdict(measured):
    status, rows = measured("command", failing="adjoint")
    assert (status, results(rows), rows[1][1]) == (1, ["failed", "unknown", "unknown"], "1")


def test_a_day_that_adds_a_program_to_the_cache_misses(measured):
    _, rows = measured("days", compiling=("day 0", "day 3"))
    assert results(rows[2:]) == ["met", "met", "missed", "met", "met"]
    assert rows[4][4] == "0.05 ORE units, 1 compiled"
    assert results(measured("days")[1]) == ["", "met", "failed"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("swap", "swap is not a table"), ("credit --small", "only one size"), ("demo --limit 0", "positive number")],
)
def test_a_bad_command_is_refused(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments.split())
    assert message in capsys.readouterr().err


def test_a_process_has_its_own_cache_and_reports_how_it_ended(tmp_path):
    assert Scratch(tmp_path).call(os.getenv, "XDG_CACHE_HOME")[0] == str(tmp_path / "cache")
    with pytest.raises(RuntimeError, match=r"^ZeroDivisionError"):
        Scratch(tmp_path).call(operator.truediv, 1, 0)
    with pytest.raises(TimeoutError, match=r"stopped after 0\.1 s"):
        Scratch(tmp_path, limit=0.1).python("-c", "import time; time.sleep(600)")


def test_repeats_end_once_they_have_taken_long_enough():
    runs = [{"wall": wall, "peak": peak} for wall, peak in [(1, 9), (3, 5), (2, 6), *[(7, 1)] * 12]]
    assert median(iter(runs).__next__) == {"wall": 2, "peak": 9}
    assert median(iter(runs).__next__, enough=math.inf) == {"wall": 7, "peak": 9}


def test_the_gradients_cover_every_model():
    used = set()
    for name in _models.NAMES:
        job = xvajax.load(_models.FOLDER / name)
        used |= {type(model) for section in SECTIONS for model in getattr(job.models, section).values()}
        used |= {type(job.models.model("equity", asset)) for asset in job.assets.equity}
    assert used == {model for models in SECTIONS.values() for model in models}
    assert set(_models.NAMES) < set(_targets.ROWS)


def test_the_full_book_of_swaps_is_the_reference_case(tmp_path):
    copy = _book.write(tmp_path, FULL.swaps, FULL.paths)
    assert all((copy / file.name).read_text() == file.read_text() for file in _book.BOOK.iterdir())
    small = xvajax.load(_book.write(tmp_path, 3, 256))
    assert (len(small.trades), small.simulation.paths) == (3, 256)


@pytest.mark.parametrize("kind", ["swap", "swaption"])
def test_no_two_new_deals_have_the_same_dates(kind):
    deals = [_book.new_deal(kind, number, "A") for number in range(16)]
    assert ({deal.type for deal in deals}, len({(deal.start, deal.end) for deal in deals})) == ({kind}, 16)


def test_the_desks_next_day_keeps_its_trades_and_adds_a_netting_set(tmp_path):
    first, second = (xvajax.load(_desk_book.write(tmp_path / str(day), 50, 4, 256, day)) for day in (0, 1))
    kinds = {"swap", "fx_forward", "leg", "cap", "fx_option", "swaption", "inflation_swap"}
    assert kinds <= {trade.type for trade in first.trades}
    assert (second.as_of - first.as_of).days == 1
    assert second.netting_sets[:-1] == first.netting_sets
    assert [trade.netting_set for trade in second.trades if trade not in first.trades] == [
        second.netting_sets[-1].netting_set
    ]
    assert second.quotes[0].quote == first.quotes[0].quote
    assert second.quotes[0].value != first.quotes[0].value


def test_the_second_book_is_imported_whole_and_a_bump_moves_the_same_quote(tmp_path):
    job = xvajax.load(_mixed_book.as_job(tmp_path, 10, 256))
    assert sorted(trade.type for trade in job.trades) == ["fx_forward", *["swap"] * 8, "swaption"]
    assert (set(job.models.rates), job.netting_sets[0].margin_flows) == ({"EUR", "GBP", "USD"}, "unpaid")
    for number, bump in enumerate(_mixed_book.BUMPS):
        folder = tmp_path / str(number)
        xvajax.import_ore(_mixed_book.write(folder, "AMC", 10, 256, bump), folder / "job")
        pairs = zip(job.quotes, xvajax.load(folder / "job").quotes, strict=True)
        moves = {old.quote: new.value - old.value for old, new in pairs if new != old}
        assert moves == pytest.approx({bump.quote: bump.size})


def test_the_plain_book_has_no_bermudan_and_no_minimum_transfer(tmp_path):
    job = xvajax.load(_mixed_book.as_job(tmp_path, 10, 256, plain=True))
    assert sorted(trade.type for trade in job.trades) == ["fx_forward", *["swap"] * 8]
    assert [job.netting_sets[0].least_transfer(side) for side in ("bank", "counterparty")] == [0, 0]


@pytest.mark.sweep
@pytest.mark.skipif(not importlib.util.find_spec("ORE"), reason="needs the benchmark extra")
def test_the_second_book_has_the_figures_of_a_calculation_that_shares_no_code(tmp_path):
    reports, _ = Scratch(tmp_path).call(_mixed_book.reports, tmp_path / "reports", 10)
    exact = np.array([_mixed_reference.by_step(reports, 2048, seed)[0] for seed in range(8)])
    xva = xvajax.Engine(xvajax.load(_mixed_book.as_job(tmp_path, 10, 4096))).xva()
    ours = xva[xva["netting_set"] == "(all)"].set_index("metric").loc[["cva", "dva"]]
    error = np.hypot(ours["std_error"], exact.std(axis=0, ddof=1) / np.sqrt(len(exact)))
    assert (abs(ours["value"] - exact.mean(axis=0)) < 4 * error).all()
    assert (error < 0.005 * abs(ours["value"])).all()
