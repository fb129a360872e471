"""At-the-money swaptions: their price in the Hull-White model, and the variance of the short rate that each implies."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, Int

from xvajax._errors import located
from xvajax.conventions import Conventions, Tenor, days, years_between
from xvajax.curves import SwapTerm, maturity, refuse_compounded_rates
from xvajax.market import Curves, Fixings, Quote, Quotes, option_price
from xvajax.numerics import Array, Lookup, by_owner, decay_integral, find_root, pytree, safe_sqrt
from xvajax.products import check_market, expand, log_unit_value
from xvajax.simulation import rate_variance

_SQRT_2PI = (2 * np.pi) ** 0.5


def swaption_expiry(as_of: np.datetime64, parts: tuple, conventions: Conventions) -> np.datetime64:
    """Return the expiry of the swaption whose quote id has these `parts`."""
    index = conventions.index(parts[0])
    refuse_compounded_rates(index, f"remove it, and give the volatility in [models.rates.{index.currency}]")
    return days(maturity(as_of, parts[1][0], index.calendar))[()]


@pytree
class Swaptions:
    """The quoted swaptions, and the flows of their payer swaps on a notional of 1.

    The flows' times are in years from expiry.
    """

    quote: Int[Array, " swaption"]
    currency: Int[Array, " swaption"]
    expiry: Float[Array, " swaption"]
    shift: Float[Array, " swaption"] | None  # NaN for a normal volatility; `None` if all are
    amount: Float[Array, "swaption flow"]  # at a fixed rate of 0
    accrual: Float[Array, "swaption flow"]  # of the fixed leg
    log_value: Lookup  # in the swaption's own currency and market
    pay: Float[Array, "swaption flow"]
    start: Float[Array, "swaption flow"]
    end: Float[Array, "swaption flow"]
    power: Float[Array, "swaption flow"]

    @classmethod
    def of(
        cls,
        positions: Sequence[int],
        currencies: Sequence[str],
        quotes: Quotes,
        curves: Curves,
        fixings: Fixings,
        conventions: Conventions,
    ) -> Self:
        rows = [quotes.rows[position] for position in positions]
        expiries = days([swaption_expiry(curves.as_of, quote.parts, conventions) for quote in rows])
        terms = [(quote, expiry, quote.parts[1][1]) for quote, expiry in zip(rows, expiries, strict=True)]
        return cls.like(terms, positions, currencies, curves, fixings, conventions)

    @classmethod
    def like(
        cls,
        terms: Sequence[tuple[Quote, np.datetime64, Tenor]],
        positions: Sequence[int],
        currencies: Sequence[str],
        curves: Curves,
        fixings: Fixings,
        conventions: Conventions,
    ) -> Self:
        """Lay out swaptions that are each like a quote, but have an expiry and a tenor of their own."""
        rows, expiries = [quote for quote, _, _ in terms], days([expiry for _, expiry, _ in terms])
        places, swaps = [quote.where for quote in rows], []
        for quote, expiry, tenor in terms:
            with located(quote.where):
                index = conventions.index(quote.parts[0])
                swaps.append((index, SwapTerm.dealt(index, expiry, tenor)))

        def flows_at(rate: float) -> np.ndarray:
            pieces = ((n, piece) for n, (index, term) in enumerate(swaps) for piece in term.swap(index, rate))
            return expand(pieces, fixings, places)

        flows, at_one = flows_at(0.0), flows_at(1.0)
        check_market(flows, curves, places, local=True)
        accrual, shift = flows["amount"] - at_one["amount"], np.array([quote.lognormal_shift for quote in rows])
        times = [years_between(expiries[flows["owner"]], flows[name]) for name in ("pay", "start", "end")]
        values = Lookup.of(log_unit_value(flows, curves, curves.log_local))
        columns: tuple = flows["amount"], accrual, values, *times, flows["power"]
        return cls(
            np.array(positions, int),
            np.array([currencies.index(quote.parts[0][:3]) for quote in rows], int),
            years_between(curves.as_of, expiries),
            None if np.isnan(shift).all() else shift,
            *by_owner(columns, flows["owner"], len(rows)),
        )

    def forward(self, levels: Array) -> tuple[Array, Array]:
        """Return each underlying swap's par rate and annuity."""
        unit = jnp.exp(self.log_value(levels))
        annuity = jnp.sum(self.accrual * unit, axis=-1)
        return jnp.sum(self.amount * unit, axis=-1) / annuity, annuity

    def straddles(self, levels: Array, volatility: Array, strike: Array) -> Array:
        """Return the market's value of a payer plus a receiver, in each swaption's own currency."""
        (rate, annuity), shift = self.forward(levels), np.nan if self.shift is None else self.shift
        payer = option_price(rate, strike, 1.0, volatility * jnp.sqrt(self.expiry), shift)[0]
        return annuity * (2 * payer - (rate - strike))

    def normal(self, levels: Array, quoted: Array) -> Array:
        """Return the normal volatility that gives the same price as each quote."""
        if self.shift is None:
            return quoted
        rate, root = self.forward(levels)[0], jnp.sqrt(self.expiry)
        return option_price(rate, rate, 1.0, quoted * root, self.shift)[0] * _SQRT_2PI / root

    def deviation(self, reversion: Array, volatility: Array, bounds: Array) -> Float[Array, " swaption"]:
        """Return the standard deviation of the Hull-White short rate at each expiry."""
        currency = self.currency
        return safe_sqrt(rate_variance(reversion[currency], volatility[currency], bounds[currency], self.expiry))

    def implied(self, levels: Array, reversion: Array, volatility: Array, bounds: Array) -> Array:
        """Return each swaption's volatility in the Hull-White model, normal or lognormal as it is quoted."""
        deviation = self.deviation(reversion, volatility, bounds)
        # With no volatility the swap has no root to find.
        has_volatility = deviation > 0
        normal, sound = self._solve(levels, reversion, jnp.where(has_volatility, deviation, 0.01), implied=True)
        return self.as_quoted(levels, normal * jnp.where(sound, has_volatility, jnp.nan))

    def as_quoted(self, levels: Array, normal: Array) -> Array:
        """Convert normal volatilities to the terms in which each swaption is quoted. It inverts `normal`."""
        if self.shift is None:
            return normal
        root, shifted = jnp.sqrt(self.expiry), self.forward(levels)[0] + jnp.nan_to_num(self.shift, nan=100.0)
        return jnp.where(jnp.isnan(self.shift), normal, 2 * ndtri((1 + normal * root / _SQRT_2PI / shifted) / 2) / root)

    def bootstrap(
        self, levels: Array, reversion: Array, volatility: Array, bounds: Array, quoted: Array, segment: Array
    ) -> tuple[Array, Array]:
        """Fill in the volatility `segment` of each swaption, or none if that is −1; and say whether each quote is met.

        The swaption of the segment before is the one before in the list.
        """
        # One that fixes nothing must not spoil the derivatives of those that do.
        normal = jnp.where(segment < 0, 0.01, self.normal(levels, quoted))
        deviation, sound = self._solve(levels, reversion, normal, implied=False)
        a, variance = reversion[self.currency], deviation**2
        length = self.expiry - bounds[self.currency, jnp.maximum(segment, 0)]
        added = variance - jnp.where(segment > 0, jnp.roll(variance, 1) * jnp.exp(-2 * a * length), 0.0)
        fitted = jnp.where(segment < 0, 0.0, safe_sqrt(added / decay_integral(2 * a, length)))
        return jnp.asarray(volatility).at[self.currency, segment].add(fitted), (segment < 0) | (sound & (added >= 0))

    def weights(self, levels: Array) -> Float[Array, "swaption flow"]:
        """Return the values of the par payer swap's flows, over its annuity."""
        rate, annuity = self.forward(levels)
        return (self.amount - rate[:, None] * self.accrual) * jnp.exp(self.log_value(levels)) / annuity[:, None]

    def durations(self, reversion: Array) -> Float[Array, "swaption flow"]:
        """Return β, such that each flow's log value at expiry moves by −β times the short rate."""
        a = reversion[self.currency][:, None]
        return decay_integral(a, self.pay) - self.power * (decay_integral(a, self.end) - decay_integral(a, self.start))

    def _solve(self, levels: Array, reversion: Array, known: Array, *, implied: bool) -> tuple[Array, Array]:
        """Convert between normal volatility and the short rate's standard deviation at expiry; say if that converged.

        `known` is the standard deviation if the volatility is to be `implied`, and otherwise the volatility. At expiry
        the swap is Σ w·exp(−βsξ − β²s²/2) for a normal ξ, so with ξ* its root the payer is worth Σ w·Φ(−ξ* − βs).
        """
        weight, beta = self.weights(levels), self.durations(reversion)

        def of_swaption(weight: Array, beta: Array, expiry: Array, known: Array) -> tuple[Array, Array]:
            def residual(unknown: Array) -> Array:
                root, sought = unknown
                deviation, volatility = (known, sought) if implied else (sought, known)
                move = beta * deviation
                swap = weight @ jnp.exp(-move * root - move**2 / 2)
                return jnp.stack([swap, weight @ ndtr(-root - move) * _SQRT_2PI / jnp.sqrt(expiry) - volatility])

            ratio = jnp.sqrt(expiry) / -(weight @ beta)
            guess = jnp.stack([0.0, known / ratio if implied else known * ratio])
            solution, sound = find_root(residual, guess, max_step=jnp.array([0.5, 0.05]))
            return solution[1], jnp.all(sound)

        return jax.vmap(of_swaption)(weight, beta, self.expiry, known)
