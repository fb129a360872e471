"""The estimate of memory holds against XLA's own account, and work that is too large is split."""

import pytest

import xvajax
from tests.execution.books import distance, in_one_batch, options_job, pooled_job, tables
from tests.support import small_engine, small_job
from xvajax.engine import calculator_of
from xvajax.execution import _tasks


def jacobian_with_bytes(engine, split):
    """The jacobian with that split, and what XLA sets aside for its reverse pass along the paths."""
    calculator_of(engine).resolved.splits, calculator_of(engine).resolved.block_threads = [split], 1
    program = _tasks.Program(_tasks._reverse._function, _tasks._effort)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tasks, "_reverse", program)
        jacobian = engine.jacobian()
    (compiled,) = (code.compiled() for code in program._built.values())
    account = compiled.memory_analysis()
    return jacobian, account.temp_size_in_bytes + account.output_size_in_bytes


def test_a_split_reverse_pass_gives_the_same_jacobian_within_the_memory_estimated():
    engine = xvajax.Engine(small_job())
    (footprint,) = calculator_of(engine).resolved.footprints
    assert footprint.metrics % 4, "the last group of metrics should need padding"
    assert footprint.paths > footprint.block
    jacobian, size = jacobian_with_bytes(engine, split=4)
    assert distance({"risk": jacobian}, {"risk": small_engine().jacobian()}) < 1e-10
    assert size < footprint.reverse(4) < footprint.reverse(0)


@pytest.mark.sweep
def test_options_under_margin_take_the_memory_estimated_whether_split_or_not():
    job = options_job(paths=2048, training_paths=1024, grid="3M")
    csa = {"threshold": 0, "minimum_transfer": 2e4, "initial_margin": "model"}
    job = job.replace(netting_sets=[terms.replace(**csa) for terms in job.netting_sets])
    (footprint,) = calculator_of(xvajax.Engine(job)).resolved.footprints
    (whole, most), (in_parts, least) = (jacobian_with_bytes(xvajax.Engine(job), split) for split in (0, 2))
    assert distance({"risk": in_parts}, {"risk": whole}) < 1e-10
    assert least < most
    assert 0.8 < footprint.reverse(0) / most < 2
    assert 0.8 < footprint.reverse(2) / least < 2


@pytest.mark.sweep
def test_a_budget_that_no_netting_set_fits_in_changes_no_figure():
    engine = xvajax.Engine(pooled_job(compute={"memory": "1MB"}))
    assert (calculator_of(engine).resolved.splits, calculator_of(engine).resolved.pools) == ([1] * 4, 1)
    with pytest.warns(UserWarning, match="past compute.memory"):
        assert distance(tables(engine), in_one_batch()) < 1e-10


def test_a_smaller_budget_splits_a_netting_set_more_finely_and_never_refuses_it():
    job = small_job()
    job = job.replace(trades=job.trades[:1], netting_sets=job.netting_sets[:1])
    ample = calculator_of(xvajax.Engine(job)).resolved
    budget = int(0.9 * ample.need)
    tight, least = (
        calculator_of(xvajax.Engine(job.replace(compute={"memory": size}))).resolved for size in (budget, "1MB")
    )
    assert ample.splits == [0]
    assert tight.splits[0] > 0
    assert tight.threads * tight.need <= budget
    assert (least.splits, least.threads, least.sampler) == ([1], 1, ample.sampler)
    with pytest.warns(UserWarning, match=r"needs about .* past compute.memory"):
        least.warn_beyond_budget()


def test_the_estimate_falls_with_fewer_paths():
    job = small_job()
    jobs = (job.replace(simulation=job.simulation.replace(paths=paths)) for paths in (4096, 1024, 128))
    most, middle, least = (calculator_of(xvajax.Engine(job)).resolved.need for job in jobs)
    assert most > middle > least


def test_a_netting_set_past_the_machines_memory_is_refused(monkeypatch):
    monkeypatch.setattr("xvajax.resolve._partition.machine_memory", lambda: 2**20)
    with pytest.raises(xvajax.InputError, match=r"it needs about .* the machine has .* coarser simulation.grid"):
        xvajax.Engine(small_job())
