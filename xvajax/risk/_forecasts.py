"""The model's forecasts of quotes and of netting-set values, from any market, for a book that does not age."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from xvajax._errors import InputError
from xvajax.calibration import Parameters
from xvajax.conventions import currency_of, years_between
from xvajax.execution import Run, Workers
from xvajax.job import Job
from xvajax.numerics import Array, Program, pytree, sobol_normals, totals
from xvajax.pipeline import BookPlan, MarketPlan, calibrate, copies, reversion_of, values_today
from xvajax.pricers import CalibratedMarket, Holdings, PricingContext
from xvajax.resolve import Resolved, draw_means

SAMPLES, MARKETS = 256, 16
# The parts of a job that a forecast of values does not use, each as it is when empty.
_LEFT_OUT: dict = {"capital": None, "xva": {}, "adjustments": {}, "risk": {}, "shocks": (), "held_hedges": ()}


@pytree
class _Probes:
    """Log prices that fix the curves. On a horizon each is its forward, times the ratio of two deflated bonds."""

    forward: Float[Array, "horizon probe level"]  # the forward less the price today
    unit: Int[Array, "2 probe"]  # the currency or asset of the bond above the line, and of the bond below it
    maturity: Float[Array, "horizon 2 probe"]  # of those two bonds, in years
    to_inputs: Float[Array, "input probe"]  # takes moves of the probes to moves in the inputs of the curves' levels

    @classmethod
    def of(cls, resolved: Resolved, horizons: np.ndarray) -> Self:
        plan, curves, drivers, as_of = resolved.curves, resolved.curves.curves, resolved.model.drivers, resolved.as_of
        base, today, rows = resolved.job.currency, np.array([as_of]), list[tuple]()
        for instrument, pillar in zip(plan.instruments, plan.pillars, strict=True):
            if instrument.curve and instrument.curve[:3] in drivers.money:
                log, name = partial(curves.log_discount, instrument.curve), instrument.curve[:3]
                moves = instrument.curve in resolved.portfolio.conventions.indices
                forward = log(horizons + (pillar - as_of)) - log(horizons)
                rows.append((log(np.array([pillar])), forward, (name, name), (pillar if moves else as_of, as_of)))
        for name in drivers.money[1:]:
            forward = curves.log_value(name, horizons) - curves.log_value(base, horizons)
            rows.append((curves.log_spot(name, today), forward, (name, base), (as_of, as_of)))
        for name, pillars in curves.assets.pillars.items():
            for date, *_ in pillars if name in drivers.currencies and not name.startswith("inflation/") else ():
                forward = curves.log_forward(name, horizons + (date - as_of))
                price = curves.log_forward(name, np.array([date]))
                rows.append((price, forward, (name, currency_of(name)), (date, date)))
        now, forward, units, dates = zip(*rows, strict=True)
        now = sparse.vstack(now).toarray()
        return cls(
            np.stack([matrix.toarray() for matrix in forward], axis=1) - now,
            np.array([drivers.positions(side) for side in zip(*units, strict=True)]),
            years_between(as_of, horizons)[:, None, None] + years_between(as_of, np.array(dates)).T,
            np.linalg.pinv(now @ np.asarray(plan.system.level_matrix), 1e-10),
        )

    def moves(self, context: PricingContext, normals: Array) -> Float[Array, "horizon sample input"]:
        """Return the moves in the inputs of the curves' levels, from the `normals` of the step to each horizon."""

        def at_horizon(number: Array, forward: Array, maturity: Array) -> Array:
            shock = context.bond_shock(0 * self.unit.ravel(), self.unit.ravel(), maturity.ravel())[1 : len(normals) + 1]
            shock *= (np.arange(len(normals)) <= number)[:, None, None]
            logs = jnp.einsum("tid,tds->si", shock, normals) - jnp.sum(shock**2, axis=(0, 2)) / 2
            above, below = jnp.split(logs, 2, axis=1)
            return (forward @ context.market.levels[0] + above - below) @ self.to_inputs.T

        return jax.vmap(at_horizon)(np.arange(len(normals)), self.forward, self.maturity)


@pytree
class _Plan:
    market: MarketPlan
    parameters: Parameters
    book: BookPlan
    holdings: dict[str, Holdings]
    owner: Int[Array, " trade"]  # each trade's netting set
    probes: _Probes
    normals: Float[Array, "horizon draw sample"]

    def values(self, market: CalibratedMarket) -> Float[Array, " set"]:
        """Return each netting set's value today in a market."""
        today = values_today(copies(market, 1), self.book, reversion_of(market, self.parameters))
        return totals(today.of_trades(self.holdings, len(self.owner)), self.owner, self.book.sets)

    def outcome(self, market: CalibratedMarket, quotes: jax.Array, move: Float[Array, " input"]) -> jax.Array:
        """Return the quotes and then the netting sets' values, after a move in the inputs of the curves' levels."""
        system, count = self.market.curves, len(self.market.curves.is_par_rate)
        levels = market.levels + system.level_matrix @ move
        quotes = quotes.at[system.quote[:count]].set(system.implied(levels))
        quotes = quotes.at[system.spot_quote].multiply(jnp.exp(move[count : count + len(system.spot_quote)]))
        if assets := system.assets:
            quotes = quotes.at[assets.quote].multiply(jnp.exp(move[-len(assets.quote) :] * ~assets.is_yield))
        return jnp.concatenate([quotes, self.values(replace(market, levels=levels))])


@partial(Program, effort=lambda *_: "some")
def _outcomes(plan: _Plan, markets: Float[Array, "market quote"]) -> Float[Array, "market horizon sample item"]:
    def in_market(quotes: jax.Array) -> Array:
        market, book = calibrate(quotes, plan.market, plan.parameters), plan.book
        model = copies(market, 1), reversion_of(market, plan.parameters), book.bounds, book.times
        moves = plan.probes.moves(PricingContext(*model, book.rows, None, None, book.links, None, False), plan.normals)
        moves = jnp.concatenate([0 * moves[:, :1], moves], axis=1)
        outcomes = jax.lax.map(partial(plan.outcome, market, quotes), moves.reshape(-1, moves.shape[-1]))
        return outcomes.reshape(*moves.shape[:2], -1)

    return jax.lax.map(in_market, markets)


@dataclass(frozen=True)
class Forecaster:
    """Forecasts quotes and netting-set values. `modelled` has the positions of the quotes that the model moves."""

    plan: _Plan
    modelled: Int[np.ndarray, " modelled"]

    @classmethod
    def of(cls, job: Job, horizons: np.ndarray) -> Self:
        """Build a forecaster for the `horizons`, which are rising dates. Values are before any collateral."""
        bare = [{"netting_set": terms.netting_set, "counterparty": terms.counterparty} for terms in job.netting_sets]
        simulation = job.simulation.replace(grid=horizons.tolist(), horizon=horizons[-1].item())
        resolved = Resolved(job.replace(netting_sets=bare, simulation=simulation, **_LEFT_OUT))
        drivers, batch = resolved.model.drivers, resolved.whole()
        smiles = [f"the smile of {smile.name}" for smile in drivers.smiles]
        for name in smiles + [f"the basis of {name}" for name in drivers.bases]:
            raise InputError(f"a backtest is not supported with {name}; give it a Gaussian model", job.where)
        (run := Run(resolved, np.array([quote.value for quote in job.quotes]), Workers(1))).check()
        times, dynamics = years_between(resolved.as_of, horizons), run.market.notes.dynamics
        normals = sobol_normals(times, len(drivers.names), range(SAMPLES), [job.simulation.seed])
        if resolved.drift is not None:
            means = draw_means(drivers, resolved.drift, dynamics, run.market.value.steps, run.market_plan)
            normals += means[1 : len(horizons) + 1, :, None]
        owner = np.repeat(np.arange(len(bare)), list(map(len, resolved.portfolio.members)))
        probes = _Probes.of(resolved, horizons)
        plan = _Plan(run.market_plan, run.parameters, batch.plan, batch.holdings, owner, probes, normals)
        curves, volatility = resolved.curves, np.asarray(dynamics.volatility)
        moving = [name for name in drivers.money if volatility[drivers.positions(drivers.factors(name))].any()]
        modelled = [
            n
            for n, instrument in zip(curves.system.quote, curves.instruments, strict=True)
            if instrument.curve in resolved.portfolio.conventions.indices and instrument.curve[:3] in moving
        ]
        modelled += [n for pair, n in curves.curves.fx.position.items() if {pair[:3], pair[3:]} <= set(drivers.money)]
        modelled += [
            pillar.position
            for name, pillars in curves.curves.assets.pillars.items()
            for pillar in pillars
            if name in drivers.currencies and pillar.kind in ("equity", "commodity")
        ]
        return cls(plan, np.array(modelled, int))

    def __call__(self, markets: Float[np.ndarray, "market quote"]) -> Float[np.ndarray, "market horizon sample item"]:
        """Return forecasts from up to `MARKETS` sets of quotes.

        The first sample is the market as it is. The items are the quotes, and then the netting sets' values.
        """
        return np.asarray(_outcomes(self.plan, np.resize(markets, (MARKETS, markets.shape[1]))))[: len(markets)]
