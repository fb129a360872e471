"""Measures where the time of a run goes."""

from xvajax.timing._profiler import Profiler
