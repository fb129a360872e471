"""Quoted swaptions or caps at any strike: their prices, and their volatilities in a Gaussian model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from xvajax.calibration._caps import Caps
from xvajax.calibration._cube_quotes import CubeKey, Option, point_of
from xvajax.calibration._swaptions import Swaptions
from xvajax.calibration._time_values import flat_volatility, log_time_value, log_weights, mills_ratio, rough_normal
from xvajax.market import RATE_SMILES, option_price
from xvajax.numerics import Array, pytree, safe_sqrt, static

_ROOT_STEPS = 8


class Strips(NamedTuple):
    """Rows of options on forward rates. A cap is a row of caplets, and a swaption is a row of one."""

    forward: Float[Array, "row period"]
    unit: Float[Array, "row period"]  # today's value of a rate of 1, or 0 for padding
    expiry: Float[Array, "row period"]  # the years that a squared volatility is multiplied by

    @property
    def par(self) -> Float[Array, " row"]:
        return (self.forward * self.unit).sum(axis=-1) / self.unit.sum(axis=-1)

    def rows(self, chosen: Array) -> "Strips":
        return Strips(*(jnp.asarray(values)[chosen] for values in self))

    def prices(self, strike: Array, direction: Array | float, volatility: Array, shift: Array | None = None) -> Array:
        """Return the value of each row's calls (`direction` 1), puts (−1) or both (0), at some volatilities."""
        strike, direction = strike[:, None], jnp.asarray(direction)[..., None]
        deviation, shift = volatility * jnp.sqrt(self.expiry), np.array(np.nan) if shift is None else shift[:, None]
        value = option_price(self.forward, strike, jnp.where(direction < 0, -1.0, 1.0), deviation, shift)[0]
        return jnp.sum(self.unit * jnp.where(direction == 0, 2 * value - (self.forward - strike), value), axis=-1)


@pytree
class StrikeOptions:
    """The swaption quotes of some cubes, or their cap quotes. Those on one swap or one cap's periods share a *term*."""

    quote: Int[Array, " option"]
    terms: Swaptions | Caps
    term: Int[Array, " option"]
    level: Float[Array, " option"]  # the strike, or its offset from the par rate
    is_offset: Bool[Array, " option"]
    shift: Float[Array, " option"] | None  # NaN for a normal volatility; `None` if all are
    tenor: Float[Array, " option"]  # of a swaption, in years
    cubes: tuple[tuple[CubeKey, int], ...] = static()  # each with the number of its options, which follow in turn

    @classmethod
    def of(cls, cubes: Mapping[CubeKey, Sequence[Option]], inputs: tuple) -> Self:
        """Lay out some options by cube. `inputs` are those of `Swaptions.of` after the positions."""
        options, first = [option for cube in cubes.values() for option in cube], dict[tuple, tuple[int, int]]()
        points = ((option.quote.parts[0], point_of(option), option.position) for option in options)
        term = [first.setdefault((index, point), (len(first), position))[0] for index, point, position in points]
        is_cap = next(iter(cubes))[0] == "caps"
        is_smile = np.array([option.quote.kind in RATE_SMILES for option in options])
        shift = np.array([option.quote.lognormal_shift for option in options])
        return cls(
            np.array([option.position for option in options]),
            (Caps if is_cap else Swaptions).of([position for _, position in first.values()], *inputs),
            np.array(term),
            np.array([option.quote.parts[2] if away else 0.0 for option, away in zip(options, is_smile, strict=True)]),
            ~(is_smile & is_cap),
            None if np.isnan(shift).all() else shift,
            np.array([point_of(option)[1] for option in options]),
            tuple((key, len(cube)) for key, cube in cubes.items()),
        )

    @property
    def currency(self) -> Int[Array, " option"]:
        return self.terms.currency[self.term]

    @property
    def is_smile(self) -> Bool[Array, " option"]:
        return ~self.is_offset | (self.level != 0)

    @property
    def direction(self) -> Float[Array, " option"]:
        """Return each hedge's direction. It is a straddle at the money, and else a cap or the swaption that is out."""
        return jnp.where(self.is_offset, jnp.sign(self.level), 1.0)

    def of_terms(self, levels: Array) -> Strips:
        """Return a row for each term."""
        if isinstance(self.terms, Caps):
            return Strips(*self.terms.periods(levels), self.terms.expiry)
        return Strips(*(values[:, None] for values in (*self.terms.forward(levels), self.terms.expiry)))

    def strips(self, levels: Array) -> tuple[Strips, Float[Array, " option"]]:
        """Return a row for each option, and its strike."""
        strips = self.of_terms(levels).rows(self.term)
        return strips, self.level + self.is_offset * strips.par

    def only(self, number: Array) -> Self:
        """Return the option with this number, alone with its term."""
        terms = jax.tree.map(lambda rows: jnp.asarray(rows)[self.term[number]][None], self.terms)
        alone = jax.tree.map(lambda rows: jnp.asarray(rows)[number][None], replace(self, terms=None))  # type: ignore[arg-type]
        return replace(alone, terms=terms, term=np.zeros(1, int))

    def on_cubes(self, cubes: Mapping[CubeKey, Any], strips: Strips, strike: Array) -> Float[Array, " option"]:
        """Return the value of each quote's hedge at a strike, in its own currency, at the cubes' volatilities."""
        return strips.prices(strike, self.direction, self.volatilities(cubes, strips, strike))

    def volatilities(
        self, cubes: Mapping[CubeKey, Any], strips: Strips, strike: Array
    ) -> Float[Array, "option period"]:
        """Return the cubes' normal volatility of each period of each option, at a strike."""
        volatilities, first = [], 0
        for key, count in self.cubes:
            own, first = np.s_[first : first + count], first + count
            terms = (strips.expiry[own], *[self.tenor[own, None]] * (key[0] == "swaptions"), strips.forward[own])
            volatilities.append(cubes[key].normal_volatility(*terms, strike[own, None]))
        return jnp.concatenate(volatilities)

    def as_quoted(self, levels: Array, log_values: Float[Array, "option period"], guess: Array) -> jax.Array:
        """Return the volatilities, in the quotes' own terms, of options whose periods have these log time values.

        `guess` is a rough normal volatility of each.
        """
        (forward, unit, expiry), strike = rows = self.strips(levels)
        log_unit, guess = log_weights(unit), guess / rough_normal(rows[0].par, strike, self.shift)
        wanted = jax.nn.logsumexp(log_unit + log_values, axis=-1)
        return flat_volatility(wanted, guess, forward, strike, jnp.sqrt(expiry), log_unit, self.shift)

    def with_smile(self, modelled: Array, volatility: Float[Array, " option"]) -> jax.Array:
        """Return the `modelled` quotes, with these volatilities for the options that are away from the money."""
        return (
            jnp.asarray(modelled).at[jnp.where(self.is_smile, self.quote, len(modelled))].set(volatility, mode="drop")
        )

    def of_gaussian_swaps(self, levels: Array, move: Float[Array, "term flow"]) -> jax.Array:
        """Return the swaptions' volatilities, where each flow's value at expiry is today's times exp(−mξ − m²/2).

        With w those values over the annuity and ξ* the swap's root, a payer is worth Σ w·Φ(−ξ* − m).
        """
        swaps = self.terms
        assert isinstance(swaps, Swaptions)
        annuity, unit = swaps.forward(levels)[1], jnp.exp(swaps.log_value(levels))
        at_par = swaps.weights(levels)
        weight = at_par[self.term] - self.level[:, None] * (swaps.accrual * unit / annuity[:, None])[self.term]
        deviation = -jnp.sum(at_par * move, axis=-1)[self.term]
        # With no volatility the swap has no root to find.
        has_volatility, side = deviation > 0, jnp.where(self.level < 0, -1.0, 1.0)[:, None]
        move = jnp.where(has_volatility[:, None], move[self.term], swaps.pay[self.term] / 100)
        deviation = -jnp.sum(at_par[self.term] * move, axis=-1)

        def newton(_: int, root: Array) -> Array:
            flows = weight * jnp.exp(-move * root - move**2 / 2)
            return root + flows.sum(axis=-1, keepdims=True) / jnp.sum(flows * move, axis=-1, keepdims=True)

        root = jax.lax.fori_loop(0, _ROOT_STEPS, newton, (self.level / deviation)[:, None])
        over_density = side * weight * jnp.exp(-move * root - move**2 / 2) * mills_ratio(side * (root + move))
        log_values = jnp.log(over_density.sum(axis=-1, keepdims=True) / np.sqrt(2 * np.pi)) - root**2 / 2
        return has_volatility * self.as_quoted(levels, log_values, deviation / jnp.sqrt(swaps.expiry[self.term]))

    def of_gaussian_caps(self, levels: Array, variance: Float[Array, "term period"]) -> jax.Array:
        """Return the caps' flat volatilities, from the variance of each period's log growth."""
        caps, ((forward, _, expiry), strike) = self.terms, self.strips(levels)
        assert isinstance(caps, Caps)
        has_volatility, accrual = variance[self.term, -1] > 0, caps.accrual[self.term]
        deviation = jnp.maximum(safe_sqrt(jnp.where(has_volatility[:, None], variance[self.term], 1e-4)), 1e-7)
        log_values = log_time_value(forward, strike[:, None], deviation, 1 / accrual)
        return has_volatility * self.as_quoted(levels, log_values, (deviation / accrual / jnp.sqrt(expiry))[:, -1])

    def implied(self, levels: Array, reversion: Array, volatility: Array, bounds: Array) -> jax.Array:
        """Return each option's volatility in the Hull-White model, normal or lognormal as it is quoted."""
        if isinstance(self.terms, Caps):
            return self.of_gaussian_caps(levels, self.terms.variance(reversion, volatility, bounds))
        deviation = self.terms.deviation(reversion, volatility, bounds)
        return self.of_gaussian_swaps(levels, self.terms.durations(reversion) * deviation[:, None])
