"""Full revaluation in other markets."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from xvajax._errors import InputError, located
from xvajax._records import Name, Number, Record
from xvajax.desk._inputs import history as read_history, place, table
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.execution import Run, Workers, estimates, in_order
from xvajax.hedging import past_moves
from xvajax.job import BOOK
from xvajax.market import is_written_in
from xvajax.report import Result

HEDGES = "hedges"


class Move(Record):
    """In a scenario, the quotes that match rise by `shift`, or by the share `relative`, or take a `value`."""

    scenario: Name
    quote: Name
    shift: Number | None = None
    relative: Number | None = None
    value: Number | None = None

    @classmethod
    def _is_rate(cls, column: str, cells: Mapping[str, Any], unit: str) -> bool:
        return column == "relative" or (column in ("shift", "value") and is_written_in(cells.get("quote"), unit))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.shift, self.relative, self.value].count(None) != 2:
            raise InputError("needs one of shift, relative and value; give exactly one")
        return self


def _markets(engine: Engine, today: np.ndarray, scenarios: Any, history: Any, days: int) -> dict[str, np.ndarray]:
    if (scenarios is None) == (history is None):
        raise InputError("needs either scenarios or a history; give exactly one")
    if scenarios is None:
        past = read_history(engine, history)
        if not isinstance(days, int) or not 0 < days < len(past):
            problem = f"{days} is not from 1 to {len(past) - 1}, which the history allows"
            raise InputError(f"{problem}; change it", key="days")
        return dict(
            zip(
                map(str, past.index[days:]),
                today + past_moves(calculator_of(engine).resolved.quotes, past, today, days),
                strict=True,
            )
        )
    markets, known = dict[str, np.ndarray](), calculator_of(engine).resolved.quotes
    for row in table("scenarios", Move, scenarios, engine.job.input):
        with located(place(row, "scenarios")):
            market, positions = markets.setdefault(row.scenario, today.copy()), known.matching(row.quote)
        moved = market[positions] * (1 + (row.relative or 0)) + (row.shift or 0)
        market[positions] = moved if row.value is None else row.value
    return markets


def _hedges_costs(engine: Engine, base: Run, markets: list[np.ndarray]) -> list[float]:
    """Return minus the gain of the job's hedges in each market; or an empty list if it holds none."""
    if not (engine.job.held_hedges or engine.job.hedge_trades):
        return []
    menu = base.once(calculator_of(engine).menu)
    return [-float(menu.values(market, base.quotes) @ menu.held) for market in markets]


def stress(
    engine: Engine, scenarios: Any = None, *, history: Any = None, days: int = 1, quotes: NewQuotes = None
) -> pd.DataFrame:
    """Revalue the book under each scenario, recalibrated in full and on the same paths.

    Args:
        engine: the job to run.
        scenarios: a table of `scenario, quote` and one of `shift`, `relative` and `value`. Its rows apply in turn.
        history: past quotes, in place of `scenarios`. Each of its moves is a scenario, named by its last date.
        days: the number of the history's dates that each move spans.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `scenario, netting_set, metric, value, change, problem`. `value` and its `change` from today are in
        the job's currency, and positive is a cost. The metric `hedges` is the cost of the job's held hedges: minus
        their gain. A scenario that cannot be calibrated has one row, with its `problem`.
    """
    calculator = calculator_of(engine)
    base = calculator.run(quotes)
    markets = list(_markets(engine, base.quotes, scenarios, history, days).items())
    today, resolved, workers = engine.xva(quotes), base.resolved, base.workers
    # A job of several batches already keeps the cores busy.
    threads, inner = resolved.threads if resolved.tasks == 1 else 1, Workers(workers.threads, workers.client)
    costs = _hedges_costs(engine, base, [market for _, market in markets])

    def revalued(number: int) -> pd.DataFrame:
        try:
            figures = calculator.tables.xva(Run(resolved, markets[number][1], inner).once(estimates).xva)
        except (InputError, FloatingPointError) as error:
            return Result({"netting_set": [BOOK], "metric": "total", "problem": str(error)})
        figures = figures.drop(columns="std_error").assign(change=figures["value"] - today["value"], problem="")
        if costs:
            cost = costs[number]
            problem = "" if np.isfinite(cost) else "a hedge's curve cannot be fitted"
            row: list[str | float] = [BOOK, HEDGES, cost, cost, problem]
            figures.loc[len(figures)] = row
        return figures

    def named() -> Iterator[pd.DataFrame]:
        for done, figures in enumerate(in_order(revalued, len(markets), threads), 1):
            if workers.progress:
                workers.progress("Stressing", done, len(markets))
            yield figures.assign(scenario=markets[done - 1][0])

    columns = ["scenario", "netting_set", "metric", "value", "change", "problem"]
    return pd.concat(list(named()) or [Result()], ignore_index=True).reindex(columns=columns)
