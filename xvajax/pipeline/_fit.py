"""Calibrates outside a transformation, where a failure can be traced to a quote and refused."""

import jax
import jax.numpy as jnp
import numpy as np

from xvajax._errors import InputError
from xvajax.calibration._credit import CreditCurve
from xvajax.calibration._model import Parameters
from xvajax.exposure._collapsed import MOST_TERMS
from xvajax.exposure._valuer import Market
from xvajax.models._hull_white import Dynamics
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._roots import nan_unless
from xvajax.pipeline._market import Status, calibrate, solve_curves
from xvajax.pipeline._plan import Plan
from xvajax.pipeline._resolve import Resolved


@pytree
class Fit:
    """A calibration, with every quote as the curves and the model give it back."""

    market: Market
    dynamics: Dynamics
    status: Status
    hazards: Array  # [name, pillar]
    credit_met: Array
    implied: Array


@jax.jit
def fit(plan: Plan, names: CreditCurve, quotes: Array, parameters: Parameters) -> Fit:
    """Calibrate everything, the credit curves of `names` included."""
    market, dynamics, status = calibrate(plan, quotes, parameters)

    def credit(curve: CreditCurve) -> tuple[Array, Array, Array]:
        hazards, met = curve.solve(quotes[curve.quote], plan.contracts, market.levels)
        return hazards, met, curve.implied(hazards, quotes[curve.quote], plan.contracts, market.levels)

    hazards, credit_met, spreads = jax.vmap(credit)(names)
    implied = plan.model.implied(quotes, market.levels, dynamics)
    implied = implied.at[plan.curves.quote[: len(status.curves)]].set(plan.curves.implied(market.levels))
    implied = implied.at[jnp.where(names.used, names.quote[:, :-1], len(quotes))].set(spreads, mode="drop")
    return Fit(market, dynamics, status, hazards, credit_met, implied)


@jax.jit
def implied_quotes(plan: Plan, names: CreditCurve, quotes: Array, parameters: Parameters) -> Array:
    """`Fit.implied`, or NaN if the calibration failed."""
    found = fit(plan, names, quotes, parameters)
    return nan_unless(found.status.sound & jnp.all(found.credit_met), found.implied)


def checked_fit(resolved: Resolved, quotes: np.ndarray, parameters: Parameters) -> Fit:
    """Calibrate, or raise `InputError` for the first quote that cannot be met."""
    plan, rows = resolved.plan, resolved.quotes.rows
    for quote, value in zip(rows, quotes, strict=True):
        quote.check_value(value)
    found = fit(plan, resolved.credit.curves, quotes, parameters)
    status = jax.device_get(found.status)

    def refuse(position: Array, problem: str) -> InputError:
        return InputError(f"{quotes[position]:g} cannot be fitted: {problem}", rows[position].where)

    if not status.curves.all():
        position = resolved.curves.system.quote[_first_unsolvable(resolved, quotes)]
        raise refuse(position, "no discount factor reprices it, given the shorter quotes; check its value and unit")
    if not status.correlation:
        raise _invalid_correlation(resolved, quotes)
    system = resolved.model.system
    for met, options in ((status.swaptions, system.swaptions), (status.fx_options, system.fx_options)):
        for position in options.quote[~met]:
            least = float(found.implied[position])
            if not least > quotes[position]:
                raise refuse(position, "no volatility of the model reaches it; check it, and the mean reversion")
            cause = f"with no volatility since the previous expiry the model already gives {least:.6g}"
            raise refuse(position, f"{cause}, {least - quotes[position]:.2g} too much; raise it, or lower earlier ones")
    for name in np.flatnonzero(~np.all(found.credit_met, axis=1)):
        position = _first_unsolvable_cds(resolved, name, quotes, found.market.levels)
        cause = "no hazard rate of 0 or more reprices it, given the shorter quotes"
        raise refuse(position, f"{cause}; check it against them and against the recovery rate")
    for currency in np.flatnonzero(~status.series):
        assert plan.collapsed
        problem = f"{plan.collapsed.terms} is too few for the volatility of {resolved.model.currencies[currency]} rates"
        remedy = f'raise it (up to {MOST_TERMS}), or set valuer = "plain"'
        raise InputError(f"{problem}; {remedy}", resolved.job.where, "simulation.terms")
    return found


def _first_unsolvable(resolved: Resolved, quotes: np.ndarray) -> int:
    """The first curve instrument, by last date, that the ones before it leave no solution for."""
    count = len(resolved.curves.system.is_par_rate)
    rank = np.argsort(np.argsort(resolved.curves.pillars[:count], kind="stable"))
    good, bad = 0, count
    while bad - good > 1:
        middle = (good + bad) // 2
        solved = np.all(solve_curves(resolved.plan, quotes, rank < middle)[1])
        good, bad = (middle, bad) if solved else (good, middle)
    return int(np.flatnonzero(rank == good)[0])


def _first_unsolvable_cds(resolved: Resolved, name: int, quotes: np.ndarray, levels: Array) -> int:
    curve = jax.tree.map(lambda rows: rows[name], resolved.credit.curves)
    solve = jax.jit(CreditCurve.solve)
    for pillar in range(int(curve.used.sum())):
        shorter = CreditCurve(**(vars(curve) | {"used": np.arange(len(curve.used)) <= pillar}))
        if not np.all(solve(shorter, quotes[curve.quote], resolved.plan.contracts, levels)[1]):
            break
    return curve.quote[pillar]


def _invalid_correlation(resolved: Resolved, quotes: np.ndarray) -> InputError:
    correlations = resolved.model.system.correlations
    matrix = np.asarray(correlations.quoted(quotes))
    values, vectors = np.linalg.eigh(matrix)
    blame = np.outer(vectors[:, 0], vectors[:, 0]) * matrix * np.abs(correlations.sign)
    worst = [correlations.quote.flat[entry] for entry in np.argsort(blame, axis=None) if blame.flat[entry] < 0]
    first, *others = (resolved.quotes.rows[position] for position in list(dict.fromkeys(worst))[:3])
    return InputError(
        f"{quotes[worst[0]]:g} is impossible together with {' and '.join(quote.quote for quote in others)}: the matrix "
        f"has the eigenvalue {values[0]:.3g}; change them, or set repair_correlation = true under [models]",
        first.where,
    )
