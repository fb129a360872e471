"""Finds every quote that cannot be fitted, where a run stops at the first."""

import numpy as np
from jaxtyping import Float

from xvajax._errors import InputError
from xvajax.checks._findings import Findings
from xvajax.engine import Engine, calculator_of
from xvajax.market import curves_of

_MOST_FAILURES = 50


def check_calibration(engine: Engine, findings: Findings) -> None:
    """Calibrate, and add each quote that cannot be fitted to the findings.

    A quote at fault is given a harmless value, to see what is behind it. That compiles nothing more.
    """
    values, tried = np.array(engine.quotes), set[int]()
    positions = {quote.where: position for position, quote in enumerate(engine.job.quotes)}
    for _ in range(_MOST_FAILURES):
        try:
            calculator_of(engine).run(values).check()
            if not tried:
                engine.warnings()
            return
        except InputError as error:
            if (position := positions.get(error.where)) in tried:
                return
            findings.problem(error, engine.job.where)
            if position is None or (harmless := _harmless(engine, values, position)) is None:
                return
            tried.add(position)
            values[position] = harmless


def _harmless(engine: Engine, values: Float[np.ndarray, " quote"], position: int) -> float | None:
    """Return a harmless value for a quote, or `None` if there is none.

    It is 0 for a correlation. Otherwise it is the value of the quote before this one on its curve, or after it.
    """
    quotes = calculator_of(engine).resolved.quotes
    if "correlation" in (kind := quotes.rows[position].kind):
        return 0.0
    for points in curves_of(quotes, values, engine.job.as_of).values():
        alike = [point.position for point in points if quotes.rows[point.position].kind == kind]
        if position in alike and len(alike) > 1:
            return float(values[alike[abs(alike.index(position) - 1)]])
    return None
