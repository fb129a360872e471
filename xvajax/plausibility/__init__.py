"""Compares each number of a job with what the rest of the job says, and warns of what is possible but unusual."""

from xvajax.plausibility._review import Doubts, Review
