"""Compiled programs on threads, and in a process that lives long."""

import sys
from unittest.mock import MagicMock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.cli.test_commands import python
from xvajax.numerics import _programs, compiling_ahead

MANY_SHAPES = """
import jax.numpy as jnp, numpy as np
from xvajax._runtime import share_of_memory_maps as used
from xvajax.numerics import _programs

total = _programs.Program(lambda values: jnp.cumsum(values * 2)[-1])
total(np.ones(1))
start = used()
for size in range(2, 32):
    total(np.ones(size))
_programs._MOST_MAPS = limit = used()
shares = [used() for size in [*range(32, 152), 2] if total(np.ones(size)) == 2 * size]
print(len(shares), (max(shares) - start) / (limit - start))
"""


@pytest.mark.validation
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
def test_programs_are_released_before_the_memory_maps_run_out():
    """150 programs would take five times the maps of the first 30."""
    done = python("-c", MANY_SHAPES)
    assert done.returncode == 0, done.stderr
    right, growth = map(float, done.stdout.split())
    assert right == 121
    assert growth < 2


def solved(matrices, targets):
    return jnp.linalg.solve(matrices, targets)


@pytest.mark.parametrize(("batch", "turns"), [((), 0), ((5,), 1)])
def test_only_batched_lapack_calls_take_turns(monkeypatch, batch, turns):
    """The second program reads the first one's trace from the disk."""
    monkeypatch.setattr(_programs, "LAPACK_TURN", lock := MagicMock())
    for count in (1, 2):
        found = _programs.Program(solved)(np.broadcast_to(2 * np.eye(3), (*batch, 3, 3)), np.ones((*batch, 3, 2)))
        np.testing.assert_allclose(found, 0.5)
        assert lock.__enter__.call_count == count * turns


def test_a_rehearsal_traces_each_program_once_and_leaves_no_zeros_behind():
    traced, seen = [], []

    def program(function):
        # A function among the arguments' layout keeps the trace off the disk, so it is new in every run of this test.
        return _programs.Program(lambda call, values: traced.append(function) or call(values))

    first, second = program(jnp.cumsum), program(jnp.sum)

    def run():
        sums = first(jax.tree_util.Partial(jnp.cumsum), np.arange(4.0))
        seen.append(float(second(jax.tree_util.Partial(jnp.sum), sums)))
        if not seen[-1]:
            raise ValueError("a check refuses the zeros")

    for _ in range(2):
        with compiling_ahead(run):
            run()
    assert seen == [0, 10, 10]
    assert traced == [jnp.cumsum, jnp.sum]
