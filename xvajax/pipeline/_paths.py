"""Steps the whole book through the dates on a block of paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from xvajax.capital._formulas import cva_capital_per_ead, exposure_at_default
from xvajax.exposure._valuer import Context, Market, Valuer
from xvajax.models._states import Block, Draws, Move, decays
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import positive_part
from xvajax.numerics._stages import Stage
from xvajax.pipeline._plan import BookPlan


@pytree
class Prepared:
    """All that depends on the market and not on paths. The first axis of every array is the dates."""

    move: Move
    valuers: dict[str, Any]
    funding: Array | None  # [date, (borrowing, lending), copy]
    capital_per_ead: Array | None  # [date, netting set]


def _valuers(plan: BookPlan) -> dict[str, Valuer]:
    every = {"collapsed": plan.collapsed, "plain": plan.plain, "fx_options": plan.fx_options}
    return {name: valuer for name, valuer in every.items() if valuer}


@Stage
def prepare(market: Market, plan: BookPlan, reversion: Array) -> tuple[Prepared, Array]:
    """From copies of the market. The notes say whether the fast path is accurate in each currency."""
    context = Context(market, reversion, plan.times, plan.sets)
    unit_values = jnp.exp(jax.vmap(plan.log_unit_value)(market.levels)).reshape(len(market.levels), len(plan.times), -1)
    capital_per_ead = None
    if capital := plan.capital:
        cva_capital = cva_capital_per_ead(capital.cva_weight, capital.add_ons.maturity(unit_values[:, 0]))
        capital_per_ead = capital.ratio * (capital.risk_weight + 12.5 * cva_capital)
    prepared = Prepared(
        Move.of(market.steps, unit_values),
        {name: valuer.prepare(context) for name, valuer in _valuers(plan).items()},
        None if market.funding is None else market.funding.T,
        capital_per_ead,
    )
    return prepared, plan.collapsed.accurate(context) if plan.collapsed else jnp.array([True])


@pytree
class Simulator:
    """A book, ready to be walked along paths."""

    plan: BookPlan
    draws: Draws
    reversion: Array

    def walk(self, prepared: Prepared, first_path: Array, paths: int, observe: Callable[[dict, Array], Any]) -> Any:
        """Stack over the dates what `observe` makes of the discounted exposures and of the discount factors on paths.

        The exposures are `epe`, `ene` and, with capital, `ead`; each is [netting set, path].
        """
        plan, valuers = self.plan, _valuers(self.plan)

        # The reverse pass recomputes a step from its states, which is faster than reading its intermediates back.
        @jax.checkpoint
        def step(carry: tuple[Any, dict[str, Any]], today: tuple[Any, ...]) -> tuple[tuple[Any, dict[str, Any]], Any]:
            number, decay, move, inputs, notionals = today
            block = Block(self.draws, number, first_path, paths)
            model, now = move.advance(carry[0], decay, block.normals)
            states, value = {}, jnp.zeros((plan.sets, paths))
            for name, valuer in valuers.items():
                states[name], values = valuer.value(carry[1][name], inputs[name], now, block, plan.sets)
                value += values
            exposures = {"epe": positive_part(value), "ene": positive_part(-value)}
            if plan.capital:
                moneyness = states["fx_options"][0] - states["fx_options"][1] if plan.fx_options else None
                exposures["ead"] = exposure_at_default(
                    value, plan.capital.add_ons.add_on(notionals, now.unit, moneyness)
                )
            return (model, states), observe(exposures, now.unit[:, 0])

        start = prepared.move.start(paths), {name: valuer.start(paths) for name, valuer in valuers.items()}
        notionals = plan.capital.add_ons.notionals if plan.capital else None
        dates = (
            jnp.arange(len(plan.times)),
            decays(self.reversion, plan.times),
            prepared.move,
            prepared.valuers,
            notionals,
        )
        return jax.lax.scan(step, start, dates)[1]

    def expected_exposures(self, prepared: Prepared) -> dict[str, Array]:
        """Each exposure's mean [date, netting set], taken one block of paths at a time."""
        paths, block = self.draws.paths, self.plan.block

        def observe(exposures: dict[str, Array], _: Array) -> dict[str, Array]:
            return {name: jnp.sum(values, axis=-1) / paths for name, values in exposures.items()}

        def share(first_path: Array) -> dict[str, Array]:
            return self.walk(prepared, first_path, block, observe)

        if block == paths:
            return share(0)
        shares = jax.lax.map(jax.checkpoint(share), jnp.arange(0, paths, block))
        return {name: values.sum(axis=0) for name, values in shares.items()}
