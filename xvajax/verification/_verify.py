"""Runs every check of a job."""

from collections.abc import Sequence

import pandas as pd

from xvajax._errors import InputError, choices, shown
from xvajax.engine import Engine, calculator_of
from xvajax.report import Result
from xvajax.verification._bumps import against_bumps
from xvajax.verification._checks import Check
from xvajax.verification._repricing import repricing
from xvajax.verification._valuers import against_plain


def verify(engine: Engine, *, kinds: str | Sequence[str] | None = None) -> dict[str, pd.DataFrame]:
    """Hold a job's jacobian against wide bumps, its fast path against the plain valuer, and its model to its quotes.

    It takes two reverse passes, and usually six revaluations for each kind of quote. A check that fails raises
    nothing: look at its `verdict`.

    Args:
        engine: the job to verify, at its own quotes.
        kinds: the kinds of quote to bump, such as `swap` and `cds`; by default all. The rest are listed as skipped.

    Returns:
        The tables by the names of their files. `verify` has a row for each check, with the columns `check, subject,
        metric, verdict, comparisons, tolerance_used, resolution, note`. A verdict is `passed`, `failed`,
        `inconclusive` or `skipped`. `verify_bumps`, `verify_valuers` and `verify_calibration` have the comparisons, and
        `verify_moves` has the shifts of the quotes. Amounts are in the job's currency, and positive is a cost.
    """
    if not isinstance(engine, Engine):
        raise InputError(f"verify takes an Engine and was given {shown(engine)}; make one with xvajax.Engine(job)")
    calculator, known = calculator_of(engine), list(dict.fromkeys(quote.kind for quote in engine.job.quotes))
    wanted = known if kinds is None else [kinds] if isinstance(kinds, str) else list(kinds)
    for kind in (kind for kind in wanted if kind not in known):
        raise InputError(f"{shown(kind)} is not a kind of quote in this job; {choices(kind, known)}", "kinds")
    if not wanted:
        raise InputError("is empty; name a kind of quote, or leave it out for all of them", "kinds")
    calculator.check_for_hedges("total")
    of_quotes, calibration = repricing(calculator)
    calculator.review_values(calculator.run())
    of_bumps, bumps, moves = against_bumps(calculator, [kind for kind in known if kind in wanted])
    of_valuers, valuers = against_plain(calculator)
    tables = {
        "verify": pd.DataFrame([*of_bumps, *of_valuers, *of_quotes], columns=Check._fields),
        "verify_bumps": bumps,
        "verify_moves": moves,
        "verify_valuers": valuers,
        "verify_calibration": calibration,
    }
    return {name: Result(table.reset_index(drop=True)) for name, table in tables.items()}
