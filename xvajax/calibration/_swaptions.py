"""At-the-money swaptions: their price in the Hull-White model, and the variance of the short rate that each implies."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from xvajax._errors import located
from xvajax.calibration._instruments import maturity, swap_term
from xvajax.conventions._indices import Conventions
from xvajax.conventions._tenors import days, years_between
from xvajax.market._curves import Curves
from xvajax.market._fixings import Fixings
from xvajax.market._quotes import Quotes
from xvajax.numerics._arrays import Array, pytree, ragged, size_class
from xvajax.numerics._kinks import decay_integral
from xvajax.numerics._lookup import Lookup
from xvajax.numerics._roots import find_root
from xvajax.products._flows import expand
from xvajax.products._rates import par_swap
from xvajax.products._values import check_market, log_unit_value

_SQRT_2PI = (2 * np.pi) ** 0.5


def swaption_expiry(as_of: np.datetime64, parts: tuple, conventions: Conventions) -> np.datetime64:
    """The expiry of the swaption with these parts to its quote's id."""
    return days(maturity(as_of, parts[1][0], conventions.index(parts[0]).calendar))[()]


@pytree
class Swaptions:
    """Each swaption, and the flows [swaption, flow] of its payer swap on a notional of 1. Flow times are from expiry."""

    quote: Array
    currency: Array
    expiry: Array
    amount: Array  # at a fixed rate of 0
    accrual: Array  # of the fixed leg
    log_value: Lookup  # in the swaption's own currency and market
    pay: Array
    start: Array
    end: Array
    power: Array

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
        places = [quote.where for quote in rows]
        expiries = days([swaption_expiry(curves.as_of, quote.parts, conventions) for quote in rows])
        swaps = []
        for quote, expiry in zip(rows, expiries, strict=True):
            with located(quote.where):
                index = conventions.index(quote.parts[0])
                swaps.append((index, *swap_term(index, expiry, quote.parts[1][1])))
        flows, at_one = (
            expand(((n, piece) for n, swap in enumerate(swaps) for piece in par_swap(*swap, rate)), fixings, places)
            for rate in (0.0, 1.0)
        )
        check_market(flows, curves, places, local=True)
        order = np.argsort(flows["owner"], kind="stable")
        flows, accrual = flows[order], (flows["amount"] - at_one["amount"])[order]
        counts = np.bincount(flows["owner"], minlength=len(rows))

        def by_swaption(values: np.ndarray) -> np.ndarray:
            table = np.zeros((len(rows), size_class(int(counts.max(initial=0))), *values.shape[1:]), values.dtype)
            table[ragged(counts)] = values
            return table

        times = [years_between(expiries[flows["owner"]], flows[name]) for name in ("pay", "start", "end")]
        columns = flows["amount"], accrual, Lookup.of(log_unit_value(flows, curves, curves.log_local))
        return cls(
            np.array(positions, int),
            np.array([currencies.index(quote.parts[0][:3]) for quote in rows], int),
            years_between(curves.as_of, expiries),
            *jax.tree.map(by_swaption, (*columns, *times, flows["power"])),
        )

    def forward(self, levels: Array) -> tuple[Array, Array]:
        """Each underlying swap's par rate and annuity."""
        unit = jnp.exp(self.log_value(levels))
        annuity = jnp.sum(self.accrual * unit, axis=-1)
        return jnp.sum(self.amount * unit, axis=-1) / annuity, annuity

    def straddles(self, levels: Array, volatility: Array, strike: Array) -> Array:
        """The Bachelier value of a payer plus a receiver, in each swaption's own currency."""
        rate, annuity = self.forward(levels)
        spread = volatility * jnp.sqrt(self.expiry)
        d = (rate - strike) / spread
        return annuity * spread * (d * (2 * ndtr(d) - 1) + 2 * jnp.exp(-(d**2) / 2) / _SQRT_2PI)

    def solve(self, levels: Array, reversion: Array, known: Array, *, implied: bool) -> tuple[Array, Array]:
        """Between each normal volatility and the short rate's standard deviation at expiry; and whether it converged.

        `known` is the standard deviation if the volatility is to be `implied`, and otherwise the volatility. At expiry
        the swap is Σ w·exp(−βsξ − β²s²/2) for a normal ξ, so with ξ* its root the payer is worth Σ w·Φ(−ξ* − βs).
        """
        rate, annuity = self.forward(levels)
        weight = (self.amount - rate[:, None] * self.accrual) * jnp.exp(self.log_value(levels)) / annuity[:, None]
        a = reversion[self.currency][:, None]
        beta = decay_integral(a, self.pay) - self.power * (decay_integral(a, self.end) - decay_integral(a, self.start))

        def one(weight: Array, beta: Array, expiry: Array, known: Array) -> tuple[Array, Array]:
            def residual(unknown: Array) -> Array:
                root, other = unknown
                deviation, volatility = (known, other) if implied else (other, known)
                move = beta * deviation
                swap = weight @ jnp.exp(-move * root - move**2 / 2)
                return jnp.stack([swap, weight @ ndtr(-root - move) * _SQRT_2PI / jnp.sqrt(expiry) - volatility])

            ratio = jnp.sqrt(expiry) / -(weight @ beta)
            guess = jnp.stack([0.0, known / ratio if implied else known * ratio])
            solution, sound = find_root(residual, guess, max_step=jnp.array([0.5, 0.05]))
            return solution[1], jnp.all(sound)

        return jax.vmap(one)(weight, beta, self.expiry, known)
