"""From the market to all that the paths need of it."""

from typing import Any

import jax
import jax.numpy as jnp

from xvajax.exposure._valuer import Context, Market, Today
from xvajax.models._states import Move
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._stages import Stage
from xvajax.pipeline._plan import BookPlan


@pytree
class Prepared:
    """All that depends on the market and not on paths. The first axis is the dates, but for contracts."""

    move: Move
    valuers: dict[str, Any]
    margin: dict[str, Any] | None
    csa_growth: Array | None  # [date, netting set]: undoes CSA discounting up to the date
    accrued: dict[str, Array]  # by grid date, as in `Rates`


@pytree
class BookNotes:
    """Whether the fast path is accurate in each currency, and today's values of the options."""

    accurate: Array
    options: list[Today]


def context_of(market: Market, plan: BookPlan, reversion: Array) -> Context:
    """From copies of the market."""
    rates, margin = plan.mitigants.rates, plan.mitigants.margin
    collateral = rates.accrued(market.levels, market.spreads) if rates else None
    return Context(
        market, reversion, plan.bounds, plan.times, plan.rows, rates, collateral, bool(margin and margin.needs_deltas)
    )


@Stage
def prepare(market: Market, plan: BookPlan, reversion: Array) -> tuple[Prepared, BookNotes]:
    """From copies of the market."""
    rates, margin, grid, sets = plan.mitigants.rates, plan.mitigants.margin, plan.positions.grid, jnp.arange(plan.sets)
    context = context_of(market, plan, reversion)
    collateral = context.collateral_accrued
    log_units = jax.vmap(plan.log_unit_value)(market.levels).reshape(len(market.levels), len(plan.times), -1)
    accrued = {side: weights @ market.spreads.T for side, weights in plan.funding.items()}
    if "capital/funding_share" in plan.prices:
        accrued["discount"] = -log_units[:, grid, 0].T
    if rates:
        accrued["collateral"] = rates.at(collateral, sets, plan.times[grid, None])
    prepared = Prepared(
        Move.of(market.steps, jnp.exp(log_units)),
        {name: valuer.prepare(context) for name, valuer in plan.valuers.items()},
        margin.prepare(context) if margin else None,
        1 / rates.discount(collateral, sets, plan.times[:, None]) if rates and rates.any_discounts else None,
        accrued,
    )
    valuers: dict[str, Any] = plan.valuers
    accurate = jnp.ones(len(reversion), bool)
    for fast in filter(None, (valuers.get("collapsed"), getattr(valuers.get("bermudans"), "underlying", None))):
        accurate &= fast.accurate(context)
    options = [one.today(prepared.valuers[name]) for name, one in valuers.items() if hasattr(one, "today")]
    return prepared, BookNotes(accurate, options)
