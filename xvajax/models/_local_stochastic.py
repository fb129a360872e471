"""Local-stochastic volatility: a lognormal volatility that reverts, times the leverage that reprices every quote."""

from typing import Annotated, Literal

import jax.numpy as jnp
from jaxtyping import Float

from xvajax.calibration import ModelContext, ModelSpecification, within
from xvajax.models._leveraged import Leveraged, ParticleCount
from xvajax.models._stochastic_variance import variance_shock
from xvajax.numerics import Array, decay_integral, once, pytree, safe_sqrt
from xvajax.simulation import VolatilityShock


class LocalStochastic(Leveraged):
    """The spot's volatility is L(t, spot) · e^Y, where dY = −mean_reversion · Y dt + vol_of_vol · dZ from Y = 0.

    Z has the `correlation` with the spot's driver, and none with short rates. The leverage L is fitted by so many
    `particles`, such that each quoted option is repriced. One that is missed by more than the share `tolerance` is
    refused.
    """

    type: Literal["local-stochastic"] = "local-stochastic"
    vol_of_vol: Annotated[float, within(0, 5, "50%")]
    mean_reversion: Annotated[float, within(0, 20, "1.5")] = 1.0
    correlation: Annotated[float, within(-0.999, 0.999, "-0.3")] = 0.0
    particles: ParticleCount = 8192

    def part(self, site: ModelContext) -> ModelSpecification:
        given = {"mean_reversion": self.mean_reversion, "vol_of_vol": self.vol_of_vol, "correlation": self.correlation}
        return self._part(site, _LognormalVariance, **given)


@pytree
class _LognormalVariance:
    """v = e^(2Y − 2 Var Y), which has the mean 1. Its steps are exact."""

    mean_reversion: Float[Array, ""]
    vol_of_vol: Float[Array, ""]
    correlation: Float[Array, ""]

    def later(self, start: Array, end: Array, now: Array, shock: VolatilityShock) -> Array:
        before, after, added = decay_integral(2 * self.mean_reversion, jnp.stack([start, end, end - start]))
        kept, square = jnp.exp(-self.mean_reversion * (end - start)), self.vol_of_vol**2
        kept, drift, spread = once((kept, 2 * square * (kept * before - after), 2 * self.vol_of_vol * safe_sqrt(added)))
        return jnp.exp(kept * jnp.log(now) + drift + spread * variance_shock(self.correlation, shock))
