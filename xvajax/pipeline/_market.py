"""Takes quotes to the market that all netting sets share, and to each set's survival probabilities."""

from dataclasses import replace
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from xvajax.adjustments import Party
from xvajax.calibration import Parameters, Report
from xvajax.capital import ACCRUAL
from xvajax.curves import CreditCurve
from xvajax.numerics import Array, Stage, by_size, nan_unless, pytree, safe_divide
from xvajax.pipeline._plan import CreditPlan, MarketPlan
from xvajax.pipeline._shifts import Shift, Shifts, shifted_quotes
from xvajax.pricers import CalibratedMarket
from xvajax.simulation import Dynamics, Steps, driver_moves


@pytree
class MarketFit:
    """What a calibration found, and which of its instruments it met."""

    levels: Float[Array, " level"]
    dynamics: Dynamics
    curves_met: Bool[Array, " pillar"]
    reports: dict[str, Report]


def effort_of_size(plan: MarketPlan, *others: object) -> Literal["none", "some", "full"]:
    """Return how hard to optimise work on a market. With a bank's smiles, doing so fully is slow and gains little."""
    effort = by_size(plan, *others)
    return "some" if effort == "full" and plan.model.cubes.smiles else effort


def _effort(quotes: Array, plan: MarketPlan, parameters: Parameters) -> Literal["none", "some", "full"]:
    return "some" if any(fit.is_slow for fit in plan.model.fits.values()) else effort_of_size(plan, quotes, parameters)


@partial(Stage, effort=_effort)
def calibrate(quotes: Array, plan: MarketPlan, parameters: Parameters) -> tuple[CalibratedMarket, MarketFit]:
    """Bootstrap the curves and the model. If any quote is not met, the market makes every figure NaN.

    The quotes may be followed by shifts: of the zero rates, or of each volatility and then each mean reversion.
    """
    levels, curves_met = plan.curves.solve(quotes, jnp.ones_like(plan.curves.is_par_rate))
    if plan.shifted == "zero-rates":
        levels += plan.curves.level_matrix[:, : len(curves_met)] @ quotes[-len(curves_met) :]
    volatility_shift, reversion_shift = jnp.zeros_like(parameters.volatility), jnp.zeros_like(parameters.reversion)
    if plan.shifted == "parameters":
        count = volatility_shift.size
        shifts, reversion_shift = jnp.split(quotes[-count - len(reversion_shift) :], [count])
        volatility_shift = shifts.reshape(volatility_shift.shape)
    inputs = (plan.model.correlations.alone(quotes), jax.lax.stop_gradient(levels)) if plan.held else (quotes, levels)
    dynamics, reports = plan.model.solve(*inputs, parameters, reversion_shift)
    if plan.held:
        fitted = jax.lax.stop_gradient(dynamics)
        reversion = fitted.reversion + reversion_shift
        dynamics = replace(dynamics, volatility=fitted.volatility, reversion=reversion, smiles=fitted.smiles)
        dynamics = replace(dynamics, cubes=fitted.cubes)
    dynamics = replace(dynamics, volatility=dynamics.volatility + volatility_shift)
    on_paths = dynamics
    if plan.segments is not None:
        on_paths = replace(dynamics, volatility=jnp.take_along_axis(dynamics.volatility, plan.segments, axis=1))
    steps, references = Steps.of(on_paths, plan.times, plan.step_nodes), None
    if plan.references:
        references, met = plan.references.solve(quotes, levels)
        reports["references"] = {"met": met}
    all_met = jnp.all(jnp.concatenate([curves_met, *(jnp.ravel(report["met"]) for report in reports.values())]))
    market = CalibratedMarket(
        nan_unless(all_met, levels),
        steps,
        on_paths.volatility,
        dynamics.correlation,
        dynamics.mixes,
        quotes[plan.spread_quote],
        None if plan.moved_reversion is None else dynamics.reversion,
        dynamics.smiles,
        driver_moves(on_paths, steps, plan.times, plan.step_nodes) if plan.with_drivers else None,
        references,
        dynamics.cubes,
        on_paths.volatility if plan.segments is not None and dynamics.cubes else None,
    )
    return market, MarketFit(levels, dynamics, curves_met, reports)


def volatility_positions(plan: MarketPlan, parameters: Parameters, count: int) -> np.ndarray | None:
    """Return the positions [driver, segment] of any shifts of the volatilities, among `calibrate`'s `count`."""
    if plan.shifted != "parameters":
        return None
    last, shape = count - len(parameters.reversion), parameters.volatility.shape
    return np.arange(last - parameters.volatility.size, last).reshape(shape)


@Stage
def shifted_market(
    markets: tuple[CalibratedMarket, CalibratedMarket], shift: Shift, plan: MarketPlan, reversion: Array
) -> tuple[CalibratedMarket, None]:
    """Finish a shifted market, from today's and the one that is calibrated to the shifted quotes."""
    today, market = markets
    volatility = today.volatility + shift.in_force * (market.volatility - today.volatility)
    dynamics = Dynamics(reversion, volatility, market.correlation, plan.model.fx_signs, plan.model.links)
    if names := market.references:
        hazards = names.hazards + ACCRUAL * safe_divide(shift.references, names.loss)[:, None]
        market = replace(market, references=replace(names, hazards=hazards))
    return replace(market, volatility=volatility, steps=Steps.of(dynamics, plan.times, plan.step_nodes)), None


@jax.jit
def shifted_markets(
    quotes: Array, today: CalibratedMarket, plan: MarketPlan, parameters: Parameters, shifts: Shifts
) -> CalibratedMarket:
    """Return every shifted market, stacked, and each with one copy."""

    def shifted(shift: Shift) -> CalibratedMarket:
        moved = shifted_quotes(quotes, shifts.moved, shift, volatility_positions(plan, parameters, len(quotes)))
        markets = today, calibrate(moved, plan, shift.of_parameters(parameters))
        return copies(shifted_market(markets, shift, plan, parameters.reversion), 1)

    return jax.lax.map(shifted, shifts.markets)


@pytree
class CreditFit:
    """Whether each CDS quote is met, its model value, and its instrument's risk to it.

    The leading axes are the netting set and the party.
    """

    met: Bool[Array, "... pillar"]
    implied: Float[Array, "... pillar"]
    value_per_quote: Float[Array, "... pillar"]
    per_spread: Float[Array, "... pillar"]


@Stage
def credit(inputs: tuple[Array, Array], plan: CreditPlan) -> tuple[list[Party], CreditFit]:
    """Bootstrap the credit curves of each netting set's counterparty, and then of the bank if it is named.

    `inputs` are copies of the levels, and the credit quotes [netting set, party, quote].
    """
    levels, quotes = inputs

    def solve(curve: CreditCurve, own_quotes: Array, levels: Array) -> tuple[Array, CreditFit]:
        hazards, met = curve.solve(own_quotes, plan.contracts, levels)
        solved = hazards, own_quotes, plan.contracts, levels
        fit = CreditFit(met, curve.implied(*solved), curve.value_per_quote(*solved), curve.per_spread(*solved))
        return nan_unless(jnp.all(met), curve.accrued(hazards, plan.times)), fit

    levels = jnp.broadcast_to(levels, (len(quotes), levels.shape[1]))
    hazard, fit = jax.vmap(jax.vmap(solve, (0, 0, None)))(plan.curves, quotes, levels)
    return [Party(hazard[:, n].T, 1 - quotes[:, n, -1]) for n in range(quotes.shape[1])], fit


def by_quote(plan: CreditPlan, others: Float[Array, " quote"], values: Float[Array, "set party pillar"]) -> Array:
    """Return a vector over the quotes, with `values` for CDS and `others` for the rest."""
    position = jnp.where(plan.curves.used, plan.curves.quote[..., :-1], len(others))
    # A name is repeated in each netting set that it is party to.
    count = jnp.zeros_like(others).at[position].add(1.0, mode="drop")
    total = jnp.zeros_like(others).at[position].add(values, mode="drop")
    return jnp.where(count > 0, total / jnp.maximum(count, 1), others)


def by_quote_on_host(plan: CreditPlan, others: Array, values: Float[Array, "set party pillar"]) -> np.ndarray:
    """Do what `by_quote` does, in NumPy."""
    merged, position = np.array(others), np.asarray(plan.curves.quote)[..., :-1]
    quoted = np.asarray(plan.curves.used) & (position < len(merged))
    merged[position[quoted]] = np.asarray(values)[quoted]
    return merged


def reversion_of(market: CalibratedMarket, parameters: Parameters) -> Float[Array, " currency"]:
    """Return each currency's mean reversion, whether it is given or fitted."""
    return parameters.reversion if market.reversion is None else market.reversion


def copies(market: CalibratedMarket, count: int) -> CalibratedMarket:
    """Return the market with a leading axis of `count` copies."""
    return jax.tree.map(lambda values: jnp.broadcast_to(values, (count, *values.shape)), market)
