"""Settings that must be in place before JAX starts."""

import os
from importlib.metadata import version
from pathlib import Path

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
