"""One currency's swaptions and caps in the displaced market model.

A caplet's forward rate plus the displacement is lognormal. So, by Rebonato's approximation, is a swap rate's. Each has
the variance that it has in the model's Gaussian limit, over the square of that sum.
"""

from collections.abc import Callable, Collection
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.calibration._caps import Caps
from xvajax.calibration._cube_quotes import Option
from xvajax.calibration._factor_options import RATE_OPTIONS, FactorOptions, of_kind
from xvajax.calibration._parts import ModelContext
from xvajax.calibration._strike_options import StrikeOptions, Strips
from xvajax.calibration._time_values import log_time_value
from xvajax.market import option_price
from xvajax.numerics import Array, pytree, safe_divide, safe_sqrt
from xvajax.simulation import Drivers, Dynamics, ForwardRates

# A fitted displacement leaves every forward at least this far above its floor.
_LEAST_LEVEL = 0.01
_STEPS = 8  # of Gauss and Newton's method, for a fit that is nearly linear


def _level(options: StrikeOptions, law: ForwardRates) -> Float[Array, "term period"]:
    """Return today's forward on the discount curve, plus the displacement, for each swap or each period of a cap."""
    if isinstance(terms := options.terms, Caps):
        return law.level(*terms.times[:2])
    return law.level(terms.expiry, terms.expiry + terms.pay.max(axis=1))[:, None]


def _at_the_money(strips: Strips, deviation: Array, shift: Array | float) -> Float[Array, " row"]:
    return jnp.sum(strips.unit * option_price(strips.forward, strips.par[:, None], 1.0, deviation, shift)[0], axis=1)


@pytree
class DisplacedOptions:
    """One currency's quoted swaptions and caps, at the money and away from it."""

    quoted: dict[str, StrikeOptions]  # by kind
    first: dict[str, Int[Array, " _term"]]  # of each term's options, which is the one at the money if there is one
    factors: Int[Array, " factor"]  # those that have a volatility
    bounds: Float[Array, "driver edge"]

    @classmethod
    def of(cls, site: ModelContext, drivers: Drivers, count: int) -> Self:
        market, quoted = site.market, dict[str, StrikeOptions]()
        inputs = drivers.currencies, market.quotes, market.curves, market.fixings, market.conventions
        for kind in RATE_OPTIONS:
            cubes = dict[tuple[str, str], list[Option]]()
            for option in of_kind(site.options + site.smiles, kind):
                cubes.setdefault((kind, option.quote.parts[0]), []).append(option)
            quoted |= {kind: StrikeOptions.of(cubes, inputs)} if cubes else {}
        first: dict[str, Array] = {kind: np.unique(each.term, return_index=True)[1] for kind, each in quoted.items()}
        return cls(quoted, first, drivers.positions(drivers.factors(site.name)[:count]), drivers.bounds)

    def _deviations(self, kind: str, strips: Strips, levels: Array, dynamics: Dynamics) -> Float[Array, "term period"]:
        """Return the standard deviation of each term's rates at their expiries, in the Gaussian limit."""
        terms, every = self.quoted[kind].terms, np.ones(len(self.factors))
        in_growth: dict[str, Array] = {kind: np.tile(every, (len(terms.quote), 1))}
        gaussian = FactorOptions({kind: terms}, self.factors, every, in_growth, self.bounds, [])
        if isinstance(terms, Caps):
            return safe_sqrt(gaussian.growth_variance(terms, dynamics)) * (1 / terms.accrual + strips.forward)
        return gaussian.normal(levels, dynamics)[:, None] * jnp.sqrt(strips.expiry)

    def named(self, kinds: Collection[str]) -> Int[Array, " error"]:
        """Return the position of a quote for each of the `errors`."""
        return jnp.concatenate([np.zeros(0, int), *(self.quoted[kind].terms.quote for kind in kinds)])

    def errors(
        self, kinds: Collection[str], levels: Array, market: Dynamics, law: ForwardRates
    ) -> Callable[[Dynamics], Array]:
        """Return the function of a model that gives each swaption's and cap's error in volatility at the money.

        The errors are relative to the volatilities of the `market`'s cubes.
        """

        def target(options: StrikeOptions, first: Array) -> tuple[Strips, Array, Array, Array]:
            strips = options.of_terms(levels)
            rows = strips.rows(options.term)
            deviation = options.volatilities(market.cubes, rows, rows.par)[first] * jnp.sqrt(strips.expiry)
            price, vega = jax.jvp(lambda scale: _at_the_money(strips, scale * deviation, np.nan), (1.0,), (1.0,))
            return strips, _level(options, law), price, vega

        def of_model(kind: str, dynamics: Dynamics) -> Array:
            strips, level, wanted, vega = targets[kind]
            deviation = self._deviations(kind, strips, levels, dynamics) / level
            return (_at_the_money(strips, deviation, level - strips.forward) - wanted) / vega

        targets = {kind: target(self.quoted[kind], self.first[kind]) for kind in kinds}
        return lambda dynamics: jnp.concatenate([of_model(kind, dynamics) for kind in kinds])

    def displacement(self, kinds: Collection[str], levels: Array, market: Dynamics, law: ForwardRates) -> Array:
        """Return the displacement that best fits the smiles, from a `law` that has none.

        A strike x from the forward has (x/L) / ln(1 + x/L) times the normal volatility at the money, where L is the
        displaced forward. Each quote's squared error in that ratio counts by its vega. A cap's last caplet stands for
        it. The result is at most 1 / tenor, at which the model is Gaussian.
        """

        def points(options: StrikeOptions) -> Array:
            rows, strike = options.strips(levels)
            last = Strips(*(column[:, -1:] for column in rows))
            forward, level = last.forward[:, 0], _level(options, law)[options.term, -1]
            away, central = (options.volatilities(market.cubes, last, at)[:, 0] for at in (strike, forward))
            weight = options.is_smile * jnp.exp(-((strike - forward) ** 2) / (2 * central**2 * last.expiry[:, 0]))
            return jnp.stack([strike - forward, level - lowest, away / central, weight])

        def ratios(skew: Array) -> Array:
            """Take `skew` to be 1 over the lowest displaced forward."""
            x = jnp.maximum(offset * skew / (1 + above * skew), -0.99)
            is_small = jnp.abs(x) < 1e-5
            return jnp.where(is_small, 1 + x / 2, x / jnp.log1p(jnp.where(is_small, 1.0, x)))

        def improve(skew: Array, _: None) -> tuple[Array, None]:
            ratio, slope = jax.jvp(ratios, (skew,), (jnp.ones_like(skew),))
            step = safe_divide(jnp.sum(weight * slope * (wanted - ratio)), jnp.sum(weight * slope**2))
            return jnp.clip(skew + step, least, 1 / jnp.maximum(lowest, _LEAST_LEVEL)), None

        lowest = law.today.min()
        least = 1 / (lowest + 1 / law.tenor)
        offset, above, wanted, weight = jnp.hstack([points(self.quoted[kind]) for kind in kinds])
        return 1 / jax.lax.scan(improve, least, length=_STEPS)[0] - lowest

    def implied(self, modelled: Array, levels: Array, dynamics: Dynamics, law: ForwardRates) -> Array:
        """Return the `modelled` quotes, with each of these options' replaced by its volatility in the model.

        That is 0 for a strike below the floor that the displacement sets.
        """
        for kind, options in self.quoted.items():
            ((forward, _, expiry), strike), level = options.strips(levels), _level(options, law)[options.term]
            normal = self._deviations(kind, options.of_terms(levels), levels, dynamics)[options.term]
            has_value = jnp.any((strike[:, None] + level > forward) & (normal > 0), axis=1)
            normal = jnp.where(normal > 0, normal, 0.01)
            values = log_time_value(forward, strike[:, None], normal / level, level - forward)
            volatility = options.as_quoted(levels, values, (normal / jnp.sqrt(expiry))[:, -1])
            modelled = jnp.asarray(modelled).at[options.quote].set(jnp.where(has_value, volatility, 0.0))
        return modelled
