"""Settings that must be in place before JAX starts."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("XDG_CACHE_HOME", str(Path(__file__).parents[1] / ".cache"))
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Small shapes spend their time compiling, so all but the validation runs compile with little optimisation."""
    if config.option.markexpr != "validation":
        flags = "--xla_backend_optimization_level=0"
        flags += " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
        os.environ.setdefault("XLA_FLAGS", flags)

    from xvajax._runtime import configure_jax

    configure_jax()


def _release_programs(most):
    """Each compiled kernel is a memory map, of which Linux allows a process 65,530. Past that XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > most:
        import jax

        from xvajax.numerics._programs import Program

        for one in gc.get_objects():
            if type(one) is Program:
                one._built.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _room_for_a_module():
    _release_programs(20_000)


@pytest.fixture(autouse=True)
def _room_for_a_test():
    _release_programs(40_000)
