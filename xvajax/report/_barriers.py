"""The barriers of structural default models, and the CDS spreads that they give."""

from collections.abc import Iterator

import jax
import numpy as np

from xvajax.execution import Run
from xvajax.models import Firm
from xvajax.numerics import Program

_spreads = Program(Firm.par_spreads)


def barriers(run: Run) -> Iterator[tuple[str, float, float]]:
    """Yield the name, the start in years and the value of each level of a default barrier.

    Each level also has a `par_spread`, which is that of a CDS to the level's end.
    """
    resolved, seen = run.resolved, set()
    for number, firms in enumerate(resolved.credit_plan.dependence.firms if resolved.credit_plan.dependence else ()):
        party = jax.device_get(run.terms.parties[number])
        for firm, place in firms:
            if (name := resolved.job.bank if number else resolved.layout.agreements[place].counterparty) in seen:
                continue
            seen.add(name)
            barrier, ends = party.dependence["barrier"][: len(firm.knots), place], firm.times[firm.knots]
            last = resolved.as_of + np.rint(365 * ends[-1:]).astype("m8[D]")
            logs = resolved.curves.curves.log_local(resolved.job.currency, last) @ np.asarray(run.market.notes.levels)
            strength, rate = party.dependence["strength"][place], -logs[0] / ends[-1]
            spreads = np.asarray(_spreads(firm, strength, barrier, party.loss[place], rate))[firm.knots]
            for key, values in (("barrier", np.exp(barrier)), ("par_spread", spreads)):
                yield from ((f"{name}/{key}", *row) for row in zip([0.0, *ends], values, strict=False))
