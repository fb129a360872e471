"""The volatility of a price that depends on the path, as a change to the draws.

Over each substep a smile scales its price's Gaussian shock by what its volatility is there, and adds the drifts that
keep every bond a martingale.
"""

from dataclasses import replace
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.numerics import Array, pytree, safe_divide, safe_sqrt
from xvajax.simulation._drivers import Drivers
from xvajax.simulation._gaussian import Steps, as_draws
from xvajax.simulation._smiles import Smiles, Substeps
from xvajax.simulation._states import Draws, carried, combine, decays, rate_draws

VolatilityStep = tuple[Array | float, Array, Array | float]  # what `Volatility.advance` returns


class Volatility(Protocol):
    """The law of one price's volatility. Its state, if it has one, is an array over the paths."""

    def by_substep(self, start: Array, end: Array) -> Any:
        """Return the `inputs` of `advance` for substeps from `start` to `end`, with a first axis of substeps."""

    def first_state(self) -> Array:
        """Return today's state."""

    def advance(self, inputs: Any, state: Array, moneyness: Array, shock: "VolatilityShock") -> VolatilityStep:
        """Return the yearly variance over a substep, the next state, and any further move of the log price.

        `moneyness` is ln(spot / today's forward) at the substep's start. The exponential of the further move has the
        mean 1.
        """


@pytree
class VolatilityShock:
    """The random numbers that a smile is given for one substep."""

    price: Float[Array, " path"]  # a standard normal: the part of the price's shock that is independent of short rates
    noise: Float[Array, "noise path"] | None  # independent standard normals, if the smile takes any
    common: Float[Array, " path"] | None  # the move of the factor that firms and commodities share, if the job has one
    share: Float[Array, ""]  # the correlation of `price` with the whole shock


@pytree
class Reshaping:
    """What the smiles need of the market. An axis of 2 is a price's whole shock, then its part without short rates."""

    laws: list[Any]
    inputs: list[Any]  # of each law, by substep
    direction: Float[Array, "date 2 smile draw"]  # each price's Gaussian shock
    with_rate: Float[Array, "date currency smile"]  # that shock's covariance with Δu
    with_spot: Float[Array, "date 2 currency smile"]  # and with Δz
    between: Float[Array, "date 2 smile smile"]  # and with the other prices' whole shocks
    variance: Float[Array, "date smile"]  # the Gaussian model's yearly spot variance
    rate_shock: Float[Array, "date currency draw"]
    decay: tuple[Float[Array, "date currency #currency"], Float[Array, "date currency #currency"]]
    drift: Float[Array, "date smile"]
    inverse: Float[Array, "date draw draw"]  # turns shocks into draws


@pytree
class PriceSmiles(Smiles):
    """The smiles of exchange rates and assets, and how their prices are made of the job's currencies."""

    long: Float[Array, "smile currency"]  # 1 for its first, −1 for its second
    second: Int[Array, " smile"]
    signs: Float[Array, "currency smile"]
    driver: Int[Array, " smile"]
    bounds: Float[Array, "smile edge"]

    @classmethod
    def of(cls, drivers: Drivers, substeps: Substeps) -> Self:
        first = drivers.positions([smile.first for smile in drivers.smiles])
        second, eye = drivers.positions([smile.second for smile in drivers.smiles]), np.eye(len(drivers.currencies))
        driver = np.array([drivers.names.index(smile.name) for smile in drivers.smiles])
        signs = drivers.fx_signs[:, driver - len(eye)]
        return cls(substeps, eye[first] - eye[second], second, signs, driver, drivers.bounds[driver])

    def moves(self, currencies: np.ndarray) -> bool:
        return bool(self.signs[currencies].any())

    def prepare(self, steps: Steps, volatility: Array, reversion: Array, laws: dict[str, Volatility]) -> Reshaping:
        rate, spot, count = steps.rate_shock, steps.spot_shock, len(reversion)
        whole = self.long @ spot
        direction = jnp.stack([whole, whole * (np.arange(whole.shape[-1]) >= rate_draws(whole.shape[-1]))], axis=1)
        substeps, times = self.substeps, self.substeps.times
        in_segment = jnp.diff(jnp.minimum(self.bounds, times[:, None, None]))
        spent = jnp.sum(volatility[self.driver] ** 2 * in_segment, -1)
        eye = jnp.broadcast_to(np.eye(2 * count - 1), (len(times), 2 * count - 1, 2 * count - 1))
        return Reshaping(
            [laws[name] for name in substeps.names],
            [laws[name].by_substep(*substeps.span.T) for name in substeps.names],
            direction,
            jnp.einsum("tcd,tsd->tcs", rate, whole),
            jnp.einsum("tcd,tksd->tkcs", spot, direction),
            jnp.einsum("tksd,tqd->tksq", direction, whole),
            safe_divide(jnp.diff(spent, axis=0, prepend=0.0), jnp.diff(times, prepend=0.0)[:, None]),
            rate,
            decays(reversion, times, substeps.links),
            -jnp.diff(steps.spot_variance, axis=0, prepend=0.0) @ self.long.T / 2,
            as_draws(steps, substeps.links, eye),
        )

    def _reshaped(self, market: Reshaping, draws: Draws) -> Draws:
        spots, excess, smiles = map(self.substeps.at_stops, *self._walk(market, draws))
        links = self.substeps.links

        def added(start: Array, end: Array, step: Array) -> Array:
            rates = -(market.with_rate[step] * self.signs) @ (excess[end] - excess[start])
            shocks = spots[end] - spots[start]
            shocks = shocks * (links.owner == np.arange(len(self.signs)))[:, None] if links else shocks
            return market.inverse[step] @ jnp.concatenate([rates, shocks[:, 1:]], axis=1)

        return replace(self.substeps.with_added(draws, added), smiles=smiles)

    def _walk(self, market: Reshaping, draws: Draws) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """Step the smiles through the substeps, and return their totals today and after each substep.

        The totals have the paths last. They are the extra z of each currency; each smile's multiplier less 1, summed
        over the shares of steps; and each smile's state and its variance so far.
        """

        def carry(rates: jax.Array, step: tuple[Any, ...]) -> tuple[jax.Array, Array]:
            (decay, bond), shock, normals = step
            return decay * rates + combine(shock, normals), self.long @ carried(bond, rates)

        nothing, count = jnp.zeros((len(self.signs), draws.paths)), len(market.laws)
        _, yields = jax.lax.scan(carry, nothing, (market.decay, market.rate_shock, draws.step))
        step = self.substeps.step
        substeps = self.substeps.inputs(market.direction, draws) | {
            "drift": (market.drift[..., None] - yields)[step],
            "market": [by_step[step] for by_step in (market.with_spot, market.between, market.variance)],
            "inputs": market.inputs,
            "common": draws.own.get("common moves"),
        }
        states = jnp.stack([jnp.full(draws.paths, law.first_state()) for law in market.laws])
        first = nothing, nothing[:count], jnp.stack([states, nothing[:count]])

        @jax.checkpoint
        def advance(state: tuple[Any, ...], now: dict[str, Any]) -> tuple[Any, Any]:
            later = self._advance(market.laws, state, now)
            return later, later[2]

        return first, jax.lax.scan(advance, (nothing[:count], nothing[:count], first), substeps)[1]

    def _advance(self, laws: list[Volatility], state: tuple[Any, ...], now: dict[str, Any]) -> tuple[Any, ...]:
        """Take one substep, and return the next `state`.

        That holds each price's moneyness without the smiles, the latest multipliers less 1, and the totals of `_walk`.
        """
        gaussian, last, totals = state
        (spots, excess, (states, spent)), (with_spot, between, usual), share = totals, now["market"], now["share"]
        smiles = np.arange(len(laws))
        # A variance's own law holds in the measure of the currency that the price is in.
        quanto = with_spot[1, self.second, smiles, None] + (between[1] * self.signs[self.second]) @ last
        part = safe_sqrt(between[1, smiles, smiles])
        price = safe_divide(now["move"][1] - quanto * share, part[:, None] * safe_sqrt(share))
        shares, moneyness = safe_divide(part, safe_sqrt(between[0, smiles, smiles])), gaussian + self.long @ spots
        noise = self.substeps.noise_by_smile(now["noise"])
        shocks = [VolatilityShock(price[n], noise[n], now["common"], shares[n]) for n in range(len(laws))]
        stepped = [law.advance(now["inputs"][n], states[n], moneyness[n], shocks[n]) for n, law in enumerate(laws)]
        by_result = zip(*stepped, strict=True)
        variance, states, jumps = (jnp.stack(jnp.broadcast_arrays(*by_smile, last[0])[:-1]) for by_smile in by_result)
        extra = jnp.where(usual[:, None] > 0, safe_sqrt(safe_divide(variance, usual[:, None])) - 1, 0.0)
        loading = self.signs[..., None] * extra
        drift = with_spot[0][..., None] + jnp.einsum("sq,cqp->csp", between[0], loading) / 2
        spots += jnp.sum(loading * (now["move"][0] - drift * share) + self.signs[..., None] * jumps, axis=1)
        totals = spots, excess + extra * share, jnp.stack([states, spent + variance * now["length"]])
        return gaussian + now["move"][0] + now["drift"] * share, extra, totals
