"""One currency's swaptions and caps in the market model, from their variances in its Gaussian limit."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from xvajax.calibration._caps import Caps
from xvajax.calibration._factor_options import FactorOptions
from xvajax.calibration._parts import ModelContext
from xvajax.calibration._swaptions import Swaptions
from xvajax.market import option_price
from xvajax.numerics import Array, pytree, safe_sqrt
from xvajax.simulation import Drivers, Dynamics, ForwardRates


@pytree
class DisplacedOptions:
    gaussian: FactorOptions

    @classmethod
    def of(cls, site: ModelContext, drivers: Drivers, count: int) -> Self:
        whole = FactorOptions.of(site, drivers)
        in_growth = {kind: weights[:, :count] for kind, weights in whole.in_growth.items()}
        return cls(replace(whole, factor=whole.factor[:count], in_bonds=whole.in_bonds[:count], in_growth=in_growth))

    @property
    def factors(self) -> Array:
        return self.gaussian.factor

    def _normal(self, levels, dynamics, law):
        swaptions = self.gaussian.swaptions
        level, root = law.level(swaptions.expiry, swaptions.expiry + swaptions.pay.max(axis=1)), jnp.sqrt(swaptions.expiry)
        deviation = self.gaussian.normal(levels, dynamics) * root / level
        return option_price(level, level, 1.0, deviation, 0.0)[0] * np.sqrt(2 * np.pi) / root

    def errors(self, quotes, levels, dynamics, law):
        s = self.gaussian.swaptions
        return jnp.zeros_like(quotes).at[s.quote].set(self._normal(levels, dynamics, law) / s.normal(levels, quotes[s.quote]) - 1)

    def implied(self, modelled, levels, dynamics, law):
        if not self.gaussian.options:
            return modelled
        s = self.gaussian.swaptions
        return jnp.asarray(modelled).at[s.quote].set(s.as_quoted(levels, self._normal(levels, dynamics, law)))
