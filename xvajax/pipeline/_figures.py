"""The pure function from quotes to adjustments, and the same run with its errors and exposure profiles."""

from functools import partial

import jax
import jax.numpy as jnp

from xvajax.adjustments._integrals import Party, adjustments, with_sums
from xvajax.calibration._credit import CreditCurve
from xvajax.calibration._model import Parameters
from xvajax.capital._formulas import cva_capital_per_ead
from xvajax.exposure._valuer import Context, Market
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._roots import nan_unless
from xvajax.numerics._statistics import quantile, standard_error
from xvajax.pipeline._market import copies, market_of
from xvajax.pipeline._paths import expected_exposures, prepare, unit_values, walk
from xvajax.pipeline._plan import Plan


def _parties(plan: Plan, context: Context, credit_quotes: Array) -> list[Party]:
    """The counterparty of each netting set, then the bank if it is named."""

    def solve(curve: CreditCurve, own_quotes: Array, levels: Array) -> Array:
        hazards, sound = curve.solve(own_quotes, plan.contracts, levels)
        return nan_unless(jnp.all(sound), curve.survival(hazards, plan.times))

    levels = context.market.levels[context.copy(jnp.arange(plan.sets))]
    survival = jax.vmap(jax.vmap(solve, (0, 0, None)))(plan.credit, credit_quotes, levels)
    return [Party(survival[:, n].T, 1 - credit_quotes[:, n, -1]) for n in range(survival.shape[1])]


def _adjust(plan: Plan, context: Context, parties: list[Party], exposures: dict[str, Array]) -> dict[str, Array]:
    capital_cost, funding = None, context.market.funding
    if capital := plan.capital:
        maturity = capital.add_ons.maturity(unit_values(plan, context)[:, 0])
        weight = capital.risk_weight + 12.5 * cva_capital_per_ead(capital.cva_weight, maturity)
        exposures = exposures | {"capital": capital.ratio * weight * exposures["ead"]}
        capital_cost = capital.cost * plan.times[:, None]
    funding = None if funding is None else jnp.moveaxis(funding, 0, -1)
    return adjustments(exposures, parties[0], parties[1] if parties[1:] else None, funding, capital_cost, plan.settings)


def figures(plan: Plan, market: Market, reversion: Array, credit_quotes: Array) -> dict[str, Array]:
    """Each adjustment [netting set], from copies of the market and each set's credit quotes [set, party, quote]."""
    context = Context(market, reversion, plan.times, plan.sets)
    return _adjust(plan, context, _parties(plan, context, credit_quotes), expected_exposures(plan, context))


@jax.jit
def evaluate(plan: Plan, quotes: Array, parameters: Parameters) -> dict[str, Array]:
    """Every adjustment and sum [netting set]."""
    # Under a caller's jit the plan is a constant, which XLA would spend many seconds folding.
    plan = jax.lax.optimization_barrier(plan)
    market = copies(market_of(plan, quotes, parameters), 1)
    return with_sums(figures(plan, market, parameters.reversion, quotes[plan.credit.quote]), plan.settings)


@pytree
class Estimate:
    """A Monte Carlo figure. The last axis is the netting sets followed by the whole book."""

    value: Array
    error: Array


def _with_book(values: Array) -> Array:
    """Append the sum of the second to last axis to that axis."""
    return jnp.concatenate([values, values.sum(axis=-2, keepdims=True)], axis=-2)


def _estimate(replications: Array) -> Estimate:
    every = _with_book(replications)
    return Estimate(every.mean(axis=-1), standard_error(every))


@partial(jax.jit, static_argnames="level")
def estimates(
    plan: Plan, market: Market, reversion: Array, quotes: Array, level: float
) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
    """The adjustments; and `epe`, `ene` and `pfe` by date, the last at the quantile `level`."""
    context = Context(copies(market, 1), reversion, plan.times, plan.sets)

    def split(values: Array) -> Array:
        return values.reshape(len(values), plan.replications, -1)

    def observe(exposures: dict[str, Array], discount: Array) -> tuple[dict[str, Array], Estimate]:
        owed = _with_book(exposures["epe"]) / discount
        pfe = Estimate(quantile(owed, level), standard_error(quantile(split(owed), level)))
        return {name: split(values).mean(axis=-1) for name, values in exposures.items()}, pfe

    exposures, pfe = walk(plan, prepare(plan, context), 0, plan.paths, observe)
    parties = _parties(plan, context, quotes[plan.credit.quote])
    replicated = jax.vmap(partial(_adjust, plan, context, parties), -1, -1)(exposures)
    xva = {name: _estimate(values) for name, values in with_sums(replicated, plan.settings).items()}
    return xva, {"epe": _estimate(exposures["epe"]), "ene": _estimate(exposures["ene"]), "pfe": pfe}
