"""The stages from quotes to adjustments, as pure functions that take `jit`, `grad` and `vmap`.

These lines give what `Engine.evaluate` does:

    plan = engine.plan()
    model = stages.calibrate(plan, engine.quotes)
    profiles = stages.expected_profiles(plan, model)
    adjustments = stages.integrate(plan, model, profiles)

Amounts are the bank's, in the job's currency. Three axes need a word:

- `date` is the grid, `Engine.dates`.
- `simulated` is `Engine.simulated_dates`: the grid, and the margin calls and close-outs around it.
- `law` is the netting sets in law. They are those of `Engine.netting_sets`, except that one without netting has a row
  for each of its trades.

Examples:
    These are today's values of the trades in the starter job, which `xvajax init my-job` writes.

    >>> import xvajax
    >>> from xvajax import stages
    >>> engine = xvajax.Engine(xvajax.load("my-job"))
    >>> plan = engine.plan()
    >>> values = stages.present_values(plan, stages.calibrate(plan, engine.quotes))
    >>> {trade: float(f"{value:.3g}") for trade, value in zip(engine.trade_ids, values.tolist())}
    {'IRS1': 213000.0, 'IRS2': 7160.0, 'IRS3': 15500.0}
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from xvajax._errors import InputError
from xvajax.pipeline import (
    CalibratedModel,
    Plan,
    Profiles,
    ResultLayout,
    calibrate_model,
    expected_profiles as simulated_profiles,
    given_profiles,
    integrate as integrated,
    joined_blocks,
    value_cube,
    values_today,
)

__all__ = [
    "CalibratedModel",
    "Plan",
    "calibrate",
    "collateralise",
    "expected_profiles",
    "integrate",
    "present_values",
    "simulate",
    "value",
]


@jax.jit
def calibrate(plan: Plan, quotes: Float[ArrayLike, " quote"]) -> CalibratedModel:
    """Bootstrap the curves, and fit the models of the market and of default.

    Args:
        plan: from `Engine.plan`.
        quotes: decimals, in the order of `Engine.quote_ids`.

    Returns:
        The calibrated model, a pytree that the later stages take. If any quote cannot be met, their results are NaN.
    """
    if jnp.shape(quotes) != (count := _layout(plan).quotes,):
        raise InputError(f"quotes has the shape {jnp.shape(quotes)}; give one value for each of {count} ids")
    return calibrate_model(plan.opaque(), jnp.asarray(quotes))


@jax.jit
def present_values(plan: Plan, model: CalibratedModel) -> Float[Array, " trade"]:
    """Return each trade's risk-free value today.

    Args:
        plan: from `Engine.plan`.
        model: from `calibrate`.

    Returns:
        An array [trade] in the order of `Engine.trade_ids`, in the job's currency. A positive value is an asset.
    """
    layout = _layout(plan := plan.opaque())
    values = jnp.zeros(sum(map(len, layout.trades)))
    for book, trades, holdings in zip(plan.books, layout.trades, layout.holdings, strict=True):
        today = values_today(model.market, book, model.reversion)
        values = values.at[trades].set(today.of_trades(holdings, len(trades)))
    return values


@jax.jit
def simulate(plan: Plan, model: CalibratedModel) -> dict[str, Float[Array, "simulated path"]]:
    """Step the model along the job's paths, in the risk-neutral measure of the job's currency.

    Args:
        plan: from `Engine.plan`.
        model: from `calibrate`.

    Returns:
        Arrays [simulated, path] by name. `discount` is exp(−∫ r dt), so its mean is today's discount factor. `rate/EUR`
        is a currency's short rate, as a continuously compounded decimal. `fx/EURUSD`, `equity/USD-SPX` and the like are
        prices for delivery on the day.
    """
    layout = _layout(plan := plan.opaque())
    by_block = jax.lax.map(partial(layout.paths, model.market, model.reversion, plan.market.times), plan.blocks)
    return {name: joined_blocks(paths)[: layout.dates] for name, paths in by_block.items()}


@jax.jit
def value(plan: Plan, model: CalibratedModel) -> Float[Array, "law simulated path"]:
    """Return the cube: each netting set's value on the paths of `simulate`, before collateral and not discounted.

    Args:
        plan: from `Engine.plan`.
        model: from `calibrate`.

    Returns:
        An array [law, simulated, path], in the job's currency. A positive value is an asset.
    """
    return jnp.swapaxes(value_cube(plan.opaque(), model)[: _layout(plan).dates], 0, 1)


@jax.jit
def collateralise(
    plan: Plan,
    model: CalibratedModel,
    cube: Float[ArrayLike, "law simulated path"],
    discount: Float[ArrayLike, "simulated path"],
) -> dict[str, Float[Array, "law date"]]:
    """Call collateral along each path of a cube, and average the exposure that is left.

    The cube may come from anywhere, and have any number of paths. It is not enough for initial margin, collateral in
    another currency or a default that depends on the market, so a job with any of those is refused.

    Args:
        plan: from `Engine.plan`. It gives the agreements.
        model: from `calibrate`.
        cube: values [law, simulated, path] in the job's currency, before collateral and not discounted.
        discount: each path's discount factors [simulated, path].

    Returns:
        Arrays [law, date] by name, in the job's currency. They are the profiles of `expected_profiles`, with the same
        signs, but without those of capital.
    """
    layout, values, factors = _layout(plan), jnp.asarray(cube, float), jnp.asarray(discount, float)
    if layout.needs_the_model:
        raise InputError(f"a cube is not supported with {layout.needs_the_model}, which needs the model's own paths")
    shape = plan.aggregator.reported.members, layout.dates, *factors.shape[-1:]
    if values.shape != shape or factors.shape != shape[1:]:
        raise InputError(
            f"the cube has the shape {values.shape}, and the discount factors {factors.shape}; give {shape} and "
            f"{shape[1:]}, on Engine.simulated_dates"
        )
    padded = (_to_dates(array, len(plan.market.times)) for array in (jnp.moveaxis(values, 0, -1), factors))
    return _by_set(layout, given_profiles(plan.opaque(), model, *padded))


@jax.jit
def expected_profiles(plan: Plan, model: CalibratedModel) -> dict[str, Float[Array, "law date"]]:
    """Simulate, value and collateralise in one walk through the dates, which never holds the cube.

    Args:
        plan: from `Engine.plan`.
        model: from `calibrate`.

    Returns:
        Arrays [law, date] by name, which are means over the paths, discounted to today and in the job's currency. `epe`
        is E[D·(V − C)⁺] and `ene` is E[D·(C − V)⁺], for the discount factor D, the value V at close-out and the
        collateral C, so neither is negative. A job that needs them also has `collateral`, `funding_need`,
        `funding_surplus`, `margin_posted`, `margin_received`, `ead` and others; pass them all on.
    """
    return _by_set(_layout(plan), simulated_profiles(plan.opaque(), model))


@jax.jit
def integrate(
    plan: Plan, model: CalibratedModel, profiles: dict[str, Float[ArrayLike, "law date"]]
) -> dict[str, Float[Array, " netting_set"]]:
    """Return each adjustment, ∫ rate(t) · survival(t) · profile(t) dt, by netting set.

    Args:
        plan: from `Engine.plan`.
        model: from `calibrate`. It gives the credit and funding curves.
        profiles: from `expected_profiles` or `collateralise`, or changed from those. If the job has `[capital]` and
            they have no `ead`, then `kva`, `tva` and `total` are left out.

    Returns:
        Arrays [netting_set] by name, such as `cva` and `total`, in the job's currency. A positive value is a cost.
    """
    aggregator = plan.aggregator
    shape = aggregator.reported.members, len(_layout(plan).grid)
    for name in ("epe", "ene", *profiles):
        if jnp.shape(profiles.get(name, 0.0)) != shape:
            raise InputError(f"the profile {name!r} is missing, or has the wrong shape; give it {shape}")
    dates = len(aggregator.times)
    by_date: Profiles = {name: _to_dates(jnp.asarray(profile).T, dates) for name, profile in profiles.items()}
    if lacks_capital := bool(aggregator.capital and "ead" not in profiles):
        plan = replace(plan, aggregator=replace(aggregator, capital=None, prices={}))
    try:
        return jax.tree.map(jnp.asarray, integrated(plan, model, by_date, total=not lacks_capital))
    except KeyError as missing:
        raise InputError(f"the job's adjustments need the profile {missing}; pass on every profile") from None


def _layout(plan: Plan) -> ResultLayout:
    assert plan.layout
    return plan.layout


def _to_dates(by_date: Array, size: int) -> Array:
    """Repeat the last date up to a size, as the plan's own dates do."""
    return jnp.pad(by_date, [(0, size - len(by_date))] + [(0, 0)] * (by_date.ndim - 1), mode="edge")


def _by_set(layout: ResultLayout, profiles: Profiles) -> dict[str, Array]:
    return {name: jnp.transpose(profile[: len(layout.grid)]) for name, profile in profiles.items()}
