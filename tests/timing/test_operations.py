"""The division of a compiled program's time between its parts."""

import re

import jax
import jax.numpy as jnp
import pytest

from xvajax.numerics import part
from xvajax.timing._operations import parts_of
from xvajax.timing._recorder import Recorded


def test_operations_keep_their_innermost_part_through_a_stored_trace_and_a_reverse_pass():
    def walk(state, matrix):
        def step(state, _):
            with part("outer"):
                state = jnp.sort(state, axis=0)
                with part("cash settlements"):
                    return matrix @ state, None

        return jax.lax.scan(step, state, length=100)[0].sum()

    arguments = jnp.ones((64, 64)), jnp.ones((64, 64))
    stored = jax.export.export(jax.jit(jax.grad(walk, (0, 1))))(*arguments)
    text = jax.jit(stored.call).lower(*arguments).compile().as_text()
    parts = parts_of(text)

    def found(kind):
        return [parts[name] for name in re.findall(rf"%(\S+) = .* {kind}\(", text)]

    assert found("dot") == ["cash settlements"] * 3
    assert found("sort") == ["outer"]
    assert set(found("while")) == {None}


def test_each_window_stands_for_the_time_since_the_last_and_an_interruption_counts_for_nothing():
    program = Recorded("walk", "paths", {"loop": None, "black": "caplets", "series": "collapsed", "copy": ""})
    assert program.divided(5.0) == {"": 5.0}
    program.add({"loop": [1e9], "black": [30, 30, 1e6], "series": [10]}, so_far=1.0)
    program.add({}, so_far=2.0)
    program.add({"series": [10], "copy": [20]}, so_far=4.0)
    assert program.divided(8.0) == pytest.approx({"caplets": 1.8, "collapsed": 2.2, "": 4.0})
