"""Hedges that can be dealt: in chosen instruments, at a cost, within limits and in lots."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy import sparse

from xvajax._records import Number, Share
from xvajax.desk._first_order import jump_to_default
from xvajax.desk._hedge_capital import kva_term
from xvajax.desk._inputs import factors
from xvajax.desk._menu import menu_of
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.execution import Run
from xvajax.hedging import Hedger, Measure, Menu, paid_at_default, principal, shifts
from xvajax.job import BOOK, Hedging
from xvajax.report import HedgePlan, hedge_plan
from xvajax.risk import along

_GAMMA_FACTORS = 6


class Aims(Hedging):
    """What the tickets minimise: a job's `[hedging]`, with the further keywords of `tickets`."""

    gamma: Annotated[Number, Field(ge=0)] = 0.0
    default_probability: Share = 0.0
    capital: bool = False


def aims_of(engine: Engine, **keywords: Any) -> Aims:
    """Return the job's aims, but for the keywords that are not `None`."""
    given = {name: value for name, value in keywords.items() if value is not None}
    aims = Aims(**engine.job.hedging.model_dump() | given)
    calculator_of(engine).weights(aims.metric)
    return aims


def hedger_for(engine: Engine, menu: Menu, run: Run, moves: sparse.csr_array, aims: Aims, held: np.ndarray) -> Hedger:
    """Return the hedging problem at a run's quotes, on top of the position `held`."""
    hedger = calculator_of(engine).hedger(run, menu, moves, aims, held)
    if aims.gamma:
        hedger.measures["gamma's standard deviation"] = _second_order(engine, menu, run, moves, aims, hedger.used)
    if aims.default_probability:
        hedger.measures["jump to default"] = _defaults(engine, menu, run, aims, hedger.used)
    hedger.kva = kva_term(engine, menu, run, held) if aims.capital else None
    return hedger


def _second_order(
    engine: Engine, menu: Menu, run: Run, moves: sparse.csr_array, aims: Aims, used: np.ndarray
) -> Measure:
    calculator = calculator_of(engine)
    main = principal(moves.toarray(), shifts(run.resolved.quotes, run.quotes))[:_GAMMA_FACTORS].toarray()
    weights, sets = calculator.weights(aims.metric, of_book=False), calculator.chosen(BOOK)
    changes = [sum(weight * along(run, name, sets, move)[1] for name, weight in weights.items()) for move in main]
    of_metric = main @ np.transpose(changes)
    of_hedges = menu.curvature(run.quotes, main)[..., used].reshape(of_metric.size, -1)
    return Measure(aims.gamma, of_metric.ravel() / 2**0.5, sparse.csr_array(of_hedges / 2**0.5))


def _defaults(engine: Engine, menu: Menu, run: Run, aims: Aims, used: np.ndarray) -> Measure:
    jumps = jump_to_default(engine, metric=aims.metric, quotes=run.quotes)
    paid = paid_at_default(run.resolved, run.quotes, menu.firsts, list(jumps["counterparty"]))[:, used]
    return Measure(aims.default_probability, (jumps["loss"] - jumps["released"]).to_numpy(), paid)


def tickets(
    engine: Engine,
    instruments: Any = None,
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
    quotes: NewQuotes = None,
) -> HedgePlan:
    """Return the deals that minimise `risk_aversion` × the variance left, plus their cost.

    With the engine alone, this is the short list of `Engine.tickets`. What is not given comes from the job's
    `[hedging]` and its tables.

    Args:
        engine: the job to run.
        instruments: ids of quotes, or a table of `quote` or `trade`, with `bid_offer`, `cost`, `limit` and `lot`. Every
            one of them is dealt that helps at all, so the list is not kept short.
        covariance: that of the quotes' moves as decimals: `quote, other_quote, covariance`, or a square DataFrame.
        history: in its place, `date, quote, value`, or a DataFrame by date with a column for each quote.
        trades: a table of trades. Those that `instruments` names may be dealt, and the others are held.
        held: a table of `quote, side, notional`; by default the job's held hedges.
        metric: the book's adjustment to hedge; by default `total-kva`, which is the total without KVA.
        risk_aversion: per unit of currency; by default 1 over the unhedged standard deviation, or 50 times that
            for the short list.
        ridge: the share of each deal's own variance that counts against it, which keeps like deals from offsetting.
        gamma: the weight of the second order's variance, over the six largest factors; 1 is its true size.
        default_probability: the weight of each counterparty's squared jump to default.
        capital: whether the KVA that the deals save or use counts as a cost.
        sell_protection: whether the bank may end up short of protection on a counterparty. By default it may only if
            the metric is `total` or KVA.
        quotes: new quotes, as a whole array or by id.

    Returns:
        Three tables. `tickets` has `quote, trade, side, notional, currency, instrument, cost, risk_removed, level,
        maturity`, with each notional positive. `summary` has `measure, before, after`, in the job's currency. `risk`
        has `quote, before, after, shift, unit, move, dealable`: the change in the metric less the hedges' value, in the
        job's currency, if the quote rises by `shift`; and the standard deviation of the quote's `move`.
    """
    weights = {"ridge": ridge, "gamma": gamma, "default_probability": default_probability, "capital": capital}
    aims = aims_of(engine, metric=metric, risk_aversion=risk_aversion, sell_protection=sell_protection, **weights)
    run = calculator_of(engine).run(quotes)
    menu = menu_of(engine, run.quotes, instruments, trades, held)
    hedger = hedger_for(engine, menu, run, factors(engine, menu, covariance, history), aims, menu.held)
    return hedge_plan(hedger, hedger.solve())
