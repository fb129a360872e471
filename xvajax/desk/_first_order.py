"""Sensitivities other than the jacobian's, and the jump at a default."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xvajax._errors import InputError
from xvajax.desk._inputs import one_of
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.execution import Run, estimates, simulate, with_book
from xvajax.hedging import paid_at_default
from xvajax.job import booked_hedges
from xvajax.pipeline import WEIGHTED
from xvajax.report import Result, sparse_rows
from xvajax.risk import Jacobian

_BASIS_POINT, _POINT = 1e-4, 0.01


def sensitivities(
    engine: Engine, *, to: str = "quotes", model: str = "recalibrated", metric: str = "total", quotes: NewQuotes = None
) -> pd.DataFrame:
    """Return a metric's sensitivities to the quotes, to zero rates or to the model's parameters.

    Args:
        engine: the job to run.
        to: `quotes`; `zero-rates`, continuously compounded, at each curve's pillars; or the model's `parameters`.
        model: whether volatilities and mean reversions are `recalibrated` as a factor moves, or are `held`.
        metric: the adjustment, such as `cva` or `total`.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `netting_set, metric, factor, date, sensitivity, shift`. `sensitivity` is the metric's change, in
        the job's currency, if the factor rises by `shift`. `date` is a zero rate's pillar, or the date from which a
        parameter applies.
    """
    base, metric = calculator_of(engine).run(quotes), calculator_of(engine).metric(metric, of_book=False)
    shifted: Any = None if one_of(to, ("quotes", "zero-rates", "parameters"), "to") == "quotes" else to
    plan = replace(base.market_plan, held=one_of(model, ("recalibrated", "held"), "model") == "held", shifted=shifted)
    factors = {"quotes": _quotes, "zero-rates": _zero_rates, "parameters": _parameters}[to](base)
    run = Run(base.resolved, np.append(base.quotes, np.zeros(len(factors) * bool(shifted))), base.workers, plan)
    run.share(base, simulate)
    jacobian = Jacobian(run)
    jacobian.compute([metric], [metric])
    real = np.flatnonzero(factors["shift"])
    columns = real + len(base.quotes) * bool(shifted)
    by_set, of_book = jacobian.by_set[metric][:, columns], jacobian.of_book[metric][columns]
    rows = sparse_rows(engine.netting_sets, {metric: by_set}, {metric: of_book})
    by_factor = factors.iloc[real[rows.pop("position")]].reset_index(drop=True)
    by_factor.insert(2, "sensitivity", rows.pop("derivative") * by_factor["shift"] + 0.0)
    return pd.concat([Result(rows), by_factor], axis=1)


def _quotes(run: Run) -> pd.DataFrame:
    quotes = zip(run.resolved.quotes.rows, run.quotes, strict=True)
    rows = [(quote.quote, pd.NaT, quote.shift(value)[0]) for quote, value in quotes]
    return Result(rows, columns=["factor", "date", "shift"])


def _zero_rates(run: Run) -> pd.DataFrame:
    plan = run.resolved.curves
    names = [instrument.curve for instrument in plan.instruments if instrument.curve]
    return Result({"factor": names, "date": plan.pillars[: len(names)], "shift": _BASIS_POINT})


def _parameters(run: Run) -> pd.DataFrame:
    """Return each model parameter's name, first date and shift. Segments that a volatility lacks get a shift of 0."""
    drivers, as_of, rows = run.resolved.model.drivers, run.resolved.as_of, []
    for smile in drivers.smiles:
        raise InputError(f"parameters are not supported with the smile of {smile.name}; use quotes", key="to")
    rates = [unit.rate for unit in drivers.units.values() if not unit.fades]
    for name, starts in zip(drivers.names, drivers.bounds[:, :-1], strict=True):
        shift = (_BASIS_POINT if name in rates else _POINT) * bool(name)
        rows += [
            (f"{name}/volatility", as_of + np.timedelta64(round(365 * min(start, 100)), "D"), shift * (start < 1e3))
            for start in starts
        ]
    reverting = drivers.names[: len(drivers.currencies)]
    rows += [(f"{name}/mean_reversion", as_of, _POINT * bool(name)) for name in reverting]
    return Result(rows, columns=["factor", "date", "shift"])


def jump_to_default(engine: Engine, *, metric: str = "total", quotes: NewQuotes = None) -> pd.DataFrame:
    """Return the cost to the bank if each counterparty defaults today.

    Args:
        engine: the job to run.
        metric: the adjustment that the default releases. It cannot be `dva` or `fba`.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `counterparty, exposure, recovery, loss, released, hedged, jump`, with amounts in the job's
        currency. `loss` is (1 − recovery) × today's `exposure`, after any jump at the default. `jump` is the loss, less
        the metric that is `released`, less what the job's held CDS pay (`hedged`), so positive is a cost.

    Examples:
        In the job of `xvajax init my-job`, a default of `UTILITY` today would release more CVA than it loses.

        >>> import xvajax
        >>> from xvajax import desk
        >>> engine = xvajax.Engine(xvajax.load("my-job"))
        >>> row = desk.jump_to_default(engine, metric="cva").set_index("counterparty").loc["UTILITY"]
        >>> print(f"loss {row.loss:.2e}, released {row.released:.2e}, jump {row.jump:.2e}")
        loss 9.27e+03, released 1.59e+05, jump -1.50e+05
    """
    run = calculator_of(engine).run(quotes)
    weights = calculator_of(engine).weights(metric, of_book=False)
    if metric in ("dva", "fba"):
        raise InputError(f"{metric} does not provide for a counterparty's default; use cva or total", key="metric")
    estimated = run.once(estimates)
    first = np.searchsorted(run.resolved.layout.owner, np.arange(len(engine.netting_sets)))
    profiles = run.once(simulate).profiles
    by_set = {
        "counterparty": [netting_set.counterparty for netting_set in engine.job.netting_sets],
        "exposure": with_book(run.aggregator.reported, profiles.get(WEIGHTED + "epe", profiles["epe"]))[0, :-1, 0],
        "recovery": run.quotes[run.credit_quotes[first, 0, -1]],
        "released": sum(weight * estimated.xva[name].value[:-1] for name, weight in weights.items()),
    }
    booked = booked_hedges(engine.job)
    held = np.append(calculator_of(engine).held, [trade.notional for trade in booked])
    rules = {"exposure": "sum", "recovery": "first", "released": "sum"}
    table = pd.DataFrame(by_set).groupby("counterparty", sort=False).agg(rules)
    table.insert(2, "loss", (1 - table["recovery"]) * table["exposure"])
    table["hedged"] = paid_at_default(run.resolved, run.quotes, booked, list(table.index)) @ held
    return Result(table.assign(jump=table["loss"] - table["released"] - table["hedged"]).reset_index())
