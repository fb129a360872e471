"""The back-test: hedging day after day along a path of quotes, by full revaluation."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xvajax._errors import InputError
from xvajax.conventions import days
from xvajax.desk._days import Day, Roller
from xvajax.desk._inputs import all_quotes, factors, history as read_history
from xvajax.desk._menu import menu_of
from xvajax.desk._second_order import group_of
from xvajax.desk._tickets import Aims, aims_of, hedger_for
from xvajax.engine import Engine, calculator_of
from xvajax.hedging import DEVIATION, Booking, HedgeBook, Menu, worths
from xvajax.market import Quote
from xvajax.products import main_currency
from xvajax.report import Result

_PARTS = ["carry", "unhedgeable", "undealt", "second_order", "cross_gamma", "noise"]
_COLUMNS = ["date", "change", "hedge_gain", "cost", "net", "variance_removed", *_PARTS, "tickets", "turnover"]
_HALVINGS = 5


def rehedge(
    engine: Engine,
    instruments: Any,
    path: Any,
    *,
    covariance: Any = None,
    history: Any = None,
    trades: Any = None,
    held: Any = None,
    metric: str | None = None,
    risk_aversion: float | None = None,
    ridge: float | None = None,
    gamma: float = 0.0,
    default_probability: float = 0.0,
    capital: bool = False,
    sell_protection: bool | None = None,
) -> pd.DataFrame:
    """Deal the hedges of `tickets` on each date of a path of quotes, and revalue in full on the next.

    The job's date moves along the path, and its trades fix and pay. The hedges are booked as trades, which age
    likewise, and each day's tickets come on top of them. No name defaults.

    Args:
        engine: the job to run.
        instruments: what may be dealt, as in `tickets`; or `None` for the short list of `Engine.tickets`.
        path: the quotes by date, written like a `history`. Quotes that it lacks stay at the job's. A path that starts
            before the job's date is replayed from that date, with as many weekdays between its rows.
        covariance: the covariance of the quotes' moves, as in `tickets`.
        history: past quotes, from which to estimate the covariance instead.
        trades: a table of hedge trades; by default the job's. Those that `instruments` names may be dealt, and the
            others are held.
        held: the hedges held at the start, as `quote, side, notional`; by default the job's held hedges.
        metric: the adjustment to hedge; by default `total-kva`, which is the total without KVA.
        risk_aversion: the weight of the variance, per unit of currency, as in `tickets`.
        ridge: the share of each deal's own variance that counts against it.
        gamma: the weight of the second order's variance.
        default_probability: the weight of each counterparty's squared jump to default.
        capital: whether the KVA that the deals save or use counts as a cost.
        sell_protection: whether the bank may end up short of protection on a counterparty, as in `tickets`.

    Returns:
        A row for each `date` of `path` after its first, with amounts in the job's currency. `change` is the metric's
        rise since the date before, and `net` is that plus the `cost` of dealing less the `hedge_gain`, so positive is
        a loss. `variance_removed` is the share of the variance of `change` that the hedges have removed so far, before
        costs. `carry, unhedgeable, undealt, second_order, cross_gamma, noise` add up to `change` less `hedge_gain`.
        `tickets` is the number of deals on the date before, and `turnover` is the sum of their notionals.
    """
    weights = {"ridge": ridge, "gamma": gamma, "default_probability": default_probability, "capital": capital}
    aims = aims_of(engine, metric=metric, risk_aversion=risk_aversion, sell_protection=sell_protection, **weights)
    markets = read_history(engine, path, "path")
    labels, quotes = list(markets.index), all_quotes(engine, markets)
    dates, menu = _dates(engine, labels), menu_of(engine, quotes[0], instruments, trades, held)
    given = None if covariance is None and history is None else factors(engine, menu, covariance, history)
    rows, roller, progress = [], Roller(engine, menu), calculator_of(engine).workers.progress or (lambda *_: None)
    with _on(labels[0]):
        day = _first_day(engine, menu, aims)
        day = day.followed_by(day.run, roller, dates[0])[0] if dates[0] > engine.job.as_of else day
    for number in range(1, len(dates)):
        live = [menu.resolved.quotes.position(name) for name in day.engine.quote_ids]
        with _on(labels[number - 1]):
            moves = day.menu.moves if given is None else given[:, live]
            day, left, dealing = _hedged(day, moves, aims, is_first=number == 1)
        # The market moves first, on the very paths that gave the tickets. Then the date does, at the new quotes.
        with _on(labels[number]):
            moved = day.at(day.run.quotes + (move := quotes[number, live] - day.run.quotes))
            change, hedge_gain = day.values(moved) - day.values(day.run)
            parts = _split(day, left, move, change - hedge_gain)
            (later, gain), level = day.followed_by(moved, roller, dates[number]), day.values(moved)[0]
            day, rise = later, later.metric(later.run) - level
        rows.append({"change": change + rise, "hedge_gain": hedge_gain + gain, "carry": rise - gain} | parts | dealing)
        progress("Rehedging", number, len(dates) - 1)
    table = Result(rows).assign(date=pd.to_datetime(labels[1:]))
    unhedged = table["change"] - table["hedge_gain"]
    removed = 1 - unhedged.expanding().var() / table["change"].expanding().var()
    return table.assign(net=unhedged + table["cost"], variance_removed=removed)[_COLUMNS]


@contextmanager
def _on(date: dt.date) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error), f"path, on {date}") from None


def _dates(engine: Engine, given: list[dt.date]) -> list[dt.date]:
    """Return the date that the job has on each row of a path."""
    dates, as_of, last = days(given), engine.job.as_of, engine.dates[-1]
    if given[0] < as_of:
        steps = np.cumsum(np.maximum(np.busday_count(dates[:-1], dates[1:]), 1))
        dates = np.append(days(as_of), np.busday_offset(days(as_of), steps, roll="backward"))
    if dates[-1] >= last:
        raise InputError(f"takes the job to {dates[-1]}, and its last grid date is {last}; end it before that", "path")
    return dates.tolist()


def _first_day(engine: Engine, menu: Menu, aims: Aims) -> Day:
    """Return the first day, on which the held hedges are booked at no cost."""
    calculator = calculator_of(engine)
    run, weights = calculator.run(menu.quotes), calculator.weights(aims.metric, of_book=False)
    return Day(engine, menu, run, weights, HedgeBook.of(run, Booking())).with_deals(menu.held)


def _hedged(
    day: Day, moves: sparse.csr_array, aims: Aims, *, is_first: bool
) -> tuple[Day, np.ndarray, dict[str, float]]:
    """Deal a day's tickets. Return the day with them, the gradient that they leave, and their cost, number and size."""
    menu, run, booked = day.menu, day.run, day.position(booked=True)
    hedger = hedger_for(day.engine, menu, run, moves, aims, booked + day.position(booked=False))
    of_metric = hedger.gradient
    # The hedger takes what is held to be today's instruments. This is the risk by which age has made them differ.
    aged_by = day.marks.gradient(run) - booked[hedger.used] @ hedger.risk
    deviation, hedger.gradient = hedger.measures[DEVIATION], of_metric - aged_by
    hedger.measures[DEVIATION] = deviation._replace(target=moves @ hedger.gradient)
    dealt = hedger.solve(allow_idle=not is_first)
    # Less than a hundredth of a unit of currency is rounding.
    dealt = np.where(np.abs(dealt) >= 0.01, dealt, 0.0)
    day = day.with_deals(np.bincount(menu.chosen, dealt, len(booked)))
    left = of_metric - day.marks.gradient(run) - day.position(booked=False)[hedger.used] @ hedger.risk
    turnover = sum(abs(x) * _notional_worth(day, n) for n, x in zip(menu.chosen.tolist(), dealt, strict=True) if x)
    return day, left, {"cost": hedger.cost @ np.abs(dealt), "tickets": np.count_nonzero(dealt), "turnover": turnover}


def _notional_worth(day: Day, position: int) -> float:
    """Return what a notional of 1 is in the job's currency. An asset counts at its price, or a trade's strike."""
    menu, job = day.menu, day.run.resolved.job
    name, units = menu.describe(position, 1)[3], 1.0
    if position >= menu.count:
        trade = menu.firsts[position - menu.count]
        is_in_units = trade.type.startswith(("equity", "commodity")) and trade.type != "equity_swap"
        name, units = (
            name or main_currency(trade) or job.currency,
            getattr(trade, "strike", 1.0) if is_in_units else 1.0,
        )
    elif len(name) > len(job.currency):
        name = f"{'commodity' if job.quotes[position].kind.startswith('commodity') else 'equity'}/{name}"
    return abs(units) * day.run.once(worths)(name, job.as_of)


def _market_of(quote: Quote) -> str:
    """Return which of rates, credit, volatility and prices a quote belongs to."""
    last_word = group_of(quote).rpartition(" ")[2]
    markets = {"basis": "rates", "recovery": "credit", "funding": "credit", "correlation": "volatility"}
    return markets.get(last_word, last_word if last_word in ("rates", "credit", "volatility") else "prices")


def _split(day: Day, left: np.ndarray, move: np.ndarray, loss: float) -> dict[str, float]:
    """Split the `loss` that the hedges leave from a move of the quotes, given the gradient that is `left`."""
    quotes = day.run.resolved.quotes.rows
    dealable, markets = np.isin(np.arange(len(move)), list(day.menu.instruments.tickets)), list(map(_market_of, quotes))
    by_market = [move * (np.array(markets) == name) for name in dict.fromkeys(markets)]
    whole, own = _second_order(day, move), sum(_second_order(day, part) for part in by_market if part.any())
    parts = {"unhedgeable": left @ (move * ~dealable), "undealt": left @ (move * dealable)}
    parts |= {"second_order": own, "cross_gamma": whole - own}
    return parts | {"noise": loss - sum(parts.values())}


def _second_order(day: Day, move: np.ndarray) -> float:
    """Return half the second derivative of the metric less the hedges along a move, from a revaluation either way.

    If the move or its opposite cannot be calibrated, a share of each is taken.
    """

    def along(share: float) -> float:
        up, today, down = (day.values(day.at(day.run.quotes + step * share * move)) for step in (1, 0, -1))
        return float(np.subtract(*(up + down - 2 * today))) / (2 * share**2)

    for halvings in range(_HALVINGS):
        with suppress(InputError):
            return along(0.5**halvings)
    return along(0.5**_HALVINGS)
