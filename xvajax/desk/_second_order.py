"""Gammas, vannas, volgas and cross-gammas."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from xvajax._errors import InputError, located
from xvajax._records import parse_number
from xvajax.engine import Engine, NewQuotes, calculator_of
from xvajax.hedging import shifts
from xvajax.job import BOOK
from xvajax.market import CURVE_KINDS, DEPENDENCE, HAZARDS, OPTIONS, Quote
from xvajax.report import Result
from xvajax.risk import along

MOST_PRODUCTS = 500


def group_of(quote: Quote) -> str:
    """Return the name of a quote's group, such as a currency's rates, their volatilities, an FX rate or credit."""
    name = quote.parts[0]
    if quote.kind in (*HAZARDS, *DEPENDENCE, "commodity_loading"):
        return "credit" if quote.kind in HAZARDS else "correlation"
    if quote.kind in (*OPTIONS, "future_vol", "basis_vol"):
        return f"{name if OPTIONS.get(quote.kind) == 'prices' else name[:3]} volatility"
    groups = dict.fromkeys(("fx", *CURVE_KINDS), name) | dict.fromkeys(("xccy", "fx_points"), "cross-currency basis")
    groups |= {"collateral": "funding"} | {kind: kind for kind in ("recovery", "funding", "correlation")}
    return groups.get(quote.kind, f"{name[:3]} rates")


def _kind(first: str, second: str) -> str:
    volatilities = first.endswith("volatility") + second.endswith("volatility")
    if first == second:
        return "volga" if volatilities else "gamma"
    return "vanna" if volatilities == 1 and "credit" not in (first, second) else "cross-gamma"


def gamma(
    engine: Engine,
    of: str | Iterable[str],
    against: str | Iterable[str] | None = None,
    *,
    metric: str = "total",
    netting_set: str = BOOK,
    quotes: NewQuotes = None,
) -> pd.DataFrame:
    """Return a block of a metric's second derivatives to the quotes.

    It takes one Hessian-vector product for each quote on the shorter side, up to 500.

    Args:
        engine: the job to run.
        of: ids of quotes, in which `*` stands for any text.
        against: ids of the other quotes; by default those of `of`.
        metric: the adjustment, such as `cva` or `total`.
        netting_set: the netting set whose metric is taken; by default the whole book.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `quote, other_quote, kind, gamma, shift, other_shift`. `gamma` is ∂²metric/∂quote∂other_quote ×
        shift × other_shift, in the job's currency: the change in one quote's sensitivity if the other rises by its
        shift. `kind` is `gamma`, `volga`, `vanna` or `cross-gamma`.
    """
    calculator = calculator_of(engine)
    run, sets, metric = calculator.run(quotes), calculator.chosen(netting_set), calculator.metric(metric, of_book=False)
    rows, columns = map(run.resolved.quotes.matching, (of, of if against is None else against))
    few, many = sorted((rows, columns), key=len)
    if len(few) > MOST_PRODUCTS:
        raise InputError(f"both sides have over {MOST_PRODUCTS} quotes, which is the limit; choose fewer on one")
    unit, positions = shifts(run.resolved.quotes, run.quotes), np.arange(len(run.quotes))
    block = np.array([(along(run, metric, sets, unit * (positions == n))[1] * unit)[many] for n in few])
    first, second = (mesh.ravel() for mesh in np.meshgrid(rows, columns, indexing="ij"))
    ids, groups = np.array(engine.quote_ids, dtype=object), list(map(group_of, engine.job.quotes))
    kinds = [_kind(groups[n], groups[m]) for n, m in zip(first, second, strict=True)]
    gammas = (block if few is rows else block.T).ravel() + 0.0
    labels = {"quote": ids[first], "other_quote": ids[second], "kind": kinds}
    return Result(labels | {"gamma": gammas, "shift": unit[first], "other_shift": unit[second]})


def gamma_along(
    engine: Engine,
    move: Mapping[str, float | str],
    *,
    metric: str = "total",
    netting_set: str = BOOK,
    quotes: NewQuotes = None,
) -> pd.DataFrame:
    """Return how a metric's sensitivities change for a move of the quotes, by one Hessian-vector product.

    Args:
        engine: the job to run.
        move: the amount that each quote rises by, such as `{"ois/*": "10bp"}`. In an id, `*` stands for any text.
        metric: the adjustment, such as `cva` or `total`.
        netting_set: the netting set whose metric is taken; by default the whole book.
        quotes: new quotes, as a whole array or by id.

    Returns:
        The columns `quote, sensitivity, change, shift`. `sensitivity` is the metric's change, in the job's currency, if
        the quote rises by `shift`; and `change` is what the move adds to that sensitivity.
    """
    calculator = calculator_of(engine)
    run, sets, metric = calculator.run(quotes), calculator.chosen(netting_set), calculator.metric(metric, of_book=False)
    direction, unit = np.zeros(len(run.quotes)), shifts(run.resolved.quotes, run.quotes)
    for pattern, amount in move.items():
        with located("move"):
            direction[run.resolved.quotes.matching(pattern)] += parse_number(amount)
    gradient, change = along(run, metric, sets, direction)
    return Result({"quote": engine.quote_ids, "sensitivity": gradient * unit, "change": change * unit, "shift": unit})
