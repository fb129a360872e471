"""At-the-money-forward FX options, and the spot volatilities that reprice them."""

from collections.abc import Sequence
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
from xvajax.models._drivers import Drivers
from xvajax.models._hull_white import Dynamics, Forward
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
    forwards: Forward
    log_value: Lookup  # of a unit of the first currencies on delivery, then of the second, in the job's currency

    @classmethod
    def of(
        cls,
        positions: Sequence[int],
        drivers: Drivers,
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
        return cls(
            np.array(positions, int),
            np.array([drivers.names.index(curves.fx.quoted(pair)) for pair in pairs], int),
            expiry,
            drivers.forwards(pairs, expiry, years_between(curves.as_of, delivery)),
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
        is_rate = np.arange(len(dynamics.volatility))[:, None] < len(dynamics.reversion)
        rates_only = dynamics.volatility * is_rate

        def quadratic(forward: Forward, driver: Array) -> tuple[Array, Array, Array]:
            loadings, weight = forward.loadings(dynamics.reversion, rates_only), forward.nodes.weight
            correlated = weight[..., None] * (loadings @ dynamics.correlation)
            within = jax.nn.one_hot(forward.nodes.segment[:, driver], dynamics.volatility.shape[1])
            linear = forward.spot.sum() * correlated[..., driver].sum(axis=1) @ within
            return weight.sum(axis=1) @ within, linear, jnp.sum(correlated * loadings)

        square, linear, from_rates = jax.vmap(quadratic)(self.forwards, self.driver)
        wanted = quoted**2 * self.expiry - from_rates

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
