"""At-the-money caps: their price from a flat volatility and in the Hull-White model, and the bootstrap between them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax._errors import InputError
from xvajax.conventions import Conventions, Tenor, years_between
from xvajax.curves import SwapTerm, refuse_compounded_rates
from xvajax.market import Curves, Fixings, Quote, Quotes, caplet_time, option_price
from xvajax.numerics import Array, Lookup, by_owner, find_root, find_root_in_scan, pytree, safe_sqrt
from xvajax.products import check_market, coupon_pairs, floating_style, log_growth
from xvajax.simulation import growth_variance

_GUESS = 0.01


def caplets(quote: Quote, fixings: Fixings, conventions: Conventions) -> tuple[np.ndarray, np.ndarray]:
    """Return the growing flow and the accrual of each period of a quoted cap, less a term index's first period."""
    index = conventions.index(quote.parts[0])
    refuse_compounded_rates(index, f"remove it, and give the volatility in [models.rates.{index.currency}]")
    if index.compounding == "average":
        raise InputError(f"is not supported on {index.name}, whose coupons are averages; quote swaptions")
    style = replace(floating_style(index, Tenor(3)), forecast_today=True)
    stream = SwapTerm.dealt(index, fixings.as_of, quote.parts[1]).stream(style, 1.0, 0.0)
    _, flows, _, accrual = coupon_pairs([stream], fixings, [quote.where])
    later = flows["fix_to"] > fixings.as_of
    # If today is a holiday, the first period's rate may be still to fix.
    later[0] &= index.overnight or style.compounding is not None
    if not later.any():
        raise InputError("has no period after its first; remove it", quote.where)
    return flows[later], accrual[later]


@pytree
class Caps:
    """The quoted caps, and their periods on a notional of 1.

    Padding repeats the last period, with no `weight`.
    """

    quote: Int[Array, " cap"]
    currency: Int[Array, " cap"]
    shift: Float[Array, " cap"]  # NaN for a normal volatility
    weight: Float[Array, "cap period"]
    accrual: Float[Array, "cap period"]
    log_discount: Lookup
    log_growth: Lookup
    times: tuple[Float[Array, "cap period"], ...]  # start, end, and the first and last fixing
    expiry: Float[Array, "cap period"]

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
        periods = [caplets(quote, fixings, conventions) for quote in rows]
        flows, accrual = (np.concatenate(columns) for columns in zip(*periods, strict=True))
        flows["owner"] = np.repeat(np.arange(len(rows)), [len(cap_flows) for cap_flows, _ in periods])
        check_market(flows, curves, [quote.where for quote in rows], local=True)
        place, weight = by_owner((np.arange(len(flows)), np.ones(len(flows))), flows["owner"], len(rows))
        times = tuple(years_between(curves.as_of, flows[name]) for name in ("start", "end", "fix_from", "fix_to"))
        log_discount = Lookup.of(curves.each(curves.log_local, flows["currency"], flows["pay"]))
        columns = accrual, log_discount, Lookup.of(log_growth(flows, curves)), times, caplet_time(*times[2:])
        return cls(
            np.array(positions, int),
            np.array([currencies.index(quote.parts[0][:3]) for quote in rows], int),
            np.array([quote.lognormal_shift for quote in rows]),
            weight,
            *jax.tree.map(lambda column: column[np.maximum.accumulate(place, axis=1)], columns),
        )

    def periods(self, levels: Array) -> tuple[Array, Array]:
        """Return each period's forward rate, and today's value of a rate of 1 paid over it, as [cap, period]."""
        forward = jnp.expm1(self.log_growth(levels)) / self.accrual
        return forward, self.weight * self.accrual * jnp.exp(self.log_discount(levels))

    def forward(self, levels: Array) -> tuple[Array, Array]:
        """Return each cap's par rate and annuity."""
        forward, unit = self.periods(levels)
        return jnp.sum(forward * unit, axis=-1) / unit.sum(axis=-1), unit.sum(axis=-1)

    def _price(self, levels: Array, strike: Array, deviation: Array, shift: Array) -> Array:
        forward, unit = self.periods(levels)
        return jnp.sum(unit * option_price(forward, strike[..., None], 1.0, deviation, shift)[0], axis=-1)

    def _quoted(self, levels: Array, volatility: Array, strike: Array) -> Array:
        return self._price(levels, strike, volatility[..., None] * jnp.sqrt(self.expiry), self.shift[..., None])

    def _modelled(self, levels: Array, variance: Array) -> Array:
        # A period's growth is lognormal, so its rate is lognormal with the shift 1 / accrual.
        return self._price(levels, self.forward(levels)[0], safe_sqrt(variance), 1 / self.accrual)

    def _variance(self, a: Array, volatility: Array, bounds: Array) -> Array:
        return growth_variance(a[..., None], volatility[..., None, :], bounds[..., None, :], *self.times)

    def straddles(self, levels: Array, volatility: Array, strike: Array) -> Array:
        """Return the market's value of each cap plus the matching floor, in its own currency."""
        rate, annuity = self.forward(levels)
        return 2 * self._quoted(levels, volatility, strike) - (rate - strike) * annuity

    def variance(self, reversion: Array, volatility: Array, bounds: Array) -> Float[Array, "cap period"]:
        """Return the variance of each period's log growth in the Hull-White model."""
        return self._variance(*(jnp.asarray(values)[self.currency] for values in (reversion, volatility, bounds)))

    def implied(self, levels: Array, reversion: Array, volatility: Array, bounds: Array) -> Array:
        """Return each cap's flat volatility in the Hull-White model."""
        return self.flat(levels, self.variance(reversion, volatility, bounds))

    def flat(self, levels: Array, variance: Float[Array, "cap period"]) -> Float[Array, " cap"]:
        """Return each cap's flat volatility, from the variance of each period's log growth."""

        def of_cap(cap: Caps, variance: Array) -> Array:
            price, rate = cap._modelled(levels, variance), cap.forward(levels)[0]
            guess = jnp.where(jnp.isnan(cap.shift), _GUESS, _GUESS / (rate + jnp.nan_to_num(cap.shift, nan=1.0)))[None]
            flat, sound = find_root(lambda x: cap._quoted(levels, x[0], rate)[None] - price, guess, max_step=guess / 2)
            return jnp.where(sound, flat, jnp.nan)[0]

        return jax.vmap(of_cap)(self, variance)

    def bootstrap(
        self, levels: Array, reversion: Array, volatility: Array, bounds: Array, quoted: Array, segment: Array
    ) -> tuple[Array, Array]:
        """Fill in the volatility `segment` of each cap, or none if that is −1; and say whether each quote is met."""

        def fit(volatility: jax.Array, row: tuple[Caps, Array, Array]) -> tuple[jax.Array, Array]:
            cap, wanted, place = row

            def price(level: Array | float) -> Array:
                a, edges = (jnp.asarray(values)[cap.currency] for values in (reversion, bounds))
                return cap._modelled(levels, cap._variance(a, volatility[cap.currency].at[place].set(level), edges))

            possible, guess = (place >= 0) & (wanted > price(0.0)), jnp.full(1, _GUESS)
            level, sound = find_root_in_scan(
                lambda x: jnp.where(possible, price(x[0]) - wanted, x - guess), guess, max_step=_GUESS
            )
            is_met = (place < 0) | (possible & sound[0])
            return volatility.at[cap.currency, place].add(possible * jnp.abs(level[0])), is_met

        prices = self._quoted(levels, quoted, self.forward(levels)[0])
        return jax.lax.scan(fit, jnp.asarray(volatility), (self, prices, segment))
