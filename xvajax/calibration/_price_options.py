"""Options on an exchange rate or an asset, quoted by their Black volatility; and the volatilities that reprice them."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.special import ndtri

from xvajax.conventions import Conventions, days, years_between
from xvajax.curves import fx_expiry, maturity
from xvajax.market import Curves, Quote, Quotes
from xvajax.numerics import Array, Lookup, black_with_chance, pytree, safe_sqrt
from xvajax.simulation import Drivers, Dynamics, Forward


def sides_of(quote: Quote) -> tuple[str, str]:
    """Return what an option is on, and the currency of its strike."""
    kind, name = quote.kind.partition("_")[0], quote.parts[0]
    return (name[:3], name[3:]) if kind == "fx" else (f"{kind}/{name}", name[:3])


def option_dates(as_of: np.datetime64, quote: Quote, conventions: Conventions) -> tuple[np.datetime64, np.datetime64]:
    """Return a quoted option's expiry and delivery. One on inflation is a zero-coupon cap, whose end does not roll."""
    name, tenor = quote.parts[:2]
    if quote.kind == "inflation_vol":
        return (tenor.after(as_of)[()],) * 2
    is_fx = quote.kind.startswith("fx")
    market = conventions.pair(name) if is_fx else conventions.asset(sides_of(quote)[0])
    expiry = fx_expiry(market, as_of, tenor) if is_fx else maturity(as_of, tenor, market.calendar)
    return days(expiry)[()], days(market.spot(expiry))[()]


def quoted_strike(quote: Quote) -> tuple[float, float, float]:
    """Return an option's ln(strike / forward) as a quadratic in volatility × √time, from the constant up."""
    if len(quote.parts) < 3:
        return 0.0, 0.0, 0.0
    size, kind = float(quote.parts[2][:-1]) / 100, quote.parts[2][-1]
    return (np.log(size), 0.0, 0.0) if kind == "%" else (0.0, ndtri(size) * (1 if kind == "P" else -1), 0.5)


@pytree
class PriceOptions:
    """The quoted options. Those that a volatility is bootstrapped to come first for each price, by rising expiry."""

    quote: Int[Array, " option"]
    driver: Int[Array, " option"]  # the one that is bootstrapped
    currency: Int[Array, " option"]  # of the strike
    expiry: Float[Array, " option"]
    strike: Float[Array, "option 3"]  # ln(strike / forward) as a quadratic in volatility × √time, for deltas
    forwards: Forward
    log_value: Lookup  # of a unit of each underlying on delivery, then of its currency, in the job's currency

    @classmethod
    def of(
        cls, moved: list[tuple[int, str]], drivers: Drivers, quotes: Quotes, curves: Curves, conventions: Conventions
    ) -> Self:
        """Lay out the options in `moved`, which holds each one's position among the quotes and its driver's name."""
        rows = [quotes.rows[position] for position, _ in moved]
        expiries, delivery = days([option_dates(curves.as_of, quote, conventions) for quote in rows]).T
        sides, expiry = list(zip(*map(sides_of, rows), strict=True)), years_between(curves.as_of, expiries)
        return cls(
            np.array([position for position, _ in moved], int),
            np.array([drivers.names.index(name) for _, name in moved], int),
            drivers.positions(sides[1]),
            expiry,
            np.array([quoted_strike(quote) for quote in rows]),
            drivers.forwards(sides, expiry, years_between(curves.as_of, delivery)),
            Lookup.of(sparse.vstack([curves.each(curves.log_value, side, delivery) for side in sides])),
        )

    def implied(self, dynamics: Dynamics) -> Float[Array, " option"]:
        """Return each option's Black volatility in the Gaussian model."""
        return safe_sqrt(dynamics.forward_variance(self.forwards) / self.expiry)

    def moneyness(self, volatility: Float[Array, " option"]) -> Float[Array, " option"]:
        """Return each option's ln(strike / forward). A quoted delta is the forward's, without the premium."""
        spread = volatility * jnp.sqrt(self.expiry)
        return self.strike[:, 0] + spread * (self.strike[:, 1] + spread * self.strike[:, 2])

    def straddles(self, levels: Array, volatility: Array, dealt_levels: Array, dealt_volatility: Array) -> Array:
        """Return the Black value, in the job's currency, of each call plus put, struck in the `dealt` market."""
        first, second = jnp.exp(self.log_value(levels)).reshape(2, -1)
        dealt_first, dealt_second = jnp.exp(self.log_value(dealt_levels)).reshape(2, -1)
        second *= dealt_first / dealt_second * jnp.exp(self.moneyness(dealt_volatility))
        call = black_with_chance(first, second, 1.0, volatility * jnp.sqrt(self.expiry))[0]
        return 2 * call - (first - second)

    def bootstrap(self, dynamics: Dynamics, quoted: Array, segment: Array) -> tuple[Array, Array]:
        """Fill in the volatility `segment` of each option, or none if that is −1; and say whether each quote is met.

        An option's variance is a quadratic in its own segment's volatility, given the earlier ones.
        """

        def quadratic(forward: Forward, driver: Array) -> tuple[Array, Array, Array]:
            known = forward.loadings(dynamics.reversion, dynamics.volatility, dynamics.mixes)
            weight = forward.nodes.weight
            unit = forward.loadings(dynamics.reversion, jnp.ones_like(dynamics.volatility), None)[..., driver]
            correlated = weight[..., None] * (known @ dynamics.correlation)
            within = jax.nn.one_hot(forward.nodes.segment[:, driver], dynamics.volatility.shape[1])
            square = jnp.sum(unit * (weight * unit), axis=1) @ within
            linear = jnp.sum(unit * correlated[..., driver], axis=1) @ within
            return square, linear, jnp.sum(correlated * known)

        square, linear, from_others = jax.vmap(quadratic)(self.forwards, self.driver)
        wanted = quoted**2 * self.expiry - from_others

        def fit(volatility: jax.Array, option: tuple[Array, ...]) -> tuple[jax.Array, Array]:
            driver, place, square, linear, wanted = option
            others = volatility[driver].at[place].set(0.0)
            left = wanted - square @ others**2 - 2 * linear @ others
            width = jnp.where(place < 0, 1.0, square[place])
            discriminant = linear[place] ** 2 + width * left
            level = (safe_sqrt(discriminant) - linear[place]) / width
            fitted = volatility.at[driver, place].set(jnp.maximum(level, 0.0))
            return jnp.where(place < 0, volatility, fitted), (place < 0) | ((discriminant >= 0) & (level >= 0))

        return jax.lax.scan(fit, jnp.asarray(dynamics.volatility), (self.driver, segment, square, linear, wanted))
