"""Options on a cross of two simulated pairs that have volatilities of their own. They imply the pairs' correlation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from xvajax._errors import InputError
from xvajax.calibration._parts import Fit, MarketData, Report, Values
from xvajax.calibration._price_options import PriceOptions
from xvajax.market import Quote
from xvajax.numerics import Array, pytree
from xvajax.simulation import Drivers, Dynamics

_ROUNDING = 1e-13


@pytree
class CrossCorrelation(Fit):
    """The fit of two pairs' correlation to the options on their cross.

    A cross's variance is linear in the correlation, so the fit meets one quote exactly, or several by least squares.
    """

    stage: ClassVar[int] = 2
    options: PriceOptions
    entries: Float[Array, "driver driver"]  # 1 in the two places of the correlation
    is_last: Bool[Array, ""]  # only the finished matrix has to be valid

    @classmethod
    def of(cls, cross: str, drivers: Drivers, market: MarketData, quoted: np.ndarray, *, is_last: bool) -> Self:
        """Set up the fit for one cross. `quoted` [driver, driver] marks the correlations that have their own quotes."""
        links, options = market.curves.fx.between(cross), market.options[cross]
        places, names, first = [drivers.names.index(pair) for pair in links], " and ".join(links), options[0].quote
        if len(links) > 2:
            raise InputError(f"follows from the volatilities and correlations of {names}; remove it", first.where)
        if quoted[places[0], places[1]]:
            problem = f"follows from the volatilities of {names}, and their correlation; remove that, or this pair's"
            raise InputError(f"{problem} volatilities", first.where)
        entries = np.zeros(quoted.shape)
        entries[places, places[::-1]] = 1
        return cls(market.price_options(options, links[0], drivers), entries, np.array(is_last))

    def solve(self, quotes: Array, levels: Array, dynamics: Dynamics, given: Values) -> tuple[Dynamics, Report]:
        def with_correlation(value: Array | float) -> Dynamics:
            return replace(dynamics, correlation=jnp.where(self.entries > 0, value, dynamics.correlation))

        at_zero, at_one = (with_correlation(value).forward_variance(self.options.forwards) for value in (0.0, 1.0))
        volatility, expiry = quotes[self.options.quote], self.options.expiry
        # An error in variance, over 2 × volatility × time, is the error in volatility.
        slope, miss = (part / (volatility * expiry) for part in (at_one - at_zero, volatility**2 * expiry - at_zero))
        fitted = with_correlation(correlation := slope @ miss / (slope @ slope))
        is_valid = jnp.isfinite(jnp.linalg.cholesky(fitted.correlation + _ROUNDING * np.eye(len(self.entries)))).all()
        return fitted, {"met": (jnp.abs(correlation) <= 1) & (is_valid | ~self.is_last), "correlation": correlation}

    def failure(self, report: Report, quotes: np.ndarray, rows: Sequence[Quote]) -> InputError:
        problem = f"cannot be fitted: it implies a correlation of {float(report['correlation']):.3g} between the two "
        problem += "pairs that it is a cross of, which gives no valid matrix; check it, their volatilities and the "
        return InputError(f"{problem}other correlations", rows[int(self.options.quote[0])].where)
