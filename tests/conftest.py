"""Settings that must be in place before JAX starts."""

import gc
import os
import time
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("XDG_CACHE_HOME", str(Path(__file__).parents[1] / ".cache"))
# The workers have a core each, on which further threads for small matrices would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
_next_look = 0.0


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile as for a user, which pays on many paths")


def pytest_configure(config):
    """Small shapes spend their time tracing and compiling, so both are made as cheap as they can be."""
    if not config.getoption("optimise"):
        flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        flags += " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
        os.environ.setdefault("XLA_FLAGS", flags)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # Traces are millions of objects that live on, and that the collector would scan in vain.
    gc.set_threshold(200_000, 30, 100)

    from tests import shapes

    shapes.check_shapes_of("xvajax")

    from xvajax._host import configure_jax, dispatch_inline

    dispatch_inline()
    configure_jax()


@pytest.fixture(autouse=True)
def _room_for_a_test():
    """Tests compile with `jax.jit` too, and some count the programs that are built, so none may go in the middle."""
    global _next_look
    from xvajax.numerics._programs import release_programs

    # Counting the memory maps takes longer than most tests do, and a second's work adds few of them.
    if time.process_time() > _next_look:
        release_programs(past=0.5)
        _next_look = time.process_time() + 1


@pytest.fixture(autouse=True)
def _optimise_many_paths(request, monkeypatch):
    """Unoptimised code runs about four times as slowly, which on many paths costs more than it saves in compiling."""
    from xvajax.numerics._programs import _OPTIONS

    if request.node.get_closest_marker("many_paths") and not request.config.getoption("optimise"):
        monkeypatch.setitem(_OPTIONS, "full", _OPTIONS["some"])
