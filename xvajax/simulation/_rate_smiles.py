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
from xvajax.simulation._caplet_smiles import Caplet
from xvajax.simulation._drivers import Drivers
from xvajax.simulation._gaussian import Steps, as_draws
from xvajax.simulation._smiles import Smiles, Substeps
from xvajax.simulation._states import Draws, Reshaping, combine, rate_draws


class RateVolatility(Protocol):
    """The law of one currency's λ."""

    def by_substep(self, start: Array, length: Array) -> Any:
        """Return what `advance` needs to know of each substep, from its start and its length in years."""

    def advance(self, inputs: Any, move: Array, variance: Array, noise: Array | None) -> tuple[Array, Array]:
        """Return λ at a substep's start, and the stochastic `variance`, which is 1 today, at its end.

        `move` is the short rate less today's forward rate, and `noise` holds any independent standard normals.
        """

    def caplet_multiplier(self, caplet: Caplet) -> tuple[Array, Array | float]:
        """Return a caplet's implied volatility over its Gaussian one, and the power of the variance to scale it by."""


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
class _ExtraShocks(Reshaping):
    """What the smiles add on one date, or on each. It is far less to carry than the draws that it stands for."""

    extra: Float[Array, "*date 2 smile path"]  # to u and to v
    mean_square: Float[Array, "*date smile path"]  # of λ over the step
    gaussian: Float[Array, "*date smile draw"]  # Δu
    inverse: Float[Array, "*date draw 2 smile"]

    def _noise(self, bridge: Array) -> Array:
        """Return the extra noise of a fixing between two dates, which is scaled by the root mean square of λ."""
        return (safe_sqrt(self.mean_square) - 1) * combine(self.gaussian, bridge)

    def normals(self, step: Array, bridge: Array) -> tuple[Array, Array]:
        extra = combine(self.inverse.reshape(len(step), -1), self.extra.reshape(-1, step.shape[-1]))
        return step + extra, bridge + combine(self.inverse[:, 0], self._noise(bridge))

    def shocks(self, loadings: Float[Array, "... draw"], step: Array, bridge: Array) -> tuple[Array, Array]:
        # Whatever the quotes, a state takes all of an extra shock or none of it.
        count, extra = loadings.shape[-1], self.extra.reshape(-1, step.shape[-1])
        shares = jax.lax.stop_gradient(jnp.rint(loadings @ self.inverse[:count].reshape(count, -1)))[..., None]
        first, second = (
            combine(loadings, normals[:count]) + sum(shares[..., n, :] * row for n, row in enumerate(rows))
            for normals, rows in ((step, extra), (bridge, self._noise(bridge)))
        )
        return first, second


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
        return self._with_extra(market, draws)[0]

    def by_date(self, market: _Shocks, draws: Draws, reversion: Array) -> tuple[Draws, Reshaping]:
        return self._with_extra(replace(market, reversion=reversion[self.factors[0], None]), draws)

    def _with_extra(self, market: _Shocks, draws: Draws) -> tuple[Draws, _ExtraShocks]:
        substeps, dates = self.substeps, len(market.shock)
        shocks, squares, variance, scale = self._walk(market, draws)
        # Today's step has no substep, and its weight of 0 keeps the one that stands in for it out.
        ends, has_begun = jnp.maximum(substeps.stops - 1, 0), (substeps.stops > 0)[:, None, None]
        inverse = market.inverse * has_begun[:dates, None]
        extra = _ExtraShocks(shocks[ends[:dates]], squares[ends[:dates]], market.shock, inverse)
        is_inner = jnp.arange(len(ends) - dates)[:, None, None, None] > 0
        assert draws.events is not None
        step = substeps.row_step[: len(ends) - dates]
        to_come = jnp.einsum("tdks,tksp->tdp", inverse[step], is_inner * (extra.extra[step] - shocks[ends[dates:]]))
        normals, bridge = jax.vmap(_ExtraShocks.normals)(
            extra, draws.step, draws.step if draws.bridge is None else draws.bridge
        )
        following = scale[jnp.minimum(substeps.stops[:dates], len(scale) - 1)]
        changed = replace(
            draws,
            step=normals,
            bridge=None if draws.bridge is None else bridge,
            events=draws.events[: len(step)] + to_come,
            smiles=jnp.stack([jnp.where(has_begun, variance[ends], 1.0), has_begun * squares[ends]], axis=1),
            multipliers=jnp.ones((dates, self.currencies, draws.paths)).at[:, self.factors[0]].set(following),
        )
        return changed, extra

    def _walk(self, market: _Shocks, draws: Draws) -> tuple[Array, ...]:
        """Step the smiles through the substeps, and return four results of each, as [..., smile, path].

        The extra shocks to u and to v, and λ² times its share of the step, are summed from the step's start. They are
        followed by the stochastic variance at the substep's end, and by its λ.
        """
        substeps, a = self.substeps, market.reversion
        step, (start, end), both = substeps.step, substeps.span.T, jnp.stack([a, 2 * a])
        length, left = (
            years[:, None, None]
            for years in (jnp.diff(substeps.times, prepend=0.0)[step], substeps.times[step] - start)
        )
        variance, with_spot = jnp.sum(market.shock**2, axis=-1, keepdims=True)[step], market.with_spot[step]
        # As for a contract's event, the states inside a step are those of its end, less the shocks still to come. The
        # short rate is then the forward rate for a maturity that is `left` years earlier.
        to_come, growth = safe_divide(left, length), jnp.exp(both * left[:, None])
        convexity = (growth[:, 0] - 1) / a * (market.variance[step] - to_come * variance)
        share, count = safe_divide((end - start)[:, None, None], length), rate_draws(market.shock.shape[-1])
        inputs = {
            "laws": [law.by_substep(start, end - start) for law in market.laws],
            "resets": substeps.resets[..., None],
            "noise": draws.own.get("noise"),
            "normals": substeps.normals(draws, count),
            "shock": market.shock[step, :, :count],
            "share": share,
            "kept": 1.0 - substeps.opens,
            "decay": jnp.exp(-both * (length * substeps.opens[:, None, None])[:, None]),
            "growth": growth,
            "mean": growth[:, 0] * (market.covariance[step] - to_come * with_spot + convexity),
            "variance": variance * share / a,
            "with_spot": with_spot * share,
        }

        @jax.checkpoint
        def advance(state: tuple[Array, ...], now: dict[str, Any]) -> tuple[Any, Any]:
            (rates, extra, squares, variance, held), noise = state, substeps.noise_by_smile(now["noise"])
            rates, gaussian = now["decay"] * rates, once(combine(now["shock"], now["normals"]))
            move = once(now["growth"][0] * rates[0] + now["growth"][1] * rates[1] - now["mean"])
            stepped = [law.advance(now["laws"][n], move[n], variance[n], noise[n]) for n, law in enumerate(market.laws)]
            scale, variance = map(jnp.stack, zip(*stepped, strict=True))
            scale = once(jnp.where(now["resets"], scale, held))
            convexity = (scale**2 - 1) * now["variance"]
            shocks = once(jnp.stack([(scale - 1) * (gaussian - now["with_spot"]) + convexity, -convexity]))
            totals = now["kept"] * extra + shocks, now["kept"] * squares + scale**2 * now["share"], variance, scale
            return (rates + shocks + jnp.stack([gaussian, 0 * gaussian]), *totals), totals

        zeros = jnp.zeros((2, len(a), draws.paths))
        return jax.lax.scan(advance, (zeros, zeros, zeros[0], zeros[0] + 1, zeros[0]), inputs)[1]
