"""Hedges that can be dealt: in chosen instruments, at a cost, within limits and in lots."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from pydantic import Field

from xvajax._errors import InputError
from xvajax._records import Name, Number, Record, Share
from xvajax.desk._first_order import jump_to_default, protection
from xvajax.desk._hedge_capital import kva_term
from xvajax.desk._inputs import factors, place, shifts
from xvajax.desk._menu import Menu
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.execution import Run
from xvajax.hedging import Problem, whole_lots
from xvajax.job import BOOK
from xvajax.report import Result
from xvajax.risk import along

_GAMMA_FACTORS = 6
_Weight = Annotated[Number, Field(ge=0)]


class HedgePlan(NamedTuple):
    """The hedges to deal, and what they do.

    Attributes:
        tickets: `quote, trade, side, notional, currency, instrument, cost`.
        summary: `measure, before, after`, in the job's currency.
        risk: `quote, before, after, shift`: the sensitivity of the metric less the hedges' value.
    """

    tickets: pd.DataFrame
    summary: pd.DataFrame
    risk: pd.DataFrame


class Aims(Record):
    """The keywords of `tickets` that say what is minimised."""

    metric: Name = "total"
    risk_aversion: Annotated[Number, Field(gt=0)] | None = None
    ridge: _Weight = 1e-3
    gamma: _Weight = 0.0
    default_probability: Share = 0.0
    capital: bool = False


class Hedger:
    """The hedging problem at one set of quotes.

    Each measure of risk is a vector for the metric, less a matrix times the positions in use.
    """

    def __init__(self, menu: Menu, run: Run, moves: np.ndarray, aims: Aims, held: np.ndarray) -> None:
        engine, self.menu, self.aims, self.held = menu.engine, menu, aims, held
        self.used = np.append(menu.chosen, np.setdiff1d(np.flatnonzero(held), menu.chosen))
        self.gradient, self.risk = calculator_of(engine).gradient(run, aims.metric, BOOK), menu.risk(run, self.used)
        self.measures = {"standard deviation": (1.0, moves @ self.gradient, moves @ self.risk.T)}
        if aims.gamma:
            main, metric = moves[:_GAMMA_FACTORS], calculator_of(engine).metric(aims.metric, of_book=False)
            sets = calculator_of(engine).chosen(BOOK)
            metric_gamma = main @ np.transpose([along(run, metric, sets, move)[1] for move in main])
            hedge_gamma = menu.curvature(run.quotes, main)[..., self.used].reshape(metric_gamma.size, -1)
            deviations = metric_gamma.ravel() / 2**0.5, hedge_gamma / 2**0.5
            self.measures["gamma's standard deviation"] = aims.gamma, *deviations
        if aims.default_probability:
            jumps = jump_to_default(engine, metric=aims.metric, quotes=run.quotes)
            cover = protection(engine, run.quotes).reindex(self.used)
            is_on_name = jumps["counterparty"].to_numpy()[:, None] == cover["counterparty"].to_numpy()
            paid = is_on_name * cover["pays"].fillna(0).to_numpy(float)
            lost = (jumps["loss"] - jumps["released"]).to_numpy()
            self.measures["jump to default"] = aims.default_probability, lost, paid
        self.kva, chosen = kva_term(menu, run, held) if aims.capital else None, np.arange(len(menu.chosen))
        # A quote's own instrument gains this much for each unit that the quote rises.
        own_risk = np.abs(self.risk[chosen, np.minimum(menu.chosen, menu.count - 1)])
        self.cost = menu.column("cost", 0.0) + menu.column("bid_offer", 0.0) / 2 * own_risk

    def left(self, dealt: np.ndarray) -> dict[str, np.ndarray]:
        """Return what is left of each measure, after the held hedges and these notionals of the chosen instruments."""
        position = self.position(dealt)[self.used]
        return {name: target - effect @ position for name, (_, target, effect) in self.measures.items()}

    def position(self, dealt: np.ndarray) -> Float[np.ndarray, " position"]:
        """Return the held hedges plus these notionals of the chosen instruments."""
        return self.held + np.bincount(self.menu.chosen, dealt, len(self.held))

    def solve(self) -> Float[np.ndarray, " instrument"]:
        """Return the signed notional to deal in each chosen instrument."""
        menu, held, count = self.menu, self.held[self.menu.chosen], len(self.menu.chosen)
        weights, targets, effects = zip(*self.measures.values(), strict=True)
        # By default, being rid of all the unhedged risk is worth one standard deviation of it.
        variance = sum(weight * unhedged @ unhedged for weight, unhedged in zip(weights, targets, strict=True))
        scales = np.sqrt((self.aims.risk_aversion or 1 / (np.sqrt(variance) or 1)) * np.array(weights))
        limit, lot, risks = menu.column("limit", np.inf), menu.column("lot", 0.0), self.left(0 * held).values()
        target = np.concatenate([scale * risk for scale, risk in zip(scales, risks, strict=True)])
        effect = np.concatenate([scale * matrix[:, :count] for scale, matrix in zip(scales, effects, strict=True)])
        lower, upper = np.where(menu.chosen < menu.count, -limit, 0) - held, limit - held
        least, most = whole_lots(lower, upper, np.where(lot > 0, lot, 1))
        is_idle, is_stuck = np.ravel(~effect.any(axis=0)), (lot > 0) & (least > most)
        for row, idle, stuck in zip(menu.terms.values(), is_idle, is_stuck, strict=True):
            where = place(row, "instruments")
            if idle:
                raise InputError(f"{row.quote or row.trade} does not move under the covariance; add it there", where)
            if stuck:
                raise InputError("no whole number of lots brings the position within the limit; raise it", where)
        return Problem(target, effect, self.aims.ridge, self.cost, lower, upper, lot, self.kva).solve()


def tickets(
    engine: Engine,
    instruments: Any,
    *,
    covariance: Any = None,
    history: Any = None,
    trades: Any = (),
    held: Any = None,
    metric: str = "total",
    risk_aversion: float | None = None,
    ridge: float = 1e-3,
    gamma: float = 0.0,
    default_probability: float = 0.0,
    capital: bool = False,
    quotes: NewQuotes = None,
) -> HedgePlan:
    """Return the deals that minimise `risk_aversion` × the variance left, plus their cost.

    Args:
        engine: the job to run.
        instruments: ids of quotes, or a table of `quote` or `trade`, with `bid_offer`, `cost`, `limit` and `lot`.
        covariance: that of the quotes' moves as decimals: `quote, other_quote, covariance`, or a square DataFrame.
        history: in its place, `date, quote, value`, or a DataFrame by date with a column for each quote.
        trades: a table of trades. Those that `instruments` names may be dealt, and the others are held.
        held: a table of `quote, side, notional`; by default the job's held hedges.
        metric: the book's adjustment to hedge.
        risk_aversion: per unit of currency; by default 1 over the unhedged standard deviation.
        ridge: the share of each deal's own variance that counts against it, which keeps like deals from offsetting.
        gamma: the weight of the second order's variance, over the six largest factors; 1 is its true size.
        default_probability: the weight of each counterparty's squared jump to default.
        capital: whether the KVA that the deals save or use counts as a cost.
        quotes: new quotes, as a whole array or by id.

    Returns:
        Three tables. `tickets` has `quote, trade, side, notional, currency, instrument, cost`, with each notional
        positive. `summary` has `measure, before, after`, in the job's currency. `risk` has `quote, before, after,
        shift`: the change in the metric less the hedges' value, in the job's currency, if the quote rises by `shift`.
    """
    weights: dict[str, Any] = {"ridge": ridge, "gamma": gamma, "default_probability": default_probability}
    aims = Aims(metric=calculator_of(engine).metric(metric), risk_aversion=risk_aversion, capital=capital, **weights)
    run = calculator_of(engine).run(quotes)
    moves, menu = factors(engine, run.quotes, covariance, history), Menu(engine, run.quotes, instruments, trades, held)
    dealt = (hedger := Hedger(menu, run, moves, aims, menu.held)).solve()
    # Less than a hundredth of a unit of currency is rounding.
    rows = [
        (*menu.describe(n, x), abs(x), abs(x) * cost)
        for n, x, cost in zip(menu.chosen, dealt, hedger.cost, strict=True)
        if abs(x) >= 0.01
    ]
    deals = Result(rows, columns=["quote", "trade", "side", "currency", "instrument", "notional", "cost"])
    unit, summary, risk = shifts(engine, run.quotes), dict[str, dict](), {}
    for when, notionals in (("before", 0 * dealt), ("after", dealt)):
        risk[when] = (hedger.gradient - hedger.position(notionals)[hedger.used] @ hedger.risk) * unit + 0.0
        summary[when] = {name: np.linalg.norm(left) for name, left in hedger.left(notionals).items()}
        summary[when] |= {"risk outside the covariance": np.abs(risk[when])[~moves.any(axis=0)].sum()}
        summary[when] |= {"kva": hedger.kva(notionals)[0]} if hedger.kva else {}
        summary[when] |= {"cost": hedger.cost @ np.abs(notionals)}
    return HedgePlan(
        deals[["quote", "trade", "side", "notional", "currency", "instrument", "cost"]],
        Result(summary).rename_axis("measure").reset_index(),
        Result({"quote": engine.quote_ids, **risk, "shift": unit}),
    )
