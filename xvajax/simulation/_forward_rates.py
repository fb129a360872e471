"""The forward market model on paths: displaced-lognormal forward rates, as a change to the draws.

In the Gaussian model, the log growth of the period from T₀ to T₁ moves with each factor's shock Δu by

    w = ∫ e^(−a(T − t)) dT    over the part of that period which is still to come,

so its volatility dies away as it accrues. The market model multiplies w by

    m = (F + δ) / (F₀ + δ) · (1 + τF₀) / (1 + τF),

where F is the period's forward rate, F₀ today's, τ its length and δ the displacement. Then F + δ is lognormal. Each
substep moves every forward by its m·w·Δu, and by the drift that keeps every bond a martingale.

Pricers read bonds from a few short rates. So what the multipliers add to the bonds' shocks is fitted, over maturities,
by the durations of the currency's factors, which include some that have no volatility of their own. The fit's
coefficients are extra shocks to those factors, and are written back as draws.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import exprel

from xvajax.numerics import Array, decay_integral, once, pytree, safe_divide, safe_sqrt, static
from xvajax.simulation._caplet_smiles import Caplet
from xvajax.simulation._drivers import Drivers
from xvajax.simulation._gaussian import Steps, as_draws
from xvajax.simulation._rate_smiles import RateSmiles
from xvajax.simulation._smiles import Smiles, Substeps
from xvajax.simulation._states import Draws

# The years to the maturities that are fitted. Those before today serve for coupons that fix inside a step.
_MATURITIES = np.array(
    [-0.5, -0.25, 0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6.5, 8, 10, 12.5, 15, 18, 21, 25, 30, 36, 43, 50, 60]
)
# Lognormal rates explode on a few paths over decades, so past this multiplier a forward's volatility grows no more.
_HIGHEST = 8.0
# The multipliers are held for this share of the time since today, but from two days to a quarter.
_SHARE, _SHORTEST, _LONGEST = 1 / 20, 2, 91
# The caplets' pricer fits a polynomial that reaches past the floor, so below this share of today's displaced rate
# their multiplier bends away from it.
_BENT = 0.45
_RIDGE, _NEVER = 1e-12, 1e3


@cache
def reset_days() -> tuple[int, ...]:
    """Return the days from today on which the multipliers are set anew, for a hundred years."""
    days = [0]
    while days[-1] < 100 * 366:
        days.append(days[-1] + min(max(round(days[-1] * _SHARE), _SHORTEST), _LONGEST))
    return tuple(days)


def _misfit() -> Float[np.ndarray, "_rate maturity"]:
    """Return the matrix that takes errors in log bonds to the weighted errors in forward rates and in zero rates."""
    eye, middle = np.eye(len(_MATURITIES)), (_MATURITIES[1:] + _MATURITIES[:-1]) / 2
    forwards = np.diff(eye, axis=0) / np.diff(_MATURITIES)[:, None]
    zeros, years = eye / np.maximum(_MATURITIES, 1)[:, None], np.append(middle, _MATURITIES)
    return np.vstack([forwards / 2, zeros]) * (np.where(years < 0, 0.3, 1) / (1 + (years / 30) ** 2))[:, None]


def likeness(drivers: Sequence[float], reversion: float) -> tuple[float, ...]:
    """Return the moves of factors with the mean reversions `drivers` that best fit a unit move of another factor."""
    a = np.array([*drivers, reversion])
    durations = _misfit() @ (_MATURITIES[:, None] * exprel(-a * _MATURITIES[:, None]))
    return tuple(np.linalg.lstsq(durations[:, :-1], durations[:, -1])[0].round(6).tolist())


def _nearest_mix(reversion: Float[Array, " factor"]) -> Float[Array, "factor maturity"]:
    """Return the matrix that takes a fall in each log bond to the moves of the factors that fit it best."""
    misfit = _misfit()
    durations = misfit @ decay_integral(reversion, _MATURITIES[:, None])
    gram = durations.T @ durations
    return jnp.linalg.solve(gram * (1 + _RIDGE * np.eye(len(reversion))), durations.T @ misfit)


@pytree
class ForwardRates:
    """One currency's tenor structure and displacement.

    A period that is longer than the `tenor` is a run of equal forwards, which move as one.
    """

    edges: Float[Array, " edge"]  # the years to each period's start, and to the last one's end
    tenor: Float[Array, ""]  # in years
    today: Float[Array, " forward"]  # F₀
    displacement: Float[Array, ""]

    def multipliers(self, moves: Float[Array, "forward path"], time: Array) -> Float[Array, "forward path"]:
        """Return the m to hold from a reset at `time`, from the move in each period's log growth since today.

        A held m is on average half a step stale, which would lose that share of the skew. So m − 1 is raised by it.
        """
        stale = safe_divide(jnp.clip(_SHARE * time, _SHORTEST / 365, _LONGEST / 365) / 2, time)
        slope = (1 + stale) * (1 / self.tenor - self.displacement) / (self.today + self.displacement)
        growth = jnp.exp(-(self.tenor / jnp.diff(self.edges))[:, None] * moves)
        return jnp.clip(1 + slope[:, None] * (1 - growth), 0, _HIGHEST)

    def level(self, start: Array, end: Array) -> Array:
        """Return today's mean of F + δ over periods from `start` to `end`, in years."""
        overlap = jnp.diff(jnp.clip(jnp.asarray(self.edges).at[-1].set(_NEVER), start[..., None], end[..., None]))
        return safe_divide(overlap @ self.today, end - start) + self.displacement

    def caplet_multiplier(self, caplet: Caplet) -> tuple[Array, float]:
        """Return a caplet's implied volatility over its Gaussian one, as `RateVolatility` does.

        With X the displaced rate over today's, that is the logarithmic mean of X at the forward and at the strike, less
        a term in its variance.
        """
        start, accrual = jnp.maximum(caplet.start, 0), jnp.maximum(caplet.end - caplet.start, 1e-3)
        gearing = 1 + (1 - self.tenor * self.displacement) / (accrual * self.level(start, start + accrual))
        forward, strike = (1 + gearing * jnp.expm1(move) for move in (caplet.forward, caplet.strike))
        forward = jnp.where(forward > _BENT, forward, _BENT**2 / (2 * _BENT - jnp.minimum(forward, _BENT)))
        mean = forward * decay_integral(jnp.log(forward / jnp.maximum(strike, 1e-9)), 1.0)
        variance = (gearing**2 - 1) * caplet.deviation**2
        return mean * jnp.exp(-(caplet.forward + caplet.strike) / 2) / (1 + variance / 24), 0.0


@pytree
class _Curve:
    """What one currency's forwards need of the market. Its *drivers* are the factors that have a volatility."""

    law: ForwardRates
    reversion: Float[Array, " factor"]
    mix: Float[Array, "factor maturity"]  # from `_nearest_mix`
    shock: Float[Array, "date driver draw"]  # Δu
    with_spot: Float[Array, "date driver"]  # Cov(Δu, Δz)
    inverse: Float[Array, "date draw factor"]  # turns shocks to the factors into draws

    def loadings(self, time: Array, end: Array) -> dict[str, Array]:
        """Return what a substep around `time` makes of shocks to the states at its step's `end`, as [driver, ...].

        `forwards` has each period's w, and `rolled` the part of w that accrues by the step's end. `mixed` has the
        extra shock to each factor for each period's m − 1. `short` weighs the periods of the next fixing.
        """
        a, edges = self.reversion[: self.shock.shape[1], None], self.law.edges
        # The running period stands in for those that have ended, and the last for all later ones.
        spans = jnp.where(edges <= time, -_NEVER, jnp.asarray(edges).at[-1].set(_NEVER))
        reach = jnp.clip(spans, *(limit(time, time + _MATURITIES)[:, None] for limit in (jnp.minimum, jnp.maximum)))
        bonds = jnp.diff(decay_integral(a[..., None], reach - end)) * np.sign(_MATURITIES)[:, None]
        return {
            "forwards": jnp.diff(decay_integral(a, jnp.maximum(edges, time) - end)),
            "rolled": jnp.diff(decay_integral(a, jnp.clip(edges, time, end) - end)),
            "mixed": jnp.exp(-self.reversion * (end - time))[:, None] * (self.mix @ bonds),
            "short": jnp.diff(jnp.clip(spans, time, time + self.law.tenor)) / self.law.tenor,
        }

    def as_draws(self, extra: Float[Array, "stop factor path"], start: Array, end: Array, step: Array) -> Array:
        """Return the draws that give the `extra` shocks between two stops of a step."""
        return self.inverse[step] @ (extra[end] - extra[start])

    def walk(self, substeps: Substeps, resets: Array, draws: Draws) -> tuple[Array, Array, Array]:
        """Step the forwards through the substeps, and return three results of each.

        They are the extra shocks so far [factor, path]; the next fixing's m², summed over the shares of steps; and the
        extra shock to each factor for a unit of each driver's [driver, factor, path].
        """
        step, count = substeps.step, self.shock.shape[1]
        inputs = substeps.inputs(self.shock, draws)
        share = inputs["share"]
        inputs = jax.vmap(self.loadings)(substeps.span.mean(axis=1), substeps.times[step]) | {
            "move": inputs["move"] - (share[:, None] * self.with_spot[step])[..., None],
            "covariance": share[:, None, None] * (self.shock @ self.shock.mT)[step],
            "share": share,
            "resets": resets,
            "time": substeps.span[:, 0],
        }
        durations, forwards = decay_integral(self.reversion, _MATURITIES[:, None]), len(self.law.today)
        before = np.tri(forwards) - np.eye(forwards) / 2

        @jax.checkpoint
        def advance(state: tuple[Array, ...], now: dict[str, Any]) -> tuple[Any, Any]:
            (moves, held, extra, squares), w, covariance = state, now["forwards"], now["covariance"]
            m = once(jnp.where(now["resets"], self.law.multipliers(moves, now["time"]), held))
            drift = (w.T @ covariance @ w) * before - w.T @ covariance @ now["rolled"]
            moves += m * (jnp.concatenate([drift, w.T], axis=1) @ jnp.concatenate([m, now["move"]]))
            mixed = (now["mixed"].reshape(-1, forwards) @ (m - 1)).reshape(count, -1, draws.paths)
            # The drift is that of the fitted shocks, so that the fitted bonds are martingales too.
            added = [durations @ of_driver for of_driver in mixed]
            halfway = [durations[:, n, None] + added[n] / 2 for n in range(count)]
            convexity = sum(added[n] * covariance[n, k] * halfway[k] for n in range(count) for k in range(count))
            extra += sum(mixed[n] * now["move"][n] for n in range(count)) + self.mix @ convexity
            squares += now["share"] * (now["short"] @ m) ** 2
            return (moves, m, extra, squares), (extra, squares, mixed)

        moves, extra = (jnp.zeros((rows, draws.paths)) for rows in (forwards, len(self.reversion)))
        return jax.lax.scan(advance, (moves, moves + 1, extra, extra[0]), inputs)[1]


@pytree
class ForwardSmiles(Smiles):
    """The currencies that follow the market model, and any others whose short rates have a smile.

    Each changes only the shocks to its own factors, so their changes to the draws add up.
    """

    factors: list[Int[Array, " _factor"]]  # by currency, with the drivers first
    short_rates: RateSmiles | None
    drivers: tuple[int, ...] = static()  # how many each currency has
    currencies: int = static()  # how many the job simulates, with its further factors and assets

    @classmethod
    def of(cls, drivers: Drivers, substeps: Substeps) -> Self:
        """Lay out the smiles, of which those of short rates must come first."""
        others = [smile for smile in drivers.smiles if not smile.of_forwards]
        first = replace(substeps, names=substeps.names[: len(others)], resets=substeps.resets[:, : len(others)])
        factors = [drivers.factors(smile.first) for smile in drivers.smiles[len(others) :]]
        return cls(
            substeps,
            [drivers.positions(names) for names in factors],
            RateSmiles.of(replace(drivers, smiles=others), first) if others else None,
            tuple(sum(bool(drivers.units[name].rate) for name in names) for names in factors),
            len(drivers.currencies),
        )

    def moves(self, currencies: np.ndarray) -> bool:
        own = any(np.isin(factors[0], currencies) for factors in self.factors)
        return own or bool(self.short_rates and self.short_rates.moves(currencies))

    def prepare(self, steps: Steps, volatility: Array, reversion: Array, laws: dict[str, Any]) -> tuple[Any, ...]:
        (dates, _, draws), curves = steps.rate_shock.shape, []
        names = self.substeps.names[-len(self.factors) :]
        for name, factors, count in zip(names, self.factors, self.drivers, strict=True):
            a, shock = jnp.asarray(reversion)[factors], steps.rate_shock[:, factors[:count]]
            units = jnp.broadcast_to(jax.nn.one_hot(factors, draws, axis=0), (dates, draws, len(factors)))
            with_spot = jnp.sum(shock * steps.spot_shock[:, factors[:1]], axis=-1)
            inverse = as_draws(steps, self.substeps.links, units)
            curves.append(_Curve(laws[name], a, _nearest_mix(a), shock, with_spot, inverse))
        return curves, self.short_rates and self.short_rates.prepare(steps, volatility, reversion, laws)

    def _reshaped(self, market: tuple[Any, ...], draws: Draws) -> Draws:
        substeps, (curves, of_short_rates) = self.substeps, market
        changed, dates = (
            self.short_rates._reshaped(of_short_rates, draws) if self.short_rates else draws,
            len(draws.step),
        )
        spills = jnp.zeros((dates, max(self.drivers), self.currencies, draws.paths))
        for n, (curve, factors) in enumerate(zip(curves, self.factors, strict=True), -len(curves)):
            extra, squares, mixed = curve.walk(substeps, substeps.resets[:, n], draws)
            extra, squares = (substeps.at_stops(jnp.zeros_like(total[0]), total) for total in (extra, squares))
            changed = substeps.with_added(changed, partial(curve.as_draws, extra))
            if draws.bridge is not None:
                # A fixing between two dates takes its own noise, which is scaled by the step's root mean square of m.
                scale = safe_sqrt(jnp.diff(squares[:dates], axis=0, prepend=0.0))[:, None]
                noise = curve.inverse[..., : self.drivers[n]] @ ((scale - 1) * (curve.shock @ draws.bridge))
                following = mixed[jnp.minimum(substeps.stops[:dates], len(mixed) - 1)]
                spills = spills.at[:, : self.drivers[n], factors].set(following)
                changed = replace(changed, bridge=changed.bridge + noise, spills=spills)
        return changed
