"""Holds a job's jacobian, fast path and calibration against slower routes, and writes the evidence as a page."""

from xvajax.verification._checks import FAILED, outcome
from xvajax.verification._page import page
from xvajax.verification._verify import verify
