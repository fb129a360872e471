"""A book's next day has the shapes of its last, and so runs the programs that are already compiled."""

from pathlib import Path

import jax
import numpy as np
import pytest

import xvajax
from benchmarks import _desk_book
from tests.support import small_job, swap
from xvajax import desk
from xvajax.numerics import PaddingSizes
from xvajax.simulation import _timeline

MODELS = Path(__file__).parents[2] / "models"


@pytest.fixture
def own_cache(tmp_path):
    usual = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "cache"))
    yield tmp_path / "cache"
    jax.config.update("jax_compilation_cache_dir", usual)


def shapes(job):
    """What a program is compiled for: the layout of each batch's plan, and the shapes of its arrays."""
    plans = [batch.plan for batch in xvajax.Engine(job)._calculator.resolved.batches]
    return [(jax.tree.structure(plan), [np.shape(leaf) for leaf in jax.tree.leaves(plan)]) for plan in plans]


def swaps(count):
    ends = (np.datetime64("2030-01-01") + 9 * np.arange(count)).astype(str)
    return small_job(capital=None, trades=[swap(f"IRS{n}", "AB"[n % 2], end=str(end)) for n, end in enumerate(ends)])


def test_an_earlier_size_is_kept_while_it_fits_and_is_not_far_too_large():
    def size(count):
        padding = PaddingSizes()
        padding.remember({"flows": [1000]})
        return padding("flows", count)

    assert [size(count) for count in (600, 1000)] == [1000, 1000]
    assert size(1001) > 1001
    assert 300 <= size(300) < 500


def test_a_book_that_shrinks_keeps_its_shapes_unless_their_record_is_damaged(own_cache):
    first = shapes(swaps(130))
    assert shapes(swaps(101)) == first
    (record,) = own_cache.rglob("*.sizes")
    record.write_bytes(record.read_bytes()[:-9])
    assert shapes(swaps(101)) != first


@pytest.mark.sweep
def test_a_desks_book_keeps_its_shapes_for_a_week(own_cache, tmp_path):
    days = [shapes(xvajax.load(_desk_book.write(tmp_path / str(day), 2000, 60, 2048, day))) for day in range(6)]
    assert [day == days[0] for day in days[1:]] == [True] * 5


def with_spare_dates(job, monkeypatch):
    """The engine of a job whose earlier days had more dates."""
    padded = _timeline._padded
    with monkeypatch.context() as patch:
        patch.setattr(_timeline, "_padded", lambda *given: np.pad(padded(*given), (0, 16), "edge"))
        return xvajax.Engine(job)


def on_few_paths(name):
    job = xvajax.load(MODELS / name)
    return job.replace(simulation=job.simulation.replace(paths=64))


@pytest.mark.parametrize("name", ["cir", "credit-derivatives", "heston", "structural", "equity"])
def test_spare_dates_change_no_draw(name, monkeypatch):
    job = on_few_paths(name)
    usual, longer = (
        engine._calculator.resolved.sampler.draws(0)
        for engine in (xvajax.Engine(job), with_spare_dates(job, monkeypatch))
    )
    assert len(longer.step) == len(usual.step) + 16
    jax.tree.map(lambda few, more: np.testing.assert_array_equal(more[: len(few)], few), usual, longer)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["cir", "credit-derivatives", "local-vol", "structural", "equity", "wrong-way", "bank"]
)
def test_spare_dates_change_no_figure(name, monkeypatch):
    bank = {"balance_sheet": {"default_draws": 4}, "simulation": {"paths": 2048, "grid": "6M", "seed": 1}}
    job = small_job(**bank) if name == "bank" else on_few_paths(name)
    usual, longer = (
        engine.balance_sheet() if name == "bank" else engine.xva()
        for engine in (xvajax.Engine(job), with_spare_dates(job, monkeypatch))
    )
    np.testing.assert_allclose(longer["value"], usual["value"], rtol=1e-9, atol=1e-6)


@pytest.mark.validation
def test_an_unwind_is_priced_in_a_book_with_spare_dates_that_shares_its_capital(monkeypatch):
    job = small_job(capital={"cost": "10%", "allocation": "book"}, simulation={"paths": 64, "grid": "1Y", "seed": 1})
    job = job.replace(trades=[*job.trades, swap("SHORT", end="2030-10-17")])
    usual, longer = (
        desk.incremental_xva(engine, desk.Change(unwind="SHORT")).select_dtypes("number")
        for engine in (xvajax.Engine(job), with_spare_dates(job, monkeypatch))
    )
    assert usual.abs().max(axis=None) > 0
    np.testing.assert_allclose(longer, usual, rtol=1e-9, atol=1e-6)
