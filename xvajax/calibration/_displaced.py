"""One currency's swaptions and caps in the displaced market model.

A caplet's forward rate plus the displacement is lognormal. So, by Rebonato's approximation, is a swap rate's. Each has
the variance that it has in the model's Gaussian limit, over the square of that sum.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.calibration._caps import Caps
from xvajax.calibration._cube_quotes import CubeKey, Option, point_of
from xvajax.calibration._factor_options import RATE_OPTIONS, FactorOptions, of_kind
from xvajax.calibration._parts import ModelContext
from xvajax.calibration._swaptions import Swaptions
from xvajax.calibration._time_values import flat_volatility, log_time_value
from xvajax.market import RATE_SMILES, option_price
from xvajax.numerics import Array, pytree, safe_divide, safe_sqrt, static
from xvajax.simulation import Drivers, Dynamics, ForwardRates

# A fitted displacement leaves every forward at least this far above its floor.
_LEAST_LEVEL = 0.01
_STEPS = 8  # of Gauss and Newton's method, for a fit that is nearly linear


def rate_options(site: ModelContext, kinds: Collection[str] = RATE_OPTIONS) -> list[Option]:
    """Return a currency's quotes of swaptions, of caps or of both: those at the money, and then the others."""
    cubes = (cube for (_, index), cube in site.market.cubes.items() if index[:3] == site.name)
    options = site.options + [option for cube in cubes for option in cube.smile]
    return [option for kind in kinds for option in of_kind(options, kind)]


class _Strips(NamedTuple):
    """Swaptions or caps as strips of options on a rate. A swaption's strip has one."""

    forward: Float[Array, "term option"]
    unit: Float[Array, "term option"]  # today's value of a rate of 1, and 0 for padding
    expiry: Float[Array, "term option"]
    level: Float[Array, "term option"]  # today's forward on the discount curve, plus the displacement

    @property
    def par(self) -> Float[Array, "term 1"]:
        return jnp.sum(self.forward * self.unit, axis=1, keepdims=True) / self.unit.sum(axis=1, keepdims=True)

    def at_the_money(self, deviation: Array, shift: Array | float) -> Float[Array, " term"]:
        """Return each strip's price at its par rate."""
        return jnp.sum(self.unit * option_price(self.forward, self.par, 1.0, deviation, shift)[0], axis=1)


@pytree
class _Quoted:
    """A currency's swaption quotes, or its cap quotes. A *term* is one swap or cap, at whatever strike."""

    terms: Swaptions | Caps
    tenor: Float[Array, "term 1"]
    cube: Int[Array, "term 1"]  # among the `keys`
    quote: Int[Array, " quote"]
    term: Int[Array, " quote"]
    strike: Float[Array, " quote"]  # a swaption's is an offset
    in_smile: Bool[Array, " quote"]
    shift: Float[Array, " quote"]
    keys: tuple[CubeKey, ...] = static()

    @classmethod
    def of(cls, kind: str, site: ModelContext, drivers: Drivers) -> Self:
        options, market, first = rate_options(site, [kind]), site.market, dict[tuple, tuple[int, Option]]()
        term = [first.setdefault((one.quote.parts[0], point_of(one)), (len(first), one))[0] for one in options]
        terms, indices = [option for _, option in first.values()], sorted({index for index, _ in first})
        inputs = drivers.currencies, market.quotes, market.curves, market.fixings, market.conventions
        in_smile = np.array([option.quote.kind in RATE_SMILES for option in options])
        return cls(
            RATE_OPTIONS[kind].of([option.position for option in terms], *inputs),
            np.array([[point_of(option)[1]] for option in terms]),
            np.array([[indices.index(option.quote.parts[0])] for option in terms]),
            np.array([option.position for option in options]),
            np.array(term),
            np.array([one.quote.parts[2] if away else 0.0 for one, away in zip(options, in_smile, strict=True)]),
            in_smile,
            np.array([option.quote.lognormal_shift for option in options]),
            tuple((kind, index) for index in indices),
        )

    def strips(self, levels: Array, law: ForwardRates) -> _Strips:
        if isinstance(terms := self.terms, Caps):
            return _Strips(*terms.periods(levels), terms.expiry, law.level(*terms.times[:2]))
        rate, annuity, expiry = (column[:, None] for column in (*terms.forward(levels), terms.expiry))
        return _Strips(rate, annuity, expiry, law.level(expiry, expiry + self.tenor))

    def strikes(self, strips: _Strips) -> Float[Array, " quote"]:
        is_absolute = self.in_smile & isinstance(self.terms, Caps)
        return self.strike + jnp.where(is_absolute, 0.0, strips.par[self.term, 0])

    def market(self, dynamics: Dynamics, term: Array, expiry: Array, forward: Array, strike: Array) -> Array:
        """Return the market's normal volatilities of some options [item, option] of each item's `term`."""
        point = (expiry,) if isinstance(self.terms, Caps) else (expiry, self.tenor[term])
        by_cube = [dynamics.cubes[key].normal_volatility(*point, forward, strike) for key in self.keys]
        return jnp.select([self.cube[term] == n for n in range(len(by_cube))], by_cube)


@pytree
class DisplacedOptions:
    """One currency's quoted swaptions and caps, at the money and away from it."""

    quoted: dict[str, _Quoted]
    factors: Int[Array, " factor"]  # those that have a volatility
    bounds: Float[Array, "driver edge"]

    @classmethod
    def of(cls, site: ModelContext, drivers: Drivers, count: int) -> Self:
        quoted = {kind: _Quoted.of(kind, site, drivers) for kind in RATE_OPTIONS if rate_options(site, [kind])}
        return cls(quoted, drivers.positions(drivers.factors(site.name)[:count]), drivers.bounds)

    def _deviations(self, kind: str, strips: _Strips, levels: Array, dynamics: Dynamics) -> Array:
        """Return the standard deviation of the log of each option's displaced rate."""
        terms, every = self.quoted[kind].terms, np.ones(len(self.factors))
        in_growth: dict[str, Array] = {kind: np.tile(every, (len(terms.quote), 1))}
        gaussian = FactorOptions({kind: terms}, self.factors, every, in_growth, self.bounds)
        if isinstance(terms, Swaptions):
            return gaussian.normal(levels, dynamics)[:, None] * jnp.sqrt(strips.expiry) / strips.level
        return (
            safe_sqrt(gaussian.growth_variance(terms, dynamics)) * (1 / terms.accrual + strips.forward) / strips.level
        )

    def named(self, kinds: Collection[str]) -> np.ndarray:
        """Return the position of a quote for each of the `errors`. It is the one at the money, if there is one."""
        return np.concatenate([np.zeros(0, int), *(self.quoted[kind].terms.quote for kind in kinds)])

    def errors(
        self, kinds: Collection[str], levels: Array, market: Dynamics, law: ForwardRates
    ) -> Callable[[Dynamics], Array]:
        """Return the function of a model that gives each swaption's and cap's error in volatility at the money.

        The errors are relative to the volatilities of the `market`'s cubes.
        """

        def target(quoted: _Quoted) -> tuple[_Strips, Array, Array]:
            strips, terms = quoted.strips(levels, law), np.arange(len(quoted.tenor))
            deviation = quoted.market(market, terms, strips.expiry, strips.forward, strips.par) * strips.expiry**0.5
            return strips, *jax.jvp(lambda scale: strips.at_the_money(scale * deviation, np.nan), (1.0,), (1.0,))

        def of_kind(kind: str, dynamics: Dynamics) -> Array:
            strips, wanted, vega = targets[kind]
            deviation = self._deviations(kind, strips, levels, dynamics)
            return (strips.at_the_money(deviation, strips.level - strips.forward) - wanted) / vega

        targets = {kind: target(self.quoted[kind]) for kind in kinds}
        return lambda dynamics: jnp.concatenate([of_kind(kind, dynamics) for kind in kinds])

    def displacement(self, kinds: Collection[str], levels: Array, dynamics: Dynamics, law: ForwardRates) -> Array:
        """Return the displacement that best fits the smiles, from a `law` that has none.

        A strike x from the forward has (x/L) / ln(1 + x/L) times the normal volatility at the money, where L is the
        displaced forward. Each quote's squared error in that ratio counts by its vega. A cap's last caplet stands for
        it. The result is at most 1 / tenor, at which the model is Gaussian.
        """

        def points(quoted: _Quoted) -> Array:
            strips = quoted.strips(levels, law)
            forward, _, expiry, level = (column[quoted.term, -1:] for column in strips)
            strike = quoted.strikes(strips)[:, None]
            away, central = (quoted.market(dynamics, quoted.term, expiry, forward, at) for at in (strike, forward))
            weight = quoted.in_smile[:, None] * jnp.exp(-((strike - forward) ** 2) / (2 * central**2 * expiry))
            return jnp.hstack([strike - forward, level - lowest, away / central, weight])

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
        offset, above, wanted, weight = jnp.vstack([points(self.quoted[kind]) for kind in kinds]).T
        return 1 / jax.lax.scan(improve, least, length=_STEPS)[0] - lowest

    def implied(self, modelled: Array, quotes: Array, levels: Array, dynamics: Dynamics, law: ForwardRates) -> Array:
        """Return the `modelled` quotes, with each of these options' replaced by its volatility in the model.

        That is 0 for a strike below the floor that the displacement sets.
        """
        for kind, quoted in self.quoted.items():
            strips = quoted.strips(levels, law)
            strike, deviation = quoted.strikes(strips), self._deviations(kind, strips, levels, dynamics)[quoted.term]
            forward, unit, expiry, level = (column[quoted.term] for column in strips)
            is_live = (strike[:, None] + level > forward) & (deviation > 0) & (unit > 0)
            log_unit = jnp.where(unit > 0, jnp.log(jnp.where(unit > 0, unit, 1.0)), -jnp.inf)
            values = log_time_value(forward, strike[:, None], jnp.where(is_live, deviation, 1.0), level - forward)
            has_value = is_live.any(axis=1)
            wanted = jax.nn.logsumexp(log_unit + values, axis=1, where=is_live | ~has_value[:, None])
            flat = flat_volatility(wanted, quotes[quoted.quote], forward, strike, expiry**0.5, log_unit, quoted.shift)
            modelled = jnp.asarray(modelled).at[quoted.quote].set(jnp.where(has_value, flat, 0.0))
        return modelled
