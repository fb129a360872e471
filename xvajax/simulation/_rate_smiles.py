"""Short rates that are not Gaussian: Cheyette's one-factor model, as a change to the draws.

A smile multiplies a currency's shock Δu by some λ that depends on the path. A bond with the duration B stays a
martingale if its logarithm also moves by

    B·(λ − 1)·Cov(Δu, Δz) − B²·(λ² − 1)·Var Δu / 2.

With the mean reversion a, B² / 2 = (B − B₂) / a, where B₂ is the duration for the mean reversion 2a. So that move is
just what the bond would do if u, and a further factor v with the mean reversion 2a, had the extra shocks

    (λ − 1)·(Δu − Cov(Δu, Δz)) + c    and    −c,    where c = (λ² − 1)·Var Δu / a.

Such a currency is therefore simulated with that further factor, and its bonds are exact in the Gaussian formulas.
"""

from dataclasses import replace
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.numerics import Array, once, pytree, safe_divide, safe_sqrt, static
from xvajax.simulation._drivers import Drivers
from xvajax.simulation._gaussian import Steps, as_draws
from xvajax.simulation._smiles import Smiles, Substeps
from xvajax.simulation._states import Draws


class RateVolatility(Protocol):
    """The law of one currency's λ."""

    def by_substep(self, start: Array, length: Array) -> Any:
        """Return what `advance` needs to know of each substep, from its start and its length in years."""

    def advance(self, inputs: Any, move: Array, variance: Array, noise: Array | None) -> tuple[Array, Array]:
        """Return λ at a substep's start, and the stochastic `variance`, which is 1 today, at its end.

        `move` is the short rate less today's forward rate, and `noise` holds any independent standard normals.
        """


@pytree
class _Shocks:
    """What the smiles need of the market: their laws, and the moments of each currency's Gaussian shocks."""

    laws: list[RateVolatility]
    reversion: Float[Array, "smile 1"]
    shock: Float[Array, "date smile draw"]  # Δu
    with_spot: Float[Array, "date smile 1"]  # Cov(Δu, Δz)
    covariance: Float[Array, "date smile 1"]  # Cov(u, z)
    variance: Float[Array, "date smile 1"]  # Var u
    inverse: Float[Array, "date draw 2 smile"]  # turns shocks to u and to v into draws


@pytree
class RateSmiles(Smiles):
    """The currencies whose rates have a smile."""

    factors: Int[Array, "2 smile"]  # the positions of u and of v
    currencies: int = static()  # how many the job simulates, with its further factors and assets

    @classmethod
    def of(cls, drivers: Drivers, substeps: Substeps) -> Self:
        currencies = [smile.first for smile in drivers.smiles]
        factors = np.stack([drivers.positions(currencies), drivers.positions(substeps.names)])
        return cls(substeps, factors, len(drivers.currencies))

    def moves(self, currencies: np.ndarray) -> bool:
        return bool(np.isin(self.factors[0], currencies).any())

    def prepare(self, steps: Steps, volatility: Array, reversion: Array, laws: dict[str, RateVolatility]) -> _Shocks:
        rate, (dates, _, draws) = self.factors[0], steps.rate_shock.shape
        shock, units = steps.rate_shock[:, rate], jax.nn.one_hot(self.factors.ravel(), draws, axis=0)
        inverse = as_draws(steps, self.substeps.links, jnp.broadcast_to(units, (dates, *units.shape)))
        return _Shocks(
            [laws[name] for name in self.substeps.names],
            reversion[rate, None],
            shock,
            jnp.sum(shock * steps.spot_shock[:, rate], axis=-1, keepdims=True),
            steps.covariance[:, rate, None],
            steps.rate_variance[:, rate, None],
            inverse.reshape(dates, draws, 2, -1),
        )

    def _reshaped(self, market: _Shocks, draws: Draws) -> Draws:
        today, (*totals, scales) = self._walk(market, draws)
        extra, states = map(self.substeps.at_stops, today, totals)

        def added(start: Array, end: Array, step: Array) -> Array:
            return jnp.einsum("tdks,tksp->tdp", market.inverse[step], extra[end] - extra[start])

        draws = replace(self.substeps.with_added(draws, added), smiles=states)
        if draws.bridge is None:
            return draws
        # A fixing between two dates takes its own noise, which is scaled by the step's root mean square of λ.
        scale = safe_sqrt(jnp.diff(states[: len(market.shock), 1], axis=0, prepend=0.0))
        extra_noise = (scale - 1) * (market.shock @ draws.bridge)
        following = scales[jnp.minimum(self.substeps.stops[: len(scale)], len(scales) - 1)]
        multipliers = jnp.ones((len(scale), self.currencies, draws.paths)).at[:, self.factors[0]].set(following)
        return replace(draws, bridge=draws.bridge + market.inverse[:, :, 0] @ extra_noise, multipliers=multipliers)

    def _walk(self, market: _Shocks, draws: Draws) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """Step the smiles through the substeps, and return their totals today and after each substep.

        The totals are [2, smile, path]. First come the extra shocks to u and to v. Then come the stochastic variance,
        and λ² summed over the shares of steps. Those after each substep are followed by its λ [smile, path].
        """
        substeps, a = self.substeps, market.reversion
        step, start, both = substeps.step, substeps.span[:, 0], jnp.stack([a, 2 * a])
        length, left = (
            years[:, None, None]
            for years in (jnp.diff(substeps.times, prepend=0.0)[step], substeps.times[step] - start)
        )
        variance, with_spot = jnp.sum(market.shock**2, axis=-1, keepdims=True)[step], market.with_spot[step]
        # As for a contract's event, the states inside a step are those of its end, less the shocks still to come. The
        # short rate is then the forward rate for a maturity that is `left` years earlier.
        to_come, growth = safe_divide(left, length), jnp.exp(both * left[:, None])
        convexity = (growth[:, 0] - 1) / a * (market.variance[step] - to_come * variance)
        inputs = substeps.inputs(market.shock, draws) | {
            "laws": [law.by_substep(start, substeps.span[:, 1] - start) for law in market.laws],
            "resets": substeps.resets[..., None],
            "decay": jnp.exp(-both * (length * substeps.opens[:, None, None])[:, None]),
            "growth": growth,
            "mean": growth[:, 0] * (market.covariance[step] - to_come * with_spot + convexity),
            "variance": variance,
            "with_spot": with_spot,
        }

        @jax.checkpoint
        def advance(state: tuple[Any, ...], now: dict[str, Any]) -> tuple[Any, Any]:
            rates, (extra, (variance, squares)), share = now["decay"] * state[0], state[1], now["share"]
            move, noise = jnp.sum(now["growth"] * rates, axis=0) - now["mean"], substeps.noise_by_smile(now["noise"])
            stepped = [law.advance(now["laws"][n], move[n], variance[n], noise[n]) for n, law in enumerate(market.laws)]
            scale, variance = map(jnp.stack, zip(*stepped, strict=True))
            scale = once(jnp.where(now["resets"], scale, state[2]))
            convexity = (scale**2 - 1) * now["variance"] * share / a
            shocks = jnp.stack([(scale - 1) * (now["move"] - now["with_spot"] * share) + convexity, -convexity])
            totals = extra + shocks, jnp.stack([variance, squares + scale**2 * share])
            return ((rates + shocks).at[0].add(now["move"]), totals, scale), (*totals, scale)

        nothing = jnp.zeros((2, len(a), draws.paths))
        first = nothing, nothing.at[0].set(1.0)
        return first, jax.lax.scan(advance, (nothing, first, nothing[0]), inputs)[1]
