"""Steps the whole book through the dates on a block of paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from xvajax.capital._formulas import exposure_at_default
from xvajax.exposure._valuer import Context, Valuer
from xvajax.models._states import Block, Move
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import positive_part
from xvajax.pipeline._plan import Plan


@pytree
class Prepared:
    """The inputs of every step, stacked over the dates."""

    step: Array
    move: Move
    valuers: dict[str, Any]
    notionals: Any


def _valuers(plan: Plan) -> dict[str, Valuer]:
    every = {"collapsed": plan.collapsed, "plain": plan.plain, "fx_options": plan.fx_options}
    return {name: valuer for name, valuer in every.items() if valuer}


def unit_values(plan: Plan, context: Context) -> Array:
    """[copy, date, currency]: today's value of a unit of each currency paid on each date."""
    values = jnp.exp(jax.vmap(plan.log_unit_value)(context.market.levels))
    return values.reshape(len(values), len(plan.times), -1)


def prepare(plan: Plan, context: Context) -> Prepared:
    """Do all the work that needs no paths."""
    return Prepared(
        jnp.arange(len(plan.times)),
        Move.of(context.market.steps, context.reversion, plan.times, unit_values(plan, context)),
        {name: valuer.prepare(context) for name, valuer in _valuers(plan).items()},
        plan.capital.add_ons.notionals if plan.capital else None,
    )


def walk(plan: Plan, prepared: Prepared, first_path: Array, paths: int, observe: Callable[[dict, Array], Any]) -> Any:
    """Stack over the dates what `observe` makes of the discounted exposures and of the discount factors on paths.

    The exposures are `epe`, `ene` and, with capital, `ead`; each is [netting set, path].
    """
    valuers = _valuers(plan)

    # The reverse pass recomputes a step from its states, which is faster than reading its intermediates back.
    @jax.checkpoint
    def step(carry: tuple[Any, dict[str, Any]], today: Prepared) -> tuple[tuple[Any, dict[str, Any]], Any]:
        block = Block(plan.draws, today.step, first_path, paths)
        model, now = today.move.advance(carry[0], block.normals)
        states, value = {}, jnp.zeros((plan.sets, paths))
        for name, valuer in valuers.items():
            states[name], values = valuer.value(carry[1][name], today.valuers[name], now, block, plan.sets)
            value += values
        exposures = {"epe": positive_part(value), "ene": positive_part(-value)}
        if plan.capital:
            moneyness = states["fx_options"][0] - states["fx_options"][1] if plan.fx_options else None
            exposures["ead"] = exposure_at_default(value, plan.capital.add_ons.add_on(today.notionals, now.unit, moneyness))
        return (model, states), observe(exposures, now.unit[:, 0])

    start = prepared.move.start(paths), {name: valuer.start(paths) for name, valuer in valuers.items()}
    return jax.lax.scan(step, start, prepared)[1]


def expected_exposures(plan: Plan, context: Context) -> dict[str, Array]:
    """Each exposure's mean [date, netting set], taken one block of paths at a time."""
    prepared, blocks = prepare(plan, context), plan.paths // plan.block

    def means(first_path: Array) -> dict[str, Array]:
        def observe(exposures: dict[str, Array], _: Array) -> dict[str, Array]:
            return {name: jnp.sum(values, axis=-1) / plan.paths for name, values in exposures.items()}

        return walk(plan, prepared, first_path, plan.block, observe)

    if blocks == 1:
        return means(0)
    shares = jax.lax.map(jax.checkpoint(means), jnp.arange(blocks) * plan.block)
    return {name: values.sum(axis=0) for name, values in shares.items()}
