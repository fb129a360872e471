"""The pure function from quotes to adjustments, and the same run with its errors and exposure profiles."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from xvajax.adjustments._integrals import Party, adjustments, with_sums
from xvajax.calibration._model import Parameters
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._statistics import quantile, standard_error
from xvajax.pipeline._market import calibrate, copies, credit
from xvajax.pipeline._paths import Prepared, Simulator, prepare
from xvajax.pipeline._plan import BookPlan, Plan


def _adjust(plan: BookPlan, prepared: Prepared, parties: list[Party], exposures: dict[str, Array]) -> dict[str, Array]:
    capital_cost = None
    if plan.capital:
        exposures = exposures | {"capital": prepared.capital_per_ead * exposures["ead"]}
        capital_cost = plan.capital.cost * plan.times[:, None]
    bank = parties[1] if parties[1:] else None
    return adjustments(exposures, parties[0], bank, prepared.funding, capital_cost, plan.settings)


def figures(simulator: Simulator, prepared: Prepared, parties: list[Party]) -> dict[str, Array]:
    """Each adjustment [netting set]."""
    return _adjust(simulator.plan, prepared, parties, simulator.expected_exposures(prepared))


@jax.jit
def evaluate(plan: Plan, quotes: Array, parameters: Parameters) -> dict[str, Array]:
    """Every adjustment and sum [netting set]."""
    # Under a caller's jit the plan is a constant, which XLA would spend many seconds folding.
    plan = jax.lax.optimization_barrier(plan)
    market = copies(calibrate(quotes, plan.market, parameters), 1)
    parties = credit((market.levels, quotes[plan.credit.curves.quote]), plan.credit)
    prepared = prepare(market, plan.book, parameters.reversion)
    simulator = Simulator(plan.book, plan.draws, parameters.reversion)
    return with_sums(figures(simulator, prepared, parties), plan.book.settings)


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


@partial(jax.jit, static_argnames=("replications", "level"))
def estimates(
    simulator: Simulator, prepared: Prepared, parties: list[Party], replications: int, level: float
) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
    """The adjustments; and `epe`, `ene` and `pfe` by date, the last at the quantile `level`."""

    def split(values: Array) -> Array:
        return values.reshape(len(values), replications, -1)

    def observe(exposures: dict[str, Array], discount: Array) -> tuple[dict[str, Array], Estimate]:
        owed = _with_book(exposures["epe"]) / discount
        pfe = Estimate(quantile(owed, level), standard_error(quantile(split(owed), level)))
        return {name: split(values).mean(axis=-1) for name, values in exposures.items()}, pfe

    # With no derivative to take, all netting sets can share one copy of the states.
    shared = replace(prepared, move=jax.tree.map(lambda values: values[:, :1], prepared.move))
    exposures, pfe = simulator.walk(shared, 0, simulator.draws.paths, observe)
    replicated = jax.vmap(partial(_adjust, simulator.plan, prepared, parties), -1, -1)(exposures)
    by_name = with_sums(replicated, simulator.plan.settings)
    stacked = _estimate(jnp.stack(list(by_name.values())))
    xva = {name: Estimate(stacked.value[n], stacked.error[n]) for n, name in enumerate(by_name)}
    return xva, {"epe": _estimate(exposures["epe"]), "ene": _estimate(exposures["ene"]), "pfe": pfe}
