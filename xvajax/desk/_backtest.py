"""Sets the model's forecasts, from each date of a history, beside what then happened."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pydantic import Field

from xvajax._errors import InputError, counted
from xvajax._records import Rate, Record
from xvajax.conventions import Period, days
from xvajax.desk._inputs import all_quotes, history as read_history
from xvajax.engine import Engine
from xvajax.report import Result
from xvajax.risk import MARKETS, SAMPLES, Forecaster, distance, holm, p_values, sound_distances

_LEAST_WINDOWS, _LEAST_DRAWS, _MOST_DRAWS = 20, 9_999, 1_000_000
# A window's length may miss its horizon by this share, and a day.
_SLACK = 0.1


class Backtest(NamedTuple):
    """A backtest's result. The `verdict` is `rejected` or `not rejected`, and `windows.plot()` is the chart."""

    verdict: str
    tests: pd.DataFrame
    windows: pd.DataFrame


class _Options(Record):
    horizons: Annotated[tuple[Period, ...], Field(min_length=1, max_length=12)]
    spacing: Period
    level: Annotated[Rate, Field(ge=0.001, le=0.5)]


@lru_cache(maxsize=16)
def _sound(starts: tuple[int, ...], ends: tuple[int, ...], length: int, count: int) -> np.ndarray:
    return sound_distances(np.array(starts), np.array(ends), length, count)


def _ends(dates: np.ndarray, spacing: int, lengths: np.ndarray) -> Int[np.ndarray, "date horizon"]:
    """Return the number of the date on which the window from each date ends, or −1 if there is none."""
    starts = [0]
    for number, date in enumerate(dates):
        starts += [number] * int(date >= dates[starts[-1]] + spacing)
    wanted, ends = dates[starts, None] + lengths, np.full((len(dates), len(lengths)), -1)
    nearest = np.searchsorted((dates[:-1] + dates[1:]) / 2, wanted)
    fits = (np.abs(dates[nearest] - wanted) <= _SLACK * lengths + (lengths > 1)) & (nearest > np.array(starts)[:, None])
    ends[starts] = np.where(fits, nearest, -1)
    return ends


def _markets(engine: Engine, history: Any) -> tuple[pd.DataFrame, Float[np.ndarray, "date quote"]]:
    """Return the history, and all quotes on its dates. Those that it lacks stay at the job's."""
    if history is None:
        rows = (row for row in engine.job.history if row.quote in engine.quote_ids)
        history = [{"date": row.date, "quote": row.quote, "value": row.value} for row in rows]
    past = read_history(engine, history)
    for quote in (engine.job.quotes[n] for n in past.columns.to_numpy(int)):
        if quote.expires or quote.kind == "inflation":
            problem = f"{quote.quote} is not supported in a backtest, since it ages or is not forecast"
            raise InputError(f"{problem}; remove it", "history")
    return past, all_quotes(engine, past)


def _scores(forecaster: Forecaster, markets: np.ndarray, ends: np.ndarray, items: np.ndarray, dates: Any) -> np.ndarray:
    """Return the forecasts beside the outcomes, working from the last date backwards.

    The shape is [date, horizon, (5%, 50% and 95% forecasts, outcome, its probability), item].
    """
    actual, scores = np.zeros((len(markets), len(items))), np.zeros((*ends.shape, 5, len(items)))
    needed = np.union1d(np.flatnonzero(ends.max(axis=1) >= 0), ends[ends >= 0])[::-1]
    for batch in np.split(needed, range(MARKETS, len(needed), MARKETS)):
        outcomes = forecaster(markets[batch])[..., items]
        for date in batch[~np.isfinite(outcomes).all(axis=(1, 2, 3))]:
            where = f"history, on {dates[date]}"
            raise InputError("its quotes cannot be calibrated; run the job with them to see why", where)
        actual[batch], samples = outcomes[:, 0, 0], outcomes[:, :, 1:]
        later = actual[ends[batch]][:, :, None]
        chance = (np.sum(samples < later, axis=2) + np.sum(samples == later, axis=2) / 2 + 0.5) / (SAMPLES + 1)
        scores[batch] = np.stack([*np.quantile(samples, [0.05, 0.5, 0.95], axis=2), later[:, :, 0], chance], axis=2)
    return scores


def backtest(
    engine: Engine,
    history: Any = None,
    *,
    horizons: str | Iterable[str] = ("2W", "1M", "3M"),
    spacing: str = "1W",
    level: float | str = 0.05,
    quotes_only: bool = False,
) -> Backtest:
    """Test the model's forecasts of quotes and of netting sets' values against a history.

    The trades keep today's terms, as in a book that is rolled. Values are before collateral.

    Args:
        engine: the job to run.
        history: a table of `date, quote, value`; by default the job's.
        horizons: how far ahead to forecast, as tenors.
        spacing: the least time between the starts of two forecasts.
        level: the significance level, after Holm's correction.
        quotes_only: whether to leave out the netting sets' values.

    Returns:
        A `verdict`, which is `rejected` if any test is, and two tables. `tests` has `kind, name, horizon, windows,
        distance, critical_value, p_value, holm_p_value, rejected`. `windows` has `kind, name, horizon, date, low,
        median, high, outcome, probability`: the 5%, 50% and 95% forecasts and the outcome, in the quote's unit or the
        job's currency, and the forecast chance of a lower outcome.
    """
    horizons = [horizons] if isinstance(horizons, str) else horizons
    given: dict[str, Any] = {"horizons": horizons, "spacing": spacing, "level": level}
    options = _Options(**given)
    as_of, (past, markets) = days(engine.job.as_of), _markets(engine, history)
    by_days = {int((period.after(as_of) - as_of).astype(int)): str(period) for period in options.horizons}
    tenors = dict(sorted(by_days.items()))
    dates, lengths = days(list(past.index)).astype(int), np.array(list(tenors))
    ends = _ends(dates, round(365 * options.spacing.years), lengths)
    for name, count in zip(tenors.values(), np.sum(ends >= 0, axis=0), strict=True):
        if count < _LEAST_WINDOWS:
            problem = f"has {counted(count, 'window')} of {name}, and a test needs {_LEAST_WINDOWS}"
            raise InputError(f"{problem}; add dates, or change horizons", "history")
    forecaster = Forecaster.of(engine.job, as_of + lengths)
    if not len(quoted := np.intersect1d(past.columns.to_numpy(int), forecaster.modelled)):
        raise InputError("has no quote that the model moves; add swap rates, FX rates or prices", "history")
    for missing in () if quotes_only else np.setdiff1d(forecaster.modelled, quoted):
        problem = f"has no {engine.quote_ids[missing]}, so values would move less than is forecast"
        raise InputError(f"{problem}; add it, or test the quotes only", "history")
    items = np.append(quoted, len(engine.quote_ids) + np.arange(0 if quotes_only else len(engine.netting_sets)))
    if (draws := max(_LEAST_DRAWS, math.ceil(4 * len(items) * len(tenors) / options.level))) > _MOST_DRAWS:
        raise InputError("has too many tests for its level; raise that, or test fewer netting sets", "backtest")
    kinds = {"quote": engine.quote_ids, "netting_set": engine.netting_sets}
    labels = np.array([(kind, name) for kind in kinds for name in kinds[kind]], object)[items]
    scores, tests, windows = _scores(forecaster, markets, ends, items, past.index), [], []
    for number, (length, horizon) in enumerate(tenors.items()):
        starts = np.flatnonzero(ends[:, number] >= 0)
        low, median, high, outcome, chance = scores[starts, number].transpose(1, 2, 0)
        # A set that is forecast to stay as it is, and does, has nothing to test.
        moves = np.any((low != high) | (outcome != median), axis=1)
        sound = _sound(tuple(dates[starts]), tuple(dates[ends[starts, number]]), length, draws)
        names, distances = {"kind": labels[moves, 0], "name": labels[moves, 1]}, distance(chance[moves])
        critical = np.quantile(sound, 1 - options.level)
        figures = {"distance": distances, "critical_value": critical, "p_value": p_values(distances, sound)}
        tests.append(Result(names | {"horizon": horizon, "windows": len(starts)} | figures))
        columns = {"low": low, "median": median, "high": high, "outcome": outcome, "probability": chance}
        when = {"horizon": horizon, "date": np.tile(dates[starts].astype("M8[D]"), moves.sum())}
        repeated = {key: column.repeat(len(starts)) for key, column in names.items()}
        windows.append(Result(repeated | when | {key: column[moves].ravel() for key, column in columns.items()}))
    table = pd.concat(tests, ignore_index=True)
    table["holm_p_value"] = holm(table["p_value"].to_numpy())
    table["rejected"] = table["holm_p_value"] <= options.level
    verdict = "rejected" if table["rejected"].any() else "not rejected"
    return Backtest(verdict, table, pd.concat(windows, ignore_index=True))
