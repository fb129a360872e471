"""At-the-money-forward FX options, and the spot volatilities that reprice them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import sparse

from xvajax.calibration._instruments import maturity
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import days, years_between
from xvajax.market._curves import Curves
from xvajax.market._quotes import Quotes
from xvajax.models._hull_white import Dynamics, Forwards, Quadrature
from xvajax.numerics._arrays import Array, pytree
from xvajax.numerics._kinks import safe_sqrt
from xvajax.numerics._lookup import Lookup


def fx_option_expiry(as_of: np.datetime64, parts: tuple, conventions: Conventions) -> np.datetime64:
    """The expiry of the FX option with these parts to its quote's id."""
    return days(maturity(as_of, parts[1], conventions.pair(parts[0]).calendar))[()]


@pytree
class FxOptions:
    """The quoted options, each pair's by rising expiry."""

    quote: Array
    driver: Array
    expiry: Array
    forwards: Forwards
    log_value: Lookup  # of a unit of the first currencies on delivery, then of the second, in the job's currency

    @classmethod
    def of(
        cls,
        positions: Sequence[int],
        drivers: Sequence[str],
        steps: Sequence[np.ndarray],
        quotes: Quotes,
        curves: Curves,
        conventions: Conventions,
    ) -> Self:
        parts = [quotes.rows[position].parts for position in positions]
        pairs = [pair for pair, _ in parts]
        expiries = days([fx_option_expiry(curves.as_of, one, conventions) for one in parts])
        delivery = days([conventions.pair(pair).spot(expiry) for pair, expiry in zip(pairs, expiries, strict=True)])
        sides = [pair[:3] for pair in pairs], [pair[3:] for pair in pairs]
        expiry = years_between(curves.as_of, expiries)
        first, second = (np.array([drivers.index(currency) for currency in side], int) for side in sides)
        return cls(
            np.array(positions, int),
            np.array([drivers.index(curves.fx.quoted(pair)) for pair in pairs], int),
            expiry,
            Forwards(first, second, years_between(curves.as_of, delivery), Quadrature.over(0 * expiry, expiry, steps)),
            Lookup.of(sparse.vstack([curves.each(curves.log_value, side, delivery) for side in sides])),
        )

    def implied(self, dynamics: Dynamics) -> Array:
        """Each option's Black volatility in the model."""
        return safe_sqrt(dynamics.forward_variance(self.forwards) / self.expiry)

    def straddles(self, levels: Array, volatility: Array, dealt_levels: Array) -> Array:
        """The Black value, in the job's currency, of a call plus a put struck at the forward of another market."""
        first, second = jnp.exp(self.log_value(levels)).reshape(2, -1)
        dealt_first, dealt_second = jnp.exp(self.log_value(dealt_levels)).reshape(2, -1)
        second, spread = second * dealt_first / dealt_second, volatility * jnp.sqrt(self.expiry)
        d = jnp.log(first / second) / spread
        return first * (2 * ndtr(d + spread / 2) - 1) - second * (2 * ndtr(d - spread / 2) - 1)

    def bootstrap(self, dynamics: Dynamics, quoted: Array, segment: Array) -> tuple[Array, Array]:
        """Fill in the volatility `segment` of each option, or none if that is −1; and say whether each quote is met.

        An option's variance is a quadratic in its own segment's volatility, given the earlier ones.
        """
        currencies, (_, segments), options = len(dynamics.reversion), dynamics.volatility.shape, len(self.quote)
        is_rate = jnp.arange(len(dynamics.volatility))[:, None] < currencies
        rates_only = replace(dynamics, volatility=dynamics.volatility * is_rate)
        nodes = self.forwards.nodes
        piece, driver = jnp.arange(len(nodes.interval)), self.driver[nodes.interval]
        sign = dynamics.fx_signs[self.forwards.first] - dynamics.fx_signs[self.forwards.second]
        cross = (rates_only.forward_loadings(self.forwards) @ dynamics.correlation)[piece, :, driver]
        where = jnp.broadcast_to(jax.nn.one_hot(nodes.segment[piece, driver], segments)[:, None], (*cross.shape, segments))
        square = nodes.total(where, options)
        linear = nodes.total(where * cross[..., None], options) * jnp.sum(sign, axis=1, keepdims=True)
        wanted = quoted**2 * self.expiry - rates_only.forward_variance(self.forwards)

        def fit(volatility: Array, option: tuple[Array, ...]) -> tuple[Array, Array]:
            driver, own, square, linear, wanted = option
            others = volatility[driver].at[own].set(0.0)
            left = wanted - square @ others**2 - 2 * linear @ others
            width = jnp.where(own < 0, 1.0, square[own])
            discriminant = linear[own] ** 2 + width * left
            level = (safe_sqrt(discriminant) - linear[own]) / width
            fitted = volatility.at[driver, own].set(jnp.maximum(level, 0.0))
            return jnp.where(own < 0, volatility, fitted), (own < 0) | ((discriminant >= 0) & (level >= 0))

        return jax.lax.scan(fit, dynamics.volatility, (self.driver, segment, square, linear, wanted))
