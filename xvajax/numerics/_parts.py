"""Names for the parts of a compiled program, by which a `Profiler` divides its time."""

import re
from typing import Any

import jax

PART = re.compile(r"part\[([^\]]*)\]")


def part(name: str) -> Any:
    """Return a context, or a decorator, that names the operations traced in it. It changes no compiled code."""
    return jax.named_scope(f"part[{name}]")
