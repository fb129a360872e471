"""One currency's swaptions and caps, where its rates have several Gaussian factors."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float, Int

from xvajax.calibration._caps import Caps
from xvajax.calibration._parts import ModelContext, Option
from xvajax.calibration._strike_options import StrikeOptions
from xvajax.calibration._swaptions import Swaptions
from xvajax.market import OPTIONS
from xvajax.numerics import Array, decay_integral, pytree, safe_divide, safe_sqrt
from xvajax.simulation import Drivers, Dynamics, Factors

RATE_OPTIONS: dict[str, type[Swaptions | Caps]] = {"swaptions": Swaptions, "caps": Caps}


def of_kind(options: list[Option], kind: str) -> list[Option]:
    """Return the options of one `kind`, which is `swaptions` or `caps`."""
    return [option for option in options if OPTIONS[option.quote.kind] == kind]


@pytree
class FactorOptions:
    """One currency's quoted swaptions and caps. Its factors are those of its bonds, then the spreads of its indices."""

    options: dict[str, Swaptions | Caps]
    factor: Int[Array, " factor"]
    in_bonds: Float[Array, " factor"]  # 1 if it moves bonds
    in_growth: dict[str, Float[Array, "_option factor"]]  # 1 if it moves the option's index
    bounds: Float[Array, "driver edge"]
    smiles: list[tuple[StrikeOptions, Float[Array, "_term factor"]]]  # each with its terms' `in_growth`

    @classmethod
    def of(cls, site: ModelContext, drivers: Drivers) -> Self:
        names, market = drivers.with_factors([site.name]), site.market
        inputs = drivers.currencies, market.quotes, market.curves, market.fixings, market.conventions
        indices = np.array([drivers.units[name].spread_of for name in names])
        by_kind, in_growth = {}, dict[str, Array]()
        for kind, family in RATE_OPTIONS.items():
            if options := of_kind(site.options, kind):
                by_kind[kind] = family.of([option.position for option in options], *inputs)
                in_growth[kind] = 1.0 * np.array([np.isin(indices, ["", option.quote.parts[0]]) for option in options])
        smiles = list[tuple[StrikeOptions, Array]]()
        for (kind, index), cube in market.cubes.items():
            if cube.has_smile and index[:3] == site.name:
                smile = StrikeOptions.of({(kind, index): cube.smile}, inputs)
                smiles.append((smile, np.tile(1.0 * np.isin(indices, ["", index]), (len(smile.terms.quote), 1))))
        return cls(by_kind, drivers.positions(names), 1.0 * (indices == ""), in_growth, drivers.bounds, smiles)

    @property
    def swaptions(self) -> Swaptions:
        swaptions = self.options["swaptions"]
        assert isinstance(swaptions, Swaptions)
        return swaptions

    def _factors(self, dynamics: Dynamics) -> Factors:
        model = jax.tree.map(lambda one: one[None], (dynamics.volatility, dynamics.correlation, dynamics.mixes))
        return Factors.of(self.factor, dynamics.reversion, model, self.bounds, np.zeros((), int))

    def _moves(self, swaptions: Swaptions, in_growth: Array, weight: Array, dynamics: Dynamics) -> Array:
        """Return how far each flow's log value falls when its swap's first-order move is one standard deviation."""
        a = dynamics.reversion[self.factor]
        pay, start, end = (decay_integral(a, t[..., None]) for t in (swaptions.pay, swaptions.start, swaptions.end))
        beta = self.in_bonds * pay - swaptions.power[..., None] * in_growth[:, None] * (end - start)
        risk = -jnp.einsum("sf,sfk->sk", weight, beta)
        spread = jnp.einsum("skl,sl->sk", self._factors(dynamics).covariance(swaptions.expiry), risk)
        return safe_divide(jnp.einsum("sfk,sk->sf", beta, spread), safe_sqrt(jnp.sum(risk * spread, -1, keepdims=True)))

    def normal(self, levels: Array, dynamics: Dynamics) -> Float[Array, " swaption"]:
        """Return each swaption's normal volatility in the model.

        Exercise is taken to depend on the one normal ξ that is the swap's first-order move. Given ξ the swap is
        Σ w·exp(−mξ − m²/2), so with ξ* its root the payer is worth Σ w·Φ(−ξ* − m).
        """
        swaptions, weight = self.swaptions, self.swaptions.weights(levels)
        move = self._moves(swaptions, self.in_growth["swaptions"], weight, dynamics)
        # The price is greatest at the root, so one step of Newton's method from 0 leaves an error of the fourth order.
        terms = weight * jnp.exp(-(move**2) / 2)
        root = safe_divide(terms.sum(-1), jnp.sum(terms * move, -1))[:, None]
        return jnp.sum(weight * ndtr(-root - move), axis=-1) * jnp.sqrt(2 * np.pi / swaptions.expiry)

    def growth_variance(self, caps: Caps, dynamics: Dynamics) -> Float[Array, "cap period"]:
        """Return the variance of the log growth in each period of the caps."""
        return self._factors(dynamics).growth_variance(self.in_growth["caps"][:, None], *caps.times)

    def errors(self, quotes: Array, levels: Array, dynamics: Dynamics) -> Array:
        """Return the error in each swaption's normal volatility, relative to that of its quote."""
        return self.normal(levels, dynamics) / self.swaptions.normal(levels, quotes[self.swaptions.quote]) - 1

    def implied(self, modelled: Array, levels: Array, dynamics: Dynamics) -> Array:
        """Return the `modelled` quotes, with each of these options' replaced by its volatility in the model."""
        for options in self.options.values():
            if isinstance(options, Swaptions):
                values = options.as_quoted(levels, self.normal(levels, dynamics))
            else:
                values = options.flat(levels, self.growth_variance(options, dynamics))
            modelled = jnp.asarray(modelled).at[options.quote].set(values)
        for smile, in_growth in self.smiles:
            if isinstance(terms := smile.terms, Swaptions):
                values = smile.of_gaussian_swaps(levels, self._moves(terms, in_growth, terms.weights(levels), dynamics))
            else:
                variance = self._factors(dynamics).growth_variance(in_growth[:, None], *terms.times)
                values = smile.of_gaussian_caps(levels, variance)
            modelled = smile.with_smile(modelled, values)
        return modelled
