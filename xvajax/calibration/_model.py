"""Calibrates the whole model: rates to swaptions or caps, then prices to their options, each with its own fits."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from xvajax.calibration._caps import Caps
from xvajax.calibration._correlations import Correlations
from xvajax.calibration._cubes import CubeSystem
from xvajax.calibration._parts import Fit, Report
from xvajax.calibration._price_options import PriceOptions
from xvajax.calibration._reversion import best_reversion
from xvajax.calibration._swaptions import Swaptions
from xvajax.numerics import Array, pytree
from xvajax.simulation import Dynamics, Links


@pytree
class Parameters:
    """What a job gives directly. A parameter that is calibrated is 0 here."""

    reversion: Float[Array, " currency"]
    volatility: Float[Array, "driver segment"]
    others: dict[str, Float[Array, ""]]  # by their full names


@pytree
class ModelSystem:
    """The calibration instruments: `swaptions`, `caps` and `prices`, each only if the job has any.

    A `segment` is the volatility that an option fixes, or −1 if it fixes none.
    """

    options: dict[str, Swaptions | Caps | PriceOptions]
    segments: dict[str, Int[Array, " _option"]]
    fits: dict[str, Fit]  # by their sections
    correlations: Correlations
    fx_signs: Float[Array, "currency pair"]
    links: Links | None
    bounds: Float[Array, "driver edge"]  # as in `Drivers`
    fitted: Bool[Array, " currency"] | None  # whether a Hull-White mean reversion is fitted
    moved: Bool[Array, " currency"] | None  # whether any mean reversion is
    # Each price option's segment, or −1. A pair that is fitted to a cross has a later round than the cross's others.
    price_rounds: Int[Array, "round ..."]
    cubes: CubeSystem

    @property
    def rate_options(self) -> dict[str, Swaptions | Caps]:
        return {name: options for name, options in self.options.items() if not isinstance(options, PriceOptions)}

    def _rates(self, quotes: Array, levels: Array, reversion: Array, volatility: Array) -> tuple[Array, dict]:
        met = {}
        for name, options in self.rate_options.items():
            volatility, met[name] = options.bootstrap(
                levels, reversion, volatility, self.bounds, quotes[options.quote], self.segments[name]
            )
        return volatility, met

    def _misfit(self, quotes: Array, levels: Array, reversion: Array, volatility: Array) -> Array:
        """Return each currency's sum of its options' squared relative errors in volatility, after the bootstrap."""
        volatility, total = self._rates(quotes, levels, reversion, volatility)[0], jnp.zeros(len(reversion))
        for options in self.rate_options.values():
            errors = options.implied(levels, reversion, volatility, self.bounds) / quotes[options.quote] - 1
            total += jax.ops.segment_sum(errors**2, options.currency, len(reversion))
        return total

    def solve(
        self, quotes: Array, levels: Array, given: Parameters, more_reversion: Array | float = 0.0
    ) -> tuple[Dynamics, dict[str, Report]]:
        """Calibrate the model, and return it with reports of what was met.

        There is a report on each kind of option, the `correlation` matrix, any fitted `reversion` and each fit. A quote
        that is too low to be met gets a volatility of 0.
        """
        reversion, reversion_met = given.reversion, {}
        if self.fitted is not None:
            reversion, reversion_met["reversion"] = best_reversion(
                lambda a: self._misfit(quotes, levels, a, given.volatility), reversion, self.fitted
            )
        reversion = reversion + more_reversion
        volatility, met = self._rates(quotes, levels, reversion, given.volatility)
        correlation, met["correlation"] = self.correlations.matrix(quotes)
        cubes, reports = self.cubes.solve(quotes, levels)
        dynamics = Dynamics(reversion, volatility, correlation, self.fx_signs, self.links, cubes=cubes)
        for stage in range(3):
            if stage == 2 and isinstance(prices := self.options.get("prices"), PriceOptions):
                met["prices"] = jnp.ones(len(prices.quote), bool)
                for segments in self.price_rounds:
                    volatility, sound = prices.bootstrap(dynamics, quotes[prices.quote], segments)
                    dynamics, met["prices"] = replace(dynamics, volatility=volatility), met["prices"] & sound
            for key, fit in ((key, fit) for key, fit in self.fits.items() if fit.stage == stage):
                dynamics, reports[key] = fit.solve(quotes, levels, dynamics, given.others)
        if self.moved is not None:
            # A fit has set these anew, after the shift.
            searched = self.moved if self.fitted is None else self.moved & ~self.fitted
            dynamics = replace(dynamics, reversion=dynamics.reversion + searched * more_reversion)
        return dynamics, reports | {name: {"met": is_met} for name, is_met in (met | reversion_met).items()}

    def implied(self, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        """Return `quotes`, with each volatility and correlation replaced by the model's."""
        modelled: Array = quotes
        for options in self.rate_options.values():
            volatility = options.implied(levels, dynamics.reversion, dynamics.volatility, self.bounds)
            modelled = jnp.asarray(modelled).at[options.quote].set(volatility)
        for smiles in self.cubes.smiles:
            volatility = smiles.implied(levels, dynamics.reversion, dynamics.volatility, self.bounds)
            modelled = smiles.with_smile(modelled, volatility)
        if isinstance(prices := self.options.get("prices"), PriceOptions):
            modelled = jnp.asarray(modelled).at[prices.quote].set(prices.implied(dynamics))
        for fit in self.fits.values():
            modelled = fit.implied(modelled, quotes, levels, dynamics)
        position = jnp.where(self.correlations.sign == 0, len(quotes), self.correlations.quote)
        as_quoted = self.correlations.sign * self.correlations.matrix(quotes)[0]
        return jnp.asarray(modelled).at[position].set(as_quoted, mode="drop")
