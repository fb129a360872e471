"""The two JAX settings that xvajax touches. This module imports JAX only when it must."""

import os
import sys
from pathlib import Path


def prefer_float64() -> None:
    """Turn on float64, unless `JAX_ENABLE_X64` has been set either way."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def prefer_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given another."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
        compilation_cache.set_cache_dir(str(Path(home, "xvajax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        compilation_cache.reset_cache()
