"""How values, paths and cubes are read out of the padded arrays that the stages work on."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from xvajax.numerics import Array, Lookup, pytree, static
from xvajax.pricers import CalibratedMarket, Holdings
from xvajax.simulation import Draws, Links, Move, Smiles, State, combine, decays


@pytree
class ResultLayout:
    """Where each trade, date, rate and price is in the stages' arrays.

    A *unit* is anything that is simulated: a currency, an asset or a further factor of rates.
    """

    trades: list[Int[Array, " _trade"]]  # for each batch, the positions of its trades among the job's
    holdings: list[dict[str, Holdings]]  # for each batch
    grid: Int[Array, " grid"]  # each grid date's position among the simulated dates, without padding
    log_unit_value: Lookup  # [simulated date × unit]: of a unit that is paid on each date
    forward_rate: Lookup  # [simulated date × currency]: today's forward of the overnight rate, continuously compounded
    factors: Float[Array, "currency unit"]  # 1 for the units whose states add up to its short rate
    links: Links | None
    smiles: Smiles | None
    quotes: int = static()
    dates: int = static()  # how many dates are simulated, without padding
    currencies: tuple[str, ...] = static()
    prices: tuple[tuple[str, int, int], ...] = static()  # each one's name, the unit that it is of, and that it is in
    needs_the_model: str = static()  # a feature of the job that a cube of values is not enough for, if it has one

    def paths(self, market: CalibratedMarket, reversion: Array, times: Array, draws: Draws) -> dict[str, Array]:
        """Return the discount factor, the short rates and the prices, each as [simulated date, path]."""
        market = jax.tree.map(lambda copies: copies[0], market)
        if self.smiles:
            reshaping = self.smiles.prepare(market.steps, market.volatility, reversion, market.smiles)
            draws = self.smiles.reshaped(reshaping, draws)
        unit_value = jnp.exp(self.log_unit_value(market.levels)).reshape(1, len(times), -1)
        moves = Move.of(jax.tree.map(lambda values: values[None], market.steps), unit_value)

        def step(state: State, today: tuple[Move, tuple[Array, Array], Array]) -> tuple[State, tuple[Array, Array]]:
            move, decay, normals = today
            now = move.paths(state := move.advance(state, decay, partial(combine, normals=normals)), first_order=False)
            return state, (self.factors @ now.rate[0], now.unit[0])

        inputs = moves, decays(reversion, times, self.links), draws.step
        rates, units = jax.lax.scan(step, moves.start(draws.paths, 0), inputs)[1]
        rates += self.forward_rate(market.levels).reshape(len(times), -1, 1)
        named = {"discount": units[:, 0]} | {f"rate/{name}": rates[:, n] for n, name in enumerate(self.currencies)}
        return named | {name: units[:, first] / units[:, second] for name, first, second in self.prices}
