"""The pure function from quotes to adjustments, and the same run with its errors and profiles."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from xvajax.adjustments._integrals import Party, Rates, adjustments
from xvajax.calibration._model import Parameters
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._statistics import quantile, standard_error
from xvajax.pipeline._market import calibrate, copies, credit, reversion_of
from xvajax.pipeline._paths import Profiles, Simulator
from xvajax.pipeline._plan import BookPlan, Plan
from xvajax.pipeline._prepare import Prepared, prepare

_REPORTED = ("epe", "ene", "collateral", "margin_received", "margin_posted")


def _adjust(plan: BookPlan, prepared: Prepared, rates: Rates, profiles: Profiles) -> tuple[dict[str, Array], Profiles]:
    """The adjustments, and the profiles of EAD and capital."""
    capital = {}
    if plan.capital:
        capital = plan.capital.capital(
            profiles, prepared.move.unit_value[plan.positions.grid], rates.counterparty.survival
        )
    held = {name: amount for name, amount in capital.items() if name != "ead"}
    return adjustments(profiles, held, rates, plan.settings), capital


def figures(simulator: Simulator, prepared: Prepared, parties: list[Party]) -> dict[str, Array]:
    """Each adjustment [netting set in law]."""
    rates = simulator.rates(prepared, parties)
    return _adjust(simulator.plan, prepared, rates, simulator.expected_profiles(prepared, rates))[0]


@jax.jit
def evaluate(plan: Plan, quotes: Array, parameters: Parameters) -> dict[str, Array]:
    """Every adjustment and sum [netting set]."""
    # Under a caller's jit the plan is a constant, which XLA would spend many seconds folding.
    plan = jax.lax.optimization_barrier(plan)
    market = calibrate(quotes, plan.market, parameters)
    market, reversion = copies(market, 1), reversion_of(market, parameters)
    parties = credit((market.levels, quotes[plan.credit.curves.quote]), plan.credit)
    prepared = prepare(market, plan.book, reversion)
    found = figures(Simulator(plan.book, plan.draws, reversion), prepared, parties)
    return plan.book.settings.with_sums(jax.tree.map(plan.book.reported.total, found))


@pytree
class Estimate:
    """A Monte Carlo figure. The last axis is the netting sets followed by the whole book."""

    value: Array
    error: Array


@pytree
class Estimates:
    """All the figures of a run. Profiles and capital are by grid date."""

    xva: dict[str, Estimate]
    profiles: dict[str, Estimate]
    capital: dict[str, Estimate]


def _estimate(plan: BookPlan, samples: dict[str, Array]) -> dict[str, Estimate]:
    """From [..., netting set in law, sample], where the first sample is of all paths and the rest of one replication
    each.
    """
    if not samples:
        return {}
    by_set = plan.reported.total(jnp.moveaxis(jnp.stack(list(samples.values())), -2, 0))
    every = jnp.moveaxis(jnp.concatenate([by_set, by_set.sum(axis=0, keepdims=True)]), 0, -2)
    error = standard_error(every[..., 1:])
    return {name: Estimate(every[n, ..., 0], error[n]) for n, name in enumerate(samples)}


@partial(jax.jit, static_argnames=("replications", "level"))
def estimates(
    simulator: Simulator, prepared: Prepared, parties: list[Party], replications: int, level: float
) -> Estimates:
    """PFE is the quantile `level`."""
    plan, positions, rates = simulator.plan, simulator.plan.positions, simulator.rates(prepared, parties)

    def split(values: Array) -> Array:
        return values.reshape(len(values), replications, -1)

    def tail(exposure: Array) -> Estimate:
        return Estimate(quantile(exposure, level), standard_error(quantile(split(exposure), level)))

    def tails(exposure: Array) -> tuple[Estimate, Array]:
        return tail(plan.reported.total(exposure)), positions.period @ exposure

    # With no derivative to take, all netting sets can share one copy of the states.
    shared = replace(prepared, move=jax.tree.map(lambda values: values[:, :1], prepared.move))
    profiles, (by_set, by_period) = simulator.walk(
        shared, rates, 0, simulator.draws.paths, lambda values: split(values).mean(axis=-1), tails
    )
    profiles = {
        name: jnp.concatenate([one.mean(axis=-1, keepdims=True), one], axis=-1)
        for name, one in simulator.on_grid(profiles).items()
    }
    xva, capital = jax.vmap(partial(_adjust, plan, prepared, rates), -1, -1)(profiles)

    # Only sets without collateral are ever grouped, so a group closes out when each of its members does.
    close_out = (plan.reported.total(positions.close_out.T) // plan.reported.total(jnp.ones((plan.sets, 1), int))).T
    whole = tail(by_period[positions.period_close_out, jnp.arange(len(positions.period))].sum(axis=1))
    pfe = jax.tree.map(
        lambda sets, book: jnp.column_stack([jnp.take_along_axis(sets, close_out, axis=0), book]), by_set, whole
    )
    reported = _estimate(plan, {name: profiles[name] for name in _REPORTED if name in profiles})
    return Estimates(_estimate(plan, plan.settings.with_sums(xva)), reported | {"pfe": pfe}, _estimate(plan, capital))
