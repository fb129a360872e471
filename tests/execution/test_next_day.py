"""A book's next day has the shapes of its last, and so runs the programs that are already compiled."""

import jax
import numpy as np
import pytest

import xvajax
from benchmarks import _desk_book
from tests.support import small_job, swap
from xvajax.numerics import PaddingSizes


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
