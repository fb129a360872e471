"""Calibrates the cross-currency model: rates to swaptions or caps, then FX volatilities to FX options."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from xvajax.calibration._caps import Caps
from xvajax.calibration._correlations import Correlations
from xvajax.calibration._fx_options import FxOptions
from xvajax.calibration._reversion import best_reversion
from xvajax.calibration._swaptions import Swaptions
from xvajax.models._hull_white import Dynamics
from xvajax.numerics._arrays import Array, pytree


@pytree
class Parameters:
    """What a job gives directly: mean reversion [currency], and volatility [driver, segment]; 0 where calibrated."""

    reversion: Array
    volatility: Array


@pytree
class ModelSystem:
    """The calibration instruments: `swaptions`, `caps` and `fx_options`, each only if the job has any.

    A `segment` is the volatility that an option fixes, or −1 if it fixes none.
    """

    options: dict[str, Swaptions | Caps | FxOptions]
    segments: dict[str, Array]
    correlations: Correlations
    fx_signs: Array
    bounds: Array  # as in `Drivers`
    fitted: Array | None  # [currency]: whether mean reversion is fitted

    @property
    def rate_options(self) -> dict[str, Swaptions | Caps]:
        return {name: one for name, one in self.options.items() if not isinstance(one, FxOptions)}

    def _rates(
        self, quotes: Array, levels: Array, reversion: Array, volatility: Array
    ) -> tuple[Array, dict[str, Array]]:
        met = {}
        for name, one in self.rate_options.items():
            volatility, met[name] = one.bootstrap(
                levels, reversion, volatility, self.bounds, quotes[one.quote], self.segments[name]
            )
        return volatility, met

    def _misfit(self, quotes: Array, levels: Array, reversion: Array, volatility: Array) -> Array:
        """[currency]: the sum of the options' squared relative errors in volatility, after the bootstrap."""
        volatility, total = self._rates(quotes, levels, reversion, volatility)[0], jnp.zeros(len(reversion))
        for one in self.rate_options.values():
            errors = one.implied(levels, reversion, volatility, self.bounds) / quotes[one.quote] - 1
            total += jax.ops.segment_sum(errors**2, one.currency, len(reversion))
        return total

    def solve(
        self, quotes: Array, levels: Array, given: Parameters, more_reversion: Array = 0.0
    ) -> tuple[Dynamics, dict[str, Array]]:
        """The model; and whether each kind's options, the `correlation` matrix and any fitted `reversion` are met.

        A quote that is too low to be met gets a volatility of 0.
        """
        reversion, found = given.reversion, {}
        if self.fitted is not None:
            reversion, found["reversion"] = best_reversion(
                lambda a: self._misfit(quotes, levels, a, given.volatility), reversion, self.fitted
            )
        reversion = reversion + more_reversion
        volatility, met = self._rates(quotes, levels, reversion, given.volatility)
        correlation, met["correlation"] = self.correlations.matrix(quotes)
        dynamics = Dynamics(reversion, volatility, correlation, self.fx_signs)
        if isinstance(fx := self.options.get("fx_options"), FxOptions):
            volatility, met["fx_options"] = fx.bootstrap(dynamics, quotes[fx.quote], self.segments["fx_options"])
        return replace(dynamics, volatility=volatility), met | found

    def implied(self, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        """`quotes`, with each volatility and correlation replaced by the model's."""
        for one in self.rate_options.values():
            quotes = quotes.at[one.quote].set(one.implied(levels, dynamics.reversion, dynamics.volatility, self.bounds))
        if isinstance(fx := self.options.get("fx_options"), FxOptions):
            quotes = quotes.at[fx.quote].set(fx.implied(dynamics))
        position = jnp.where(self.correlations.sign == 0, len(quotes), self.correlations.quote)
        return quotes.at[position].set(self.correlations.sign * dynamics.correlation, mode="drop")
