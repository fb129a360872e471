"""Goes through a job in stages, each of which carries on with what the one before found sound."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from xvajax._errors import MOST_PROBLEMS, InputError, InputWarning, apart
from xvajax._records import Origin
from xvajax.checks._calibration import check_calibration
from xvajax.checks._findings import Finding, Findings
from xvajax.checks._quotes import Quoted
from xvajax.checks._trades import Forgiving, TradeNeeds, stand_in
from xvajax.engine import Engine, calculator_of
from xvajax.io import Folder, load
from xvajax.job import TABLES, Job, Reading, conventions_of, name_problems, read
from xvajax.market import Fixing, Quote, parse_id, usual_id
from xvajax.plausibility import Doubts

# If one of these settings is wrong, there is no telling what the book needs of the market.
_BASIC = {"as_of", "currency", "calendars", "conventions", "curves", "assets"}
_MOST_RESOLUTIONS = 10


def check(job: Job | str | os.PathLike[str], *, strict: bool = False, calibrate: bool = True) -> pd.DataFrame:
    """List all that keeps a job from running, without simulating.

    A job that can run gives its `InputWarning`s.

    Args:
        job: a job, or the path of a `job.toml` or of its folder.
        strict: count the warnings as problems.
        calibrate: also find the quotes that cannot be fitted. Without it, nothing is compiled.

    Returns:
        A table of `kind, place, name, date, message`, which is empty if nothing is wrong. `kind` is `problem`, or
        `quote` or `fixing` for one that the book still needs.
    """
    findings, where = Findings(), job.where if isinstance(job, Job) else str(job)
    try:
        # The steps of a run come first, so that this refuses just the jobs that a run does.
        _try(job if isinstance(job, Job) else load(job), findings, calibrate, strict)
    except InputError as refusal:
        with findings.noting(where):
            if isinstance(job, Job):
                _check_market(job, {name: Reading[Any]() for name in TABLES}, set(), findings, calibrate)
            else:
                _check_files(Folder(job), findings, calibrate)
        if not findings or isinstance(refusal, Doubts):
            findings.problem(refusal, where)
    return pd.DataFrame(list(findings), columns=list(Finding._fields))


def _try(job: Job, findings: Findings, calibrate: bool, strict: bool = False) -> None:
    """Do all that a run does before it simulates."""
    if tolerance := job.simulation.tolerance:
        # An engine would simulate to meet it.
        job = job.model_copy(update={"simulation": job.simulation.replace(tolerance=None)})
    engine = Engine(job, strict=strict)
    if tolerance:
        calculator_of(engine).check_tolerance(tolerance)
    calculator_of(engine).check_for_hedges("total")
    calculator_of(engine).resolved.quotes.check_values(np.asarray(engine.quotes))
    if calibrate:
        check_calibration(engine, findings)


def _check_files(folder: Folder, findings: Findings, calibrate: bool) -> None:
    settings, wrong = _settings(folder, findings)
    readings = {name: Reading[Any](is_whole=False) for name in TABLES}
    for name, kind in TABLES.items():
        with findings.noting(str(folder.path)):
            readings[name] = read(name, kind, folder.sheet(name) or (), folder.input)
        for problem in readings[name].problems:
            findings.problem(problem)
    settings |= {name: tuple(reading.records) for name, reading in readings.items()}
    job = Job.model_construct(**settings)
    unread = {
        name: {str(row.get(key)) for row in readings[name].refused} if readings[name].is_whole else None
        for name, key in (("counterparties", "counterparty"), ("netting_sets", "netting_set"))
    }
    unread |= dict.fromkeys(wrong & {"calendars", "currency"})
    for problem in islice(name_problems(job, unread), MOST_PROBLEMS):
        findings.problem(problem)
    if not findings:
        job = job.replace()
    if not wrong & _BASIC:
        _check_market(job, readings, wrong, findings, calibrate)


def _settings(folder: Folder, findings: Findings) -> tuple[dict[str, Any], set[str]]:
    """Return the sections of `job.toml` that are sound, and the names of the others."""
    origin, given, wrong = Origin(str(folder.path)), dict(folder.settings), set[str]()
    party = {"counterparty": "(none)"}
    stand_ins: dict[str, Any] = {"as_of": "2000-01-01", "currency": "EUR", "quotes": (), "trades": ()}
    stand_ins |= {"counterparties": [party], "netting_sets": [party | {"netting_set": "(none)"}]}
    for name in sorted({"as_of", "currency"} - given.keys()):
        findings.problem(InputError("is missing; give it a value", origin.place, name))
        wrong.add(name)
    try:
        job = Job(origin=origin, **(stand_ins | given))
    except InputError as error:
        findings.problem(error, origin.place)
        wrong |= {name for name in given for problem in apart(error) if f"{problem.key}.".startswith(f"{name}.")}
        job = Job(origin=origin, **(stand_ins | {name: given[name] for name in given.keys() - wrong}))
    return {name: getattr(job, name) for name in job.model_fields_set - TABLES.keys()}, wrong


def _with_ids(refused: Iterable[Mapping[str, Any]]) -> list[Quote]:
    """Return the refused quotes whose ids are sound, so that a quote with a wrong value is not also missing."""
    quotes = []
    for row in refused:
        with suppress(InputError):
            parse_id(name := usual_id(str(row.get("quote"))))
            quotes.append(Quote.model_construct(origin=row["origin"], quote=name, value=np.nan))
    return quotes


def _check_market(
    job: Job, readings: Mapping[str, Reading[Any]], wrong: set[str], findings: Findings, calibrate: bool
) -> None:
    conventions = conventions_of(job)
    fixings = Forgiving(job.as_of, conventions)
    for row in job.fixings:
        with findings.noting("fixings"):
            fixings.add(row, conventions)
    for cells in readings["fixings"].refused:
        with suppress(InputError, KeyError):
            fixing = Fixing(index=cells["index"], date=cells["date"], value=1)
            fixings.add(fixing.replace(value=stand_in(fixing.index)), conventions)
    quoted = Quoted(job, [*job.quotes, *_with_ids(readings["quotes"].refused)], conventions, findings)
    trades = TradeNeeds(job, conventions, fixings, findings)
    cleared = TradeNeeds(job, conventions, fixings, findings, cleared=True)
    if not readings["fixings"].is_whole:
        for finding in [noted for noted in findings if noted.kind == "fixing"]:
            del findings[finding]
    if readings["quotes"].is_whole:
        posted = {terms.collateral_currency[0]: terms.where for terms in job.netting_sets if terms.collateral_currency}
        quoted.need_curves(cleared.indices | trades.indices)
        currencies = {job.currency: job.where} | posted | cleared.currencies | trades.currencies
        quoted.need_currencies(currencies, with_models="models" not in wrong)
        quoted.need_credit_and_spreads()
    is_sound = all(reading.is_whole and not reading.refused for name, reading in readings.items() if name != "trades")
    if is_sound and not wrong and not any(noted.kind == "quote" for noted in findings):
        known = [Fixing(index=name, date=date, value=stand_in(name)) for name, date in trades.missing | cleared.missing]
        sets = {terms.netting_set for terms in job.netting_sets}
        sound = {"trades": [trade for trade in trades.sound if trade.netting_set in sets], "quotes": quoted.quotes.rows}
        _resolve(job, sound | {"fixings": [*job.fixings, *known]}, findings, calibrate)


def _resolve(job: Job, tables: dict[str, Any], findings: Findings, calibrate: bool) -> None:
    """Find what only the whole job shows. A quote or a trade at fault is set aside, to see what is behind it."""
    places = {finding.place for finding in findings if finding.kind == "problem"}
    for _ in range(_MOST_RESOLUTIONS):
        try:
            # Some of this job is stand-ins, which are no cause for a warning.
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                return _try(job.replace(**tables, warnings={}), findings, calibrate)
        except InputError as error:
            problems = apart(error)
            for problem in (problem for problem in problems if problem.where not in places - {job.where}):
                findings.problem(problem, job.where)
            # Setting a row aside is no help if it "needs" something of the job, since the next would need that too.
            at_fault = {problem.where for problem in problems}
            rest = {name: [row for row in tables[name] if row.where not in at_fault] for name in ("quotes", "trades")}
            if error.problem.startswith("needs") or all(len(rest[name]) == len(tables[name]) for name in rest):
                return None
            tables = tables | rest
    return findings.problem(InputError("may have more problems behind these; mend them, and check again"), job.where)
