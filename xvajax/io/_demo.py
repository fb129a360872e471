"""The synthetic jobs that ship with the package."""

from xvajax._runtime import DEMO
from xvajax.io._read import load
from xvajax.job import Job

STARTER = DEMO.with_name("starter")


def demo_job() -> Job:
    """Load the synthetic job that `xvajax demo` runs.

    Returns:
        The job, read from the files that ship with the package.
    """
    return load(DEMO)
